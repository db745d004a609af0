"""Heidelberger and Welch's variance estimator, a regression on the log periodogram."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstop_kernels.accumulators.micro_batches import MicroBatches
from jaxstop_kernels.loops import at
from jaxstop_kernels.structs import kernel

from ..components.binding import Bound, Context
from ..public import public
from .base import BoundVariance, Variance
from .series import SeriesKernel, need_observations_at_least, series_parts

_MOST_BATCHES, _POINTS, _DOF = 200, 25, 7
# Fit a quadratic to the points by least squares. Its value at frequency zero is the sum of the
# points times these weights.
_INTERCEPT = np.linalg.pinv(np.vander(4.0 * np.arange(1, _POINTS + 1) - 1, 3))[-1]


def _periodogram(x: Array, count: Array) -> Array:
    """Return the periodogram of `x[:count]` at the frequencies j/count, for j = 1, ..., 50.

    It uses Goertzel's recurrence, which needs only one cosine for each frequency.
    """
    turn = 2 * jnp.cos(2 * jnp.pi * jnp.arange(1, 2 * _POINTS + 1) / count)
    zero = jnp.zeros_like(turn)
    last, before = lax.fori_loop(
        0, count, lambda i, s: (at(x, i) + turn * s[0] - s[1], s[0]), (zero, zero)
    )
    return (last * last + before * before - turn * last * before) / count


@kernel
class HeidelbergerWelchKernel(SeriesKernel):
    def formula(self, x: Array, count: Array, size: Array, time: Array) -> Array:
        pairs = _periodogram(x, count).reshape(_POINTS, 2).mean(1)
        intercept = (_INTERCEPT * (jnp.log(pairs) + 0.270)).sum()
        variance = jnp.where(x.any(), 0.882 * jnp.exp(intercept), 0)
        return jnp.where(count >= 4 * _POINTS, variance, jnp.nan)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class HeidelbergerWelch(Variance):
    """A variance estimator that extrapolates the log periodogram to frequency zero.

    The run is reduced to B batch means, with B between 100 and 200. If the run length n is known in
    advance, the batches have the length ⌈n/200⌉. In a sequential run, they merge in pairs whenever
    there are 200.

    Let I be the periodogram of the batch means. For j = 1, ..., 25, the point ln((I₂ⱼ₋₁ + I₂ⱼ)/2) +
    0.270 is placed at the frequency (4j − 1)/(2B), and a quadratic is fitted to these points. With
    a₀ the quadratic's intercept, the variance of the sample mean is estimated by 0.882·exp(a₀)/B.

    The estimate has 7 degrees of freedom however long the run is. A sequential rule that uses it
    therefore covers less than the nominal level.

    Examples:
        >>> import jaxstop as js
        >>> rule = js.FixedSample(10_000, variance=js.HeidelbergerWelch())
        >>> estimate = js.run(js.AR1(0.5), rule, eps=1)
        >>> round(estimate.half_width / estimate.standard_error, 3)  # t on 7 degrees of freedom
        2.365

    References:
        Heidelberger and Welch (1981), "A spectral method for confidence interval generation and
        run length control in simulations".
    """

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        need_observations_at_least(self, context, time, 4 * _POINTS)
        estimator, critical, store, length = series_parts(self, context, None, _DOF, _MOST_BATCHES)
        if time is not None:
            scale = context.traits.time_scale
            store = MicroBatches(length, scale * math.ceil(time / scale / length), math.inf)
        return Bound(HeidelbergerWelchKernel(estimator, critical, store, length))
