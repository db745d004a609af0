"""An even sample of a sequence that arrives in pieces. It does not depend on the pieces."""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

# Consecutive entries show correlation. A prime length falls in step with few cycles.
_STRETCH = 31


def _kept_of(count: int, stride: int) -> int:
    cycles, rest = divmod(count, stride * _STRETCH)
    return cycles * _STRETCH + min(rest, _STRETCH)


@dataclasses.dataclass(frozen=True)
class Sample:
    """Every entry while they fit the room, and from then on one stretch in every `stride`."""

    room: int
    entries: np.ndarray
    count: int = 0
    stride: int = 1

    def _places(self, begin: int, end: int, stride: int) -> np.ndarray:
        """Return the places in the sequence of the sample's entries `begin` to `end`."""
        places = np.arange(begin, end)
        return places if stride == 1 else places + places // _STRETCH * ((stride - 1) * _STRETCH)

    @property
    def places(self) -> np.ndarray:
        return self._places(0, len(self.entries), self.stride)

    def extended(self, added: int, entries_at: Callable[[np.ndarray], np.ndarray]) -> Self:
        """`entries_at` gives the new entries at some places, counted from the first new one."""
        count, stride, entries = self.count + added, self.stride, self.entries
        while _kept_of(count, stride) > self.room:
            stride, entries = 2 * stride, entries[np.arange(len(entries)) // _STRETCH % 2 == 0]
        if len(entries) == _kept_of(count, stride):
            return type(self)(self.room, entries, count, stride)
        new = entries_at(self._places(len(entries), _kept_of(count, stride), stride) - self.count)
        return type(self)(self.room, np.concatenate([entries, new]), count, stride)

    def after(self, place: int) -> np.ndarray:
        return self.entries[_kept_of(place, self.stride) :]
