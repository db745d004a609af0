"""Estimators built on order statistics."""

import jax.numpy as jnp
from jax import Array

from ..numerics import whole_power
from ..structs import Traced, kernel
from ..tallies.base import Seen
from ..tallies.history import NOT_POSITIVE
from .base import Estimator


@kernel
class OrderStatistic(Estimator):
    def estimate(self, seen: Seen) -> Array:
        return seen.tallies["quantile"].value[None]


@kernel
class Spacing(Estimator):
    def estimate(self, seen: Seen) -> Array:
        return (seen.tallies["quantile"].value - seen.tallies["lower quantile"].value)[None]


@kernel
class Hill(Estimator):
    """The tail index α = 1/H, with H the mean log excess of the k largest over the next one."""

    power: Traced

    def used(self, time: Array) -> Array:
        return jnp.minimum(whole_power(time, self.power), time - 1)

    def threshold(self, seen: Seen) -> Array:
        key = seen.tallies["tail"].value
        return jnp.where(key < NOT_POSITIVE, jnp.exp(-key), jnp.nan)

    def estimate(self, seen: Seen) -> Array:
        tail = seen.tallies["tail"]
        excess = tail.sums[0] * tail.value - tail.sums[1]
        return jnp.where(tail.value < NOT_POSITIVE, self.used(seen.time) / excess, jnp.nan)[None]

    def rate(self, time: Array) -> Array:
        return jnp.sqrt(self.used(time))

    def with_scale(self, seen: Seen) -> tuple[Array, Array]:
        index = self.estimate(seen)
        return index, index[0]
