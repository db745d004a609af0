"""An exact running order statistic on a CPU, from a sorted window of the values near it.

Most new values fall outside the window, and cost only one vectorised comparison. If the order
statistic moves out of the window, the window is rebuilt from the path's history.

A *key* is a value as it is sorted (see `history.keyed`). A value's weight is 1 in discrete time,
and its duration in continuous time. A *rank* is a cumulative weight. The *channels* are the
quantities that are summed over the keys: their weights and, for some targets, weight × key.
"""

import types
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..blocks import Block
from ..conventions import quantile_rank
from ..loops import at, cut, fold_rows, for_each, paste
from ..numerics import whole_power
from ..protocols import Accumulator, State, Summary
from ..samplers import Sampler
from ..streams import Stream
from ..structs import PyTree, Traced, kernel, select, static
from . import rank_table, sorted_table
from .history import History, Replay, StoredPath, fold_history, keyed, order_statistic

# The longest block. Each step needs one bit of a 64-bit integer, to flag a value inside the window.
MOST_STEPS = 56
_REPLAY_STEPS = 64
# A rebuilt window extends to each side of its centre by this fraction of the old window's width.
_REBUILT_RADIUS = 0.6


class Sorted(NamedTuple):
    table: Array
    low: Array  # [channels, P]: the sums over the values that fell at or below the first key
    value: Array  # [P]: the order statistic at the last check
    sums: Array  # [channels, P]: the sums over the values up to and including the order statistic
    stream: Stream
    outgrown: Array


@kernel
class WindowBase(Accumulator[State]):
    """The base class for accumulators that track an order statistic in a sorted window of values.

    The order statistic is the `level`-quantile. If `upper_tail` is True, it is instead the
    (⌊n^level⌋ + 1)-th largest of the n values. The accumulator also sums the weights of the values
    up to the order statistic. For Hill's estimator and for expected shortfall, it sums weight ×
    value as well (with −log of the value for the upper tail).
    """

    level: Traced
    # Where a rebuild finds the past values. Independent draws are made again by their sampler, and
    # need no stored history.
    source: Sampler | History
    # Beyond this many draws, rebuilds would be too frequent for a window of this size.
    longest_replay: Traced
    first_bounds: Traced  # a guess at the window's bounds, which affects only speed
    size: int = static()
    role: str = static()
    upper_tail: bool = static(default=False)
    # True for independent draws from a continuous distribution.
    few_ties: bool = static(default=False)

    @property
    def summed(self) -> bool:
        return self.upper_tail or self.role == "shortfall"

    def rank(self, time: Array) -> Array:
        if self.upper_tail:
            return jnp.minimum(whole_power(time, self.level) + 1, time)
        return quantile_rank(self.level, time)

    def _channels(self, keys: Array, weights: Array) -> Array:
        return jnp.stack([weights, weights * keys] if self.summed else [weights])

    def _history(self, stream: Stream, summary: Summary) -> StoredPath | Replay:
        if isinstance(self.source, History):
            return summary.of(self.source)
        return Replay(self.source, stream.skip(summary.warmup), summary.time, self.upper_tail)

    def _outgrown(self, summary: Summary, paused: Array) -> Array:
        replayed = not isinstance(self.source, History)
        return paused & (summary.time > self.longest_replay) & replayed

    def stored_bytes(self, width: int) -> int:
        return 8 * 3 * self.size

    def entries_per_time(self, steps_per_time: float) -> float:
        return steps_per_time

    def statistic(self, summary: Summary) -> tuple[Array, Array]:
        """Return each path's order statistic at the last check, and sums over the values up to it.

        The shapes are [paths] and [sums, paths]. The first sum is the total weight, which is a
        count in discrete time and a duration in continuous time. The second, if it is kept, is the
        sum of weight × value. If `upper_tail` is True, −log(value) takes the place of the value
        throughout.
        """
        state: PyTree = summary.of(self)
        return state.value, state.sums


@kernel
class Window(WindowBase[Sorted]):
    """An accumulator that tracks an exact order statistic, such as a quantile, on a CPU.

    It keeps a sorted window of the values near the order statistic, and inserts new values into
    that window one at a time.
    """

    # Each path's window is visited once a block, and the longest block ran about 10% faster.
    best_steps = MOST_STEPS

    @property
    def _tables(self) -> types.ModuleType:
        return rank_table if self.few_ties and not self.summed else sorted_table

    def _empty(self, low: Array, high: Array) -> Array:
        return self._tables.empty(self.size, 1 + self.summed, low, high)

    def start(self, width: int, stream: Stream) -> Sorted:
        zero = jnp.zeros((1 + self.summed, len(stream.origin)))
        table = jnp.tile(self._empty(*self.first_bounds), (len(stream.origin), 1, 1))
        return Sorted(table, zero, zero[0], zero, stream, zero[0] > 0)

    def restart(self, state: Sorted, width: int, stream: Stream, mask: Array) -> Sorted:
        table = for_each(
            mask, lambda path, t: paste(t, (path,), self._empty(*self.first_bounds)), state.table
        )
        return Sorted(table, *select(mask, self.start(width, stream)[1:], state[1:]))

    def _classify(
        self, keys: Array, weights: Array, floor: Array, ceiling: Array
    ) -> tuple[Array, Array]:
        """Find which new values lie below, or inside, a sorted window from `floor` to `ceiling`.

        The first result holds each value's weight (and, if kept, weight × value) if the value is at
        or below the floor, and 0 otherwise. The second is a mask of the values that lie strictly
        between the bounds.
        """
        under = jnp.where((weights > 0) & (keys <= floor), self._channels(keys, weights), 0)
        return under, (weights > 0) & (keys > floor) & (keys < ceiling)

    def _insert_flagged(
        self,
        table: Array,
        path: Array,
        flags: Array,
        entries: Callable[[Array], tuple[Array, Array]],
        drop_low: Callable[[Array], Array],
    ) -> Array:
        """Insert into one path's sorted table the values whose bits are set in the integer `flags`.

        `entries(i)` returns the value and the weight for bit i. `drop_low(table)` returns whether a
        full table should drop its lowest value, rather than its highest.
        """

        def insert(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            flags, table = carry
            key, weight = entries(lax.population_count((flags & -flags) - 1))
            sums = self._channels(key, weight)
            return flags & (flags - 1), self._tables.insert(table, path, key, sums, drop_low(table))

        return lax.while_loop(lambda carry: carry[0] != 0, insert, (flags, table))[1]

    def _classify_block(self, keys: Array, weights: Array, table: Array) -> tuple[Array, Array]:
        """Find which of a block's new values lie below, or inside, each path's sorted window.

        Return the sums [sums, paths] of the weights (and, if kept, of weight × value) over the
        values at or below the window's lower bound. Also return an integer for each path, in which
        bit i is set if the value of step i lies inside the window and so must be inserted.
        """
        floor, ceiling = self._tables.bounds(table, 0, len(table))
        rows = (keys, weights, jnp.int64(1) << jnp.arange(len(keys)))
        nothing = jnp.zeros(len(table), jnp.int64)

        def weigh(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Array, Array]:
            under, inside = self._classify(row[0][0], row[1], floor, ceiling)
            return carry[0] + under, carry[1] | jnp.where(inside, row[2], 0)

        def count(packed: Array, row: tuple[Array, ...]) -> Array:
            key, weight, bit = row[0][0], row[1], row[2]
            mark = jnp.where(key <= floor, 1 << MOST_STEPS, jnp.where(key < ceiling, bit, 0))
            return packed + jnp.where(weight > 0, mark, 0)

        if self._tables is sorted_table:
            return fold_rows(weigh, (jnp.zeros((1 + self.summed, len(table))), nothing), rows)
        # With unit weights, the count fits in the spare bits of the flags, which saves a second
        # pass over the block.
        packed = fold_rows(count, nothing, rows)
        return (packed >> MOST_STEPS).astype(jnp.float64)[None], packed & ((1 << MOST_STEPS) - 1)

    def add(self, state: Sorted, block: Block, summary: Summary) -> Sorted:
        keys, weights = keyed(block.values, self.upper_tail), block.weights
        under, flags = self._classify_block(keys, weights, state.table)
        low = state.low + under
        ranks = self.rank(summary.time) - low[0]

        def insert_all(path: Array, table: Array) -> Array:
            return self._insert_flagged(
                table,
                path,
                at(flags, path),
                lambda step: (
                    cut(keys, (step, 0, path), (1, 1, 1)).reshape(()),
                    cut(weights, (step, path), (1, 1)).reshape(()),
                ),
                lambda table: self._tables.entry(table, path, 1, self.size // 2) < at(ranks, path),
            )

        return state._replace(table=for_each(flags != 0, insert_all, state.table), low=low)

    def _rebuilt(
        self, table: Array, history: StoredPath | Replay, path: Array, anchor: Array, radius: Array
    ) -> tuple[Array, Array]:
        """Refill one path's sorted window with values from its history within `anchor ± radius`.

        This is needed when the order statistic has moved out of the old window. Return `table`,
        which holds the windows of all paths, with this path's replaced. Also return the sums of the
        weights (and, if kept, of weight × value) over the path's values that fell below the new
        window.
        """
        radius = jnp.maximum(radius, jnp.abs(anchor) * 2.0**-40 + 1e-300)
        table = paste(table, (path,), self._empty(anchor - radius, anchor + radius))

        def feed(carry: tuple[Array, Array], values: Array, weights: Array) -> tuple[Array, Array]:
            table, keys = carry[0], values[:, 0]
            under, inside = self._classify(keys, weights, *self._tables.bounds(table, path, 1))
            table = self._insert_flagged(
                table,
                path,
                jnp.where(inside, jnp.int64(1) << jnp.arange(_REPLAY_STEPS), 0).sum(),
                lambda step: (at(keys, step), at(weights, step)),
                lambda table: self._tables.entry(table, path, 0, self.size // 2) < anchor,
            )
            return table, carry[1] + under

        nothing = jnp.zeros((1 + self.summed, _REPLAY_STEPS))
        table, under = fold_history(history, path, feed, (table, nothing), size=_REPLAY_STEPS)
        return table, under.sum(1)

    def close(self, state: Sorted, summary: Summary, paused: Array) -> Sorted:
        history, ranks = self._history(state.stream, summary), self.rank(summary.time)

        def read(path: Array, state: Sorted) -> Sorted:
            rank = at(ranks, path)

            def missed(carry: tuple[Array, ...]) -> Array:
                *_, slot, attempt = carry
                return ((slot == 0) | (slot >= self.size - 1)) & (attempt < 2)

            def rebuild(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                table, _, slot, attempt = carry
                floor, ceiling = (bound[0] for bound in self._tables.bounds(table, path, 1))
                # The order statistic is usually just beyond the bound that it crossed. If not,
                # search the history for it.
                edge = jnp.where(slot == 0, floor, ceiling)
                anchor = lax.cond(
                    attempt == 0, lambda: edge, lambda: order_statistic(history, path, rank)
                )
                table, low = self._rebuilt(
                    table, history, path, anchor, (ceiling - floor) * _REBUILT_RADIUS
                )
                by_rank = self._tables.search(table, path, 1, rank - low[0])
                by_key = self._tables.search(table, path, 0, anchor)
                return table, low, jnp.where(attempt == 0, by_rank, by_key), attempt + 1

            low = at(state.low, path, 1)
            slot = self._tables.search(state.table, path, 1, rank - low[0])
            start: tuple[Array, ...] = (state.table, low, slot, jnp.int64(0))
            table, low, slot, _ = lax.while_loop(missed, rebuild, start)
            found = self._tables.column(table, path, slot)
            return state._replace(
                table=table,
                low=paste(state.low, (0, path), low[:, None]),
                value=paste(state.value, (path,), found[0]),
                sums=paste(state.sums, (0, path), (found[1:] + low)[:, None]),
            )

        outgrown = self._outgrown(summary, paused)
        return for_each(summary.due & ~outgrown, read, state)._replace(outgrown=outgrown)

    def overflowed(self, state: Sorted) -> Array:
        return state.outgrown
