"""A run length that is set in advance."""

import dataclasses
import math

from .. import theory
from ..components.binding import BoundRule, Context
from ..components.names import Named
from ..execution.fixed_time import stopping_at
from ..inference import critical_values, forecasts
from ..inputs import checks
from ..public import public
from ..variance.base import Variance
from ..variance.known_variance import KnownVariance
from ..variance.sections import across_sections
from .base import MOST_SECTIONS, Rule, bound_variance, check_variance


@public
@dataclasses.dataclass(frozen=True, repr=False)
class FixedSample(Rule, Named):
    """Runs for `time`, and reports the t or normal interval at that time.

    It is a textbook procedure.

    Args:
        time: The run length. Left out, it is where the expected half-width is eps, which needs a
            model that knows its σ².
        sections: The number of independent runs that the interval comes from. With `warmup` too,
            that is replication with deletion.
        variance: Without `sections`, the estimator of σ² that the interval comes from. By default,
            `SampleVariance()` for independent output and `BatchMeans()` otherwise. Its batches
            have about √time steps. If the output stays correlated for longer than that, the
            interval is too narrow: use `sections`, or `BatchMeans(20)`.
        name: What tables and plots call the rule.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.AR1(0.5, mean=3), js.FixedSample(1000, sections=10), eps=0.1)
        >>> estimate.time, estimate.cost, round(estimate.value)
        (1000.0, 10000.0, 3)
    """

    time: float | None = None
    sections: int | None = None
    _: dataclasses.KW_ONLY
    variance: Variance | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time is not None:
            checks.positive("time", self.time)
        if self.sections is not None:
            checks.whole("sections", self.sections, 2, MOST_SECTIONS)
        check_variance(self.variance)
        if self.sections is not None and self.variance is not None:
            raise ValueError("Give sections or variance, not both: each estimates the error.")

    def _time(self, context: Context) -> float:
        if self.time is not None:
            return context.whole_time("time", self.time)
        known = isinstance(self.variance, KnownVariance)
        time = forecasts.ideal_time(
            context, bound_variance(self.variance, context).assumed if known else None
        )
        if time is None:
            raise ValueError(
                "FixedSample can choose its time only where σ² is known and eps is a plain "
                "number. Pass time=, or give the model its variance=."
            )
        if self.sections is not None:
            settings = {"sections": self.sections, "confidence": context.confidence}
            shrink = theory.fixed_sample_time(1, critical_values.for_estimate(context), **settings)  # type: ignore[arg-type]
            time *= shrink ** (1 / (2 * context.estimand.limit.exponent))
        if context.traits.continuous:
            return time or context.traits.time_scale
        return float(max(round(time), 1 if self.sections else 2)) if math.isfinite(time) else time

    @property
    def _paths(self) -> int:
        return self.sections or 1

    def _bind(self, context: Context) -> BoundRule:
        time = min(self._time(context), 1e300)
        if self.sections is None:
            return stopping_at(context, time, bound_variance(self.variance, context, time))
        context.need_scalar(self, "Leave sections out for a confidence ellipsoid.")
        critical = critical_values.for_estimate(context, self.sections - 1)
        return stopping_at(context, time, across_sections(self, context, self.sections, critical))
