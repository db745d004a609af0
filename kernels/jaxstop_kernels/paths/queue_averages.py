"""A fast M/M/1 queue, for rules that need only the integral of the number in the system.

The events are those of the module `queue`, but they are simulated in *groups* of 16, and only
averages over time are reported. A *gap* is the time until an event, and an *area* is the integral
of the number in the system. To *sweep* a group is to run through its events and add those up.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..blocks import Block
from ..loops import apart, row_of_each, unshared
from ..protocols import Path
from ..streams import Stream
from ..structs import PyTree, kernel, static
from .queue import Odds, Queue, after_event, halves_of

# The number of events in a group, whose sums are in float32, and the 64-bit words that they need.
GROUP, _PAIRS = 16, 8


def _sweep(
    gaps: PyTree, count: Array, room: Array | None, squares: bool = False
) -> tuple[Array, Array, list[Array]]:
    """Run an M/M/1 queue through a group of 16 events, starting with `count` customers.

    `gaps` [2, 8, ...] holds the time until each event, negated for departures. Return the final
    number of customers, the total time, and a list of integrals. The list holds the integral of the
    number of customers and, if `squares` is True, of its square. The integrals cover only the first
    `room` units of time, unless `room` is None.
    """
    # The loop is unrolled, so that each running sum stays in a register.
    length = area = square = jnp.zeros_like(count)
    for gap in (gaps[half][pair] for pair in range(_PAIRS) for half in range(2)):
        duration = jnp.abs(gap)
        if room is not None:
            duration = jnp.where(
                room - length < duration, jnp.where(room - length > 0, room - length, 0), duration
            )
        area, length = area + count * duration, length + jnp.abs(gap)
        square, count = square + count * count * duration, after_event(count, gap)
    return count, length, [area, square][: 1 + squares]


def _block(areas: list[Array], span: Array) -> Block:
    """Summarise `span` units of a queue's time as a `Block` of one or two constant values.

    `areas[0]` is the integral of the number of customers over that time. If it is the only item,
    the block holds the time average. If `areas[1]` gives the integral of the square too, the block
    holds mean + sd and mean − sd, each for half of the time, which reproduces both integrals.
    """
    mean, *square = (area / span for area in areas)
    if not square:
        return Block(mean[None, None], span[None])
    # The values mean ± sd, each for half of the time, have the right mean and variance.
    sd = jnp.sqrt(jnp.maximum(square[0] - mean * mean, 0))
    return Block(jnp.stack([mean + sd, mean - sd])[:, None], jnp.stack([span / 2] * 2))


def _square_of_average(area: Array, span: Array) -> Array:
    """Return (area/span)² × span: the squared time average, integrated over the time `span`.

    `area` is the integral of the number of customers over that time. An empty span gives 0.
    """
    return jnp.where(span > 0, area * area / span, 0)


def _with_zero_row(totals: Array) -> Array:
    """Prepend a row of zeros to cumulative sums, so that row g is the sum before item g."""
    return jnp.pad(totals, ((1, 0), (0, 0)))


def _groups_ended(clocks: Array, times: Array) -> Array:
    """Return how many groups of events have ended by each of the `times` [parts, paths].

    `clocks` [groups + 1, paths] holds the time at which each group begins, and then the time at
    which the last ends. The search is by bisection.
    """
    groups, done = len(clocks) - 1, jnp.zeros(times.shape, jnp.int32)
    for power in reversed(range(groups.bit_length())):
        more = jnp.minimum(done + 2**power, groups)
        done = jnp.where(row_of_each(clocks, more) <= times, more, done)
    return done


class _Cuts(NamedTuple):
    """The times [parts, paths] at which a queue's path is divided, such as the ends of batches.

    The queue's events are simulated in groups of 16, and `group` is the index of the group in which
    each time falls. `head` is the integral of the number of customers from the start of that group
    up to the time.
    """

    group: Array
    time: Array
    head: Array


def _squares_of_segments(
    start: _Cuts, ends: _Cuts, clocks: Array, totals: list[Array], areas: Array
) -> Array:
    """Return the integral of the square of a smoothed queue length, over each part of a path.

    The parts run from `start` to each of the `ends` in turn, and the result is [parts, paths].
    Smoothing replaces the number of customers by its time average over each segment, which is a
    group of 16 events or the portion of a group within one part. A CPU reports exactly these
    averages, and the stopping rule `Auto` uses their variance, so a GPU must use the same segments.

    `clocks` holds the time at which each group begins. `totals` holds two cumulative sums over the
    groups: of the integral of the smoothed queue length, and of the integral of its square. `areas`
    holds the integral of the queue length over each part.
    """
    begins = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), start, ends
    )
    after = jnp.minimum(begins.group + 1, len(clocks) - 1)
    tail = row_of_each(totals[0], after) - row_of_each(totals[0], begins.group) - begins.head
    across = _square_of_average(tail, row_of_each(clocks, after) - begins.time)
    across += row_of_each(totals[1], ends.group) - row_of_each(totals[1], after)
    across += _square_of_average(ends.head, ends.time - row_of_each(clocks, ends.group))
    within = _square_of_average(areas, ends.time - begins.time)
    return jnp.where(ends.group > begins.group, across, within)


class _Cursor(NamedTuple):
    """The state of an M/M/1 queue at the start of its current group of 16 events.

    Events are simulated a group at a time, so a path that halts within a group resumes from here.
    """

    count: Array  # type: ignore[assignment]
    clock: Array
    words: Array  # how many 64-bit random words the earlier groups used
    areas: list[Array]  # the integrals over the part of this group that has been reported


@kernel
class QueueAverages(Path[_Cursor]):
    """An M/M/1 queue that reports only the average number in the system over each block of events.

    Its sample path is the same as that of `Queue`. Events are simulated in groups of 16. If a check
    interrupts a group, the whole group is simulated again afterwards. So the groups begin at the
    same events whatever the stopping rule, and the float32 sums within a group stay short.
    """

    queue: Queue
    squares: bool = static(default=False)

    averages = advances_in_parts = True

    def with_squares(self) -> "QueueAverages":
        return QueueAverages(self.queue, squares=True)

    def start(self, stream: Stream) -> _Cursor:
        count = self.queue.initial(stream)[0]
        zero = jnp.zeros_like(count)
        return _Cursor(count, zero, jnp.zeros_like(stream.origin), [zero] * (1 + self.squares))

    def advance(
        self, state: _Cursor, stream: Stream, now: Array, until: Array, steps: int
    ) -> tuple[_Cursor, Block, Array]:
        if steps > GROUP:
            state, spans, areas, reached = self._groups(state, stream, now, until[None], steps)
            return state, _block([area[0] for area in areas[: 1 + self.squares]], spans[0]), reached
        stream, odds, rate = stream.skip(state.words), self.queue.odds(), self.queue.rate
        # The work is split into four loops, so that 64-bit arithmetic narrows the vectors of only
        # the first two.
        words = apart(lambda stream: stream.words(_PAIRS), stream)
        halves = (words >> np.array([0, 32], np.uint64)[:, None, None]).astype(jnp.uint32)
        gaps = apart(Odds.signed_gap, odds, halves)
        room = ((until - state.clock) * rate).astype(jnp.float32)
        sweep = functools.partial(_sweep, squares=self.squares)
        count, length, areas = apart(sweep, gaps, state.count.astype(jnp.float32), room)
        end, areas = state.clock + length / rate, [area / rate for area in areas]
        whole = end <= until
        reached = jnp.minimum(end, until)
        span = reached - now
        following = _Cursor(
            jnp.where(whole, count, state.count),
            jnp.where(whole, end, state.clock),
            jnp.where(whole, state.words + _PAIRS, state.words),
            [jnp.where(whole, 0, area) for area in areas],
        )
        gained = [area - old for area, old in zip(areas, state.areas, strict=True)]
        return following, _block(gained, span), reached

    def advance_in_parts(
        self, state: _Cursor, stream: Stream, now: Array, ends: Array, steps: int
    ) -> tuple[_Cursor, Block, Array]:
        state, spans, areas, reached = self._groups(state, stream, now, ends, steps)
        return state, _block([area.ravel() for area in areas], spans.ravel()), reached

    def _halves(self, stream: Stream, groups: Array) -> list[list[Array]]:
        """Return the 32 random bits that decide each queue event, for some groups of 16 events.

        `groups` holds the groups' indices along the random stream. The result is a nested list
        [2][8] of arrays [..., paths]. Entry [h][i] is half h of the group's i-th 64-bit word, for
        event 2i + h.
        """
        origins = stream.skip(_PAIRS * groups.astype(jnp.uint64))
        pairs = [halves_of(origins.skip(pair + 1).first()) for pair in range(_PAIRS)]
        return [list(side) for side in zip(*pairs, strict=True)]

    def _swept(
        self, stream: Stream, groups: Array, count: Array, room: Array | None
    ) -> list[Array]:
        """Simulate these groups of 16 queue events, each starting with `count` customers.

        Return each group's duration, and its integral of the number of customers, followed by that
        of the square if `squares` is set. The integrals cover only the first `room` units of time,
        unless `room` is None. The unit of time is the mean time between events.
        """
        # The events are drawn again, which costs a GPU less than storing them.
        (stream, count), gap = unshared((stream, count)), jax.jit(Odds.signed_gap)
        odds = self.queue.odds()
        gaps = [[gap(odds, half) for half in side] for side in self._halves(stream, groups)]
        _, length, areas = _sweep(gaps, count, room, self.squares)
        # Two results are packed as one complex number, because XLA makes a single GPU kernel of a
        # sweep that has one result.
        both, *square = unshared([lax.complex(length, areas[0]), *areas[1:]])
        return [x.astype(jnp.float64) for x in (both.real, both.imag, *square)]

    def _counts(self, state: _Cursor, stream: Stream, groups: Array) -> Array:
        """Return the number of customers [groups + 1, paths] at the start of each group of events.

        A group that starts with c customers ends with max(c + a, b). Here a is its arrivals minus
        its departures, and b is the number with which it would end if it started empty. So all the
        groups can be computed in parallel, from cumulative sums and maxima, without the events'
        times.
        """
        threshold, net = self.queue.odds().threshold, jnp.int32(0)
        lowest = net
        for pair in zip(*self._halves(stream, groups), strict=True):
            for half in pair:
                net += jnp.where(half < threshold, 1, -1).astype(jnp.int32)
                lowest = jnp.minimum(lowest, net)
        both = unshared((256 * net - lowest).astype(jnp.int16))
        net, lowest = both >> 8, -(both & 255)
        level = lax.cumsum(net)
        lift = lax.cummax(net - level - lowest)
        return _with_zero_row(level) + jnp.maximum(
            state.count.astype(jnp.float32), _with_zero_row(lift)
        )

    def _groups(
        self, state: _Cursor, stream: Stream, now: Array, ends: Array, steps: int
    ) -> tuple[_Cursor, Array, list[Array], Array]:
        """Simulate many groups of queue events in parallel on a GPU, and divide them at `ends`.

        `ends` [parts, paths] holds increasing times. Return the new state, the duration of each
        part, a list of each part's integrals (of the number of customers and, where needed, of its
        square), and the time reached. Every group is first simulated whole. The groups that contain
        one of the `ends` are then simulated again, up to that time.
        """
        stream, groups = stream.skip(state.words), jnp.arange(steps // GROUP)[:, None]
        counts, rate = self._counts(state, stream, groups), self.queue.rate
        wholes = self._swept(stream, groups, counts[:-1], None)
        if not self.squares and len(ends) > 1:
            wholes.append(_square_of_average(wholes[1], wholes[0]))
        totals = [_with_zero_row(lax.cumsum(whole)) / rate for whole in wholes]
        # Without these barriers XLA takes minutes to compile the look-ups into the totals.
        clocks, *totals = unshared([state.clock + totals[0], *totals[1:]])
        times = jnp.minimum(ends, clocks[-1])
        done = unshared(_groups_ended(clocks, times))
        count, clock = row_of_each(counts, done), row_of_each(clocks, done)
        room = ((times - clock) * rate).astype(jnp.float32)
        heads = [area / rate for area in self._swept(stream, done, count, room)[1:]]
        spans = jnp.diff(times, axis=0, prepend=now[None])
        areas = [
            jnp.diff(row_of_each(total, done) + head, axis=0, prepend=old[None])
            for total, head, old in zip(totals, heads, state.areas, strict=False)
        ]
        if len(totals) > len(heads):
            first = _Cuts(0 * done[0], now, state.areas[0])
            cuts = _Cuts(done, times, heads[0])
            areas.append(_squares_of_segments(first, cuts, clocks, totals, areas[0]))
        words = state.words + (_PAIRS * done[-1]).astype(jnp.uint64)
        following = _Cursor(count[-1].astype(jnp.float64), clock[-1], words, [x[-1] for x in heads])
        return following, *unshared((spans, areas)), times[-1]
