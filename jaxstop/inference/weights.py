"""Weights on any scale, such as multiplicities and importance weights, divided by their sum."""

import numpy as np

from ..inputs.axes import ranks_of
from .laws import Law

_PARTS = 32


class Weighted(Law):
    is_plain = False

    def series(self, terms: np.ndarray) -> np.ndarray:
        """A weighted mean is a ratio of two means, however those depend on each other."""
        assert self.weights is not None
        mean = self.average(terms)
        return mean + (terms - mean) * (self.weights / self.weights.mean())


def are_ordered(weights: np.ndarray) -> bool:
    """Whether the weights rise and fall smoothly along the rows, as those of nested sampling do."""
    if len(weights) < 4 * _PARTS:
        return False
    ranks = ranks_of(weights)
    means = np.array([part.mean() for part in np.array_split(ranks, _PARTS)])
    turns = np.count_nonzero(np.diff(np.diff(means) > 0))
    return bool(turns <= 3 and means.var() > 0.75 * ranks.var() > 0)


def error_of_ordered_weights(terms: np.ndarray, weights: np.ndarray) -> float:
    """Return the standard error that the weights of nested sampling add, being random themselves.

    Each row shrinks the prior's volume by a random factor, whose logarithm has equal mean and
    standard deviation, and this scales the weights of all later rows (Skilling, "Nested Sampling
    for General Bayesian Computation"). That mean is at least the weights' steepest rate of fall.
    `terms` are those of `Weighted.series`.
    """
    logs = np.log(weights[weights > 0])
    levels = [np.median(part) for part in np.array_split(logs, min(_PARTS, len(logs)))]
    rate = np.max(-np.diff(levels), initial=0) * len(levels) / len(logs)
    return float(rate * np.linalg.norm(np.cumsum(terms - terms.mean())) / len(terms))
