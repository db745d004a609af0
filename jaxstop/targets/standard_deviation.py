"""The target `StandardDeviation`, and the confidence interval that `Auto` gives for it."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jaxstop_kernels.structs import kernel

from ..inference.arrays import largest, namespace
from ..inference.assessment import ROUNDING, assess
from ..inference.batches import Batches
from ..inference.diagnoses import Diagnosis
from ..inference.empirical import EmpiricalDistribution
from ..inference.findings import Finding
from ..inference.intervals import IntervalEstimate, diagnose
from ..inference.statistic import Correlated, Independent, IntervalFamily, Statistic, Term, scaled
from ..inference.statuses import Status
from ..public import public
from .base import Target

if TYPE_CHECKING:
    from ..components.binding import Context, Estimand

_NO_FOURTH_MOMENT = Finding(
    Status.HEAVY_TAILS,
    "the tail is too heavy for a finite fourth moment",
    "{subject} has a tail so heavy that its fourth moment appears to be infinite. The confidence "
    "interval for a standard deviation assumes a finite fourth moment, so it cannot be trusted.",
    "Describe the spread by quantiles instead, such as the quartiles, with "
    "target=js.Quantile(0.25) and target=js.Quantile(0.75).",
)


@kernel
class SdStatistic(Statistic):
    """The estimate of the output's standard deviation s, with its interval by the delta method.

    To first order, the error of s is the error of the mean of (X − mean)², divided by 2s. The
    interval for the mean of those squares is therefore scaled by 1/(2s).
    """

    needs_squares = True
    moment = 4
    if_heavy_tailed = _NO_FOURTH_MOMENT

    def stored(self) -> list[Any]:
        return ["sd", self.level]

    def terms(self, distribution: EmpiricalDistribution) -> tuple[float, Term]:
        mean, sd = distribution.average(distribution.values), distribution.sd()
        return sd, lambda x: (x - mean) * ((x - mean) / (2 * sd or 1))

    def independent(self, values: Independent) -> IntervalFamily:
        xp, n = namespace(values.n), values.n
        unit = xp.where(values.sd > 0, values.sd, 1)
        interval = values.interval_of(lambda x: ((x - values.mean) / unit) ** 2, 1.0)
        sd = xp.sqrt(interval.value * n / xp.maximum(n - 1, 1))
        slope = xp.where(sd > 0, unit * sd / (2 * interval.value), 0)
        varied = sd * unit > ROUNDING * abs(values.mean)
        # If the output has two values that have occurred equally often, all the squares are equal
        # although the output is not constant.
        diagnosis = xp.where(
            interval.diagnosis == Diagnosis.CONSTANT, Diagnosis.SKEWED, interval.diagnosis
        )
        diagnosis = xp.where(varied | (n < 2), diagnosis, Diagnosis.CONSTANT)
        widening = 1 + values.criteria.tuning.allowance_for_squares / n
        half_width = xp.where(n >= 2, interval.half_width * slope * widening, xp.inf)
        error = interval.standard_error * slope
        return scaled(IntervalEstimate(sd * unit, error, half_width, diagnosis, interval.inflation))

    def correlated(self, values: Correlated) -> IntervalFamily:
        batches, first, criteria = values.batches, values.first, values.criteria
        xp, kept = namespace(batches.means), batches.after(first)
        squares, unit = kept.mean_squares()
        # `assess` needs the standard deviation of single squares, which the batches do not give.
        # The mean square stands in for it, and is seldom an overestimate.
        typical = (squares * kept.weights).sum() / kept.weights.sum()
        series = Batches(squares, batches.weights)
        found = assess(series, first, typical, values.steps, criteria, faded=True)
        sd = xp.sqrt(found.mean)
        slope = xp.where(sd > 0, unit / (2 * sd), 0)
        level = largest(abs(xp.where(kept.weights > 0, kept.means, 0)))
        varied = sd * unit > ROUNDING * level
        diagnosis = xp.where(varied, diagnose(found, kept, criteria), Diagnosis.CONSTANT)
        half_width = xp.where(batches.finished >= 2, found.half_width * slope, xp.inf)
        # This changes the divisor from n to n − 1.
        value = sd * unit * xp.sqrt(1 + 1 / xp.maximum(values.count - 1, 1))
        error = found.standard_error * slope
        return scaled(IntervalEstimate(value, error, half_width, diagnosis, found.inflation))


@public
@dataclasses.dataclass(frozen=True, repr=False)
class StandardDeviation(Target):
    """The standard deviation of the output, estimated in the textbook way.

    The estimate has the divisor n − 1. If the values have durations or weights, it is weighted by
    them. The confidence interval is valid only if the output has a finite fourth moment.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> model, target = js.IID(stats.norm(5, 2)), js.StandardDeviation()
        >>> round(js.run(model, js.Sectioning(), eps=0.02, target=target).value, 1)
        2.0
    """

    @property
    def _statistic(self) -> Statistic:
        return SdStatistic()

    def _bind(self, context: "Context") -> "Estimand":
        from .estimators.standard_deviation import estimand

        return estimand(self, context)
