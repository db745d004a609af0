"""Confidence intervals for the rows of `replicate` that cannot be computed from running sums.

These are statistics other than the mean, pooled outputs, outputs weighted by likelihood ratios, and
outputs that some runs return as None. Such a run has the value NaN in the arrays here.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...analysis.request import Row
from ...inference.diagnoses import Diagnosis
from ...inference.empirical import EmpiricalDistribution
from ...inference.independent import Reading, interval_of_values, read_independent
from ...inference.intervals import IntervalEstimate
from ...inference.likelihood_ratios import WithRatios
from ...inference.pooled import Pooled
from ...inference.statistic import MEAN, MEAN_OF_TERMS, Statistic, estimate_and_terms, scaled
from ...targets.derived import Derived, places_of
from .outputs import Outputs, pooled_in, values_in

_NO_VALUES = np.zeros(0)


def _nothing(diagnosis: int = Diagnosis.TOO_EARLY_TO_STOP) -> Reading:
    """Return the result for a row that has no estimate yet: NaN, with an infinite half-width."""
    return Reading(
        scaled(IntervalEstimate(np.nan, np.nan, np.inf, diagnosis)), _NO_VALUES, MEAN, np.nan
    )


class RowOfScenario(NamedTuple):
    """One statistic of one scenario, with what is needed to compare it with another scenario's."""

    reading: Reading
    statistic: Statistic
    # The indices of the outputs that the statistic depends on.
    inputs: list[int]
    # The empirical distribution of the first of those outputs, with one observation for each run.
    distribution: EmpiricalDistribution

    def errors(self) -> np.ndarray:
        """Return each run's first-order effect on the estimate (its influence), centred at zero.

        The result has the shape [runs]. The estimate's error behaves like the mean of these terms.
        """
        terms = self.reading.values
        if not self.statistic.is_joint:
            terms = estimate_and_terms(self.statistic, self.distribution)[1]
        return terms - terms.mean()


class RunsOfScenario:
    """All the runs of one scenario, from which any statistic of its outputs can be estimated.

    `values` has the shape [outputs, runs], and `names` are the outputs. `ratio` names the output
    that holds the likelihood ratio, if there is one.
    """

    def __init__(
        self, runs: list[Outputs], values: np.ndarray, names: list[str], ratio: str | None
    ) -> None:
        self._runs, self._values, self._names = runs, values, names
        self._ratios = None if ratio is None else values[names.index(ratio)]
        self._pooled, self._distributions = pooled_in(runs[0]), dict[int, EmpiricalDistribution]()
        self._readable = [place for place, name in enumerate(names) if name != ratio]

    def _new_distribution(self, name: str, values: np.ndarray) -> EmpiricalDistribution:
        """Return the empirical distribution of one output over this scenario's runs.

        An output named in `pooled` contributes every value of every run. With likelihood ratios,
        each run is weighted by its ratio. Otherwise the runs that left the output undefined are
        omitted.
        """
        if name in self._pooled:
            parts = [values_in(run.get(name, b"")) for run in self._runs]
            return Pooled(np.concatenate(parts), np.array(list(map(len, parts))))
        if self._ratios is not None:
            return WithRatios(values, self._ratios)
        defined = ~np.isnan(values)
        return (
            EmpiricalDistribution(values) if defined.all() else Pooled(values[defined], 1 * defined)
        )

    def _distribution(self, output: int) -> EmpiricalDistribution:
        if output not in self._distributions:
            self._distributions[output] = self._new_distribution(
                self._names[output], self._values[output]
            )
        return self._distributions[output]

    @functools.cached_property
    def _means(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return a dict of the outputs' positions by name, and an array of the outputs' means.

        The user's `derived` functions are evaluated on these means. The likelihood ratio is left
        out.
        """
        distributions = map(self._distribution, self._readable)
        means = [
            distribution.average(distribution.values) if len(distribution.values) else np.nan
            for distribution in distributions
        ]
        return places_of([self._names[place] for place in self._readable]), np.array(means)

    def read(self, row: Row, confidence: float) -> RowOfScenario:
        """Estimate one row's statistic from this scenario's runs, with its confidence interval."""
        statistic, inputs = row.statistic, row.inputs
        if isinstance(statistic, Derived):
            statistic, places = statistic.statistic(*self._means)
            inputs = [self._readable[place] for place in places]
        distribution, *_ = distributions = list(map(self._distribution, inputs))
        if not all(len(one.values) for one in distributions):
            diagnosis = Diagnosis.TOO_EARLY_TO_STOP if row.inputs else Diagnosis.UNDEFINED
            diagnosis = Diagnosis.NO_VALUES if row.name in self._pooled else diagnosis
            return RowOfScenario(_nothing(diagnosis), statistic, inputs, distribution)
        if (
            isinstance(distribution, Pooled)
            and not statistic.is_joint
            and row.name not in self._pooled
        ):
            # The runs that gave a value are an ordinary sample.
            distributions = [EmpiricalDistribution(distribution.values)]
        return RowOfScenario(
            read_independent(statistic, distributions, confidence), statistic, inputs, distribution
        )


def _of_quantiles(first: RowOfScenario, second: RowOfScenario, diagnosis: int) -> Reading:
    """Return the interval for a difference between two scenarios' quantiles, second minus first.

    Other statistics are compared by subtracting each run's first-order effects on the two estimates
    (its influence terms). A quantile's terms are on the scale of ranks, so they cannot be
    subtracted. The two half-widths a and b are instead combined as √(a² + b² − 2ρab), and so are
    the standard errors. Here ρ is the correlation between the two scenarios' terms. For the
    p-quantile of n runs, ρ is capped at max(1 − 2/(n·min(p, 1 − p)), 0).
    """
    one, other, p = first.errors(), second.errors(), first.statistic.level
    if np.array_equal(first.distribution.values, second.distribution.values) and np.array_equal(
        one, other
    ):
        return Reading(
            scaled(IntervalEstimate(0.0, 0.0, 0.0, Diagnosis.CONSTANT)), _NO_VALUES, MEAN, 0.0
        )
    # When few runs lie beyond the quantile, they may by chance be the same runs in both scenarios.
    # The correlation would then be overestimated, so it is capped.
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
    """Return the interval for the second scenario's estimate minus the first scenario's.

    Unless the statistic is a mean, this is not the statistic of the differences between runs. The
    interval is that of the mean of d + e₂ − e₁ over the paired runs, where d is the difference of
    the estimates, and e₁ and e₂ are the runs' influence terms in the two scenarios (the delta
    method). Quantiles are handled by `_of_quantiles`.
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
        # If either scenario's interval is wider than its influence terms alone would give, widen
        # the difference's interval by the larger of the two factors.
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
