"""Lag-window estimators of the variance, which is the spectral density at frequency zero."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxstop_kernels.loops import at
from jaxstop_kernels.numerics import whole_power
from jaxstop_kernels.structs import Traced, kernel, static

from ..components.binding import Bound, Context
from ..inputs import checks
from ..public import public
from .base import BoundVariance, Variance
from .series import LONGEST_DIRECT, SeriesKernel, autocovariances, series_parts

# In a long sequential run, one stored batch becomes longer than the lag window. Neighbouring
# batches are still correlated, so the window always spans at least this many of them.
_SHORTEST_WINDOW = 4


@kernel
class SpectralKernel(SeriesKernel):
    power: Traced
    time_scale: Traced
    window: str = static()

    def formula(self, x: Array, count: Array, size: Array, time: Array) -> Array:
        merged = size / self.time_scale
        span = whole_power(time / self.time_scale, self.power)
        span = jnp.where(merged > 1, jnp.maximum(span // merged, _SHORTEST_WINDOW), span)
        gammas = autocovariances(x, count, lambda lag, _: lag < span)

        def add(lag: Array, total: Array) -> Array:
            share = lag / span
            weight = 1 - share if self.window == "bartlett" else (1 + jnp.cos(jnp.pi * share)) / 2
            return total + 2 * weight * at(gammas, lag)

        return lax.fori_loop(1, jnp.minimum(span, count).astype(jnp.int64), add, gammas[0])


@public
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Spectral(Variance):
    """A variance estimator that sums the autocovariances, weighted by a lag window.

    It estimates σ², the limit of time × the variance of the sample mean. Let γₛ be the sample
    autocovariance at lag s, with the divisor n, and let b = ⌊n^power⌋. The estimate is γ₀ +
    2Σw(s)·γₛ, summed over the lags s from 1 to b − 1.

    A sequential run does not keep every observation. It applies the formula to the means of 512 to
    1,023 short batches. The width b is then rounded down to whole batches, but is at least four.

    Args:
        window: The weights: "bartlett" for w(s) = 1 − s/b, or "tukey-hanning" for w(s) = (1 +
            cos(πs/b))/2.
        power: The exponent in the window's width n^power, between 0 and 1.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> values = np.random.RandomState(0).normal(scale=2, size=1000)
        >>> round(js.Spectral(power=0.3)(values))
        4

    References:
        Flegal and Jones (2010), "Batch means and spectral variance estimators in Markov chain
        Monte Carlo".
    """

    window: str = "bartlett"
    power: float = 0.5

    def __post_init__(self) -> None:
        checks.choice("window", self.window, ("bartlett", "tukey-hanning"))
        checks.number("power", self.power, 0, 1)

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        parts = series_parts(self, context, time, math.inf, LONGEST_DIRECT)
        return Bound(
            SpectralKernel(*parts, float(self.power), context.traits.time_scale, self.window)
        )
