"""The argument `likelihood_ratio`, which is read and laid out in the same way as `weights`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..inference.likelihood_ratios import checked_ratios
from ..inputs.observations import real_array


def _column(name: str, draws: Any) -> Any:
    try:
        return draws[name]
    except Exception:  # each library has its own error for this
        raise ValueError(
            f"likelihood_ratio={name!r} is not among the outputs. Pass the ratios themselves."
        ) from None


@contextlib.contextmanager
def ratios_as_weights(ratios: Any, weights: Any, draws: Any) -> Iterator[Any]:
    """Yield what to read as weights. Errors in the reading then name the right argument."""
    if ratios is None:
        yield weights
        return
    if weights is not None and weights is not False:
        raise ValueError(
            "Give weights or likelihood_ratio, and not both. Weights are for ratios that are known "
            "only up to a constant factor."
        )
    given = _column(ratios, draws) if isinstance(ratios, str) else ratios
    is_of_chains = isinstance(given, list) and given and np.ndim(given[0])
    for chain in given if is_of_chains else [given]:
        checked_ratios(real_array("likelihood_ratio", chain).ravel())
    try:
        yield ratios
    except ValueError as error:
        text = str(error).replace("weights", "likelihood_ratio").replace("one weight", "one ratio")
        raise ValueError(text.partition(" For logarithms")[0]) from None
