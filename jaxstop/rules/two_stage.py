"""Stein's rule: the run length is set after a pilot."""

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
    grid: Grid
    pilot: Traced
    errors: SampleCovariance

    def start(self, lanes: int) -> Array:
        """The run length; 0 until the pilot has set it."""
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
        # With durations, the time at which the pilot is complete has to be searched for.
        needed = jnp.where(state > 0, state, jnp.where(count >= self.pilot, planned, 0))
        stop = (needed > 0) & (time >= needed)
        following = jnp.where(needed > 0, needed, time + scale * (self.pilot - count))
        return needed, LaneDecision(stop, fixed_width(region, stop, tolerance), following)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class TwoStage(Rule, Named):
    """Runs max(pilot, ⌈(t_{pilot−1}·S/eps)²⌉) observations, and reports the mean ± eps.

    S comes from the pilot alone, and so does the mean in relative precision. Coverage is at least
    nominal for independent normal observations.

    Args:
        pilot: The number of observations in the first stage.
        name: What tables and plots call the rule.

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
