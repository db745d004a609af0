"""Batch means for a ladder of batch sizes at once, in memory that follows the number of sizes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics import add_up, outer
from ..streams import Stream
from ..structs import Traced, kernel
from .base import Seen, Tally


class Rungs(NamedTuple):
    count: Array  # [J, P] complete batches
    total: Array  # [J, k, P] the path's total at the end of the last of them
    products: Array  # [J, k, k, P] of batch totals


@kernel
class Ladder(Tally):
    """Size `sizes[j]` is in use from time `starts[j]`; each size is a multiple of the one before.

    A rung that has been outgrown misses a boundary and is never read again.
    """

    sizes: Traced
    starts: Traced  # one longer than `sizes`, from −inf to inf

    needs_steps = False

    def start(self, width: int, stream: Stream) -> Any:
        zero = jnp.zeros((len(self.sizes), width, len(stream.origin)))
        return Rungs(zero[:, 0], zero, outer(zero, zero))

    def _in_use(self, rungs: Array, time: Array) -> Array:
        chosen = (self.starts[:-1, None] <= time) & (time < self.starts[1:, None])
        return add_up(jnp.where(jnp.expand_dims(chosen, range(1, rungs.ndim - 1)), rungs, 0))

    def _ends(self, state: Rungs) -> Array:
        return (state.count + 1) * self.sizes[:, None]

    def boundary(self, state: Any, time: Array) -> Array:
        return self._in_use(self._ends(state), time)

    def close(self, state: Any, seen: Seen, paused: Array) -> Any:
        ended = paused & (self._ends(state) == seen.time)
        total = seen.total.sum / seen.unit
        batch = jnp.where(ended[:, None], total - state.total, 0)
        return Rungs(
            state.count + ended,
            jnp.where(ended[:, None], total, state.total),
            state.products + outer(batch, batch),
        )

    def covariance(self, state: Rungs, time: Array) -> Array:
        """Batch size times the sample covariance of the batch means, in `unit`²."""
        count, total, products = (self._in_use(rungs, time) for rungs in state)
        size = self._in_use(self.sizes[:, None], time)
        spread = (products - outer(total, total) / count) / ((count - 1) * size)
        return jnp.where(count >= 2, spread, jnp.inf)

    def steady_until(self, state: Rungs, time: Array) -> Array:
        """Before this time the covariance does not change."""
        return jnp.minimum(self.boundary(state, time), self._in_use(self.starts[1:, None], time))
