"""The index of a power tail."""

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
    """The tail index α = 1/H, with H the mean log excess of the k largest over the next one."""

    window: WindowBase[PyTree]

    def used(self, time: Array) -> Array:
        return jnp.minimum(whole_power(time, self.window.level), time - 1)

    def threshold(self, summary: Summary) -> Array:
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
            f"{who!r} counts observations, so it needs a discrete-time model like IID."
        )
    return Hill(window(context, "tail", power, upper_tail=True))


@public
@dataclasses.dataclass(frozen=True, repr=False)
class TailIndex(Target):
    """α in P(X > x) ~ A·x^−α, by Hill's estimator on the k = ⌊n^power⌋ largest observations.

    The estimate is 1/H, where H is the mean of log(X₍ᵢ₎/X₍ₖ₊₁₎) over i ≤ k, and √k(1/H − α) tends
    to N(0, α²). A larger power is faster, and more biased unless the tail is exactly Pareto.

    Args:
        power: The exponent at which k grows.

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
