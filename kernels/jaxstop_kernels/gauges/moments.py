"""Gauges from sums of squares: of observations, and of regenerative cycles."""

import jax.numpy as jnp
from jax import Array

from ..numerics import outer
from ..structs import Traced, kernel
from ..tallies.base import Seen
from ..tallies.running import centred_squares
from .base import CovarianceGauge


@kernel
class SampleCovariance(CovarianceGauge):
    critical: Traced

    def covariance(self, seen: Seen) -> Array:
        return jnp.where(seen.time > 1, centred_squares(seen) / (seen.time - 1), jnp.inf)

    def soonest(self, seen: Seen, half_width: Array) -> Array:
        # The sum of squares never falls, so the half-width at t is at least z·√SS/t.
        return self.critical * jnp.sqrt(centred_squares(seen)[0, 0]) * seen.unit / half_width


@kernel
class CycleCovariance(CovarianceGauge):
    critical: Traced

    def mean(self, seen: Seen) -> Array:
        sums = seen.tallies["cycles"].sums
        ratio = seen.total.origin + seen.unit * sums[:-1] / sums[-1]
        return jnp.where(sums[-1] > 0, ratio, seen.mean)

    def covariance(self, seen: Seen) -> Array:
        _, renewals, sums, products, _ = seen.tallies["cycles"]
        cycles, ratio, cross = renewals - 1, sums[:-1] / sums[-1], products[-1, :-1]
        residual = (
            products[:-1, :-1]
            - outer(ratio, cross)
            - outer(cross, ratio)
            + outer(ratio, ratio) * products[-1, -1]
        )
        return jnp.where(cycles >= 2, residual / sums[-1] * cycles / (cycles - 1), jnp.inf)
