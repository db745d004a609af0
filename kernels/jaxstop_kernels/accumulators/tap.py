"""A ring buffer of the latest simulated values, which Python reads between calls of the engine."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..blocks import Block
from ..loops import paste
from ..protocols import Accumulator, Summary
from ..streams import Stream
from ..structs import kernel, static


class Tapped(NamedTuple):
    values: Array  # [blocks, B, k, P]
    # In discrete time, the number of steps in each block, as [blocks, 1, P]. In continuous time,
    # the duration of each row, as [blocks, B, P]. A duration is negated if its row is the remainder
    # of an interrupted step.
    spans: Array
    # The number of blocks so far. Block n is stored at the index n modulo the buffer's length.
    count: Array  # type: ignore[assignment]


@kernel
class Tap(Accumulator[Tapped]):
    """An accumulator that keeps the latest `blocks` blocks of values, for Python to read."""

    blocks: int = static()
    steps: int = static()
    continuous: bool = static()

    def start(self, width: int, stream: Stream) -> Tapped:
        paths, rows = len(stream.origin), self.steps if self.continuous else 1
        values = jnp.zeros((self.blocks, self.steps, width, paths))
        return Tapped(values, jnp.zeros((self.blocks, rows, paths)), jnp.int64(0))

    def restart(self, state: Tapped, width: int, stream: Stream, mask: Array) -> Tapped:
        return state

    def add(self, state: Tapped, block: Block, summary: Summary) -> Tapped:
        spans = block.weights if self.continuous else block.length
        if block.begins is not None and self.continuous:
            spans = jnp.where(block.begins, block.weights, -block.weights)
        place = (state.count % self.blocks,)
        stores = paste(state.values, place, block.values), paste(state.spans, place, spans)  # type: ignore[arg-type]
        return Tapped(*stores, state.count + 1)
