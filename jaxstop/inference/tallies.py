"""Statistics that are updated with every value of a long run, since a sample would miss them.

They are the means of segments of the run, its stretches of equal values, and its extreme values.
"""

import dataclasses
import math
from typing import Self

import numpy as np

from ..inputs.observations import Observations
from .sample import Sample

_LONGEST = 16
# A hold is a stretch of equal consecutive values. `level` is the value, `length` is how often it
# was repeated, and `end` is the number of values in the run up to the end of the hold.
HOLD = np.dtype([("level", "f8"), ("length", "f4"), ("end", "f4")])


def _merged(
    starts: np.ndarray, origins: np.ndarray, sums: np.ndarray | None, durations: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge consecutive segments of a path into groups, which begin at the indices `starts`.

    A segment has an origin, which is its first value; a sum, which is the integral of the path less
    that origin; and a duration. The result is these three arrays for the groups. If the segments
    are single values, `sums` is None. If each lasts one unit of time, `durations` is None.
    """
    counts = np.concatenate([starts[1:], [len(origins)]]) - starts
    gaps = np.repeat(origins[starts], counts)
    np.subtract(origins, gaps, out=gaps)
    gaps = gaps if durations is None else gaps * durations
    totals = np.add.reduceat(gaps if sums is None else gaps + sums, starts)
    spans = 1.0 * counts if durations is None else np.add.reduceat(durations, starts)
    return origins[starts], totals, spans


@dataclasses.dataclass(frozen=True)
class Segments:
    """The integrals of a path over consecutive segments of `size` values each.

    Segments merge in pairs as the path grows, so their number is bounded. Each integral is taken
    relative to the segment's first value, so that huge early values cause no rounding error later.
    """

    origins: np.ndarray
    sums: np.ndarray
    durations: np.ndarray
    size: int = 1

    def extended(self, chunk: Observations, count: int, most: int) -> Self:
        """Return the segments with `chunk` added, merged so that there are at most `most`.

        `count` is the number of values before the chunk.
        """
        values, size = chunk.values[:, 0], self.size
        while count + len(values) > most * size:
            size *= 2
        starts = np.maximum(np.arange(-(count % size), len(values), size), 0)
        new = _merged(starts, values, None, chunk.durations)
        places = np.concatenate([np.arange(len(self.sums)) * self.size, count + starts]) // size
        both = map(np.concatenate, zip((self.origins, self.sums, self.durations), new, strict=True))
        return type(self)(*_merged(np.unique(places, return_index=True)[1], *both), size)

    def means(self, edges: np.ndarray, level: float) -> np.ndarray:
        """Return the path's mean between each two consecutive times in `edges`, minus `level`.

        The path is taken to be constant within each segment.
        """
        # Integrate from the end, so that huge early values cause no rounding error in later means.
        left = np.append(0, (self.sums + (self.origins - level) * self.durations)[::-1].cumsum())
        times = np.append(0, self.durations.cumsum())
        return -np.diff(np.interp(edges, times, left[::-1])) / np.diff(edges)


@dataclasses.dataclass(frozen=True)
class Holds:
    """A record of a path's holds, which are its stretches of equal consecutive values.

    It has an evenly spread sample of the finished holds, the 16 longest of them, and the latest
    hold, which is not yet finished.
    """

    sample: Sample
    longest: np.ndarray
    latest: np.ndarray

    @classmethod
    def empty(cls, room: int) -> Self:
        return cls(Sample(room, none := np.zeros(0, HOLD)), none, none)

    def extended(self, values: np.ndarray, count: int) -> Self:
        """Return the record of stretches of equal values, updated with the path's next `values`.

        `count` is the number of values that came before `values`.
        """
        # The unfinished hold counts as the first one here. It began `held` values before this
        # chunk.
        level, held = (
            self.latest[["level", "length"]].item() if len(self.latest) else (values[0], 0)
        )
        firsts = np.empty(len(values) + 2, bool)
        firsts[0], firsts[1], firsts[-1] = True, values[0] != level, True
        np.not_equal(values[1:], values[:-1], out=firsts[2:-1])
        edges = np.flatnonzero(firsts)
        edges[0] = 1 - int(held)
        lengths = edges[1:] - edges[:-1]

        def holds_at(places: np.ndarray) -> np.ndarray:
            found = np.zeros(len(places), HOLD)
            found["level"] = np.where(places == 0, level, values[np.maximum(edges[places] - 1, 0)])
            found["length"], found["end"] = lengths[places], count + edges[places + 1] - 1
            return found

        longest, least = self.longest, self.longest["length"][_LONGEST - 1 :].sum()
        if len(longer := np.flatnonzero(lengths[:-1] > int(least))):
            longer = longer[np.argsort(-lengths[longer], kind="stable")[:_LONGEST]]
            longest = np.concatenate([longest, holds_at(longer)])
            longest = longest[np.argsort(-longest["length"], kind="stable")[:_LONGEST]]
        sample = self.sample.extended(len(lengths) - 1, holds_at)
        return type(self)(sample, longest, holds_at(np.array([len(lengths) - 1])))


@dataclasses.dataclass(frozen=True)
class Extremes:
    """The smallest and the largest values of a run, in the order of the run, and their indices."""

    values: np.ndarray
    places: np.ndarray
    # A new value can be one of the extremes only if it is below `low` or above `high`.
    low: float = math.inf
    high: float = -math.inf

    def extended(self, values: np.ndarray, count: int, most: int) -> Self:
        """Add `values` to the run, and return its `most` smallest and `most` largest values.

        `count` is the number of values before the new ones. Among equal values, the earliest are
        kept.
        """
        new = np.flatnonzero((values < self.low) | (values > self.high))
        values, places = np.append(self.values, values[new]), np.append(self.places, count + new)
        if not len(new) or len(values) <= 2 * most:
            return type(self)(values, places, self.low, self.high)
        low, high = np.sort(values)[[most - 1, -most]]
        kept = (values < low) | (values > high)
        for edge, beyond in ((low, values < low), (high, values > high)):
            kept[np.flatnonzero((values == edge) & ~kept)[: most - np.count_nonzero(beyond)]] = True
        return type(self)(values[kept], places[kept], float(low), float(high))
