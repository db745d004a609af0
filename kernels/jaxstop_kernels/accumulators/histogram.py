"""A running quantile that is known to within one bin of a histogram, and exactly on request.

The quantile of a correlated path moves across too many ranks for a sorted window of values to
follow it cheaply. A histogram follows it at the cost of one addition for each value. The exact
quantile is found from the stored path, only at checks where the stopping rule needs it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..loops import at, cut, for_each, paste, stored
from ..protocols import Accumulator, Summary
from ..streams import Stream
from ..structs import Traced, kernel, select, static
from .history import History, StoredPath, fold_flagged
from .selection import Place, Sample
from .window import MOST_STEPS, quantile_rank

_CHUNK = 64
# Adding this to a float rounds it to a whole number, which can be read from the sum's low bits.
_WHOLE = 1.5 * 2.0**52


class Cursor(NamedTuple):
    """The centre and bin width of a path's histogram, and the bin that holds its quantile."""

    centre: Array
    width: Array  # the width of a bin, or 0 until the bins have been placed
    binned: Array  # how many entries of the stored path have been counted
    bin: Array
    below: Array  # the weight of all the values before that bin


class Bins(NamedTuple):
    weights: Array  # [P, bins]
    cursor: Cursor
    # The last exact quantile, with its rank among the first `placed` entries of the stored path.
    exact: Place
    placed: Array
    # At the last check: the quantile is within `error` of `value`.
    value: Array
    error: Array


def _of_path(path: Array, tree: Traced) -> Traced:
    return jax.tree.map(lambda x: at(x, path), tree)


def _with_path(path: Array, tree: Traced, parts: Traced) -> Traced:
    return jax.tree.map(lambda x, part: paste(x, (path,), part), tree, parts)


@kernel
class Histogram(Accumulator[Bins]):
    """An accumulator that bounds each path's `level`-quantile at every check, by a histogram.

    The stopping rule calls `made_exact` when it needs the exact quantile, and `centred` to place
    the bins around the present estimate.
    """

    level: Traced
    history: History
    bins: int = static()

    best_steps = MOST_STEPS

    def _blank(self, weights: Array) -> Bins:
        zero, none = jnp.zeros(len(weights)), jnp.zeros(len(weights), jnp.int64)
        cursor = Cursor(zero, zero, none, none, zero)
        return Bins(weights, cursor, Place(zero, zero, zero), none, zero, zero)

    def start(self, width: int, stream: Stream) -> Bins:
        kind = jnp.float64 if self.history.weighted else jnp.int32
        return self._blank(jnp.zeros((len(stream.origin), self.bins), kind))

    def restart(self, state: Bins, width: int, stream: Stream, mask: Array) -> Bins:
        return Bins(state.weights, *select(mask, self._blank(state.weights)[1:], state[1:]))

    def stored_bytes(self, width: int) -> int:
        return 8 * self.bins

    def _ranks(self, summary: Summary) -> Array:
        # If the history has overflowed, use the quantile of the part that was stored.
        count = summary.of(self.history).count
        stored_share = jnp.where(count > self.history.capacity, self.history.capacity / count, 1)
        return quantile_rank(self.level, summary.time * stored_share)

    def _counted(
        self, table: Array, history: StoredPath, path: Array, cursor: Cursor
    ) -> tuple[Array, Cursor]:
        """Add to one path's histogram the values that the path has stored since the last call.

        Return `table`, which holds the histograms of all paths, and the updated `cursor`. The
        cursor records how many values have been counted, and their weight below the quantile's bin.
        """
        end, scale = history.length(path), 1 / cursor.width

        def add_chunk(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            begin, table, below = carry
            values, weights = history.chunk(path, begin, end, _CHUNK)
            positions = stored((values[:, 0] - cursor.centre) * scale + (_WHOLE + self.bins // 2))

            def add(i: Array, table: Array) -> Array:
                bits = lax.bitcast_convert_type(at(positions, i), jnp.uint64)
                corner = path, bits.astype(jnp.uint32)
                weight = 1 if history.weights is None else history.chunk(path, begin + i, end, 1)[1]
                return paste(table, corner, cut(table, corner, (1, 1)) + weight)

            inside = (weights > 0) & (positions >= _WHOLE) & (positions < _WHOLE + self.bins)
            below += jnp.where(positions < _WHOLE + cursor.bin, weights, 0).sum()
            return begin + _CHUNK, fold_flagged(inside, add, table), below

        start = cursor.binned, table, cursor.below
        _, table, below = lax.while_loop(lambda carry: carry[0] < end, add_chunk, start)
        return table, cursor._replace(binned=end, below=below)

    def _moved(self, table: Array, path: Array, cursor: Cursor, rank: Array) -> Cursor:
        """Find the bin of one path's histogram in which the cumulative weight reaches `rank`.

        That bin holds the quantile. The search starts from the bin that `cursor` records, and the
        result is the cursor with the new bin and the total weight below it.
        """

        def weight(index: Array) -> Array:
            return cut(table, (path, index), (1, 1)).reshape(())

        index, below = lax.while_loop(
            lambda c: (c[1] >= rank) & (c[0] > 0),
            lambda c: (c[0] - 1, c[1] - weight(c[0] - 1)),
            (cursor.bin, cursor.below),
        )
        index, below = lax.while_loop(
            lambda c: (c[1] + weight(c[0]) < rank) & (c[0] < self.bins - 1),
            lambda c: (c[0] + 1, c[1] + weight(c[0])),
            (index, below),
        )
        return cursor._replace(bin=index, below=below)

    def close(self, state: Bins, summary: Summary, paused: Array) -> Bins:
        history, ranks = summary.of(self.history), stored(self._ranks(summary))
        old = state.cursor

        def follow(path: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            table, cursor = self._counted(carry[0], history, path, _of_path(path, old))
            cursor = self._moved(table, path, cursor, at(ranks, path))
            return table, *_with_path(path, carry[1:], cursor[2:])

        start: tuple[Array, ...] = (state.weights, *old[2:])
        table, *moved = for_each(summary.due & (old.width > 0), follow, start)
        cursor = Cursor(old.centre, old.width, *moved)
        value = cursor.centre + (cursor.bin - self.bins // 2) * cursor.width
        # A cursor stops at the first or the last bin if the quantile lies beyond it.
        inside = (cursor.width > 0) & (cursor.bin > 0) & (cursor.bin < self.bins - 1)
        # A little more than half a bin allows for rounding.
        error = jnp.where(inside, 0.501 * cursor.width + jnp.abs(value) * 2.0**-50, jnp.inf)
        return state._replace(weights=table, cursor=cursor, value=value, error=error)

    def made_exact(self, summary: Summary, paths: Array) -> Bins:
        """Return the state with exact quantiles for the paths that the mask `paths` marks.

        Their quantiles are found from the stored paths, and their error bounds become 0.
        """
        state, history, ranks = summary.of(self), summary.of(self.history), self._ranks(summary)

        def find(path: Array, exact: Place) -> Place:
            (value, error, placed, rank), old = (
                _of_path(path, (state.value, state.error, state.placed, ranks)),
                _of_path(path, exact),
            )
            new = Sample(history, path[None], placed[None]).place(old.value)
            last = Place(old.value, old.below + new.below, old.upto + new.upto)

            def search() -> Place:
                sample = Sample(history, path[None], jnp.zeros(1, jnp.int64))
                ends = sample.places(jnp.stack([value - error, value + error]))
                return sample.order_statistic(rank, ends)

            # A quantile at an atom seldom moves, and then only the new entries need to be read.
            return _with_path(path, exact, lax.cond(last.holds(rank), lambda: last, search))

        exact = for_each(paths, find, state.exact)
        return state._replace(
            exact=exact,
            placed=jnp.where(paths, history.count, state.placed),
            value=jnp.where(paths, exact.value, state.value),
            error=jnp.where(paths, 0, state.error),
        )

    def centred(self, state: Bins, paths: Array, width: Array) -> Bins:
        """Start new histograms, centred on the current quantile estimates, for the masked `paths`.

        The new bins are empty and have this `width`. At the stopping rule's next check, all the
        stored values of those paths are counted into them.
        """
        empty, none = jnp.zeros(self.bins), jnp.zeros_like(state.placed)
        cursor = Cursor(state.value, width, none, none + self.bins // 2, jnp.zeros_like(width))
        return state._replace(
            weights=for_each(paths, lambda path, t: paste(t, (path,), empty), state.weights),
            cursor=select(paths, cursor, state.cursor),
        )
