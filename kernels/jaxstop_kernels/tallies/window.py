"""An exact running order statistic, from a sorted window of the values near it.

Most values fall outside the window and cost one vectorised comparison. The window holds distinct
keys with cumulative weights, so ties and durations need no special case. Its first and last keys
are bounds: all that is known beyond them is the weight at or below the first. When the rank walks
out, the window is rebuilt from the history.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..loops import apart, at, cut, fold_rows, for_each, paste
from ..numerics import whole_power
from ..paths.base import Block
from ..streams import Stream
from ..structs import Traced, kernel, static
from .base import Seen, Tally
from .history import Recording, keyed, order_statistic

# One bit for each step marks the values that fall inside.
MOST_STEPS = 32


def quantile_rank(p: Array, time: Array) -> Array:
    """p·time, lowered by a hair so that 0.07 × 100 asks for the 7th value and not the 8th."""
    return p * time * (1 - 2.0**-50)


class Sorted(NamedTuple):
    # [P, 1 + C, W + 2]: keys, then C cumulative channels; a spare slot at each end.
    table: Array
    low: Array  # [C, P]: the channels' sums over values that fell at or below the first key
    value: Array  # [P]: the order statistic at the last check
    sums: Array  # [C, P]: the channels' sums up to and including it


@kernel
class Window(Tally):
    """The `level`-quantile; or, for the upper tail, the (⌊n^level⌋ + 1)-th largest value.

    The first channel is weight. The upper tail adds a second, weight × key, for Hill's estimator.
    """

    level: Traced
    size: int = static()
    upper_tail: bool = static(default=False)

    @property
    def source(self) -> str:
        return "tail history" if self.upper_tail else "history"

    def rank(self, time: Array) -> Array:
        if self.upper_tail:
            return jnp.minimum(whole_power(time, self.level) + 1, time)
        return quantile_rank(self.level, time)

    def _channels(self, keys: Array, weights: Array) -> Array:
        return jnp.stack([weights, weights * keys] if self.upper_tail else [weights])

    def _bracket(self, low: Array | float, high: Array | float) -> Array:
        keys = jnp.where(jnp.arange(self.size + 2) <= self.size // 2, low, high)
        return jnp.stack([keys, *[jnp.zeros_like(keys)] * (1 + self.upper_tail)])

    def start(self, width: int, stream: Stream) -> Any:
        paths = len(stream.origin)
        zero = jnp.zeros((1 + self.upper_tail, paths))
        return Sorted(
            jnp.tile(self._bracket(-jnp.inf, jnp.inf), (paths, 1, 1)), zero, zero[0], zero
        )

    def restart(self, state: Any, width: int, stream: Stream, mask: Array) -> Any:
        empty = self._bracket(-jnp.inf, jnp.inf)
        table = for_each(mask, lambda path, table: paste(table, (path,), empty), state.table)
        return state._replace(table=table, low=jnp.where(mask, 0, state.low))

    def _inserted(
        self, table: Array, path: Array, key: Array, weight: Array, rank: Array, anchor: Array
    ) -> Array:
        """A path's rows with one value added, and the end further from the target dropped.

        The target is `anchor` if that is a number, and otherwise `rank` within the window.
        """
        size = self.size

        def entry(row: int, slot: Array | int) -> Array:
            return cut(table, (path, row, slot + 1), (1, 1, 1)).reshape(())

        def rows(shift: Array | int) -> Array:
            return cut(table, (path, 0, shift + 1), (1, table.shape[1], size))[0]

        place = (rows(0)[0] < key).sum()
        tie = (entry(0, place) == key) | (place == 0) | (place == size)
        target_is_high = jnp.where(
            jnp.isnan(anchor), entry(1, size // 2) < rank, entry(0, size // 2) < anchor
        )
        # Repeated bounds are free slots, and go first.
        spare_low, spare_high = entry(0, 0) == entry(0, 1), entry(0, size - 1) == entry(0, size - 2)
        shift = (~tie & (spare_low | (~spare_high & target_is_high))).astype(jnp.int64)

        def splice(table: Array, shift: Array, tie: Array, place: Array, added: Array) -> Array:
            before, after = (
                cut(table, (path, 0, start + 1), (1, table.shape[1], size))[0]
                for start in (shift, shift - 1 + tie)
            )
            slot = jnp.arange(size) + shift
            is_new_key = (jnp.arange(len(added))[:, None] == 0) & (slot == place) & ~tie
            return jnp.where(
                slot < place, before, jnp.where(is_new_key, key, after + added[:, None])
            )

        added = jnp.concatenate([jnp.zeros(1), self._channels(key, weight)])
        return apart(splice, table, shift, tie, place, added)

    def _feed(
        self,
        table: Array,
        low: Array,
        first: Array | int,
        keys: Array,
        weights: Array,
        ranks: Array,
        anchor: Array,
    ) -> tuple[Array, Array]:
        """Add keys and weights [B, n] to the n paths from `first` on."""
        steps, paths = keys.shape
        floor, ceiling = apart(
            lambda table, first: tuple(
                cut(table, (first, 0, slot), (paths, 1, 1)).ravel() for slot in (1, self.size)
            ),
            table,
            first,
        )

        def classify(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Array, Array]:
            key, weight, bit = row
            under = (weight > 0) & (key <= floor)
            inside = (weight > 0) & (key > floor) & (key < ceiling)
            low = carry[0] + jnp.where(under, self._channels(key, weight), 0)
            return low, carry[1] | jnp.where(inside, bit, 0)

        bits = jnp.int64(1) << jnp.arange(steps)
        low, flags = fold_rows(classify, (low, jnp.zeros(paths, jnp.int64)), (keys, weights, bits))

        def insert_all(index: Array, table: Array) -> Array:
            path, rank = first + index, at(ranks, index) - at(low[0], index)

            def insert(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                flags, table = carry
                step = lax.population_count((flags & -flags) - 1)
                key, weight = (cut(a, (step, index), (1, 1)).reshape(()) for a in (keys, weights))
                rows = self._inserted(table, path, key, weight, rank, anchor)
                return flags & (flags - 1), paste(table, (path, 0, 1), rows)

            return lax.while_loop(lambda c: c[0] != 0, insert, (at(flags, index), table))[1]

        return for_each(flags != 0, insert_all, table), low

    def add(self, state: Any, block: Block, seen: Seen) -> Any:
        keys = keyed(block.values[:, 0], self.upper_tail)
        table, low = self._feed(
            state.table, state.low, 0, keys, block.weights, self.rank(seen.time), jnp.array(jnp.nan)
        )
        return state._replace(table=table, low=low)

    def _locate(self, table: Array, low: Array, path: Array, rank: Array) -> Array:
        """The slot that holds the rank; the two bounds count as misses."""
        weights = cut(table, (path, 1, 1), (1, 1, self.size))
        return (weights < rank - at(low[0], path)).sum()

    def _rebuilt(
        self, table: Array, low: Array, history: Recording, path: Array, anchor: Array, reach: Array
    ) -> tuple[Array, Array]:
        reach = jnp.maximum(reach, jnp.abs(anchor) * 2.0**-40 + 1e-300)
        table = paste(table, (path,), self._bracket(anchor - reach, anchor + reach))

        def feed(carry: tuple[Array, Array], values: Array, weights: Array) -> tuple[Array, Array]:
            return self._feed(*carry, path, values, weights[:, None], jnp.zeros(1), anchor)

        table, column = history.fold(path, feed, (table, low[:, :1] * 0), size=MOST_STEPS)
        return table, paste(low, (0, path), column)

    def close(self, state: Any, seen: Seen, paused: Array) -> Any:
        history, ranks = seen.tallies[self.source], self.rank(seen.time)

        def read(path: Array, state: Sorted) -> Sorted:
            rank = at(ranks, path)

            def missed(carry: tuple[Array, ...]) -> Array:
                *_, slot, attempt = carry
                return ((slot == 0) | (slot >= self.size - 1)) & (attempt < 2)

            def rebuild(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                table, low, slot, attempt = carry
                floor, ceiling = apart(
                    lambda table, path: tuple(
                        cut(table, (path, 0, end), (1, 1, 1)).reshape(()) for end in (1, self.size)
                    ),
                    table,
                    path,
                )
                # The rank is usually just past the edge that it left by. Failing that, search.
                edge = jnp.where(slot == 0, floor, ceiling)
                anchor = lax.cond(
                    attempt == 0, lambda: edge, lambda: order_statistic(history, path, rank)
                )
                reach = (ceiling - floor) * 0.6
                table, low = self._rebuilt(table, low, history, path, anchor, reach)
                slot = lax.cond(
                    attempt == 0,
                    lambda: self._locate(table, low, path, rank),
                    lambda: (cut(table, (path, 0, 1), (1, 1, self.size)) < anchor).sum(),
                )
                return table, low, slot, attempt + 1

            slot = self._locate(state.table, state.low, path, rank)
            table, low, slot, _ = lax.while_loop(
                missed, rebuild, (state.table, state.low, slot, jnp.int64(0))
            )
            found = cut(table, (path, 0, slot + 1), (1, table.shape[1], 1))[0]
            sums = found[1:] + at(low, path, 1)[:, None]
            return Sorted(
                table,
                low,
                paste(state.value, (path,), found[0]),
                paste(state.sums, (0, path), sums),
            )

        return for_each(seen.due, read, state)
