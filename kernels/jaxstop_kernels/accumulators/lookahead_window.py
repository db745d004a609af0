"""An exact running quantile of independent draws on a GPU, with one sort for many checks.

Each path keeps a sorted window of its draws near the quantile, which are called *keys*. Independent
draws can be made before the path reaches them. So once in each round trip (a fixed series of steps
that the GPU runs by itself), we make all the draws of that trip in advance. We count those below
the window, and sort in the few that fall inside it, each with the time at which it will *arrive*. A
check then only has to count the keys that have arrived.

No step has a loop of unknown length. If a path's window does not hold its quantile, the path waits
for the next round trip.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import bitsets
from ..loops import unshared
from ..protocols import Summary
from ..streams import Stream
from ..structs import kernel, select, static
from .window import WindowBase

LOOKAHEAD = 2048
# In each round trip, one in this many paths may rebuild its window from all its past draws.
_PATHS_A_REBUILD = 1024
# A cap on successive rebuilds, since draws that are tied by rounding could make every one fail.
_MOST_REBUILDS = 16


class Bounds(NamedTuple):
    """The lower and upper limits of a window of sorted draws around a path's quantile.

    `low` is the number of the path's draws up to `time` that lie below the window.
    """

    floor: Array
    ceiling: Array
    low: Array
    time: Array


class Ahead(NamedTuple):
    """One path's sorted window of draws near its quantile, including some future draws.

    It holds the draws between the bounds up to the time `end`, which is 0 for an empty window.
    """

    bounds: Bounds
    end: Array
    keys: Array  # ascending
    # For each key, the number of draws after `bounds.time` at which the path reaches it.
    arrivals: Array
    # A bit set of the draws after `bounds.time` that are at or below the floor, and its
    # `running_sizes`.
    below: tuple[Array, Array]


class Lookahead(NamedTuple):
    ahead: Ahead  # with a first axis of paths
    stream: Stream
    value: Array  # the order statistic at the last check
    waiting: Array
    rebuilds: Array  # the number of rebuilds since the last check that found its quantile
    outgrown: Array


@kernel
class LookaheadWindow(WindowBase[Lookahead]):
    """A GPU's accumulator of an exact quantile of independent draws, which it makes in advance.

    It keeps a sorted window of `size` draws near the quantile, and `size` must be a multiple of
    128. A quarter of the window is left free for the draws that each call of `prepare` adds.
    """

    # The value of `longest_replay`, as a compile-time constant that can be the length of an array.
    capacity: int = static(default=0)

    steps_a_trip = LOOKAHEAD
    takes_long_blocks = True

    @property
    def _kept(self) -> int:
        return self.size * 3 // 4

    def stored_bytes(self, width: int) -> int:
        return 8 * 3 * self.size + self.capacity // _PATHS_A_REBUILD

    def start(self, width: int, stream: Stream) -> Lookahead:
        zero = jnp.zeros(len(stream.origin))
        bounds = Bounds(zero + self.first_bounds[0], zero + self.first_bounds[1], zero, zero)
        keys, words = jnp.zeros((len(zero), self.size)), (len(zero), LOOKAHEAD // bitsets.WORD)
        below = jnp.zeros(words, jnp.uint32), jnp.zeros(words, jnp.int32)
        ahead = Ahead(bounds, zero, keys, keys.astype(jnp.uint16), below)
        return Lookahead(ahead, stream, zero, zero > 0, zero.astype(jnp.int32), zero > 0)

    def restart(self, state: Lookahead, width: int, stream: Stream, mask: Array) -> Lookahead:
        fresh = self.start(width, stream)
        return jax.tree.map(lambda a, b: b if b.ndim > 1 else jnp.where(mask, a, b), fresh, state)

    def _window_at(
        self, ahead: Ahead, time: Array
    ) -> tuple[Callable[[Array], Array], Array, Array, Array]:
        """Describe one path's sorted window as it stands at `time`, ignoring later draws.

        Return four things: a function that gives the window's i-th smallest draw, the number of
        draws in the window, the number of draws below it, and the index i of the quantile.
        """
        further = (time - ahead.bounds.time).astype(jnp.int32)
        arrived = bitsets.packed((ahead.arrivals <= further) & (ahead.end > 0))
        sizes = bitsets.running_sizes(arrived)
        low = ahead.bounds.low + bitsets.size_below(*ahead.below, further)
        index = (jnp.maximum(jnp.ceil(self.rank(time)), 1) - low - 1).astype(jnp.int32)

        def keys(indices: Array) -> Array:
            return bitsets.entries(ahead.keys, bitsets.member(arrived, sizes, indices))

        return keys, sizes[-1], low, index

    def _trimmed(self, ahead: Ahead, time: Array) -> tuple[Bounds, Array, Array]:
        """Trim one path's sorted window to the draws up to `time` that are nearest the quantile.

        Return the new bounds, the draws that are kept, and a mask of the slots that are in use.
        """
        old, kept, time = ahead.bounds, self._kept, jnp.minimum(time, ahead.end)
        keys, count, low, index = self._window_at(ahead, time)
        excess = jnp.maximum(count - kept, 0)
        dropped = jnp.clip(index - kept // 2, 0, excess)
        floor = jnp.where(dropped > 0, keys(dropped - 1), old.floor)
        ceiling = jnp.where(excess > dropped, keys(dropped + kept), old.ceiling)
        slots = dropped + jnp.arange(kept, dtype=jnp.int32)
        return Bounds(floor, ceiling, low + dropped, time), keys(slots), slots < count

    def _extended(self, ahead: Ahead, stream: Stream, time: Array, steps: int, room: int) -> Ahead:
        """Add a path's next `steps` draws after `time` to its sorted window around the quantile.

        To make room, the window is first trimmed to the earlier draws that are nearest the
        quantile. Only new draws between the window's bounds are stored. If there are more than
        `room` of them, the window is valid only for times before the first draw that does not fit.
        """
        bounds, keys, used = self._trimmed(ahead, time)
        stream = stream.skip(bounds.time)

        def draws(offsets: Array) -> Array:
            return self.source(stream.skip(offsets + 1).first()[:, None])[:, 0, 0]  # type: ignore[operator]

        def sides(offsets: Array) -> tuple[Array, Array]:
            values = draws(offsets)
            return values <= bounds.floor, (values > bounds.floor) & (values < bounds.ceiling)

        below, inside = bitsets.two_sets(sides, steps)
        sizes, slots = bitsets.running_sizes(inside), jnp.arange(room + 1, dtype=jnp.int32)
        places = jnp.where(slots < sizes[-1], bitsets.member(inside, sizes, slots), steps)
        places = unshared(places.astype(jnp.uint16 if steps <= LOOKAHEAD else jnp.int32))
        new = jnp.where(places[:-1] < steps, draws(places[:-1]), jnp.inf)
        keys = jnp.concatenate([jnp.where(used, keys, jnp.inf), new])
        arrivals = jnp.concatenate([(steps + 1) * ~used, places[:-1] + 1], dtype=places.dtype)
        keys, arrivals = lax.sort((keys, arrivals), num_keys=1, is_stable=False)
        end = bounds.time + places[-1]
        return Ahead(bounds, end, keys, arrivals, (below, bitsets.running_sizes(below)))

    def _caught_up(self, ahead: Ahead, stream: Stream, time: Array) -> Ahead:
        """Bring one path's sorted window up to `time`, by making all its missing draws at once."""
        whole = self._extended(ahead, stream, time, self.capacity, self.size)
        bounds, keys, used = self._trimmed(whole, time)
        room = 0, self.size - self._kept
        arrivals = (LOOKAHEAD + 1) * ~jnp.pad(used, room)
        return Ahead(
            bounds, bounds.time, jnp.pad(keys, room), arrivals.astype(jnp.uint16), ahead.below
        )

    def prepare(self, state: Lookahead, summary: Summary) -> Lookahead:
        stream, time = state.stream.skip(summary.warmup), summary.time
        # In each group of paths, the one whose window lags furthest catches up.
        groups = max(n for n in range(1, len(time) // _PATHS_A_REBUILD + 2) if len(time) % n == 0)
        paths = (time - state.ahead.end).reshape(-1, groups).argmax(0) * groups + jnp.arange(groups)
        caught_up = jax.vmap(self._caught_up)(
            *jax.tree.map(lambda x: x[paths], (state.ahead, stream, time))
        )
        changed = jax.tree.map(
            lambda whole, part: whole.at[paths].set(part, unique_indices=True),
            state.ahead[:-1],
            caught_up[:-1],
        )
        ahead = jax.vmap(self._extended, (0, 0, 0, None, None))(
            Ahead._make([*changed, state.ahead.below]),
            stream,
            time,
            LOOKAHEAD,
            self.size - self._kept,
        )
        return state._replace(ahead=ahead)

    def close(self, state: Lookahead, summary: Summary, paused: Array) -> Lookahead:
        def read(ahead: Ahead, time: Array) -> tuple[Array, Array, Array]:
            keys, count, _, index = self._window_at(ahead, jnp.minimum(time, ahead.end))
            return keys(index), count, index

        ahead, old = state.ahead, state.ahead.bounds
        value, count, index = jax.vmap(read)(ahead, summary.time)
        is_known, is_inside = (
            summary.due & (summary.time <= ahead.end),
            (index >= 0) & (index < count),
        )
        # If the quantile has left its window, start an empty window around the bound that it
        # crossed.
        is_lost, anchor = is_known & ~is_inside, jnp.where(index < 0, old.floor, old.ceiling)
        radius = (old.ceiling - old.floor) * self._kept / (2 * jnp.maximum(count, 1))
        radius = jnp.maximum(radius, jnp.abs(anchor) * 2.0**-40)
        zero = jnp.zeros_like(radius)
        fresh = Bounds(anchor - radius, anchor + radius, zero, zero), zero
        bounds, end = select(is_lost, fresh, (old, ahead.end))
        outgrown = self._outgrown(summary, paused) | (state.rebuilds > _MOST_REBUILDS)
        # A path that holds an infinity may have no order statistic, and the engine ends it.
        is_over = outgrown | ~jnp.isfinite(summary.total.sum).all(0)
        return state._replace(
            ahead=ahead._replace(bounds=bounds, end=end),
            value=value,
            waiting=summary.due & ~(is_known & is_inside) & ~is_over,
            rebuilds=jnp.where(is_known & is_inside, 0, state.rebuilds + is_lost),
            outgrown=outgrown,
        )

    def waiting(self, state: Lookahead) -> Array:
        return state.waiting

    def overflowed(self, state: Lookahead) -> Array:
        return state.outgrown

    def statistic(self, summary: Summary) -> tuple[Array, Array]:
        return summary.of(self).value, self.rank(summary.time)[None]
