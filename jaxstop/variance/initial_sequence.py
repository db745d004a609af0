"""Geyer's initial sequence estimators of the variance of a Markov chain's mean."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxstop_kernels.loops import at, cut, paste
from jaxstop_kernels.structs import kernel, static

from ..components.binding import Bound, Context
from ..inputs import checks
from ..public import public
from .base import BoundVariance, Variance
from .series import LONGEST_DIRECT, SeriesKernel, autocovariances, series_parts


def _convex_sum(pairs: Array, last: Array) -> Array:
    """Return the sum of the greatest convex minorant of `pairs[0]` to `pairs[last]`.

    The greatest convex minorant is the highest convex sequence that nowhere exceeds the entries.
    The loop follows it from corner to corner. The caller normally ends the sequence with a 0.
    """
    index = jnp.arange(len(pairs))

    def next_corner(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        corner, total = carry
        height, ahead = at(pairs, corner), (index > corner) & (index <= last)
        slopes = jnp.where(ahead, (pairs - height) / (index - corner), jnp.inf)
        span = jnp.where(ahead & ~(slopes > slopes.min()), index, 0).max() - corner
        return corner + span, total + span * (height + slopes.min() * (span - 1) / 2)

    corner, total = lax.while_loop(lambda c: c[0] < last, next_corner, (last * 0, jnp.float64(0)))
    return total + at(pairs, corner)


@kernel
class InitialSequenceKernel(SeriesKernel):
    kind: str = static()

    def formula(self, x: Array, count: Array, size: Array, time: Array) -> Array:
        def still_positive(lag: Array, found: Array) -> Array:
            return (lag % 2 == 1) | (cut(found, (jnp.maximum(lag - 2, 0),), (2,)).sum() >= 0)

        gammas = autocovariances(x, count, still_positive)
        pairs, index = gammas[::2] + gammas[1::2], jnp.arange(len(x) // 2)
        end = jnp.where((pairs < 0) | (index >= count // 2), index, len(index)).min()
        pairs = jnp.where(index < end, pairs, 0)
        if self.kind == "positive":
            return 2 * pairs.sum() - gammas[0]
        pairs = lax.fori_loop(
            1, end, lambda j, p: paste(p, (j,), jnp.minimum(at(p, j - 1), at(p, j))), pairs
        )
        if self.kind == "monotone":
            return 2 * pairs.sum() - gammas[0]
        return 2 * _convex_sum(pairs, jnp.minimum(end, count // 2 - 1)) - gammas[0]


@public
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class InitialSequence(Variance):
    """Geyer's variance estimator, which sums autocovariances for as long as they stay positive.

    It estimates σ², the limit of time × the variance of the sample mean. Let γₛ be the sample
    autocovariance at lag s, with the divisor n, and let Γⱼ = γ₂ⱼ + γ₂ⱼ₊₁. The estimate is −γ₀ +
    2ΣΓⱼ, where the sum ends before the first negative Γⱼ. For a reversible Markov chain, the
    estimate's limit is at least σ².

    A sequential run does not keep every observation. It applies the formula to the means of 512 to
    1,023 short batches.

    Args:
        kind: How the sequence Γⱼ is smoothed before it is summed. "positive" leaves it as it is,
            and "monotone" takes its running minimum. "convex" appends a zero to that running
            minimum, and takes the greatest convex minorant.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> values = np.random.RandomState(0).normal(scale=2, size=1000)
        >>> round(js.InitialSequence()(values))
        4

    References:
        Geyer (1992), "Practical Markov Chain Monte Carlo", as R's mcmc package implements it.
    """

    kind: str = "monotone"

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, ("positive", "monotone", "convex"))

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        parts = series_parts(self, context, time, math.inf, LONGEST_DIRECT)
        return Bound(InitialSequenceKernel(*parts, self.kind))
