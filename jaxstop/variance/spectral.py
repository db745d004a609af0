"""Lag-window estimators of the spectrum at frequency zero."""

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

# Micro-batches outgrow the window in a long run, and their neighbours still matter.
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
    """σ² ≈ γ₀ + 2Σw(s)γₛ over lags s < b = ⌊n^power⌋, where the γ have divisor n.

    A sequential run applies it to its 512 to 1,023 micro-batch means, with b in whole
    micro-batches and at least four of them.

    Args:
        window: "bartlett" for w = 1 − s/b, or "tukey-hanning" for w = (1 + cos(πs/b))/2.
        power: how fast the window grows with the run, between 0 and 1.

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
