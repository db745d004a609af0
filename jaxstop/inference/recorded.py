"""`Auto`'s intervals for output that has already been recorded in NumPy arrays."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from ..inputs.chains import Chains
from .agreement import ChainTests
from .assessment import Criteria
from .batches import Batches
from .critical_values import HostStudent
from .cutting import Cuts
from .diagnoses import Diagnosis
from .empirical import EmpiricalDistribution
from .independent import Reading, linearised, read_independent
from .intervals import Edge, IntervalEstimate, interval_of_mean
from .joint import Joint, along
from .statistic import MEAN_OF_TERMS, Statistic, Term, estimate_and_terms, scaled
from .weights import Weighted, are_ordered, error_of_ordered_weights

# The class that builds a distribution from values and their weights: `Weighted` or `WithRatios`.
Weighting = Callable[[np.ndarray, np.ndarray], EmpiricalDistribution]


class _OneOutput:
    """The recorded chains of one output, in batches, offered through the `Correlated` protocol."""

    def __init__(self, chains: Chains, cuts: Cuts, criteria: Criteria, *, deletes: bool) -> None:
        self._values, self._cuts, self.criteria = chains.values, cuts, criteria
        self.batches, self.steps = cuts.batches(chains.values), cuts.steps
        self.first = criteria.warmup(self.batches) if deletes else 0
        self.distribution = EmpiricalDistribution.of(
            chains.after(float(self.first * cuts.size)).whole
        )
        self.count = len(self.distribution.values) if chains.durations is None else np.inf
        self.quantile = self.distribution.quantile

    def edge(self, p: float) -> tuple[Edge, np.ndarray]:
        edge, x = self.distribution.edge(p), self._values
        counts = x < edge.quantile if edge.strict else x <= edge.quantile
        return edge, self._cuts.means(1.0 * counts)

    def means_of(self, term: Term) -> tuple[np.ndarray, float]:
        batches = self._cuts.batches(term(self._values))
        return batches.means, batches.after(self.first).sd()


class _SeveralOutputs:
    """The batched recorded chains of several outputs, offered through the `Outputs` protocol."""

    def __init__(self, values: np.ndarray, cuts: Cuts, criteria: Criteria) -> None:
        self._values, self._cuts, self.steps, self.criteria = values, cuts, cuts.steps, criteria
        self.means, self.weights = np.array(list(map(cuts.means, values))), cuts.weights

    def combined(self, slopes: np.ndarray) -> tuple[Batches, float]:
        batches = self._cuts.batches(along(slopes, self._values - self._values[:, -1:]))
        return batches, batches.sd()


def _with_ordered_weights(reading: Reading, weights: np.ndarray) -> Reading:
    """Widen the intervals to allow for the randomness of the weights of nested sampling."""
    series = estimate_and_terms(reading.statistic, Weighted(reading.values, weights))[1]
    error = series.std(ddof=1) / np.sqrt(len(series))
    wider = np.hypot(1, error_of_ordered_weights(series, weights) / error) if error > 0 else 1.0

    def interval_of(widening: float) -> IntervalEstimate:
        interval = reading.intervals(widening * wider)
        return interval._replace(standard_error=interval.standard_error * wider)

    return reading._replace(intervals=interval_of)


class RecordedIntervals:
    """Computes `Auto`'s intervals for recorded outputs, one statistic in each call.

    The boundaries of the batches are kept between calls, and are used again if the next output has
    the same lengths and durations.
    """

    _cuts: Cuts

    def __init__(self, confidence: float, *, independent: bool, may_delete: bool) -> None:
        self._student, self._independent = HostStudent(confidence), independent
        self._may_delete = may_delete and not independent

    def __call__(
        self,
        statistic: Statistic,
        inputs: Sequence[Chains],
        weights: np.ndarray | None = None,
        weighting: Weighting = Weighted,
    ) -> tuple[Reading, float]:
        """Return a statistic's intervals, and the warm-up time that was deleted from each chain.

        `inputs` holds the chains of each output that the statistic takes. `weighting` says whether
        `weights` are divided by their sum or are exact likelihood ratios.
        """
        chains = inputs[0]
        # Samples that are sorted by their likelihood, as in nested sampling, have no warm-up to
        # delete.
        ordered = weights is not None and weighting is Weighted and are_ordered(weights)
        with np.errstate(all="ignore"):
            if self._independent:
                distributions = [
                    EmpiricalDistribution(x.values)
                    if weights is None
                    else weighting(x.values, weights)
                    for x in inputs
                ]
                reading = read_independent(statistic, distributions, self._student.confidence)
                return _with_ordered_weights(reading, weights) if ordered else reading, 0.0  # type: ignore[arg-type]
            if not (hasattr(self, "_cuts") and self._cuts.fit(chains)):
                self._cuts = Cuts(chains)
                tests = ChainTests.of(self._cuts.times, may_interact=True)
                self._criteria = Criteria(self._student, tests)
            deletes = self._may_delete and not ordered
            if isinstance(statistic, Joint):
                return self._joint(statistic, inputs, weights, weighting, deletes=deletes)
            output = _OneOutput(chains, self._cuts, self._criteria, deletes=deletes)
            deleted = float(output.first * self._cuts.size)
            if weights is None:
                intervals = statistic.correlated(output)  # type: ignore[arg-type]
                return Reading(
                    intervals, chains.values, statistic, output.distribution.sd()
                ), deleted
            return self._weighted(statistic, chains, weights, weighting, output.first), deleted

    def _kept(self, chains: Chains, first: int) -> np.ndarray:
        """Return a mask of the values that are left once `first` batches are deleted."""
        return np.concatenate([np.arange(n) >= first * self._cuts.size for n in chains.lengths])

    def _weighted(
        self,
        statistic: Statistic,
        chains: Chains,
        weights: np.ndarray,
        weighting: Weighting,
        first: int,
    ) -> Reading:
        """Return the intervals for a statistic of weighted, correlated values of one output."""
        kept, values = self._kept(chains, first), chains.values
        if not weights[kept].any():
            nothing = IntervalEstimate(np.nan, np.nan, np.inf, Diagnosis.TRANSIENT)
            return Reading(scaled(nothing), values, statistic, np.nan)
        value, term = statistic.terms(distribution := weighting(values[kept], weights[kept]))
        series = weighting(values, weights).series(term(values))
        series[kept] = distribution.series(term(distribution.values))
        batches = self._cuts.batches(series)
        arguments = first, batches.after(first).sd(), self._cuts.steps, self._criteria
        intervals = statistic.from_terms(
            interval_of_mean(batches, *arguments, faded=True), value, distribution
        )
        checked = (
            (series, MEAN_OF_TERMS) if distribution.is_checked_by_terms else (values, statistic)
        )
        return Reading(intervals, *checked, distribution.sd())

    def _joint(
        self,
        statistic: Joint,
        inputs: Sequence[Chains],
        weights: np.ndarray | None,
        weighting: Weighting,
        *,
        deletes: bool,
    ) -> tuple[Reading, float]:
        """Return the intervals for a statistic of several outputs, and the time deleted."""
        values = np.array([chains.values for chains in inputs])
        outputs = _SeveralOutputs(values, self._cuts, self._criteria)
        first = statistic.warmup(outputs) if deletes else 0
        if weights is not None and weights[kept := self._kept(inputs[0], first)].any():
            series = np.array([weighting(x, weights).series(x) for x in values])
            distributions = [weighting(x[kept], weights[kept]) for x in values]
            series[:, kept] = [
                distribution.series(distribution.values) for distribution in distributions
            ]
            outputs = _SeveralOutputs(series, self._cuts, self._criteria)
            values = series if distributions[0].is_checked_by_terms else values
        columns, fit = statistic.fit_after(outputs, first)
        intervals = statistic.of_correlated(outputs, first, columns, fit)
        deleted = float(first * self._cuts.size)
        output = linearised(columns, fit._replace(slopes=fit.output), values)
        sd = dataclasses.replace(inputs[0], values=output).after(deleted).whole.sd()
        return Reading(intervals, linearised(columns, fit, values), MEAN_OF_TERMS, sd), deleted
