"""The empirical law of recorded values, from which any statistic takes its estimate."""

import functools
from typing import ClassVar

import numpy as np

from jaxstop_kernels.conventions import quantile_rank

from ..inputs.observations import Observations
from .intervals import Edge


class Law:
    """Values that count equally, or by their durations. Each is one observation.

    Subclasses are for other ways of sampling, and say how the values' terms add up to those of the
    observations: by weights, by likelihood ratios, or run by run.
    """

    # The values are the observations, so a statistic can use its own exact interval.
    is_plain: ClassVar[bool] = True
    # The checks see the observations' terms, since the values alone say little of the error.
    is_checked_by_terms: ClassVar[bool] = False

    def __init__(self, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.values, self.weights = values, weights

    @classmethod
    def of(cls, run: Observations) -> "Law":
        return cls(run.values[:, 0], run.durations)

    @property
    def contributors(self) -> int | None:
        """The number of observations that hold any value; None if all do."""
        return None

    def average(self, terms: np.ndarray) -> float:
        """Return the mean of a number for each value. Equal numbers give exactly that number."""
        return terms[-1] + np.average(terms - terms[-1], weights=self.weights)

    def sd(self) -> float:
        return Observations(self.values[:, None], self.weights).sd()

    def series(self, terms: np.ndarray) -> np.ndarray:
        """Return a number for each observation, whose plain mean has the average's error."""
        return terms

    def for_level(self, p: float) -> "Law":
        """Return the law from which to estimate a quantile near this level."""
        return self

    @functools.cached_property
    def _ordered(self) -> tuple[np.ndarray, np.ndarray]:
        """The values in order, and the weight at or below each."""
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
        (values, ranks), q = self._ordered, self.quantile(p)
        counts = values.searchsorted(q, "left"), values.searchsorted(q, "right")
        below, upto = (ranks[n - 1] / ranks[-1] if n else 0.0 for n in counts)
        return Edge.of(q, p, np.array([below, upto, 1 - upto]), 1 / len(values))
