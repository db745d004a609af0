"""`Auto`'s look at independent values that are on the host, in NumPy."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .assessment import Criteria
from .critical_values import HostStudent
from .diagnoses import Diagnosis
from .intervals import FEWEST, IntervalEstimate, independent_critical_value, interval_of_independent
from .joint import Columns, Fit, Joint, along, inverse, spread_along
from .laws import Law
from .statistic import MEAN_OF_TERMS, IntervalFamily, Statistic, Term, estimate_and_terms


class Reading(NamedTuple):
    """The looks at a statistic, and what the judge is to check."""

    intervals: IntervalFamily
    # One for each observation: the output itself, or else the statistic's terms.
    values: np.ndarray
    # The statistic of those values that has the estimate's error.
    statistic: Statistic
    # The output's standard deviation, for a relative eps.
    sd: float

    def interval(self, widening: float = 1.0) -> IntervalEstimate:
        with np.errstate(all="ignore"):
            return IntervalEstimate(*(np.asarray(part).item() for part in self.intervals(widening)))


def on_the_line(columns: Columns, fit: Fit, values: np.ndarray) -> np.ndarray:
    """Return the estimate plus each observation's first-order effect on it."""
    slopes = fit.slopes * inverse(columns.sd)
    return np.nan_to_num(fit.value) + along(slopes, values - columns.mean[:, None])


def interval_of_values(values: np.ndarray, confidence: float) -> IntervalEstimate:
    """Return the look at the mean of independent values."""
    moments = RunningMoments(values[-1:])
    moments.add(values[:, None])
    return IntervalEstimate(
        *(None if part is None else part[0] for part in moments.interval(confidence))
    )


class _Values:
    def __init__(self, law: Law, confidence: float) -> None:
        self._law, self._confidence, self.quantile = law, confidence, law.quantile
        self.n, self.criteria = np.float64(len(law.values)), Criteria(HostStudent(confidence))

    @functools.cached_property
    def mean(self) -> float:
        return self._law.average(self._law.values)

    @functools.cached_property
    def sd(self) -> float:
        return self._law.sd()

    def interval_of(self, term: Term, unit: float) -> IntervalEstimate:
        return interval_of_values(term(self._law.values), self._confidence)


def _allowing_for_empty_runs(
    intervals: IntervalFamily, laws: Sequence[Law], n: int, confidence: float
) -> IntervalFamily:
    """A sample is as small as the number of its observations that hold any value."""
    count, criteria = min(law.contributors or n for law in laws), Criteria(HostStudent(confidence))
    if count == n:
        return intervals
    few, many = (independent_critical_value(np.float64(x), 0, criteria) for x in (count, n))

    def interval_of(widening: float) -> IntervalEstimate:
        interval = intervals(widening * (few / many if count > 1 else np.inf))
        young = count < (2 if interval.diagnosis else FEWEST)
        return interval._replace(
            diagnosis=Diagnosis.TOO_EARLY_TO_STOP if young else interval.diagnosis
        )

    return interval_of


def read_independent(statistic: Statistic, laws: Sequence[Law], confidence: float) -> Reading:
    """`laws` has one for each output that the statistic takes."""
    law = laws[0]
    with np.errstate(all="ignore"):
        if isinstance(statistic, Joint):
            series = np.array([one.series(one.values) for one in laws])
            columns = Columns.of(series, np.ones(series.shape[1]))
            fit, criteria = statistic.fit(columns), Criteria(HostStudent(confidence))
            if not any(one.is_checked_by_terms for one in laws):
                series = np.array([one.values for one in laws])
            intervals = statistic.of_independent(columns, fit, criteria)
            intervals = _allowing_for_empty_runs(intervals, laws, series.shape[1], confidence)
            sd = spread_along(fit.output, columns.correlation)
            return Reading(intervals, on_the_line(columns, fit, series), MEAN_OF_TERMS, sd)
        if law.is_plain:
            values = _Values(law, confidence)
            return Reading(statistic.independent(values), law.values, statistic, values.sd)  # type: ignore[arg-type]
        value, terms = estimate_and_terms(statistic, law)
        intervals = statistic.from_terms(interval_of_values(terms, confidence), value, law)
        intervals = _allowing_for_empty_runs(intervals, laws, len(terms), confidence)
        if law.is_checked_by_terms:
            return Reading(intervals, terms, MEAN_OF_TERMS, law.sd())
        return Reading(intervals, law.values, statistic, law.sd())


class RunningMoments:
    """Sums of three powers about the first values, in units that grow with the data."""

    def __init__(self, origin: np.ndarray) -> None:
        self._origin, self.count = origin, 0
        self._unit, self._sums = np.full(len(origin), 1e-300), np.zeros((3, len(origin)))

    def add(self, rows: np.ndarray) -> None:
        """Observations [n, outputs]."""
        with np.errstate(all="ignore"):
            x = rows - self._origin
            unit = np.maximum(self._unit, np.abs(x).max(0))
            x /= unit
            sums = x.sum(0), (x * x).sum(0), (x * x * x).sum(0)
            self._sums = self._sums * (self._unit / unit) ** np.arange(1, 4)[:, None] + sums
        self._unit, self.count = unit, self.count + len(rows)

    def interval(self, confidence: float) -> IntervalEstimate:
        """Return the look at the means so far. Its fields have an entry for each output."""
        n, (total, squares, cubes) = np.float64(self.count), self._sums
        with np.errstate(all="ignore"):
            shift = total / n
            cubes, squares = cubes - 3 * shift * squares + 2 * n * shift**3, squares - n * shift**2
            mean, criteria = self._origin + shift * self._unit, Criteria(HostStudent(confidence))
            return interval_of_independent(n, mean, squares, cubes, self._unit, criteria)
