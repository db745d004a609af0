"""Counting the divergent transitions that a Hamiltonian Monte Carlo sampler has recorded."""

from collections.abc import Iterable

import numpy as np

# The names of the flag that marks a divergent draw: in Stan; in ArviZ, NumPyro and PyMC; and in
# BlackJAX.
_FLAGS = ("divergent__", "diverging", "is_divergent")


def count_divergences(columns: Iterable[tuple[str, np.ndarray]]) -> tuple[int, int]:
    """Return the number of divergent transitions, and the total number of draws examined.

    `columns` holds pairs of a name and its values. A column is examined only if it is named like a
    sampler's divergence flag, and all its values are 0 or 1.
    """
    flags = [values for name, values in columns if name.rpartition(".")[2] in _FLAGS]
    flags = [values for values in flags if np.isin(values, (0, 1)).all()]
    return int(sum(map(np.count_nonzero, flags))), sum(values.size for values in flags)


def note_on_divergences(divergent: int, draws: int) -> list[str]:
    """Return a list with a note that warns of divergent transitions, or an empty list if none."""
    note = (
        f"The sampler recorded {divergent:,} divergent transition{'s' * (divergent > 1)} in "
        f"{draws:,} draws. It may have missed a part of the posterior, which would bias the "
        "estimates by more than these intervals show. Raise its target acceptance rate "
        "(adapt_delta in Stan), or reparameterise the model."
    )
    return [note] if divergent else []
