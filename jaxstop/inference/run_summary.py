"""A summary of the whole of one chain, in bounded memory, for the checks of assumptions to read.

The engine, a `Monitor` and the analysis of a recorded array all fill the summary in the same way.
The checks therefore see the same evidence in each case, however the values were cut into chunks.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from ..inputs.observations import Observations
from .sample import Sample
from .stretch_hashes import StretchHashes
from .tallies import Extremes, Holds, Segments

# The most values that are kept for all chains together, and the least room that one chain gets.
ROOM, _LEAST_ROOM = 2**16, 256
_MOST_SEGMENTS, _MOST_DIRECTIONS = 512, 2**19
# At most this many values are processed at once, which bounds the memory that is needed.
_AT_ONCE = 2**17


def room_for(chains: int) -> int:
    """Return how many values the summary of each chain may keep, if there are this many chains."""
    return max(ROOM // chains, _LEAST_ROOM)


@dataclasses.dataclass(frozen=True)
class Tallies:
    """Statistics of all the values of a chain, kept once the chain is too long to store whole."""

    segments: Segments
    holds: Holds
    extremes: Extremes
    hashes: StretchHashes
    # The chain's first values.
    opening: np.ndarray
    # +1, −1 or 0 for whether each of the first steps rose, fell or did neither. These are kept only
    # if the run has a single chain.
    directions: np.ndarray
    is_binary: bool = True

    @classmethod
    def empty(cls, room: int) -> Self:
        none, extremes = np.zeros(0), Extremes(np.zeros(0), np.zeros(0, int))
        parts = Segments(none, none, none), Holds.empty(room // 8), extremes, StretchHashes()
        return cls(*parts, none, np.zeros(0, np.int8))

    def extended(self, chunk: Observations, count: int, room: int) -> Self:
        """Return the chain's running statistics, updated with its next observations, `chunk`.

        `count` values came before the chunk. `room` is the number of values that the chain's
        summary may keep, which also limits the size of each statistic.
        """
        values, opening, directions = chunk.values[:, 0], self.opening, self.directions
        if count == len(opening):
            opening = np.append(opening, values[: room // 16 - count])
        if room == ROOM and max(count - 1, 0) == len(directions) < _MOST_DIRECTIONS:
            steps = _directions(np.append(self.holds.latest["level"], values))
            directions = np.append(directions, steps)[:_MOST_DIRECTIONS]
        return type(self)(
            self.segments.extended(chunk, count, min(room // 2, _MOST_SEGMENTS)),
            self.holds.extended(values, count),
            self.extremes.extended(values, count, room // 8),
            self.hashes.extended(chunk),
            opening,
            directions,
            self.is_binary and is_binary(values),
        )


def _directions(values: np.ndarray) -> np.ndarray:
    """Return the sign of each step from one value to the next: +1, −1 or 0."""
    return (values[1:] > values[:-1]).view(np.int8) - (values[1:] < values[:-1])


def is_binary(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1)).all())


@dataclasses.dataclass(frozen=True)
class RunSummary:
    """A summary, in bounded memory, of one output of one chain from the time `start` to `time`.

    It holds every value as long as they fit. After that, it holds an evenly spread sample of the
    values, and some statistics of all of them, the `tallies`. Its methods work in either case.
    """

    start: float
    time: float
    # Each entry holds a value. In continuous time, it also holds the value's duration and end time.
    sample: Sample
    tallies: Tallies | None = None

    @classmethod
    def empty(cls, start: float, room: int, *, timed: bool) -> Self:
        return cls(start, start, Sample(room, np.zeros((0, 3 if timed else 1))))

    @classmethod
    def of(cls, run: Observations, room: int) -> Self:
        if run.durations is None and len(run) <= room:
            return cls(0.0, float(len(run)), Sample(room, run.values, len(run)))
        return cls.empty(0.0, room, timed=run.durations is not None).extended(run)

    def extended(self, chunk: Observations, time: float | None = None) -> Self:
        """Return the summary with a chunk of further values added.

        `time` is the time at which the chunk ends, if the caller keeps a clock. Otherwise that time
        follows from the number of values or from their durations.
        """
        summary = self
        with np.errstate(all="ignore"):
            for begin in range(0, len(chunk), _AT_ONCE):
                summary = summary._with(chunk[begin : begin + _AT_ONCE])
        return (
            summary if time is None or not len(chunk) else dataclasses.replace(summary, time=time)
        )

    def _with(self, chunk: Observations) -> Self:
        entries, time, tallies = chunk.values, self.time + len(chunk), self.tallies
        if chunk.durations is not None:
            ends = self.time + chunk.durations.cumsum()
            entries, time = np.column_stack([entries, chunk.durations, ends]), float(ends[-1])
        sample, count = self.sample.extended(len(chunk), entries.__getitem__), self.sample.count
        if sample.stride > 1 and tallies is None:
            tallies, count = Tallies.empty(sample.room), 0
            chunk = Observations.join([self.after(self.start), Observations(*_parts(entries))])
        return type(self)(
            self.start, time, sample, tallies and tallies.extended(chunk, count, sample.room)
        )

    def count_before(self, time: float) -> int:
        """Return how many values had ended by this time.

        If the values have durations and only a sample of them is kept, the result is approximate.
        """
        if self.sample.entries.shape[1] == 1:
            return max(int(time - self.start), 0)
        first = np.searchsorted(self.sample.entries[:, 2], time * (1 + 1e-12), "right")
        return int(np.append(self.sample.places, self.sample.count)[first])

    def after(self, time: float) -> Observations:
        """Return the values from this time on, or a sample of them if not all were kept."""
        return Observations(*_parts(self.sample.after(self.count_before(time))))

    def means(self, begin: float, end: float, parts: int, level: float) -> np.ndarray:
        """Return the means of equal parts of the time from `begin` to `end`, minus `level`."""
        run = self.after(self.start)
        segments = (
            self.tallies.segments
            if self.tallies
            else Segments(run.values[:, 0], np.zeros(1), run.weights)
        )
        return segments.means(np.linspace(begin, end, parts + 1) - self.start, level)

    def holds_after(self, time: float) -> Holds | None:
        """Return the stretches of equal consecutive values that end after this time.

        The result is None if the whole chain is stored and no two consecutive values are equal.
        """
        if self.tallies is None:
            values = self.after(time).values[:, 0]
            if not (values[1:] == values[:-1]).any():
                return None
            return Holds.empty(len(values)).extended(values, 0)
        holds, first = self.tallies.holds, self.count_before(time)
        some, longest = (x[x["end"] > first] for x in (holds.sample.entries, holds.longest))
        return Holds(dataclasses.replace(holds.sample, entries=some), longest, holds.latest)

    @property
    def hashes(self) -> StretchHashes:
        if self.tallies:
            return self.tallies.hashes
        return StretchHashes().extended(self.after(self.start))

    @property
    def directions(self) -> np.ndarray:
        if self.tallies:
            return self.tallies.directions
        return _directions(self.sample.entries[:, 0])

    @property
    def is_binary(self) -> bool:
        return self.tallies.is_binary if self.tallies else is_binary(self.sample.entries[:, 0])

    def state(self) -> dict[str, Any]:
        """Return the summary as dicts and arrays, so that it can be saved without its classes."""
        return dataclasses.asdict(self)

    @classmethod
    def restored(cls, start: float, time: float, sample: Any, tallies: Any) -> Self:
        """Rebuild a summary from the fields that `state` returned."""
        if tallies is not None:
            holds = tallies["holds"] | {"sample": Sample(**tallies["holds"]["sample"])}
            kinds = {"segments": Segments, "extremes": Extremes, "hashes": StretchHashes}
            parts = {name: kind(**tallies[name]) for name, kind in kinds.items()}
            tallies = Tallies(**tallies | parts | {"holds": Holds(**holds)})
        return cls(start, time, Sample(**sample), tallies)


def _parts(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Split a sample's entries into their values and their durations, which may be None."""
    return entries[:, :1], entries[:, 1] if entries.shape[1] > 1 else None
