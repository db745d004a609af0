"""The words by which a warning or a footnote names some rows of a table of estimates.

A row of `replicate` has a name such as "11 - 10: long", which is hard to read in a sentence. The
functions here spell such names out, as in "the output 'long' in scenarios '10' and '11'".
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..console.messages import listed


class RowName(NamedTuple):
    """The parts of a row's name: an output, and the scenario or difference that it belongs to."""

    # None if each scenario returns a single number, which has no name.
    output: str | None
    # No scenario, one scenario, or the two of a difference, which is the first minus the second.
    scenarios: tuple[str, ...] = ()
    # The statistic that the row estimates, if the table has several.
    target: str | None = None


def quoted(names: Sequence[object]) -> str:
    """Join names for a message, each in quotes, as in "'a', 'b' and 'c'"."""
    return listed([repr(str(name)) for name in names])


def named(noun: str, names: Sequence[object]) -> str:
    """Return a noun and the quoted names, as in "scenario 'a'" or "scenarios 'a' and 'b'"."""
    return f"{noun}{'s' * (len(names) > 1)} {quoted(names)}"


def scenarios_in(label: str, known: Collection[str]) -> tuple[str, ...]:
    """Split a label such as "b - a" into two of the `known` scenarios, or else return it whole."""
    words = label.split(" - ")
    pairs = ((" - ".join(words[:i]), " - ".join(words[i:])) for i in range(1, len(words)))
    return next((pair for pair in pairs if all(name in known for name in pair)), (label,))


def _where(groups: list[tuple[str, ...]]) -> str:
    """Return a phrase for a message, such as "in scenarios 'a' and 'b' and in their difference".

    Each of `groups` holds the name of one scenario, or the two names in a difference.
    """
    scenarios = [group[0] for group in groups if len(group) == 1]
    pairs = [group for group in groups if len(group) == 2]
    places = [f"in {named('scenario', scenarios)}"] if scenarios else []
    are_all_pairs = len(pairs) == len(scenarios) - 1 and {*sum(pairs, ())} == {*scenarios}
    if are_all_pairs:
        places.append(f"in their difference{'s' * (len(pairs) > 1)}")
    elif len(pairs) == 1:
        places.append(f"in the difference between {named('scenario', pairs[0])}")
    elif pairs:
        places.append(f"in the differences {quoted([' - '.join(pair) for pair in pairs])}")
    return " and ".join(places)


def _outputs_by_place(rows: Sequence[RowName]) -> dict[str, list[str]]:
    """Group the rows' outputs by the scenarios that they are in, for naming them in a message.

    The result maps a phrase such as "in scenarios 'a' and 'b'" to a list of quoted output names.
    """
    groups: dict[str, list[tuple[str, ...]]] = {}
    for row in rows:
        words = [repr(row.output)] if row.output is not None else []
        words += [f"(target {row.target})"] if row.target else []
        groups.setdefault(" ".join(words), []).append(row.scenarios)
    outputs: dict[str, list[str]] = {}
    for output, scenarios in groups.items():
        outputs.setdefault(_where(scenarios), []).append(output)
    return outputs


def _the_outputs(outputs: list[str]) -> str:
    return f"the output{'s' * (len(outputs) > 1)} {listed(outputs)}".rstrip()


def phrase_for(rows: Sequence[RowName]) -> str:
    """Name some rows within a sentence, as in "the output 'wait' in scenario 'a'"."""
    groups = _outputs_by_place(rows).items()
    phrases = [f"{_the_outputs(outputs)} {where}".rstrip() for where, outputs in groups]
    return listed(phrases)


def subject_for(rows: Sequence[RowName]) -> str:
    """Name some rows at the start of a sentence, as in "In scenario 'a', the output 'wait'".

    The subject is always singular, so that one wording of a message serves any number of rows.
    """
    (where, outputs), *others = _outputs_by_place(rows).items()
    if others:
        return f"Each of {phrase_for(rows)}"
    subject = "each of " * (len(outputs) > 1) + _the_outputs(outputs)
    subject = f"{where}, {subject}" if where else subject
    return subject[0].upper() + subject[1:]
