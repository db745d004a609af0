"""An exact running quantile on a GPU, from a sorted window of the values near the quantile.

The idea is that of the module `window`, but all paths are updated together. Each block of new
values is merged into the windows by one sort. If a path's quantile has left its window, the window
is rebuilt from the path's history, for a group of such paths at a time. Both modules find the exact
order statistic, so they give the same runs.

A *key* is a value as it is sorted. The *channels* are the quantities that are summed over the keys:
their weights and, for some targets, weight × key.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..blocks import Block
from ..loops import at
from ..protocols import Summary
from ..streams import Stream
from ..structs import kernel, select, static
from .history import Replay, StoredPath, fold_history, keyed, order_statistic
from .window import WindowBase

# One rebuild handles up to 1/_GROUPS of the paths, so a check needs at most about this many
# rebuilds.
_GROUPS = 64
# A smaller group of paths would leave most of the GPU idle.
_LEAST_GROUP = 128


class Bracket(NamedTuple):
    """One path's sorted window of the values near its quantile.

    The window holds the values that lie strictly between `floor` and `ceiling`. Of the values at or
    below the floor, only sums are kept.
    """

    keys: Array  # [size]: in ascending order, apart from unused slots, which have weight 0
    weights: Array  # [size]
    floor: Array
    ceiling: Array
    low: Array  # [channels]: the sums over the values at or below the floor
    # The weights of the values that equal each bound, so that ties with a bound need no slots.
    at_floor: Array
    at_ceiling: Array


class Brackets(NamedTuple):
    brackets: Bracket  # each with a first axis of paths
    value: Array  # [P]: the order statistic at the last check
    sums: Array  # [channels, P]: the sums over the values up to the order statistic
    stream: Stream
    outgrown: Array


@kernel
class DenseWindow(WindowBase[Brackets]):
    """An accumulator that tracks an exact order statistic, such as a quantile, on a GPU.

    It keeps a sorted window of the values near the order statistic, and merges each block of new
    values into that window by one sort.
    """

    # The number of values that a rebuild merges at once. It must divide the capacity of a history.
    chunk: int = static(default=2**14)

    def _empty(self, floor: Array, ceiling: Array) -> Bracket:
        zero, nothing = jnp.float64(0), jnp.zeros(self.size)
        return Bracket(nothing, nothing, floor, ceiling, jnp.zeros(1 + self.summed), zero, zero)

    def start(self, width: int, stream: Stream) -> Brackets:
        brackets = jax.vmap(lambda _: self._empty(*self.first_bounds))(stream.origin)
        zero = jnp.zeros((1 + self.summed, len(stream.origin)))
        return Brackets(brackets, zero[0], zero, stream, zero[0] > 0)

    def restart(self, state: Brackets, width: int, stream: Stream, mask: Array) -> Brackets:
        fresh = self.start(width, stream)
        brackets = jax.vmap(select)(mask, fresh.brackets, state.brackets)
        return Brackets(brackets, *select(mask, fresh[1:], state[1:]))

    def _within(
        self, old: Bracket, keys: Array, weights: Array, floor: Array, ceiling: Array
    ) -> Bracket:
        """Narrow one path's window, the values that are kept near its quantile, to new bounds.

        The new bounds, `floor` and `ceiling`, must lie within those of the window `old`. The result
        holds those of the values `keys` that lie strictly between the bounds, in place of the
        values in `old`. Values at or below the new floor are added to the running sums for values
        below the window.
        """

        def weight_at(bound: Array) -> Array:
            return jnp.where(keys == bound, weights, 0).sum()

        real = weights > 0
        inside = real & (keys > floor) & (keys < ceiling)
        under = jnp.where(real & (keys <= floor), self._channels(keys, weights), 0)
        at_ceiling = jnp.where(ceiling == old.ceiling, old.at_ceiling, 0) + weight_at(ceiling)
        return Bracket(
            jnp.where(inside, keys, jnp.inf),
            jnp.where(inside, weights, 0),
            floor,
            ceiling,
            old.low + under.sum(1),
            jnp.where(floor == old.floor, old.at_floor, 0) + weight_at(floor),
            jnp.where(ceiling > floor, at_ceiling, 0),
        )

    def _merged(
        self, old: Bracket, keys: Array, weights: Array, near: Array, *, by_rank: bool = True
    ) -> Bracket:
        """Merge new values into one path's sorted window, and keep the `size` nearest to `near`.

        `near` is a rank (a cumulative weight) if `by_rank` is True, and otherwise a value.
        """
        both = (jnp.concatenate(pair) for pair in ((old.keys, keys), (old.weights, weights)))
        new = self._within(old, *both, old.floor, old.ceiling)  # type: ignore[call-arg]
        keys, weights = lax.sort((new.keys, new.weights), num_keys=1, is_stable=False)
        filled = (weights > 0).sum()
        centre = ((new.low[0] + weights.cumsum() if by_rank else keys) < near).sum()
        first = jnp.clip(centre - self.size // 2, 0, jnp.maximum(filled - self.size, 0))
        floor = jnp.where(first > 0, at(keys, jnp.maximum(first - 1, 0)), old.floor)
        ceiling = jnp.where(first + self.size < filled, at(keys, first + self.size), old.ceiling)
        new = self._within(new, keys, weights, floor, ceiling)
        keys, weights = (lax.dynamic_slice_in_dim(x, first, self.size) for x in new[:2])
        return new._replace(keys=keys, weights=weights)

    def add(self, state: Brackets, block: Block, summary: Summary) -> Brackets:
        keys = keyed(block.values[:, 0], self.upper_tail)
        merge = jax.vmap(self._merged, (0, 1, 1, 0))
        return state._replace(
            brackets=merge(state.brackets, keys, block.weights, self.rank(summary.time))
        )

    def _read(self, bracket: Bracket, rank: Array) -> tuple[Array, Array, Array]:
        """Read the order statistic of this rank from one path's sorted window of values.

        Return three things: the order statistic; the sums of the weights (and, if kept, of weight ×
        value) over the values up to it; and whether the rank lies within the window. If the rank
        lies outside, the first two results are not valid.
        """
        low, real = bracket.low[0], bracket.weights > 0
        reached = low + bracket.weights.cumsum()
        inside = jnp.where(real & (reached >= rank), bracket.keys, bracket.ceiling).min()
        value = jnp.where(rank <= low, bracket.floor, inside)
        channels = self._channels(bracket.keys, bracket.weights)
        sums = bracket.low + jnp.where(real & (bracket.keys <= value), channels, 0).sum(1)
        return (
            value,
            sums,
            (rank > low - bracket.at_floor) & (rank <= reached[-1] + bracket.at_ceiling),
        )

    def _rebuilt(self, history: StoredPath | Replay, path: Array, anchor: Array) -> Bracket:
        """Return a new sorted window of the values nearest to `anchor`, from one path's history.

        This is needed when the path's quantile has moved out of the range of its old window.
        """

        def feed(bracket: Bracket, values: Array, weights: Array) -> Bracket:
            return self._merged(bracket, values[:, 0], weights, anchor, by_rank=False)

        far = jnp.float64(jnp.inf)
        return fold_history(history, path, feed, self._empty(-far, far), size=self.chunk)

    def close(self, state: Brackets, summary: Summary, paused: Array) -> Brackets:
        history, ranks = self._history(state.stream, summary), self.rank(summary.time)
        outgrown, count = self._outgrown(summary, paused), len(ranks)
        group = max(count // _GROUPS, min(count, _LEAST_GROUP))
        # A path that holds a NaN has no order statistic, and the engine ends it.
        wanted = summary.due & ~outgrown & jnp.isfinite(summary.total.sum).all(0)

        def rebuild(
            carry: tuple[Bracket, Array, Array, Array],
        ) -> tuple[Bracket, Array, Array, Array]:
            brackets, value, sums, missed = carry
            (paths,) = jnp.nonzero(missed, size=group, fill_value=-1)
            paths = jnp.where(paths < 0, paths[0], paths)

            def around(anchors: Array) -> tuple[Bracket, tuple[Array, Array, Array]]:
                new = jax.vmap(lambda *x: self._rebuilt(history, *x))(paths, anchors)
                return new, jax.vmap(self._read)(new, ranks[paths])

            def searched() -> tuple[Bracket, tuple[Array, Array, Array]]:
                exact = jax.vmap(lambda *x: order_statistic(history, *x))(paths, ranks[paths])
                new, (_, sums, is_inside) = around(exact)
                return new, (exact, sums, is_inside)

            # The order statistic is usually just beyond the bound that it crossed. If not, search
            # the history for it.
            first = around(value[paths])
            new, found = lax.cond(first[1][2].all(), lambda: first, searched)
            return (
                jax.tree.map(lambda whole, part: whole.at[paths].set(part), brackets, new),
                value.at[paths].set(found[0]),
                sums.at[paths].set(found[1]),
                missed.at[paths].set(False),
            )

        value, sums, is_inside = jax.vmap(self._read)(state.brackets, ranks)
        start = (state.brackets, value, sums, wanted & ~is_inside)
        brackets, value, sums, _ = lax.while_loop(lambda carry: carry[3].any(), rebuild, start)
        return Brackets(brackets, value, sums.T, state.stream, outgrown)

    def overflowed(self, state: Brackets) -> Array:
        return state.outgrown
