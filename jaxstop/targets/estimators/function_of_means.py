"""The compiled point estimators of a function of means, with and without the jackknife."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop_kernels.accumulators.history import History, chunk_size, fold_history
from jaxstop_kernels.functions import Function
from jaxstop_kernels.loops import at, map_where
from jaxstop_kernels.numerics import add_up
from jaxstop_kernels.protocols import Summary
from jaxstop_kernels.structs import kernel

from ...compiling.kept import kept_jit
from ...components import tracing
from ...components.binding import Context, Estimand, Limit
from ...components.traits import known
from ...inference.joint import Columns
from ...jax_support.tracers import any_traced
from ...jax_support.transformations import eagerly, engine_input
from ..smooth import Smooth
from .mean import MeanEstimator


@kernel
class SmoothEstimator(MeanEstimator):
    """The estimator g(sample mean), whose covariance J·C·Jᵀ follows by the delta method.

    J is the Jacobian of g at the sample mean, and C is the covariance of the sample mean.
    """

    function: Function  # [k] -> [d]
    jacobian: Function  # [k] -> [d, k]

    def at_mean(self, summary: Summary, mean: Array) -> Array:
        return self.function.mapped(mean)

    def propagate(self, mean: Array, covariance: Array) -> Array:
        columns = jnp.moveaxis(self.jacobian.mapped(mean), 1, 0)
        half = add_up(columns[:, None] * covariance[:, :, None])
        return add_up(half[:, :, None] * columns[:, None])

    def linearise(self, mean: Array, values: Array) -> Array:
        return ((values - mean[:, 0]) * self.jacobian(mean[:, 0])[0]).sum(1)


@kernel
class TracedSmooth(Smooth):
    """A function of means that JAX has traced, so that its gradient is exact."""

    function: Function
    jacobian: Function

    def at(self, points: Array) -> Array:
        return self.function.mapped(points)[0]

    def slopes(self, columns: Columns) -> Array:
        return self.jacobian(columns.mean)[0] * columns.sd


@kernel
class JackknifeEstimator(SmoothEstimator):
    """The jackknife estimator of g(mean), which leaves out each observation in turn.

    The estimate is n·g(mean) − (n − 1)·(the average over i of g(mean without observation i)). It is
    exact, and takes one pass over the stored path at each check.
    """

    history: History

    def _moves(self, summary: Summary) -> tuple[Array, Array]:
        """Return the mean and the mean square of the changes in g from leaving out one observation.

        The change for observation i is g(mean without i) − g(mean), in multiples of `summary.unit`.
        """
        means, values = summary.mean, self.function.mapped(summary.mean)

        def one(path: Array) -> Array:
            mean, value, n = at(means, path, 1), at(values, path, 1), at(summary.time, path)

            def step(sums: Array, xs: Array, weights: Array) -> Array:
                left_out = self.function.mapped((mean + (mean - xs) / (n - 1)).T)
                move = jnp.where(weights > 0, (left_out - value[:, None]) / summary.unit, 0)
                return sums + jnp.stack([move, move * move])

            start = jnp.zeros((2, len(value), chunk_size()))
            return fold_history(summary.of(self.history), path, step, start).sum(-1) / n

        first, second = map_where(summary.due, one)
        return first, second

    def at_mean(self, summary: Summary, mean: Array) -> Array:
        return self.with_scale(summary)[0]

    def with_scale(self, summary: Summary) -> tuple[Array, Array]:
        first, second = self._moves(summary)
        stretch = (summary.time - 1) * summary.unit
        scale = stretch * jnp.sqrt(jnp.maximum(second[0] - first[0] ** 2, 0))
        return self.function.mapped(summary.mean) - stretch * first, scale


@kept_jit
def _value_and_slopes(function: Function, jacobian: Function, mean: Array) -> tuple[Array, Array]:
    return function(mean), jacobian(mean)


def estimand(g: Callable[[Array], Array], context: Context, *, jackknife: bool) -> Estimand:
    def vector_of(means: Array) -> Array:
        return tracing.as_vector("What g returns", g(means))

    traits, example = context.traits, tracing.vector(context.traits.width)
    function, shape = tracing.traced("g", vector_of, example)
    jacobian, _ = tracing.traced("g", jax.jacfwd(vector_of), example)
    truth = variance = None
    if traits.mean is not None:
        if any_traced((function, traits.mean)):
            mean = engine_input(traits.mean)
            value, slopes = function(mean), jacobian(mean)
        else:
            with eagerly():
                found = _value_and_slopes(function, jacobian, traits.mean)
                value, slopes = map(np.asarray, found)
        truth = known(value, 1)
        if traits.covariance is not None:
            variance = known(slopes @ traits.covariance @ slopes.T, 2)
    estimator, statistic = SmoothEstimator(function, jacobian), TracedSmooth(function, jacobian)
    if jackknife:
        if traits.continuous:
            raise ValueError(
                "jackknife=True leaves out one observation at a time, so it needs a "
                "discrete-time model, but this model runs in continuous time. Use "
                "jackknife=False."
            )
        estimator = JackknifeEstimator(function, jacobian, context.history())
    found = Estimand(estimator, shape.shape[0], truth, Limit(variance), errors="means")
    return found if jackknife else dataclasses.replace(found, statistic=statistic)
