"""The spread of one estimator over independent sections."""

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels.loops import apart
from jaxstop_kernels.numerics import add_up
from jaxstop_kernels.protocols import Estimator, Summary, VarianceKernel
from jaxstop_kernels.regions import Region, interval
from jaxstop_kernels.structs import Traced, kernel, static

from ..components.binding import Bound, Context


@kernel
class Sections(VarianceKernel):
    """Its region has a last axis of lanes, where other kernels have one path a lane."""

    estimator: Estimator
    critical: Traced
    sections: int = static()

    def region(self, summary: Summary) -> Region:
        m = self.sections

        def pool(estimates: Array, unit: Array) -> tuple[Array, Array]:
            moves = estimates[1:] - estimates[0]
            shift = add_up(moves) / m
            # Where rounding at the estimates' own size exceeds the unit, squares could overflow.
            shrink = 1 / jnp.maximum(unit, jnp.abs(estimates[0]) * 2.0**-60)
            squares = add_up(((moves - shift) * shrink) ** 2) + (shift * shrink) ** 2
            return estimates[0] + shift, jnp.sqrt(squares / (m * (m - 1))) / shrink

        mean, error = apart(pool, self.estimator.estimate(summary).reshape(m, -1), summary.unit)
        return interval(mean[None], error, self.critical)


def across_sections(
    who: object, context: Context, sections: int, critical: float
) -> Bound[Sections]:
    context.need_scalar(who, "For a confidence ellipsoid use GlynnWhitt().")
    return Bound(Sections(context.estimand.estimator, critical, int(sections)), int(sections))
