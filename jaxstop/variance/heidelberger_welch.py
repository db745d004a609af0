"""Heidelberger and Welch's regression on the log periodogram."""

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
# A least-squares quadratic's value at frequency zero is this combination of the points.
_INTERCEPT = np.linalg.pinv(np.vander(4.0 * np.arange(1, _POINTS + 1) - 1, 3))[-1]


def _periodogram(x: Array, count: Array) -> Array:
    """At the lowest frequencies j/count, by Goertzel's recurrence, which needs few cosines."""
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
    """Fits a quadratic to the log periodogram of B = 100 to 200 batch means.

    With Iⱼ the periodogram, Lⱼ = ln((I₂ⱼ₋₁ + I₂ⱼ)/2) + 0.270 is fitted at (4j − 1)/(2B) for j ≤ 25.
    From the intercept a₀, the mean's variance is 0.882·e^a₀/B, on 7 degrees of freedom. That does
    not improve as the run grows, so a sequential rule under-covers with it.

    Batches have length ⌈n/200⌉. In a sequential run they merge in pairs when there are 200.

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
