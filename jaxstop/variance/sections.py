"""The standard error from the spread of estimates over independent paths, called sections."""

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
    """The compiled interval from m independent paths (sections): mean ± critical·S/√m.

    The mean and the standard deviation S are those of the sections' m estimates. The last axis of
    the result has an entry for each replication, and not for each path.
    """

    estimator: Estimator
    critical: Traced
    sections: int = static()

    def region(self, summary: Summary) -> Region:
        m = self.sections

        def pool(estimates: Array, unit: Array) -> tuple[Array, Array]:
            moves = estimates[1:] - estimates[0]
            shift = add_up(moves) / m
            # If the estimates are so large that their rounding errors exceed `unit`, squares in
            # that unit could overflow. A larger unit is used then.
            shrink = 1 / jnp.maximum(unit, jnp.abs(estimates[0]) * 2.0**-60)
            squares = add_up(((moves - shift) * shrink) ** 2) + (shift * shrink) ** 2
            return estimates[0] + shift, jnp.sqrt(squares / (m * (m - 1))) / shrink

        mean, error = apart(pool, self.estimator.estimate(summary).reshape(m, -1), summary.unit)
        return interval(mean[None], error, self.critical)


def across_sections(
    who: object, context: Context, sections: int, critical: float
) -> Bound[Sections]:
    """Set up the interval that comes from independent paths, for a scalar estimate only."""
    context.need_scalar(who, "To get a joint confidence ellipsoid use GlynnWhitt() as the rule.")
    return Bound(Sections(context.estimand.estimator, critical, int(sections)), int(sections))
