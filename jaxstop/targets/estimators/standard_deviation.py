"""The compiled point estimator of a standard deviation, with its true value where known."""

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
    # The degrees of freedom that are subtracted from the divisor: 1, or 0 in continuous time.
    lost: Traced

    def estimate(self, summary: Summary) -> Array:
        squares = jnp.maximum(self.squares.centred(summary)[0], 0)
        return jnp.sqrt(squares / jnp.maximum(summary.time - self.lost, self.lost)) * summary.unit


def estimand(target: object, context: Context) -> Estimand:
    need_observations(target, context)
    traits, marginal = context.traits, context.traits.marginal
    estimator = SdEstimator(Squares(), float(not traits.continuous))
    if not traits.independent:
        square = (
            None if marginal is None or marginal.variance is None else known(marginal.variance, 1)
        )
        return Estimand(estimator, 1, None if square is None else square**0.5)
    if traits.covariance is None or traits.mean is None:
        return Estimand(estimator)
    square, mean, variance = traits.covariance[0], traits.mean[0], None
    if marginal is not None and not any_traced((mean, square)) and square > 0:
        fourth = marginal.expectation(lambda x: ((x - mean) ** 2 / square) ** 2, 0)
        variance = known(max(fourth - 1, 0) * square / 4, 2)
    return Estimand(estimator, 1, square**0.5, Limit(variance))
