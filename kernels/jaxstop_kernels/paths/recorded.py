"""A model that replays output which was simulated elsewhere, from a buffer that Python refills."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..blocks import Block
from ..protocols import Path
from ..streams import Stream
from ..structs import Traced, kernel


@kernel
class Recorded(Path[Array]):
    """A model that reads its values from a buffer of recorded observations.

    Its state is the index of the observation that each path has reached.
    """

    values: Traced  # [P, room, k]
    ends: Traced  # [P, room]: the time at which each value ends, padded with the last such time
    renews: Traced  # [P, room]
    first: Traced  # [P]: the index of the buffer's first observation
    start_time: Traced  # [P]: when that observation began
    count: Traced  # [P]

    waits_for_data = True

    def start(self, stream: Stream) -> Array:
        return jnp.zeros(stream.origin.shape, jnp.int64)

    def advance(
        self, state: Array, stream: Stream, now: Array, until: Array, steps: int
    ) -> tuple[Array, Block, Array]:
        offset = state - self.first
        take = jax.vmap(lambda row, i: lax.dynamic_slice_in_dim(row, i, steps), out_axes=-1)
        ends = take(self.ends, offset)
        before = jax.vmap(lambda row, i: row[i])(self.ends, jnp.maximum(offset - 1, 0))
        begins = jnp.concatenate([jnp.where(offset > 0, before, self.start_time)[None], ends[:-1]])
        # Wait for a whole block, so that the sums do not depend on the sizes of the chunks in which
        # the data arrived.
        ready = (offset + steps <= self.count) | (ends[-1] >= until)
        reached = jnp.where(ready, jnp.minimum(ends[-1], until), now)
        weights = jnp.clip(ends, now, reached) - jnp.clip(begins, now, reached)
        finished = ((ends <= reached) & (ends > begins)).sum(0)
        new = begins >= now
        block = Block(take(self.values, offset), weights, take(self.renews, offset) & new, new)
        return state + finished, block, reached
