"""A summary of bounded size that covers the whole of one chain.

The engine, a `Monitor` and a recorded array all fill it in the same way, so the checks see the same
evidence at every entry point, however the values were cut into pieces.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from ..inputs.observations import Observations
from .sample import Sample
from .stretch_hashes import StretchHashes
from .tallies import Extremes, Holds, Segments

# The values that are kept of all chains together, and at least of each.
ROOM, _LEAST_ROOM = 2**16, 256
_MOST_SEGMENTS, _MOST_DIRECTIONS = 512, 2**19
# So many values are tallied at once, which bounds the memory that it takes.
_AT_ONCE = 2**17


def room_for(chains: int) -> int:
    return max(ROOM // chains, _LEAST_ROOM)


@dataclasses.dataclass(frozen=True)
class Tallies:
    """What is counted over every value, once the sample can no longer hold them all."""

    segments: Segments
    holds: Holds
    extremes: Extremes
    hashes: StretchHashes
    opening: np.ndarray
    # Whether each of the first steps rose or fell. Only a lone chain keeps these.
    directions: np.ndarray
    is_binary: bool = True

    @classmethod
    def empty(cls, room: int) -> Self:
        none, extremes = np.zeros(0), Extremes(np.zeros(0), np.zeros(0, int))
        parts = Segments(none, none, none), Holds.empty(room // 8), extremes, StretchHashes()
        return cls(*parts, none, np.zeros(0, np.int8))

    def extended(self, chunk: Observations, count: int, room: int) -> Self:
        """`count` values came before these."""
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
    return (values[1:] > values[:-1]).view(np.int8) - (values[1:] < values[:-1])


def is_binary(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1)).all())


@dataclasses.dataclass(frozen=True)
class RunSummary:
    """One output of one chain, from the time `start` to `time`.

    It holds every value until its room is full. From then on it holds an even sample and the
    tallies. Its methods hide which of the two is the case.
    """

    start: float
    time: float
    # An entry is a value; in continuous time also its duration, and the time at which it ends.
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
        """Add values of one output. `time` is the end of the last, if the caller has a clock."""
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
        """Return how many values had ended by then, to within the sample's gaps."""
        if self.sample.entries.shape[1] == 1:
            return max(int(time - self.start), 0)
        first = np.searchsorted(self.sample.entries[:, 2], time * (1 + 1e-12), "right")
        return int(np.append(self.sample.places, self.sample.count)[first])

    def after(self, time: float) -> Observations:
        """Return the values, or the sample of them, from this time on."""
        return Observations(*_parts(self.sample.after(self.count_before(time))))

    def means(self, begin: float, end: float, parts: int, level: float) -> np.ndarray:
        """Return the means of equal parts of the time from `begin` to `end`, less `level`."""
        run = self.after(self.start)
        segments = (
            self.tallies.segments
            if self.tallies
            else Segments(run.values[:, 0], np.zeros(1), run.weights)
        )
        return segments.means(np.linspace(begin, end, parts + 1) - self.start, level)

    def holds_after(self, time: float) -> Holds | None:
        """Return the holds that end after this time. None means that no value was repeated."""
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
        """Return plain data, so that stored monitors do not depend on these classes."""
        return dataclasses.asdict(self)

    @classmethod
    def restored(cls, start: float, time: float, sample: Any, tallies: Any) -> Self:
        if tallies is not None:
            holds = tallies["holds"] | {"sample": Sample(**tallies["holds"]["sample"])}
            kinds = {"segments": Segments, "extremes": Extremes, "hashes": StretchHashes}
            parts = {name: kind(**tallies[name]) for name, kind in kinds.items()}
            tallies = Tallies(**tallies | parts | {"holds": Holds(**holds)})
        return cls(start, time, Sample(**sample), tallies)


def _parts(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    return entries[:, :1], entries[:, 1] if entries.shape[1] > 1 else None
