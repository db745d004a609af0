"""Stein's two-stage rule, which sets the run length from a pilot sample."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels.grid import Grid
from jaxstop_kernels.protocols import LaneDecision, Precision, RuleKernel, Summary
from jaxstop_kernels.regions import fixed_width
from jaxstop_kernels.structs import Traced, kernel

from ..components.binding import Bound, BoundRule, Context
from ..components.names import Named
from ..inference import critical_values, forecasts
from ..inputs import checks
from ..public import public
from ..targets.estimators.mean import MeanEstimator
from ..variance.sample_variance import SampleCovariance
from .base import Rule, need_scalar_mean


@kernel
class TwoStageKernel(RuleKernel[Array]):
    """The compiled check of `TwoStage`. Its state is the run length that the pilot has set."""

    grid: Grid
    pilot: Traced
    errors: SampleCovariance

    def start(self, lanes: int) -> Array:
        """Return each replication's planned run length, which is 0 until its pilot has ended."""
        return jnp.zeros(lanes)

    def decide(
        self, state: Array, summary: Summary, precision: Precision
    ) -> tuple[Array, LaneDecision]:
        region = self.errors.region(summary)
        tolerance = precision.tolerance(region.estimate)
        time, count, scale = (
            summary.time,
            self.errors.moments.observations(summary)[0],
            precision.time_scale,
        )
        planned = jnp.ceil(time / scale * (region.half_width / tolerance) ** 2) * scale
        planned = jnp.where(jnp.isnan(planned), jnp.inf, jnp.maximum(planned, time))
        # If values have durations, the time at which the pilot has enough values is not known in
        # advance, so the rule keeps checking until the count is reached.
        needed = jnp.where(state > 0, state, jnp.where(count >= self.pilot, planned, 0))
        stop = (needed > 0) & (time >= needed)
        following = jnp.where(needed > 0, needed, time + scale * (self.pilot - count))
        return needed, LaneDecision(stop, fixed_width(region, stop, tolerance), following)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class TwoStage(Rule, Named):
    """A rule that takes a pilot sample, and sets the whole run length from the pilot's variance.

    Let S be the pilot's standard deviation, and t the Student quantile with pilot − 1 degrees of
    freedom. The rule takes max(pilot, ⌈(t·S/eps)²⌉) observations in all, and reports their mean ±
    eps. With `relative=True`, the run length uses the pilot's mean to convert eps to the output's
    units. The coverage is at least nominal for independent normal observations.

    Args:
        pilot: The number of observations in the first stage.
        name: The name that tables and plots show for the rule.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> estimate = js.run(js.IID(stats.norm(3)), js.TwoStage(50), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 3.0)

    References:
        Stein (1945), "A Two-Sample Test for a Linear Hypothesis Whose Power is Independent of the
            Variance".
    """

    pilot: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("pilot", self.pilot, 2)

    def _bind(self, context: Context) -> BoundRule:
        need_scalar_mean(self, context)
        errors = SampleCovariance(
            MeanEstimator(),
            critical_values.for_estimate(context, self.pilot - 1),
            context.moments(),
        )
        grid = context.grid(self.pilot * context.traits.time_scale)
        return Bound(
            TwoStageKernel(grid, float(self.pilot), errors),
            expected_time=forecasts.ideal_time(context),
            independent=self,
        )
