"""Statistical tests for an array whose axes may mean something other than was assumed."""

import math

import numpy as np
from scipy import special

_MANY_CHAINS, _FEWEST_ROWS = 16, 16


def ranks_of(values: np.ndarray) -> np.ndarray:
    """Return the rank of each value, from 0.5 to n − 0.5. Tied values share their mean rank.

    `scipy.stats.rankdata` is avoided because it would take half a second to import.
    """
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[places]


def centred(values: np.ndarray) -> np.ndarray:
    """Return the values minus their mean, rescaled so that squares neither overflow nor vanish."""
    values = values - values.flat[-1]
    values = values / (np.abs(values).max() or 1.0)
    return values - values.mean()


def neighbour_correlation(matrix: np.ndarray) -> float:
    """Return the lag-1 autocorrelation along the last axis, pooled over any other axes.

    The result is 0 for constant values.
    """
    x = centred(matrix)
    pairs = x[..., 1:] * x[..., :-1]
    return float(pairs.mean() / (x * x).mean()) if x.any() and pairs.size else 0.0


def rows_are_steps_of_chains(rows: np.ndarray) -> bool:
    """Return whether a matrix looks like (steps, chains), and not one series cut into rows.

    The sign of chains is that each value is more correlated with the value above it than with the
    value to its left. The correlations are those of the ranks, after the means of the rows and the
    columns are removed.
    """
    varied = rows.size - np.unique(rows, return_counts=True)[1].max()
    if len(rows) < 3 or varied < 10:
        return False
    # The columns' means are removed because a pattern that every row repeats may be seasonal, and
    # is no evidence of chains.
    own = ranks_of(rows.ravel()).reshape(rows.shape)
    own = own - own.mean(0) - own.mean(1, keepdims=True) + own.mean()
    # Centring the columns lowers their correlation by this much.
    above = neighbour_correlation(own.T) + 1 / (len(rows) - 1)
    critical = 4 / math.sqrt((len(rows) - 1) * (rows.shape[1] - 1)) + 2 / varied
    return np.ptp(own) > 1e-6 and above - max(neighbour_correlation(own), 0) > 0.1 + critical


def groups_differ(values: np.ndarray, groups: np.ndarray, size: float) -> bool:
    """Return whether a one-way analysis of variance finds that the groups' means differ.

    `groups` holds each value's group number, counted from 0. The F test is made at the significance
    level `size`, once on the values and once on their ranks, and either may reject.
    """
    sizes = np.bincount(groups)
    between_dof, within_dof = len(sizes) - 1, len(values) - len(sizes)
    if between_dof < 1 or within_dof < 1:
        return False

    def differ(x: np.ndarray) -> bool:
        between = (np.bincount(groups, x) ** 2 / sizes).sum()
        critical = special.fdtri(between_dof, within_dof, 1 - size)
        return bool(between * within_dof > critical * between_dof * (x @ x - between))

    return differ(centred(ranks_of(values))) or differ(centred(values))


def column_levels_differ(rows: np.ndarray) -> bool:
    """Return whether a matrix's columns have different means, as separate outputs would.

    Means that change smoothly from column to column do not count, since they suggest one output
    with a seasonal cycle.
    """
    ranks = ranks_of(rows.ravel()).reshape(rows.shape)
    if len(rows) < _FEWEST_ROWS or neighbour_correlation(ranks.mean(0)) > 0.5:
        return False
    return groups_differ(ranks.ravel(), np.arange(rows.size) % rows.shape[1], 1e-6)


def chain_orientation(chains: np.ndarray) -> int:
    """Return 1 if a matrix's rows clearly look like chains, −1 if its columns do, or else 0.

    Successive values of one chain are correlated, whereas the values of two chains at the same step
    are not. So the lag-1 autocorrelations along the two axes are compared.
    """
    if len(chains) < 3 or not np.isfinite(chains).all() or not np.ptp(chains, axis=0).any():
        return 0
    # A pattern that a few rows share, such as a common start or seed, is no evidence either way, so
    # the columns' means are removed. If very many rows share a pattern, the columns are more likely
    # chains at different levels, so the raw matrix is tested too.
    readings = [chains - chains.mean(0), *[chains] * (len(chains) >= _MANY_CHAINS)]
    pairs = [(neighbour_correlation(x), neighbour_correlation(x.T)) for x in readings]
    least = 0.1 + 4 / math.sqrt(chains.size)
    if any(across - max(along, 0) > least for along, across in pairs):
        return -1
    return int(any(along - max(across, 0) > least for along, across in pairs))
