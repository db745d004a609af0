"""Chow and Robbins's sequential rule for the mean of independent observations."""

import dataclasses

import jax.numpy as jnp

from jaxstop_kernels.accumulators.moments import Squares, Steps
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.numerics import Student
from jaxstop_kernels.protocols import LaneDecision, Precision, StatelessRule, Summary
from jaxstop_kernels.regions import fixed_width, interval
from jaxstop_kernels.structs import kernel

from ..components.binding import Bound, BoundRule, Context
from ..inference import critical_values, forecasts
from ..public import public
from .base import Sequential, need_scalar_mean


@kernel
class ChowRobbinsKernel(StatelessRule):
    """The compiled check of `ChowRobbins`. It skips checks at which the rule cannot yet stop."""

    grid: Grid
    moments: Squares | Steps
    student: Student

    skips_checks = True

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        (n, squares), mean = self.moments.observations(summary), summary.mean
        root = jnp.sqrt(jnp.maximum(squares[0, 0], 0)) * summary.unit
        padded = jnp.hypot(root, 1)
        region = interval(mean, padded / n, self.student(n - 1))
        tolerance = precision.tolerance(mean)
        stop = (region.half_width <= tolerance) & (n >= 2)
        # The sum of squares SS never falls, and Student's t exceeds z, so the rule cannot stop at
        # any n below z·√(SS + 1)/tolerance. A relative tolerance could grow if the mean moved by
        # some δ, but such a move adds at least nδ² to SS. `drift` allows for that.
        drift = jnp.where(precision.relative, precision.eps / jnp.sqrt(n), 0)
        skips = self.grid.whole and not precision.of_sd
        soonest = self.student.z / (tolerance / padded + drift) if skips else None
        return LaneDecision(
            stop, fixed_width(region, stop, tolerance), self.grid.after(summary.time, soonest)
        )


@public
@dataclasses.dataclass(frozen=True, repr=False)
class ChowRobbins(Sequential):
    """The classical sequential rule for the mean of independent observations.

    Let SS be the sum of squares of the first n observations about their mean, and t the Student
    quantile with n − 1 degrees of freedom. The rule stops at the first n ≥ 2 for which

        t²·(SS + 1)/n² ≤ eps²,

    and reports the mean ± eps. The added 1 keeps a few nearly equal values from stopping the run.
    If the values have durations, they are weighted by duration, and n is still the number of
    values.

    Args:
        min_time: The smallest number of observations at which the rule may stop.
        check_every: The number of observations between checks. The default is 1.
        name: The name that tables and plots show for the rule.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> estimate = js.run(js.IID(stats.expon()), js.ChowRobbins(), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 1.0)

    References:
        Chow and Robbins (1965), "On the Asymptotic Theory of Fixed-Width Sequential Confidence
            Intervals for the Mean".
    """

    def _bind(self, context: Context) -> BoundRule:
        need_scalar_mean(self, context)
        grid = self._grid(context, None if context.traits.continuous else 1)
        ideal, tolerance = forecasts.ideal_time(context), context.tolerance
        return Bound(
            ChowRobbinsKernel(
                grid, context.moments(), critical_values.student_kernel(context.confidence)
            ),
            expected_time=ideal + critical_values.for_estimate(context) / tolerance
            if ideal is not None and tolerance
            else None,
            independent=self,
        )
