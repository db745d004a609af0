"""The warning that is given when a user's data could be read in two ways."""

from typing import NamedTuple


class Question(NamedTuple):
    """A warning that the data could be read in two ways, with the argument that chooses one.

    An output that has a question gets the status "ambiguous".
    """

    # A few words, which are printed with an estimate or under a table.
    note: str
    # Sentences that say what was seen and why it matters. `{subject}` stands for the output's name.
    cause: str
    # Sentences that say what to pass for each reading of the data.
    remedy: str
