"""Accumulators that read every step of a path, but keep only a fixed amount of state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..blocks import Block, centred, fold_steps
from ..functions import Function
from ..loops import fold_rows
from ..numerics import outer
from ..protocols import Accumulator, Summary
from ..streams import Stream, child
from ..structs import PyTree, Traced, kernel, select, static

# An update of up to this many operations is unrolled, so that its state stays in registers.
_SHORT_UPDATE = 24


@kernel
class Latest(Accumulator[Array]):
    """An accumulator that keeps the most recent value of each path."""

    def start(self, width: int, stream: Stream) -> Array:
        return jnp.zeros((width, len(stream.origin)))

    def add(self, state: Array, block: Block, summary: Summary) -> Array:
        return fold_rows(
            lambda last, row: jnp.where(row.weights > 0, row.values, last), state, block.rows
        )


class Range(NamedTuple):
    low: Array
    high: Array


@kernel
class Extremes(Accumulator[Range]):
    """An accumulator that keeps the minimum and the maximum of each path."""

    def start(self, width: int, stream: Stream) -> Range:
        far = jnp.full((width, len(stream.origin)), jnp.inf)
        return Range(far, -far)

    def add(self, state: Range, block: Block, summary: Summary) -> Range:
        def widen(old: Range, row: Block) -> Range:
            new = Range(jnp.minimum(old.low, row.values), jnp.maximum(old.high, row.values))
            return select(row.weights > 0, new, old)

        return fold_rows(widen, state, block.rows)


class CycleSums(NamedTuple):
    """Running sums over each path's complete regenerative cycles.

    A cycle is described by a vector: the integral of each output over the cycle, and then the
    cycle's length. The outputs are taken relative to the path's first value. `sums` adds up these
    vectors, and `products` their outer products.
    """

    open: Array  # [k + 1, P]: the vector of the unfinished cycle
    renewals: Array
    sums: Array
    products: Array
    was_there: Array  # whether the previous step was in the regeneration state


@kernel
class Cycles(Accumulator[CycleSums]):
    """An accumulator of sums over regenerative cycles, for the regenerative method.

    A cycle begins whenever the output equals `level`. If `level` is None, the model marks the steps
    that begin a cycle. In continuous time only an arrival at the level counts, because a check may
    split one stay at the level into two steps.
    """

    level: Traced | None
    continuous: bool = static()

    def start(self, width: int, stream: Stream) -> CycleSums:
        zero = jnp.zeros((width + 1, len(stream.origin)))
        return CycleSums(zero, zero[0], zero, outer(zero, zero), zero[0] > 0)

    def operations_a_step(self) -> int:
        return 24

    def add(self, state: CycleSums, block: Block, summary: Summary) -> CycleSums:
        def step(old: CycleSums, row: Block) -> CycleSums:
            there = row.renews if self.level is None else (row.values == self.level).all(0)
            renews = there & (row.weights > 0)  # type: ignore[operator]
            if self.level is not None and self.continuous:
                renews &= ~old.was_there
            # What precedes the first renewal is not a cycle.
            done = jnp.where(renews & (old.renewals > 0), old.open, 0)
            area = (
                centred(row.values, row.weights, summary.total.origin) * row.weights / summary.unit
            )
            return CycleSums(
                jnp.where(renews, 0, old.open) + jnp.concatenate([area, row.weights[None]]),
                old.renewals + renews,
                old.sums + done,
                old.products + outer(done, done),
                jnp.where(row.weights > 0, there, old.was_there),  # type: ignore[arg-type]
            )

        return fold_rows(step, state, block.rows, unroll=False)


@kernel
class UserAccumulator(Accumulator[PyTree]):
    """An accumulator whose state is created and updated, step by step, by a user's functions."""

    first: Function  # word -> state
    update: Function  # state, value, duration -> state
    role: str = static()

    def start(self, width: int, stream: Stream) -> PyTree:
        # Unrelated to the words from which the model draws.
        return self.first.mapped(child(stream.origin ^ stream.gamma, 0))

    def operations_a_step(self) -> int:
        return self.update.operations()

    def add(self, state: PyTree, block: Block, summary: Summary) -> PyTree:
        def step(state: PyTree, values: Array, live: Array, durations: Array) -> PyTree:
            return select(live, self.update.mapped(state, values, durations), state)

        return fold_steps(step, state, block, unroll=self.update.operations() <= _SHORT_UPDATE)
