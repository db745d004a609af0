"""`Auto`'s look at independent values that are on the host, in NumPy."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .assessment import Criteria
from .critical_values import HostStudent
from .joint import Columns, Fit, Joint, along, inverse, spread_along
from .laws import Law
from .look import FEWEST, Look, independent_critical_value, look_at_independent
from .obstacles import Obstacle
from .statistic import MEAN_OF_TERMS, Looks, Statistic, Term, estimate_and_terms


class Reading(NamedTuple):
    """The looks at a statistic, and what the judge is to check."""

    looks: Looks
    # One for each observation: the output itself, or else the statistic's terms.
    values: np.ndarray
    # The statistic of those values that has the estimate's error.
    statistic: Statistic
    # The output's standard deviation, for a relative eps.
    sd: float

    def look(self, widening: float = 1.0) -> Look:
        with np.errstate(all="ignore"):
            return Look(*(np.asarray(part).item() for part in self.looks(widening)))


def on_the_line(columns: Columns, fit: Fit, values: np.ndarray) -> np.ndarray:
    """Return the estimate plus each observation's first-order effect on it."""
    slopes = fit.slopes * inverse(columns.sd)
    return np.nan_to_num(fit.value) + along(slopes, values - columns.mean[:, None])


def look_at_values(values: np.ndarray, confidence: float) -> Look:
    """Return the look at the mean of independent values."""
    moments = RunningMoments(values[-1:])
    moments.add(values[:, None])
    return Look(*(None if part is None else part[0] for part in moments.look(confidence)))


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

    def look_at(self, term: Term, unit: float) -> Look:
        return look_at_values(term(self._law.values), self._confidence)


def _allowing_for_empty_runs(looks: Looks, laws: Sequence[Law], n: int, confidence: float) -> Looks:
    """A sample is as small as the number of its observations that hold any value."""
    count, criteria = min(law.contributors or n for law in laws), Criteria(HostStudent(confidence))
    if count == n:
        return looks
    few, many = (independent_critical_value(np.float64(x), 0, criteria) for x in (count, n))

    def look_at(widening: float) -> Look:
        look = looks(widening * (few / many if count > 1 else np.inf))
        young = count < (2 if look.obstacle else FEWEST)
        return look._replace(obstacle=Obstacle.YOUNG if young else look.obstacle)

    return look_at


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
            looks = statistic.of_independent(columns, fit, criteria)
            looks = _allowing_for_empty_runs(looks, laws, series.shape[1], confidence)
            sd = spread_along(fit.output, columns.correlation)
            return Reading(looks, on_the_line(columns, fit, series), MEAN_OF_TERMS, sd)
        if law.is_plain:
            values = _Values(law, confidence)
            return Reading(statistic.independent(values), law.values, statistic, values.sd)  # type: ignore[arg-type]
        value, terms = estimate_and_terms(statistic, law)
        looks = statistic.from_terms(look_at_values(terms, confidence), value, law)
        looks = _allowing_for_empty_runs(looks, laws, len(terms), confidence)
        if law.is_checked_by_terms:
            return Reading(looks, terms, MEAN_OF_TERMS, law.sd())
        return Reading(looks, law.values, statistic, law.sd())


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

    def look(self, confidence: float) -> Look:
        """Return the look at the means so far. Its fields have an entry for each output."""
        n, (total, squares, cubes) = np.float64(self.count), self._sums
        with np.errstate(all="ignore"):
            shift = total / n
            cubes, squares = cubes - 3 * shift * squares + 2 * n * shift**3, squares - n * shift**2
            mean, criteria = self._origin + shift * self._unit, Criteria(HostStudent(confidence))
            return look_at_independent(n, mean, squares, cubes, self._unit, criteria)
