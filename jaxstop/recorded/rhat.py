"""R-hat, as in Vehtari and others, "Rank-Normalization, Folding, and Localization"."""

import math

import numpy as np
from scipy import special

from ..diagnostics import mid_ranks
from .chains import Chains

_FEWEST_DRAWS = 4


def _of_normal_scores(halves: np.ndarray) -> float:
    n = halves.shape[1]
    scores = special.ndtri((mid_ranks(halves.ravel()) + 1 / 8) / (halves.size + 1 / 4))
    scores = scores.reshape(halves.shape)
    with np.errstate(all="ignore"):
        ratio = scores.mean(1).var(ddof=1) / scores.var(1, ddof=1).mean()
    return math.sqrt((n - 1) / n + ratio)


def rhat(chains: Chains) -> float | None:
    """The larger of the rank-normalised split value and the folded one.

    Unequal chains are cut to the last draws of each. One chain has none, nor has output with
    uneven durations or no variation.
    """
    n, ends = int(chains.lengths.min()), chains.lengths.cumsum()
    if len(ends) < 2 or n < _FEWEST_DRAWS or chains.durations is not None:
        return None
    draws = chains.values[ends[:, None] - n + np.arange(n)]
    halves = np.concatenate([draws[:, : n // 2], draws[:, n - n // 2 :]])
    if halves.min() == halves.max():
        return None
    folded = np.abs(halves - np.median(halves))
    return float(np.fmax(_of_normal_scores(halves), _of_normal_scores(folded)))
