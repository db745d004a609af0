"""Piecewise-uniform tables for sampling from continuous distributions that are not smooth.

The support is divided into bins. Each bin is halved until the density within it is nearly constant.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxstop_kernels.linear_table import LinearTable

from .effort import affordable_points
from .tabulation import Law, Tabulated, bisection_table

# Within a bin, the table's distribution function may be wrong by `_ERROR` in probability. In the
# tails it may be wrong by at most the fraction `_TAIL_ERROR` of the tail's probability.
_ERROR, _TAIL_ERROR = 1e-8, 1e-5
# The rounding error of a distribution function near 1. No bin needs to be more accurate than this.
_NOISE = 2e-15
# The largest probability of one bin. A bin with more could hide detail between its test points.
_LARGEST_MASS = 2.0**-10
_MOST_BINS = 2**21
_AT_ONCE = 2**11

# A function that takes the left and right edges of some bins. It returns the probability of each
# bin, and the error that comes from treating the density in that bin as constant.
Measure = Callable[[Law, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _by_cdf(
    distribution: Law, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each bin's probability, and how far the distribution function is from linear there."""
    # Test away from the middle, where a symmetric density would show no error.
    inner = left + (right - left) * np.array([[0.29], [0.62]])
    heights = distribution.cdf(np.vstack([left, inner, right]))
    mass = heights[3] - heights[0]
    line = heights[0] + mass * ((inner - left) / (right - left))
    return mass, np.abs(heights[1:3] - line).max(0)


def _by_density(
    distribution: Law, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each bin's probability, and the error of treating the density as constant in the bin.

    The bins run from `left` to `right`. The probability is the integral of the density by Boole's
    rule, which uses five equally spaced points in each bin.
    """
    assert distribution.density is not None
    width = right - left
    heights = distribution.density(
        left + width * np.array([[1e-9], [0.25], [0.5], [0.75], [1 - 1e-9]])
    )
    # Count an infinite density as 0: further halving of the bin recovers the probability beside the
    # pole. Count NaN as 0 too, since formulas such as x²·exp(−x) give NaN far in the tail.
    masses = np.nan_to_num(heights, posinf=0) * width
    # Boole's rule is inaccurate across a jump or a kink. The fourth difference detects those.
    roughness = 100 * np.abs(np.diff(masses, 4, axis=0)[0])
    return np.array([7, 32, 12, 32, 7]) / 90 @ masses, np.ptp(masses, axis=0) / 8 + roughness


def _first_edges(distribution: Law, per_octave: int) -> np.ndarray:
    """Return the edges of the initial bins.

    A histogram keeps its edges. For any other distribution the probability could lie anywhere, so
    the edges are spaced geometrically away from 0 and from each finite end of the support, with
    `per_octave` edges for each doubling of the distance.
    """
    if distribution.edges is not None:
        return distribution.edges
    low, high = distribution.support
    ends = [end for end in distribution.support if math.isfinite(end)]
    steps = 2.0 ** np.r_[np.arange(-40, 40, 1 / per_octave), 40:200]
    edges = [origin + sign * steps for origin in {0.0, *ends} for sign in (-1, 1)]
    even = np.linspace(low, high, 64 * per_octave + 1) if len(ends) == 2 else ends
    return np.unique(np.clip(np.concatenate([*edges, even]), low, high))


def _bins(distribution: Law, measure: Measure, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divide a distribution's support into bins, in each of which the density is nearly constant.

    Start from `edges`, and halve bins as needed. `measure` gives each bin's probability, and the
    error of treating its density as constant. Return the final edges and the bins' probabilities.
    """
    count = len(edges) - 1
    left = affordable_points(
        lambda i: measure(distribution, edges[i], edges[i + 1]), np.arange(count)
    )
    mass, error, new = np.zeros(count), np.zeros(count), np.arange(count)
    largest_mass = _LARGEST_MASS if distribution.edges is None else math.inf
    while len(new):
        if (left := left - len(new)) < 0:
            raise distribution.too_slow("distribution function")
        for some in np.split(new, range(_AT_ONCE, len(new), _AT_ONCE)):
            mass[some], error[some] = measure(distribution, edges[some], edges[some + 1])
        if not np.isfinite(mass).all() or mass.min() < -_ERROR:
            raise distribution.refusal(
                "the distribution function that SciPy computes for it is not finite and increasing"
            )
        tail = np.minimum(np.cumsum(mass), np.cumsum(mass[::-1])[::-1])
        # Allow for the spacing of float64 numbers, since no table can be finer than that.
        grain = 4 * np.spacing(np.maximum(np.abs(edges[:-1]), np.abs(edges[1:]))) / np.diff(edges)
        allowed = np.clip(_TAIL_ERROR * tail, _NOISE, _ERROR) + mass * grain
        split = np.flatnonzero(((error > allowed) | (mass > largest_mass)) & (grain < 1))
        if len(mass) + len(split) > _MOST_BINS:
            raise distribution.refusal(
                "its distribution function is so irregular that a table would need more than "
                f"{_MOST_BINS:,} bins"
            )
        edges = np.insert(edges, split + 1, edges[split] / 2 + edges[split + 1] / 2)
        mass, error = np.insert(mass, split, 0), np.insert(error, split, 0)
        new = ((split + np.arange(len(split)))[:, None] + [0, 1]).ravel()
    return edges, np.maximum(mass, 0)


def _without_far_edges(distribution: Law, edges: np.ndarray) -> np.ndarray:
    """Return the bin edges without those that lie so far in the tails that no draw reaches them.

    The distribution's formulas may overflow at such edges.
    """
    heights = distribution.cdf(edges)
    first = np.flatnonzero(heights > 2.0**-54)[:1]
    last = np.flatnonzero(heights >= 1 - 2.0**-52)[:1]
    return edges[max(first.sum() - 1, 0) : last[0] + 1 if len(last) else None]


def linear_table(distribution: Law, *, from_density: bool = False) -> Tabulated:
    """Build a sampler that picks a bin by its probability, and then a uniform value in the bin.

    The bins' probabilities come from the distribution function, or with `from_density` from
    integrating the density. Raise an error if they do not add up to 1.
    """
    if from_density:
        edges, mass = _bins(distribution, _by_density, _first_edges(distribution, 256))
    else:
        edges, mass = _bins(
            distribution, _by_cdf, _without_far_edges(distribution, _first_edges(distribution, 1))
        )
    if mass.sum() > 1.001:
        raise ValueError(
            f"The density of the distribution {distribution.name} integrates to {mass.sum():.4g}, "
            "not 1. Divide the density by its integral, or correct the ends of its support."
        )
    # A total below 1 also reveals a mode that is so narrow and distant that the bins missed it.
    if not abs(mass.sum() - 1) < 10 * _ERROR:
        raise distribution.refusal(
            f"a search of its support found a total probability of {mass.sum():.8g} instead of 1, "
            "so it has a narrow mode that was missed or is not normalised"
        )
    cumulative = np.cumsum(np.r_[0, mass])
    cumulative /= cumulative[-1]
    used = np.diff(cumulative) > 0
    lines = np.stack([cumulative[:-1], np.diff(cumulative), edges[:-1], np.diff(edges)])[:, used]
    below, mass, left, width = lines
    tops = cumulative[1:][used]
    bins = bisection_table(np.arange(len(mass)), tops)

    def quantile(level: float) -> float:
        index = np.searchsorted(tops, level)
        return left[index] + width[index] * ((level - below[index]) / mass[index])

    # Two Gauss-Legendre points reproduce the mean and variance of a uniform bin exactly.
    points = left[:, None] + width[:, None] * (0.5 + np.array([-1, 1]) / math.sqrt(12))
    padded = np.pad(lines, [(0, 0), (0, len(bins.atoms) - len(mass))], mode="edge")
    return Tabulated(LinearTable(bins, padded), points.ravel(), np.repeat(mass / 2, 2), quantile)
