"""Looks that need all the runs: at other statistics than the mean, at pooled outputs, with
likelihood ratios, or where some runs do not define an output. Those runs hold NaN here."""

import functools
from typing import NamedTuple

import numpy as np

from ...analysis.request import Row
from ...inference.diagnoses import Diagnosis
from ...inference.independent import Reading, interval_of_values, read_independent
from ...inference.intervals import IntervalEstimate
from ...inference.laws import Law
from ...inference.likelihood_ratios import WithRatios
from ...inference.pooled import Pooled
from ...inference.statistic import MEAN, MEAN_OF_TERMS, Statistic, estimate_and_terms, scaled
from ...targets.derived import Derived, places_of
from .outputs import Outputs, pooled_in, values_in

_NO_VALUES = np.zeros(0)


def _nothing(diagnosis: int = Diagnosis.TOO_EARLY_TO_STOP) -> Reading:
    return Reading(
        scaled(IntervalEstimate(np.nan, np.nan, np.inf, diagnosis)), _NO_VALUES, MEAN, np.nan
    )


class RowOfScenario(NamedTuple):
    reading: Reading
    statistic: Statistic
    # The places of the outputs that it rests on.
    inputs: list[int]
    # The law of its first output, with an observation for every run.
    law: Law

    def errors(self) -> np.ndarray:
        """Return what each run adds to the statistic's error, to first order."""
        terms = self.reading.values
        if not self.statistic.is_joint:
            terms = estimate_and_terms(self.statistic, self.law)[1]
        return terms - terms.mean()


class RunsOfScenario:
    def __init__(
        self, runs: list[Outputs], values: np.ndarray, names: list[str], ratio: str | None
    ) -> None:
        """`values` is [outputs, runs]."""
        self._runs, self._values, self._names = runs, values, names
        self._ratios = None if ratio is None else values[names.index(ratio)]
        self._pooled, self._laws = pooled_in(runs[0]), dict[int, Law]()
        self._readable = [place for place, name in enumerate(names) if name != ratio]

    def _new_law(self, name: str, values: np.ndarray) -> Law:
        if name in self._pooled:
            parts = [values_in(run.get(name, b"")) for run in self._runs]
            return Pooled(np.concatenate(parts), np.array(list(map(len, parts))))
        if self._ratios is not None:
            return WithRatios(values, self._ratios)
        defined = ~np.isnan(values)
        return Law(values) if defined.all() else Pooled(values[defined], 1 * defined)

    def _law(self, output: int) -> Law:
        if output not in self._laws:
            self._laws[output] = self._new_law(self._names[output], self._values[output])
        return self._laws[output]

    @functools.cached_property
    def _means(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        laws = map(self._law, self._readable)
        means = [law.average(law.values) if len(law.values) else np.nan for law in laws]
        return places_of([self._names[place] for place in self._readable]), np.array(means)

    def read(self, row: Row, confidence: float) -> RowOfScenario:
        statistic, inputs = row.statistic, row.inputs
        if isinstance(statistic, Derived):
            statistic, places = statistic.statistic(*self._means)
            inputs = [self._readable[place] for place in places]
        law, *_ = laws = list(map(self._law, inputs))
        if not all(len(one.values) for one in laws):
            diagnosis = Diagnosis.TOO_EARLY_TO_STOP if row.inputs else Diagnosis.UNDEFINED
            diagnosis = Diagnosis.NO_VALUES if row.name in self._pooled else diagnosis
            return RowOfScenario(_nothing(diagnosis), statistic, inputs, law)
        if isinstance(law, Pooled) and not statistic.is_joint and row.name not in self._pooled:
            laws = [Law(law.values)]  # The runs that define the output are a plain sample.
        return RowOfScenario(read_independent(statistic, laws, confidence), statistic, inputs, law)


def _of_quantiles(first: RowOfScenario, second: RowOfScenario, diagnosis: int) -> Reading:
    """Their terms are in ranks, so the two intervals are combined by the terms' correlation."""
    one, other, p = first.errors(), second.errors(), first.statistic.level
    if np.array_equal(first.law.values, second.law.values) and np.array_equal(one, other):
        return Reading(
            scaled(IntervalEstimate(0.0, 0.0, 0.0, Diagnosis.CONSTANT)), _NO_VALUES, MEAN, 0.0
        )
    # A few runs beyond the quantile may well all be the same ones by chance.
    correlation = min(
        np.nan_to_num(one @ other / np.sqrt((one @ one) * (other @ other))),
        max(1 - 2 / (len(one) * min(p, 1 - p)), 0),
    )

    def combined(a: float, b: float) -> float:
        unit = max(a, b)
        if not 0 < unit < np.inf:
            return unit
        return unit * np.sqrt(
            (a / unit) ** 2 + (b / unit) ** 2 - 2 * correlation * (a / unit) * (b / unit)
        )

    def interval_of(widening: float) -> IntervalEstimate:
        a, b = first.reading.interval(widening), second.reading.interval(widening)
        error, half_width = map(combined, a[1:3], b[1:3])
        return IntervalEstimate(b.value - a.value, error, half_width, diagnosis)

    sd = interval_of(1.0).standard_error * np.sqrt(len(one) - 1)
    return Reading(interval_of, _NO_VALUES, first.statistic, sd or np.nan)


def read_difference(first: RowOfScenario, second: RowOfScenario, confidence: float) -> Reading:
    """Return the reading of the second scenario's estimate less the first's.

    That is not the statistic of the runs' differences, unless the statistic is a mean.
    """
    intervals = first.reading.interval(), second.reading.interval()
    harmless = Diagnosis.NONE, Diagnosis.CONSTANT
    diagnosis = max((x.diagnosis for x in intervals if x.diagnosis not in harmless), default=0)
    if not np.isfinite(value := intervals[1].value - intervals[0].value):
        return _nothing(diagnosis or Diagnosis.TOO_EARLY_TO_STOP)
    if first.statistic.in_ranks:
        return _of_quantiles(first, second, diagnosis)
    errors, wider = (first.errors(), second.errors()), 1.0
    interval = interval_of_values(series := value + errors[1] - errors[0], confidence)
    if first.statistic.is_joint:
        # Whatever widens either interval beyond that of its terms applies to the difference too.
        plain = (interval_of_values(one, confidence).half_width for one in errors)
        wider = max(
            [1.0] + [x.half_width / y for x, y in zip(intervals, plain, strict=True) if y > 0]
        )
    checked = MEAN_OF_TERMS if first.reading.statistic.is_of_terms else MEAN
    interval = interval._replace(
        half_width=interval.half_width * wider if np.isfinite(wider) else np.inf,
        diagnosis=diagnosis
        if diagnosis >= Diagnosis.UNDEFINED
        else interval.diagnosis or diagnosis,
    )
    sd = interval.standard_error * np.sqrt(len(series) - 1)
    return Reading(scaled(interval), series, checked, sd or np.nan)
