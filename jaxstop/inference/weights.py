"""Weighted values, whose weights may have any scale because they are divided by their sum.

Examples are multiplicities and self-normalised importance weights.
"""

import numpy as np

from ..inputs.axes import ranks_of
from .empirical import EmpiricalDistribution

_PARTS = 32


class Weighted(EmpiricalDistribution):
    """The empirical distribution in which each value's mass is its share of the total weight."""

    is_plain = False

    def series(self, terms: np.ndarray) -> np.ndarray:
        """Return one number for each value, whose mean has the error of the terms' weighted mean.

        A weighted mean m is a ratio of two means. By the delta method, the number is m + (term −
        m)·weight/(the mean weight), however the weights depend on the terms.
        """
        assert self.weights is not None
        mean = self.average(terms)
        return mean + (terms - mean) * (self.weights / self.weights.mean())


def are_ordered(weights: np.ndarray) -> bool:
    """Return whether the weights rise and fall smoothly along the rows, as in nested sampling.

    The rows are cut into 32 parts. The parts' mean ranks must change direction at most three times,
    and explain over three quarters of the variance of the weights' ranks.
    """
    if len(weights) < 4 * _PARTS:
        return False
    ranks = ranks_of(weights)
    means = np.array([part.mean() for part in np.array_split(ranks, _PARTS)])
    turns = np.count_nonzero(np.diff(np.diff(means) > 0))
    return bool(turns <= 3 and means.var() > 0.75 * ranks.var() > 0)


def error_of_ordered_weights(terms: np.ndarray, weights: np.ndarray) -> float:
    """Return the standard error that the weights of nested sampling add, being random themselves.

    Each row shrinks the prior's volume by a random factor, which scales the weights of all later
    rows (Skilling, "Nested Sampling for General Bayesian Computation"). The factor's logarithm has
    a standard deviation equal to the size of its mean. That size is at least the steepest rate at
    which the log weights fall per row, so this rate is used for it. The result is rate × ‖the
    cumulative sums of the centred terms‖/n, where `terms` come from `Weighted.series`.
    """
    logs = np.log(weights[weights > 0])
    levels = [np.median(part) for part in np.array_split(logs, min(_PARTS, len(logs)))]
    rate = np.max(-np.diff(levels), initial=0) * len(levels) / len(logs)
    return float(rate * np.linalg.norm(np.cumsum(terms - terms.mean())) / len(terms))
