"""Statistics of recorded values, and the terms whose mean has each one's error."""

import numpy as np

from jaxstop_kernels.accumulators.window import quantile_rank

from ..inputs.axes import ranks_of
from ..inputs.observations import Observations
from ..pieces.statistics import Statistic
from .look import Edge

_PARTS = 32


class Ordered:
    """Values in order, with the time spent at or below each."""

    def __init__(self, run: Observations) -> None:
        values = run.values[:, 0]
        if run.durations is None:
            self._values, self._ranks = np.sort(values), np.arange(1.0, len(values) + 1)
        else:
            order = np.argsort(values, kind="stable")
            self._values, self._ranks = values[order], run.durations[order].cumsum()

    def quantile(self, p: float | np.ndarray) -> np.ndarray:
        place = np.searchsorted(self._ranks, quantile_rank(p, self._ranks[-1]))
        return self._values[np.minimum(place, len(self._values) - 1)]

    def edge(self, p: float) -> Edge:
        q = self.quantile(p)
        counts = self._values.searchsorted(q, "left"), self._values.searchsorted(q, "right")
        below, upto = (self._ranks[n - 1] / self._ranks[-1] if n else 0.0 for n in counts)
        return Edge.of(q, p, np.array([below, upto, 1 - upto]), 1 / len(self._values))


def terms_of(statistic: Statistic, run: Observations) -> tuple[float, np.ndarray]:
    """The statistic, with the durations as weights; and values whose mean has its error, to first
    order. For a quantile that error is in probability."""
    x, (kind, p) = run.values[:, 0], statistic
    if kind in ("mean", "sd"):
        mean = x[-1] + np.average(x - x[-1], weights=run.durations)
        if kind == "mean":
            return mean, x
        sd = run.sd()
        return sd, (x - mean) * ((x - mean) / (2 * sd or 1))
    q = float(Ordered(run).quantile(p))
    if kind == "quantile":
        return q, 1.0 * (x > q)
    excess = np.maximum(x - q, 0) / (1 - p)
    return q + np.average(excess, weights=run.durations), excess


def weighted(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Values whose plain mean is the weighted one, and has its error. A ratio of two means needs
    no assumption on how they depend on each other."""
    mean = terms[-1] + np.average(terms - terms[-1], weights=weights)
    return mean + (terms - mean) * (weights / weights.mean())


def weighted_terms(statistic: Statistic, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weighted(terms_of(statistic, Observations(values[:, None], weights))[1], weights)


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
    `terms` are those of `weighted`.
    """
    logs = np.log(weights[weights > 0])
    levels = [np.median(part) for part in np.array_split(logs, min(_PARTS, len(logs)))]
    rate = np.max(-np.diff(levels), initial=0) * len(levels) / len(logs)
    return float(rate * np.linalg.norm(np.cumsum(terms - terms.mean())) / len(terms))
