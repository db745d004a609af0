"""Batch means for a batch size that grows with the run, without storing the batches.

The possible sizes form a *ladder*, in which each size (a *rung*) is a multiple of the one before.
Running sums are kept for all the sizes at once, so memory depends only on the number of sizes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..loops import apart, row_of_each
from ..numerics import add_up, outer
from ..protocols import Accumulator, Summary
from ..streams import Stream
from ..structs import Traced, kernel, static


class Rungs(NamedTuple):
    """Each path's running sums of batch totals and of their products, for every batch size."""

    total: Array  # [sizes, k, P]: the path's total at the end of the last complete batch
    products: Array  # [sizes, k, k, P]: the sum of the outer products of the batch totals
    rung: Array  # [P]: the index of the batch size in use


@kernel
class Ladder(Accumulator[Rungs]):
    """An accumulator of the batch-means variance, for a batch size that grows with the run.

    The batch size `sizes[j]` is in use from the time `starts[j]`, and each size is a multiple of
    the one before. The paths pause only at the ends of batches of the size in use. The sums for
    smaller sizes therefore become wrong, but they are never read again.
    """

    sizes: Traced
    starts: Traced  # one longer than `sizes`, from −inf to inf
    # 1/sizes, computed in advance because a GPU would launch a kernel for it at every check.
    inverses: Traced
    role: str = static(default="")

    needs_steps = False
    slow_to_close = takes_long_blocks = True

    @classmethod
    def of(cls, sizes: Traced, starts: Traced, role: str = "") -> "Ladder":
        return cls(sizes, starts, 1 / sizes, role)

    def start(self, width: int, stream: Stream) -> Rungs:
        zero = jnp.zeros((len(self.sizes), width, len(stream.origin)))
        return Rungs(zero, outer(zero, zero), jnp.zeros(len(stream.origin), jnp.int32))

    def _size(self, state: Rungs) -> Array:
        return self.sizes.at[state.rung].get(mode="promise_in_bounds")

    def boundary(self, state: Rungs, time: Array) -> Array:
        return (jnp.floor(time / self._size(state)) + 1) * self._size(state)

    def close(self, state: Rungs, summary: Summary, paused: Array) -> Rungs:
        def climb(state: Rungs, time: Array, total: Array, sizes: Array, inverses: Array) -> Rungs:
            ended = (jnp.floor(time * inverses + 0.5) * sizes == time)[:, None]
            batch = jnp.where(ended, total - state.total, 0)
            return state._replace(
                total=jnp.where(ended, total, state.total),
                products=state.products + outer(batch, batch),
            )

        sizes, time = self.sizes[:, None], jnp.where(paused, summary.time, jnp.nan)
        rung = add_up((self.starts[:-1, None] <= time).astype(jnp.int32)) - 1
        state = apart(
            climb, state, time, summary.total.sum / summary.unit, sizes, self.inverses[:, None]
        )
        return state._replace(rung=jnp.where(paused, rung, state.rung))

    def covariance(self, summary: Summary) -> Array:
        """Return the batch size times the sample covariance of each path's batch means.

        This is the batch-means estimate of σ², divided by `summary.unit`². Its shape is
        [outputs, outputs, paths]. It is infinite until there are two complete batches.
        """
        state, time = summary.of(self), summary.time

        def in_use(rungs: Array) -> Array:
            return row_of_each(rungs, jnp.expand_dims(state.rung, range(rungs.ndim - 1)))[0]

        size, total = self._size(state), in_use(state.total)
        count = jnp.floor(time / size)
        covariance = (in_use(state.products) - outer(total, total) / count) / ((count - 1) * size)
        return jnp.where(count >= 2, covariance, jnp.inf)

    def steady_until(self, summary: Summary) -> Array:
        """Return the next time at which the batch-means covariance can change.

        That is the end of the present batch or the switch to a larger batch size, if sooner.
        """
        state, time = summary.of(self), summary.time
        switch = self.starts.at[state.rung + 1].get(mode="promise_in_bounds")
        return jnp.minimum(self.boundary(state, time), switch)
