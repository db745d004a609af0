"""`Auto`'s intervals for independent values that are held in NumPy arrays."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .assessment import Criteria
from .critical_values import HostStudent
from .diagnoses import Diagnosis
from .empirical import EmpiricalDistribution
from .intervals import FEWEST, IntervalEstimate, independent_critical_value, interval_of_independent
from .joint import Columns, Fit, Joint, along, inverse, spread_along
from .statistic import MEAN_OF_TERMS, IntervalFamily, Statistic, Term, estimate_and_terms


class Reading(NamedTuple):
    """The intervals for one statistic, with the values on which its assumptions are checked."""

    intervals: IntervalFamily
    # One value for each observation: the output itself, or the statistic's influence terms.
    values: np.ndarray
    # The statistic that, applied to `values`, has the same error as the estimate.
    statistic: Statistic
    # The output's standard deviation, which `relative="sd"` needs.
    sd: float

    def interval(self, widening: float = 1.0) -> IntervalEstimate:
        """Return the interval, widened by this factor, with Python numbers in place of arrays."""
        with np.errstate(all="ignore"):
            return IntervalEstimate(*(np.asarray(part).item() for part in self.intervals(widening)))


def linearised(columns: Columns, fit: Fit, values: np.ndarray) -> np.ndarray:
    """Return, for each observation of several outputs, the estimate plus its first-order effect.

    `values` is [outputs, observations]. The mean of the result has about the same error as the
    estimate, so checks that are made for a mean can be applied to it.
    """
    slopes = fit.slopes * inverse(columns.sd)
    return np.nan_to_num(fit.value) + along(slopes, values - columns.mean[:, None])


def interval_of_values(values: np.ndarray, confidence: float) -> IntervalEstimate:
    """Return `Auto`'s confidence interval for the mean of a vector of independent values."""
    moments = RunningMoments(values[-1:])
    moments.add(values[:, None])
    return IntervalEstimate(
        *(None if part is None else part[0] for part in moments.interval(confidence))
    )


class _Values:
    """Independent recorded values of one output, offered through the `Independent` protocol."""

    def __init__(self, distribution: EmpiricalDistribution, confidence: float) -> None:
        self._distribution, self._confidence, self.quantile = (
            distribution,
            confidence,
            distribution.quantile,
        )
        self.n, self.criteria = (
            np.float64(len(distribution.values)),
            Criteria(HostStudent(confidence)),
        )

    @functools.cached_property
    def mean(self) -> float:
        return self._distribution.average(self._distribution.values)

    @functools.cached_property
    def sd(self) -> float:
        return self._distribution.sd()

    def interval_of(self, term: Term, unit: float) -> IntervalEstimate:
        return interval_of_values(term(self._distribution.values), self._confidence)


def _allowing_for_empty_runs(
    intervals: IntervalFamily,
    distributions: Sequence[EmpiricalDistribution],
    n: int,
    confidence: float,
) -> IntervalFamily:
    """Widen the intervals of a pooled output if only some of the `n` runs gave any value.

    Runs without values add no information. The critical value is therefore that for the number of
    runs with values, and a rule may not stop until there are 20 of those.
    """
    count, criteria = (
        min(distribution.contributors or n for distribution in distributions),
        Criteria(HostStudent(confidence)),
    )
    if count == n:
        return intervals
    few, many = (independent_critical_value(np.float64(x), 0, criteria) for x in (count, n))

    def interval_of(widening: float) -> IntervalEstimate:
        interval = intervals(widening * (few / many if count > 1 else np.inf))
        too_few = count < (2 if interval.diagnosis else FEWEST)
        return interval._replace(
            diagnosis=Diagnosis.TOO_EARLY_TO_STOP if too_few else interval.diagnosis
        )

    return interval_of


def read_independent(
    statistic: Statistic, distributions: Sequence[EmpiricalDistribution], confidence: float
) -> Reading:
    """Compute a statistic's intervals from independent observations.

    `distributions` holds the empirical distribution of each output that the statistic takes.
    """
    distribution = distributions[0]
    with np.errstate(all="ignore"):
        if isinstance(statistic, Joint):
            series = np.array([one.series(one.values) for one in distributions])
            columns = Columns.of(series, np.ones(series.shape[1]))
            fit, criteria = statistic.fit(columns), Criteria(HostStudent(confidence))
            if not any(one.is_checked_by_terms for one in distributions):
                series = np.array([one.values for one in distributions])
            intervals = statistic.of_independent(columns, fit, criteria)
            intervals = _allowing_for_empty_runs(
                intervals, distributions, series.shape[1], confidence
            )
            sd = spread_along(fit.output, columns.correlation)
            return Reading(intervals, linearised(columns, fit, series), MEAN_OF_TERMS, sd)
        if distribution.is_plain:
            values = _Values(distribution, confidence)
            return Reading(statistic.independent(values), distribution.values, statistic, values.sd)  # type: ignore[arg-type]
        value, terms = estimate_and_terms(statistic, distribution)
        intervals = statistic.from_terms(interval_of_values(terms, confidence), value, distribution)
        intervals = _allowing_for_empty_runs(intervals, distributions, len(terms), confidence)
        if distribution.is_checked_by_terms:
            return Reading(intervals, terms, MEAN_OF_TERMS, distribution.sd())
        return Reading(intervals, distribution.values, statistic, distribution.sd())


class RunningMoments:
    """Running sums from which to compute the mean, variance and skewness of several outputs.

    The sums are of the first three powers of each value less `origin`. They are kept in units of
    the largest such difference so far, so that they cannot overflow.
    """

    def __init__(self, origin: np.ndarray) -> None:
        self._origin, self.count = origin, 0
        self._unit, self._sums = np.full(len(origin), 1e-300), np.zeros((3, len(origin)))

    def add(self, rows: np.ndarray) -> None:
        """Add observations, given as an array [observations, outputs]."""
        with np.errstate(all="ignore"):
            x = rows - self._origin
            unit = np.maximum(self._unit, np.abs(x).max(0))
            x /= unit
            sums = x.sum(0), (x * x).sum(0), (x * x * x).sum(0)
            self._sums = self._sums * (self._unit / unit) ** np.arange(1, 4)[:, None] + sums
        self._unit, self.count = unit, self.count + len(rows)

    def interval(self, confidence: float) -> IntervalEstimate:
        """Return the interval for each output's mean so far. Each field has an entry per output."""
        n, (total, squares, cubes) = np.float64(self.count), self._sums
        with np.errstate(all="ignore"):
            shift = total / n
            cubes, squares = cubes - 3 * shift * squares + 2 * n * shift**3, squares - n * shift**2
            mean, criteria = self._origin + shift * self._unit, Criteria(HostStudent(confidence))
            return interval_of_independent(n, mean, squares, cubes, self._unit, criteria)
