"""The rank-normalised split R-hat, which measures how far several chains disagree.

The source is Vehtari and others, "Rank-Normalization, Folding, and Localization".
"""

import functools
import math

import numpy as np
from scipy import special

from ..inputs.chains import Chains

_FEWEST_DRAWS = 4


@functools.lru_cache(2)
def _scores_by_rank(count: int) -> np.ndarray:
    """Return the normal scores Φ⁻¹((rank − 3/8)/(count + 1/4)) for the ranks 1, 1½, 2, …, count.

    This is Blom's formula. Half ranks are needed because tied values share their mean rank.
    """
    return special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))


def _of_normal_scores(ordered: np.ndarray, order: np.ndarray, chains: int) -> float:
    """Return the R-hat of equally long chains, after replacing each value by its normal score.

    `ordered` holds all the values in ascending order, and `order` each one's index in the chains
    laid end to end. With n draws in a chain, R-hat is √((n − 1)/n + B/W), where B is the variance
    of the chains' means and W is their mean variance.
    """
    scores, table, new = np.empty(len(order)), _scores_by_rank(len(order)), np.diff(ordered) != 0
    if new.all():
        scores[order] = table[::2]
    else:
        edges = np.flatnonzero(np.concatenate([[True], new, [True]]))
        scores[order] = np.repeat(table[edges[:-1] + edges[1:] - 1], np.diff(edges))
    rows = scores.reshape(chains, -1)
    n, means = rows.shape[1], rows.mean(1)
    rows -= means[:, None]
    with np.errstate(all="ignore"):
        ratio = means.var(ddof=1) * chains * (n - 1) / np.square(scores).sum()
    return math.sqrt((n - 1) / n + ratio)


def rhat(chains: Chains) -> float | None:
    """Return the rank-normalised split R-hat of the values or of their spread, whichever is larger.

    Each chain is split into halves. R-hat is computed from the normal scores of the values, and
    again from those of their distances from the median. Longer chains are first cut to the length
    of the shortest, keeping their last draws. The result is None for one chain, for fewer than four
    draws in a chain, for uneven durations, and for constant output.
    """
    n, ends = int(chains.lengths.min()), chains.lengths.cumsum()
    if len(ends) < 2 or n < _FEWEST_DRAWS or not chains.evenly_spaced:
        return None
    draws = chains.values[ends[:, None] - n + np.arange(n)]
    halves = np.concatenate([draws[:, : n // 2], draws[:, n - n // 2 :]])
    order = np.argsort(halves, None)
    ordered = halves.ravel()[order]
    if ordered[0] == ordered[-1]:
        return None
    if (halves == halves[:, :1]).all():
        return math.inf
    # The sorted values' distances from the median fall and then rise, so a merge sort is quick.
    folded = np.abs(ordered - ordered[len(order) // 2 - 1 :][:2].mean())
    again = np.argsort(folded, kind="stable")
    bulk = _of_normal_scores(ordered, order, len(halves))
    return float(np.fmax(bulk, _of_normal_scores(folded[again], order[again], len(halves))))
