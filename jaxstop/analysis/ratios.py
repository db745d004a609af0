"""The argument `likelihood_ratio`, which is read and laid out in the same way as `weights`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..inference.likelihood_ratios import checked_ratios
from ..inputs.observations import real_array


def _column(name: str, draws: Any) -> Any:
    """Return the entry of `draws` that `likelihood_ratio` names, or raise ValueError."""
    try:
        return draws[name]
    except Exception:  # each library has its own error for this
        raise ValueError(
            f"likelihood_ratio={name!r} is not among the outputs. Correct the name, or pass an "
            "array with one ratio for each draw."
        ) from None


@contextlib.contextmanager
def ratios_as_weights(ratios: Any, weights: Any, draws: Any) -> Iterator[Any]:
    """Check any likelihood ratios, and yield them so that the code for weights can read them.

    If there are no ratios, `weights` is yielded instead. If there are, a ValueError from inside the
    `with` block is reworded to say "likelihood_ratio" in place of "weights".
    """
    if ratios is None:
        yield weights
        return
    if weights is not None and weights is not False:
        raise ValueError(
            "Give weights or likelihood_ratio, and not both. Use likelihood_ratio for exact "
            "ratios, and weights for ratios that are known only up to a constant factor."
        )
    given = _column(ratios, draws) if isinstance(ratios, str) else ratios
    is_of_chains = isinstance(given, list) and given and np.ndim(given[0])
    for chain in given if is_of_chains else [given]:
        checked_ratios(real_array("likelihood_ratio", chain).ravel())
    try:
        yield ratios
    except ValueError as error:
        text = str(error).replace("weights", "likelihood_ratio").replace("one weight", "one ratio")
        # The advice on logarithms and on durations holds only for weights.
        raise ValueError(text.partition(" For logarithms")[0].partition(" To combine")[0]) from None
