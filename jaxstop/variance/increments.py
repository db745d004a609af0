"""Glynn and Iglehart's estimators of σ, from the largest increments of the cumulative sum."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstop_kernels.accumulators.history import History
from jaxstop_kernels.accumulators.micro_batches import MicroBatches
from jaxstop_kernels.loops import at, cut, map_where, paste
from jaxstop_kernels.numerics import whole_power
from jaxstop_kernels.protocols import Summary
from jaxstop_kernels.structs import Traced, kernel, static

from ..components.binding import Bound, Context
from ..inference import critical_values
from ..inputs import checks
from ..public import public
from .base import BoundVariance, CovarianceKernel, Variance, means_of, need_scalar_output


class _Sweep(NamedTuple):
    """The state of a scan over windows [u, u + a] of S, the cumulative sum of centred values."""

    lead: Array  # S(u + a)
    trail: Array  # S(u)
    highest: Array  # the maximum of S from the end of the current stretch to u + a
    lowest: Array
    best: Array


@kernel
class IncrementsKernel(CovarianceKernel):
    """The compiled form of `Increments`, which scans a window along the path's cumulative sum.

    Let S be the cumulative sum of the values minus their mean, and let a = ⌊n^power⌋. The scan
    visits the window [u, u + a] for each whole u from 0 to n − a, and takes O(n) time in all.

    Kinds 3 to 5 need the maximum and minimum of S in each window. They use van Herk's method: the
    path is cut into stretches of length a, so each window is the end of one stretch followed by the
    start of the next, and both parts' extremes can be kept as running values.
    """

    store: History | MicroBatches
    power: Traced
    time_scale: Traced
    kind: int = static()
    longest_window: int = static()

    def _score(self, rise: Array, up: Array, down: Array) -> Array:
        """Return the size of the path's increment over one window [u, u + a], as `kind` defines it.

        With S the cumulative sum, `rise` is S(u + a) − S(u). `up` and `down` are the furthest that
        S goes above and below S(u) within the window. The estimator takes the maximum of the result
        over u. Kind 5 needs a minimum instead, so its size is negated.
        """
        swing = jnp.maximum(up, down)
        return (rise, jnp.abs(rise), up, swing, -swing)[self.kind - 1]

    def _extreme(self, values: Array, path: Array, centre: Array, n: Array, a: Array) -> Array:
        """Return the largest increment of one path's cumulative sum over any window of `a` steps.

        The sum is of the path's first `n` values, minus `centre`. `_score` measures each window's
        increment in the way that `kind` selects. For kind 5, the result is minus the smallest one.
        """

        def x(i: Array) -> Array:
            return cut(values, (path, i), (1, 1)).reshape(()) - centre

        def stretch(index: Array, carry: tuple[_Sweep, Array]) -> tuple[_Sweep, Array]:
            sweep, suffixes = carry
            begin = index * a

            def backward(j: Array, inner: tuple[Array, ...]) -> tuple[Array, ...]:
                s, high, low, suffixes = inner
                s = s - x(begin + a - 1 - j)
                high, low = jnp.maximum(high, s), jnp.minimum(low, s)
                return s, high, low, paste(suffixes, (a - 1 - j,), jnp.stack([high, low]))

            if self.kind >= 3:
                suffixes = lax.fori_loop(0, a, backward, (*[sweep.lead] * 3, suffixes))[-1]

            def forward(u: Array, sweep: _Sweep) -> _Sweep:
                high, low = at(suffixes, u - begin)
                up = jnp.maximum(high, sweep.highest) - sweep.trail
                down = sweep.trail - jnp.minimum(low, sweep.lowest)
                lead = sweep.lead + x(u + a)
                return _Sweep(
                    lead,
                    sweep.trail + x(u),
                    jnp.maximum(sweep.highest, lead),
                    jnp.minimum(sweep.lowest, lead),
                    jnp.maximum(sweep.best, self._score(sweep.lead - sweep.trail, up, down)),
                )

            sweep = sweep._replace(highest=sweep.lead, lowest=sweep.lead)
            return lax.fori_loop(begin, jnp.minimum(begin + a, n - a + 1), forward, sweep), suffixes

        zero = jnp.float64(0)
        lead = lax.fori_loop(0, a, lambda i, s: s + x(i), zero)
        start = _Sweep(lead, zero, zero, zero, zero - jnp.inf)
        scratch = jnp.zeros((self.longest_window if self.kind >= 3 else 1, 2))
        return lax.fori_loop(0, n // a, stretch, (start, scratch))[0].best

    def covariance(self, summary: Summary) -> Array:
        series = self.store.even_steps(summary)
        n = jnp.maximum(series.count, 1)
        windows = whole_power(n.astype(jnp.float64), self.power).astype(jnp.int64)
        means = summary.mean[0]
        extreme = map_where(
            summary.due,
            lambda p: self._extreme(series.values, p, at(means, p), at(n, p), at(windows, p)),
        )
        span, log_term = n**self.power, (1 - self.power) * jnp.log(n)
        if self.kind == 5:
            factor = 8 * log_term / (math.pi**2 * span)
        else:
            factor = 1 / (2 * span * log_term)
        variance = (extreme / summary.unit) ** 2 * factor * self.time_scale
        return jnp.where(n >= 2, variance, jnp.inf)[None, None]


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Increments(Variance):
    """Glynn and Iglehart's five variance estimators, from the largest increments of the path.

    Each of s₁ to s₅ estimates σ, so its square estimates σ², the limit of time × the variance of
    the sample mean. In a run of n observations, let D(u, v) be the sum of X − mean over the
    observations u + 1 to u + v. Let a = ⌊nᵖ⌋ and c = √(2nᵖ(1 − p)·log n). With the extremes taken
    over whole numbers u ≤ n − a and v ≤ a,

        s₁ = max D(u, a)/c
        s₂ = max |D(u, a)|/c
        s₃ = max D(u, v)/c
        s₄ = max |D(u, v)|/c
        s₅ = min over u of (max over v of |D(u, v)|)·√(8(1 − p)·log n/(π²nᵖ))

    All five converge with probability 1, but at the very slow rate (log n)^(−1/2). They keep the
    whole path. Each check passes over the path once for kinds 1 and 2, and twice for kinds 3 to 5.

    Args:
        kind: Which of s₁ to s₅ to use, from 1 to 5.
        p: The exponent in ⌊nᵖ⌋, the length of the longest increment.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> x = np.random.default_rng(0).normal(scale=2, size=10_000)
        >>> round(js.Increments(kind=2)(x), 1)  # σ² is 4, and the error falls slowly.
        5.5

    References:
        Glynn and Iglehart (1988), "A New Class of Strongly Consistent Variance Estimators for
            Steady-State Simulations".
    """

    kind: int = 1
    p: float = 0.5

    _always_shown = ("kind",)

    def __post_init__(self) -> None:
        checks.whole("kind", self.kind, 1, 5)
        checks.number("p", self.p, 0, 1)

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        estimator = means_of(self, context)
        need_scalar_output(self, context)
        longest = 2 ** math.ceil(self.p * math.log2(context.capacity) + 0.01)
        settings = float(self.p), context.traits.time_scale, int(self.kind), longest
        return Bound(
            IncrementsKernel(
                estimator, critical_values.for_estimate(context), context.series(), *settings
            )
        )
