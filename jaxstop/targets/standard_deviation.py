"""The standard deviation of the output."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jaxstop_kernels.structs import kernel

from ..inference.arrays import largest, namespace
from ..inference.assessment import ROUNDING, assess
from ..inference.batches import Batches
from ..inference.diagnoses import Diagnosis
from ..inference.findings import Finding
from ..inference.intervals import IntervalEstimate, diagnose
from ..inference.laws import Law
from ..inference.statistic import Correlated, Independent, IntervalFamily, Statistic, Term, scaled
from ..inference.statuses import Status
from ..public import public
from .base import Target

if TYPE_CHECKING:
    from ..components.binding import Context, Estimand

_NO_FOURTH_MOMENT = Finding(
    Status.HEAVY_TAILS,
    "the tail is too heavy for a fourth moment",
    "has a tail too heavy for a fourth moment, as far as its values show, so its standard "
    "deviation has no normal interval",
    "Estimate quantiles instead",
)


@kernel
class SdStatistic(Statistic):
    """To first order its error is that of the mean square about the mean, over twice itself."""

    needs_squares = True
    moment = 4
    if_heavy_tailed = _NO_FOURTH_MOMENT

    def stored(self) -> list[Any]:
        return ["sd", self.level]

    def terms(self, law: Law) -> tuple[float, Term]:
        mean, sd = law.average(law.values), law.sd()
        return sd, lambda x: (x - mean) * ((x - mean) / (2 * sd or 1))

    def independent(self, values: Independent) -> IntervalFamily:
        xp, n = namespace(values.n), values.n
        unit = xp.where(values.sd > 0, values.sd, 1)
        interval = values.interval_of(lambda x: ((x - values.mean) / unit) ** 2, 1.0)
        sd = xp.sqrt(interval.value * n / xp.maximum(n - 1, 1))
        slope = xp.where(sd > 0, unit * sd / (2 * interval.value), 0)
        varied = sd * unit > ROUNDING * abs(values.mean)
        # Two levels that have come equally often give squares that are all the same.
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
        # The batches do not tell how much single squares vary, and this is seldom too much.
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
    """The output's standard deviation: with the divisor n − 1, or weighted by time or by weights.

    It is a textbook estimator. Its interval needs a fourth moment.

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
