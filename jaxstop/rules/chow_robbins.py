"""Chow and Robbins's rule."""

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
        # SS never falls and t > z, so no n below z·√(SS + 1)/tolerance can stop. In relative
        # precision the mean may move by δ first, but that adds at least nδ² to SS.
        drift = jnp.where(precision.relative, precision.eps / jnp.sqrt(n), 0)
        skips = self.grid.whole and not precision.of_sd
        soonest = self.student.z / (tolerance / padded + drift) if skips else None
        return LaneDecision(
            stop, fixed_width(region, stop, tolerance), self.grid.after(summary.time, soonest)
        )


@public
@dataclasses.dataclass(frozen=True, repr=False)
class ChowRobbins(Sequential):
    """Stops at the first n ≥ 2 with t²_{n−1}·(SS + 1)/n² ≤ eps², and reports the mean ± eps.

    SS is the centred sum of squares. The rule assumes independent observations, and is checked
    after each one unless `check_every` says otherwise. Values with durations are weighted by
    them, and n is still their number.

    Args:
        min_time: The fewest observations at which to stop.
        check_every: The observations between checks. By default, 1.
        name: What tables and plots call the rule.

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
