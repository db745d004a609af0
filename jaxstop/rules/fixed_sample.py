"""The rule `FixedSample`, whose run length is set in advance."""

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
    """A rule that runs for a fixed time, and then reports the textbook t or normal interval.

    Args:
        time: The run length. If you leave it out, the rule uses the length at which the expected
            half-width is eps. That needs a model that knows σ², the limit of time × the variance of
            the estimate.
        sections: The number of independent runs, each of length `time`. The interval then comes
            from the spread of their estimates. Together with `warmup`, this is the method of
            replication and deletion.
        variance: The estimator of σ², for use without `sections`. The default is `SampleVariance()`
            for independent output, and otherwise `BatchMeans()`, whose batches have about √time
            steps. If the output stays correlated for longer than one batch, the interval is too
            narrow. In that case use `sections`, or `BatchMeans(20)`.
        name: The name that tables and plots show for the rule.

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
            raise ValueError(
                "FixedSample got both sections and variance, which are two ways to get the "
                "standard error. Give sections to use the spread of independent runs, or "
                "variance to use one run, but not both."
            )

    def _time(self, context: Context) -> float:
        """Return the given run length, or else the one at which the expected half-width is eps."""
        if self.time is not None:
            return context.whole_time("time", self.time)
        known = isinstance(self.variance, KnownVariance)
        time = forecasts.ideal_time(
            context, bound_variance(self.variance, context).assumed if known else None
        )
        if time is None:
            raise ValueError(
                "FixedSample has no time, and cannot work one out. For that, eps must be a plain "
                "number that JAX does not trace, and the model must know σ², the limit of time × "
                "the variance of the estimate. With relative=True the true value must be known "
                "too. Pass time= to FixedSample. For the mean of a Markov or IID model, you can "
                "instead give the model its σ² as variance=."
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
        context.need_scalar(
            self, "Leave sections out, and FixedSample gives a joint confidence ellipsoid."
        )
        critical = critical_values.for_estimate(context, self.sections - 1)
        return stopping_at(context, time, across_sections(self, context, self.sections, critical))
