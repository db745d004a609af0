"""An evenly spread sample, of bounded size, from a sequence that arrives in chunks.

The sample is the same however the sequence is cut into chunks.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

# The sample is made of stretches of this many consecutive entries, so that it still shows their
# correlation. The length is prime, so that it seldom matches a cycle in the output.
_STRETCH = 31


def _kept_of(count: int, stride: int) -> int:
    """Return how many of a sequence's first `count` entries are in the sample.

    The sequence is cut into stretches of 31 entries, and one stretch in every `stride` is sampled.
    """
    cycles, rest = divmod(count, stride * _STRETCH)
    return cycles * _STRETCH + min(rest, _STRETCH)


@dataclasses.dataclass(frozen=True)
class Sample:
    """An evenly spread sample of at most `room` of the `count` entries of a growing sequence.

    Every entry is kept while they all fit. After that, the sequence is cut into stretches of 31
    entries, and one stretch in every `stride` is kept. The stride doubles whenever the sample would
    overflow.
    """

    room: int
    entries: np.ndarray
    count: int = 0
    stride: int = 1

    def _places(self, begin: int, end: int, stride: int) -> np.ndarray:
        """Return the indices in the whole sequence of the sample's entries `begin` to `end`."""
        places = np.arange(begin, end)
        return places if stride == 1 else places + places // _STRETCH * ((stride - 1) * _STRETCH)

    @property
    def places(self) -> np.ndarray:
        """The index of each sampled entry in the whole sequence."""
        return self._places(0, len(self.entries), self.stride)

    def extended(self, added: int, entries_at: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Return the sample after `added` more entries have joined the sequence.

        `entries_at(indices)` must return the new entries at those indices, where 0 is the first new
        entry. It is asked only for the entries that are sampled.
        """
        count, stride, entries = self.count + added, self.stride, self.entries
        while _kept_of(count, stride) > self.room:
            stride, entries = 2 * stride, entries[np.arange(len(entries)) // _STRETCH % 2 == 0]
        if len(entries) == _kept_of(count, stride):
            return type(self)(self.room, entries, count, stride)
        new = entries_at(self._places(len(entries), _kept_of(count, stride), stride) - self.count)
        return type(self)(self.room, np.concatenate([entries, new]), count, stride)

    def after(self, place: int) -> np.ndarray:
        """Return the sampled entries whose index in the whole sequence is `place` or more."""
        return self.entries[_kept_of(place, self.stride) :]
