"""Glynn and Whitt's rule, which stops when an estimated confidence set is small enough."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels.functions import Function
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.protocols import (
    LaneDecision,
    Precision,
    StatelessRule,
    Summary,
    VarianceKernel,
)
from jaxstop_kernels.structs import kernel, static

from ..components import tracing
from ..components.binding import BoundRule, Context
from ..inference import forecasts
from ..inputs import checks
from ..public import public
from ..targets.mean import Mean
from ..variance.base import Variance
from .base import Sequential, bound_variance, check_variance


def reciprocal(time: Array) -> Array:
    return 1 / time


@kernel
class GlynnWhittKernel(StatelessRule):
    """The compiled check of `GlynnWhitt`, which stops if half-width + guard < tolerance."""

    grid: Grid
    errors: VarianceKernel
    guard: Function | None
    # Whether to skip the checks at which the rule provably cannot stop.
    skips: bool = static()

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        region = self.errors.region(summary)
        guard = 0 if self.guard is None else self.guard.mapped(summary.time)
        stop = region.half_width + guard < precision.tolerance(region.estimate)
        skips = self.skips and not precision.of_sd
        soonest = self.errors.soonest(summary, precision.eps) if skips else None
        if soonest is not None:
            soonest = jnp.where(precision.relative, 0, soonest)
        return LaneDecision(stop, region, self.grid.after(summary.time, soonest))


@public
@dataclasses.dataclass(frozen=True, repr=False)
class GlynnWhitt(Sequential):
    """A rule that stops as soon as the interval from a variance estimator is narrow enough.

    It stops at the first check at which half-width + a(t) < eps, and reports the interval at that
    time t. The guard a(t) keeps the rule from stopping very early, on a variance estimate that
    happens to be small. The coverage tends to the nominal level as eps → 0, provided that the
    variance estimator is strongly consistent (it converges with probability 1).

    If the estimate is a vector of k numbers, the confidence set is an ellipsoid, and its half-width
    is defined as volume^(1/k)/2.

    Args:
        variance: The estimator of σ², the limit of time × the variance of the estimate. The default
            is `SampleVariance()` for independent output, and `BatchMeans()` otherwise.
        guard: The function a(t) ≥ 0, written in JAX. The default is 1/t, and None means no guard.
        min_time: The time of the first check. The default is `check_every`, or else one step.
        check_every: The time between checks. By default, the rule is checked each time that the run
            has grown by 0.4% to 0.8%.
        name: The name that tables and plots show for the rule.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.AR1(0.5, mean=3), js.GlynnWhitt(min_time=100), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 3.0)

    References:
        Glynn and Whitt (1992), "The Asymptotic Validity of Sequential Stopping Rules for Stochastic
            Simulations".
        Whitt (2002), "An Application to Simulation", equations 2.9 and 2.11, which set it out.
    """

    variance: Variance | None = None
    _: dataclasses.KW_ONLY
    guard: Callable[[Array], Array] | None = reciprocal

    def __post_init__(self) -> None:
        super().__post_init__()
        check_variance(self.variance)
        if self.guard is not None:
            checks.function("guard", self.guard, "guard(time) -> number, or None")

    def _bind(self, context: Context) -> BoundRule:
        errors, guard, traced = bound_variance(self.variance, context), self.guard, None
        if guard is not None:
            traced, _ = tracing.traced(
                "guard", lambda t: tracing.as_scalar("What guard returns", guard(t)), tracing.REAL
            )
        traits, tolerance = context.traits, context.tolerance
        # A path that jumps from check to check (Brownian motion) draws its random numbers at the
        # checks. Skipping checks would make such a path depend on eps.
        skips = isinstance(context.target, Mean) and traits.width == 1 and not traits.jumps
        return errors.under(
            GlynnWhittKernel(self._grid(context), errors.kernel, traced, skips),
            expected_time=forecasts.ideal_time(context, errors.assumed),
            earliest_stop=1 / tolerance if guard is reciprocal and tolerance else 0.0,
        )
