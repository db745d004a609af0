"""The target `TailIndex`, which is the exponent of a tail that decays as a power."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop_kernels.accumulators.history import NOT_POSITIVE
from jaxstop_kernels.accumulators.window import WindowBase
from jaxstop_kernels.numerics import whole_power
from jaxstop_kernels.protocols import Estimator, Summary
from jaxstop_kernels.structs import PyTree, kernel

from ..components.binding import Context, Estimand, Limit
from ..components.traits import known
from ..inputs import checks
from ..public import public
from .base import Target
from .order_statistics import need_observations, window


@kernel
class Hill(Estimator):
    """Hill's estimator of the tail index α, from the k largest observations.

    The estimate is 1/H, where H is the mean of log(X/T) over the k largest values X, and T is the
    next largest value. The accumulator `window` finds T as the run grows, by keeping values sorted
    by −log X. See Hill (1975), "A Simple General Approach to Inference About the Tail of a
    Distribution".
    """

    window: WindowBase[PyTree]

    def used(self, time: Array) -> Array:
        """Return k, the number of largest observations that are used at this run length."""
        return jnp.minimum(whole_power(time, self.window.level), time - 1)

    def threshold(self, summary: Summary) -> Array:
        """Return the (k + 1)-th largest observation, or NaN if it is not positive."""
        key = self.window.statistic(summary)[0]
        return jnp.where(key < NOT_POSITIVE, jnp.exp(-key), jnp.nan)

    def estimate(self, summary: Summary) -> Array:
        key, sums = self.window.statistic(summary)
        excess = sums[0] * key - sums[1]
        return jnp.where(key < NOT_POSITIVE, self.used(summary.time) / excess, jnp.nan)[None]

    def rate(self, time: Array) -> Array:
        return jnp.sqrt(self.used(time))

    def with_scale(self, summary: Summary) -> tuple[Array, Array]:
        index = self.estimate(summary)
        return index, index[0]


def hill_estimator(who: object, context: Context, power: float) -> Hill:
    need_observations(who, context)
    if context.traits.continuous:
        raise ValueError(
            f"{who!r} estimates the tail from the largest of n separate observations, but this "
            "output's values have durations. Use a discrete-time model like IID, or leave the "
            "durations out."
        )
    return Hill(window(context, "tail", power, upper_tail=True))


@public
@dataclasses.dataclass(frozen=True, repr=False)
class TailIndex(Target):
    """The tail index α of output whose upper tail decays as a power, P(X > x) ~ A·x^−α.

    It is estimated by Hill's estimator, from the k = ⌊n^power⌋ largest of n observations. With X₍ᵢ₎
    the i-th largest, let H be the mean of log(X₍ᵢ₎/X₍ₖ₊₁₎) over i ≤ k. The estimate is 1/H, and
    √k·(1/H − α) tends to a normal distribution with the mean 0 and the variance α².

    Args:
        power: The exponent in k = ⌊n^power⌋. A larger power converges faster, but gives more bias
            unless the tail is exactly Pareto.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> model = js.IID(stats.pareto(2))
        >>> round(js.run(model, js.FixedSample(10_000), eps=0.2, target=js.TailIndex()).value)
        2

    References:
        Hill (1975), "A Simple General Approach to Inference About the Tail of a Distribution".
        Whitt (2002), "An Application to Simulation", Example 4.2.8.
    """

    _: dataclasses.KW_ONLY
    power: float = 2 / 3

    def __post_init__(self) -> None:
        checks.number("power", self.power, 0, 1)

    def _bind(self, context: Context) -> Estimand:
        hill, marginal = hill_estimator(self, context, self.power), context.traits.marginal
        index = None if marginal is None else marginal.tail_index
        truth = None if index is None else known(index, 1)
        variance = None if truth is None else np.outer(truth, truth)
        return Estimand(
            hill, 1, truth, Limit(variance, self.power / 2), errors="own", brownian=False
        )
