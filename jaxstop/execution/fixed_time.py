"""A rule that stops at a fixed time, used to apply a variance estimator to a whole run."""

import jax.numpy as jnp

from jaxstop_kernels.grid import Grid
from jaxstop_kernels.protocols import (
    LaneDecision,
    Precision,
    StatelessRule,
    Summary,
    VarianceKernel,
)
from jaxstop_kernels.structs import kernel

from ..components.binding import Bound, BoundRule, Context


@kernel
class FixedTime(StatelessRule):
    grid: Grid
    errors: VarianceKernel

    steps_a_check = 2048

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        region = self.errors.region(summary)
        return LaneDecision(jnp.ones_like(region.offset, bool), region, region.offset + jnp.inf)


def stopping_at(context: Context, time: float, errors: Bound[VarianceKernel]) -> BoundRule:
    rule = FixedTime(context.grid(time), errors.kernel)
    return errors.under(rule, expected_time=time, fixed=True)
