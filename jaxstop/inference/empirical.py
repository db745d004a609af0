"""The empirical distribution of recorded values, from which statistics compute their estimates."""

import functools
from typing import ClassVar

import numpy as np

from jaxstop_kernels.conventions import quantile_rank

from ..inputs.observations import Observations
from .intervals import Edge


class EmpiricalDistribution:
    """The empirical distribution of some values, which count equally or by their `weights`.

    Here each value is one observation, and the weights are durations. Subclasses cover other ways
    of sampling: importance weights, likelihood ratios, and values pooled over runs. Each subclass
    defines how the values' influence terms combine into one term for each observation.
    """

    # True if the values are the observations, so that a statistic can use its own exact interval.
    is_plain: ClassVar[bool] = True
    # True if the checks of assumptions must read the observations' influence terms, because the
    # values alone say little about the error.
    is_checked_by_terms: ClassVar[bool] = False

    def __init__(self, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.values, self.weights = values, weights

    @classmethod
    def of(cls, run: Observations) -> "EmpiricalDistribution":
        return cls(run.values[:, 0], run.durations)

    @property
    def contributors(self) -> int | None:
        """The number of runs that gave at least one value, if values are pooled over runs.

        It is None if every observation has a value, as it does when the values are not pooled.
        """
        return None

    def average(self, terms: np.ndarray) -> float:
        """Return the weighted mean of `terms`, which has one number for each value.

        If the terms are all equal, the result is exactly that number, with no rounding error.
        """
        return terms[-1] + np.average(terms - terms[-1], weights=self.weights)

    def sd(self) -> float:
        return Observations(self.values[:, None], self.weights).sd()

    def series(self, terms: np.ndarray) -> np.ndarray:
        """Turn each value's influence term into one number for each independent observation.

        The unweighted mean of the result has the same error, to first order, as `average(terms)`.
        In this class each value is one observation, so the terms are returned unchanged. Subclasses
        apply weights or likelihood ratios, or combine the values of each run.
        """
        return terms

    def for_level(self, p: float) -> "EmpiricalDistribution":
        """Return the distribution to use for estimating quantiles near the level `p`.

        By default it is this distribution. With likelihood ratios, it is one that adds up the
        probabilities from the tail that is nearer to `p`.
        """
        return self

    @functools.cached_property
    def _ordered(self) -> tuple[np.ndarray, np.ndarray]:
        """The values in ascending order, and the cumulative weight up to and including each."""
        if self.weights is None:
            return np.sort(self.values), np.arange(1.0, len(self.values) + 1)
        order = np.argsort(self.values, kind="stable")
        order = order[self.weights[order] > 0]
        return self.values[order], self.weights[order].cumsum()

    def quantile(self, p: float | np.ndarray) -> np.ndarray:
        values, ranks = self._ordered
        place = np.searchsorted(ranks, quantile_rank(p, ranks[-1]))
        return values[np.minimum(place, len(values) - 1)]

    def edge(self, p: float) -> Edge:
        """Return the `p`-quantile q, and whether values equal to q are to count as below it.

        The error of q is later found from the error of the share of values below q.
        """
        (values, ranks), q = self._ordered, self.quantile(p)
        counts = values.searchsorted(q, "left"), values.searchsorted(q, "right")
        below, upto = (ranks[n - 1] / ranks[-1] if n else 0.0 for n in counts)
        return Edge.of(q, p, np.array([below, upto, 1 - upto]), 1 / len(values))
