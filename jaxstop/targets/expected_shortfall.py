"""The target `ExpectedShortfall`, which is the mean of the output's upper tail."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop_kernels.structs import Traced, kernel

from ..inference.arrays import namespace
from ..inference.assessment import assess
from ..inference.batches import Batches
from ..inference.diagnoses import Diagnosis
from ..inference.empirical import EmpiricalDistribution
from ..inference.intervals import IntervalEstimate, diagnose
from ..inference.statistic import Correlated, Independent, IntervalFamily, Statistic, Term, scaled
from ..inputs import checks
from ..public import public
from .base import PERCENT_HINT, Target

if TYPE_CHECKING:
    from ..components.binding import Context, Estimand


def _excess_over(q: Traced) -> Term:
    return lambda x: namespace(x).maximum(x - q, 0)


@kernel
class ShortfallStatistic(Statistic):
    """The estimate of an expected shortfall, q + mean((X − q)₊)/(1 − p), with its interval.

    Here q is the sample p-quantile. To first order, the error in q does not affect the estimate.
    The interval is therefore the one for the mean of the excesses (X − q)₊, divided by 1 − p. See
    Rockafellar and Uryasev (2000), "Optimization of Conditional Value-at-Risk".
    """

    p: Traced

    needs_history = upper_tail_only = True

    @property
    def level(self) -> float:
        return self.p

    def stored(self) -> list[Any]:
        return ["shortfall", self.p]

    def terms(self, distribution: EmpiricalDistribution) -> tuple[float, Term]:
        q = float(distribution.for_level(self.p).quantile(self.p))

        def term(x: np.ndarray) -> np.ndarray:
            return _excess_over(q)(x) / (1 - self.p)

        return q + distribution.average(term(distribution.values)), term

    def _from_excesses(
        self, interval: IntervalEstimate, q: Traced, varies: Traced
    ) -> IntervalFamily:
        """Turn an interval for the mean excess over the quantile `q` into one for the shortfall.

        `varies` says whether the output has varied. If it has, and the excesses are constant or too
        skewed, the diagnosis is that too few values lie beyond the quantile.
        """
        xp = namespace(interval.value)
        few = (interval.diagnosis == Diagnosis.SKEWED) | (
            (interval.diagnosis == Diagnosis.CONSTANT) & varies
        )
        value, error, half_width = (part / (1 - self.p) for part in interval[:3])
        diagnosis = xp.where(few, Diagnosis.FEW_BEYOND_QUANTILE, interval.diagnosis)
        return scaled(IntervalEstimate(q + value, error, half_width, diagnosis, interval.inflation))

    def independent(self, values: Independent) -> IntervalFamily:
        q, unit = values.quantile(self.p), namespace(values.sd).where(values.sd > 0, values.sd, 1)
        return self._from_excesses(values.interval_of(_excess_over(q), unit), q, values.sd > 0)

    def correlated(self, values: Correlated) -> IntervalFamily:
        q, batches, criteria = values.quantile(self.p), values.batches, values.criteria
        (excesses, sd), kept = values.means_of(_excess_over(q)), batches.after(values.first)
        xp, series = namespace(excesses), Batches(excesses, batches.weights)
        found = assess(series, values.first, sd, values.steps, criteria, faded=True)
        half_width = xp.where(batches.finished >= 2, found.half_width, xp.inf)
        diagnosis = diagnose(found, kept, criteria)
        interval = IntervalEstimate(
            found.mean, found.standard_error, half_width, diagnosis, found.inflation
        )
        return self._from_excesses(interval, q, xp.where(kept.weights > 0, kept.means, q).min() < q)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class ExpectedShortfall(Target):
    """The mean of the output's values beyond its p-quantile, also called CVaR.

    With q the p-quantile, the expected shortfall is q + E[max(X − q, 0)]/(1 − p). It describes the
    upper tail, as suits a loss. For the lower tail, negate the output.

    Args:
        p: The quantile's level, strictly between 0 and 1. With 0.95, the target is the mean of the
            highest 5% of values.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> model, target = js.IID(stats.uniform()), js.ExpectedShortfall(0.8)
        >>> round(js.run(model, js.Sectioning(), eps=0.01, target=target).value, 1)
        0.9

    References:
        Rockafellar and Uryasev (2000), "Optimization of Conditional Value-at-Risk".
    """

    p: float

    def __post_init__(self) -> None:
        checks.number("p", self.p, 0, 1, hint=PERCENT_HINT)

    @property
    def _statistic(self) -> Statistic:
        return ShortfallStatistic(float(self.p))

    def _bind(self, context: "Context") -> "Estimand":
        from .estimators.expected_shortfall import estimand

        return estimand(self, float(self.p), context)
