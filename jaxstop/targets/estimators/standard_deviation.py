"""The engine's estimator of a standard deviation."""

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels.accumulators.moments import Squares
from jaxstop_kernels.protocols import Estimator, Summary
from jaxstop_kernels.structs import Traced, kernel

from ...components.binding import Context, Estimand, Limit
from ...components.traits import known
from ...jax_support.tracers import any_traced
from ..order_statistics import need_observations


@kernel
class SdEstimator(Estimator):
    squares: Squares
    # Taken from the divisor.
    lost: Traced

    def estimate(self, summary: Summary) -> Array:
        squares = jnp.maximum(self.squares.centred(summary)[0], 0)
        return jnp.sqrt(squares / jnp.maximum(summary.time - self.lost, self.lost)) * summary.unit


def estimand(target: object, context: Context) -> Estimand:
    need_observations(target, context)
    traits, law = context.traits, context.traits.marginal
    estimator = SdEstimator(Squares(), float(not traits.continuous))
    if not traits.independent:
        square = None if law is None or law.variance is None else known(law.variance, 1)
        return Estimand(estimator, 1, None if square is None else square**0.5)
    if traits.covariance is None or traits.mean is None:
        return Estimand(estimator)
    square, mean, variance = traits.covariance[0], traits.mean[0], None
    if law is not None and not any_traced((mean, square)) and square > 0:
        fourth = law.expectation(lambda x: ((x - mean) ** 2 / square) ** 2, 0)
        variance = known(max(fourth - 1, 0) * square / 4, 2)
    return Estimand(estimator, 1, square**0.5, Limit(variance))
