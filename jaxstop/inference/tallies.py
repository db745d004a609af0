"""What a run's summary counts over all its values, since a sample of them would miss it."""

import dataclasses
import math
from typing import Self

import numpy as np

from ..inputs.observations import Observations
from .sample import Sample

_LONGEST = 16
# A hold is a stretch of equal values. Its end is the number of values up to there.
HOLD = np.dtype([("level", "f8"), ("length", "f4"), ("end", "f4")])


def _merged(
    starts: np.ndarray, origins: np.ndarray, sums: np.ndarray | None, durations: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge the segments from each of `starts` to the next. A single value is a segment too."""
    counts = np.concatenate([starts[1:], [len(origins)]]) - starts
    gaps = np.repeat(origins[starts], counts)
    np.subtract(origins, gaps, out=gaps)
    gaps = gaps if durations is None else gaps * durations
    totals = np.add.reduceat(gaps if sums is None else gaps + sums, starts)
    spans = 1.0 * counts if durations is None else np.add.reduceat(durations, starts)
    return origins[starts], totals, spans


@dataclasses.dataclass(frozen=True)
class Segments:
    """The path's integral over successive segments of `size` values, which merge as it grows.

    Each is taken about its own first value, so that a wild start costs the others no digits.
    """

    origins: np.ndarray
    sums: np.ndarray
    durations: np.ndarray
    size: int = 1

    def extended(self, chunk: Observations, count: int, most: int) -> Self:
        """`count` values came before these, and at most `most` segments are kept."""
        values, size = chunk.values[:, 0], self.size
        while count + len(values) > most * size:
            size *= 2
        starts = np.maximum(np.arange(-(count % size), len(values), size), 0)
        new = _merged(starts, values, None, chunk.durations)
        places = np.concatenate([np.arange(len(self.sums)) * self.size, count + starts]) // size
        both = map(np.concatenate, zip((self.origins, self.sums, self.durations), new, strict=True))
        return type(self)(*_merged(np.unique(places, return_index=True)[1], *both), size)

    def means(self, edges: np.ndarray, level: float) -> np.ndarray:
        """Return the means between these times, less `level`. Segments are taken to be flat."""
        # Integrated from the end, so that a wild start does not blur the rest.
        left = np.append(0, (self.sums + (self.origins - level) * self.durations)[::-1].cumsum())
        times = np.append(0, self.durations.cumsum())
        return -np.diff(np.interp(edges, times, left[::-1])) / np.diff(edges)


@dataclasses.dataclass(frozen=True)
class Holds:
    """An even sample of the finished holds, the longest of them, and the one still under way."""

    sample: Sample
    longest: np.ndarray
    latest: np.ndarray

    @classmethod
    def empty(cls, room: int) -> Self:
        return cls(Sample(room, none := np.zeros(0, HOLD)), none, none)

    def extended(self, values: np.ndarray, count: int) -> Self:
        """`count` values came before these."""
        # The hold under way counts as the first, and began so many values ago.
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
    """The smallest and the largest values, in their order in the run, and their places there."""

    values: np.ndarray
    places: np.ndarray
    # Only values beyond these can be among them.
    low: float = math.inf
    high: float = -math.inf

    def extended(self, values: np.ndarray, count: int, most: int) -> Self:
        """Keep `most` at each end, and of equal values the earliest."""
        new = np.flatnonzero((values < self.low) | (values > self.high))
        values, places = np.append(self.values, values[new]), np.append(self.places, count + new)
        if not len(new) or len(values) <= 2 * most:
            return type(self)(values, places, self.low, self.high)
        low, high = np.sort(values)[[most - 1, -most]]
        kept = (values < low) | (values > high)
        for edge, beyond in ((low, values < low), (high, values > high)):
            kept[np.flatnonzero((values == edge) & ~kept)[: most - np.count_nonzero(beyond)]] = True
        return type(self)(values[kept], places[kept], float(low), float(high))
