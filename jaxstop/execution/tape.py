"""One section's recorded output, waiting to be read by the engine."""

import numpy as np

from ..observations import Observations


class Tape:
    """Observations from number `first` on, each with the time at which it stops holding."""

    def __init__(self, width: int) -> None:
        self.first = 0
        self.start_time = 0.0
        self.count = 0  # ever appended
        self.time = 0.0
        self._values = np.empty((0, width))
        self._ends = np.empty(0)
        self._renews = np.empty(0, bool)

    def append(self, chunk: Observations) -> None:
        held, added = self.count - self.first, len(chunk)
        if held + added > len(self._ends):
            self._keep(0, held, max(2 * held, held + added))
        rows = slice(held, held + added)
        self._values[rows] = chunk.values
        self._renews[rows] = False if chunk.renews is None else chunk.renews
        # One running sum, so that the times do not depend on the chunks.
        spans = np.ones(added) if chunk.durations is None else chunk.durations
        self._ends[rows] = np.cumsum(np.concatenate([[self.time], spans]))[1:]
        self.count += added
        self.time = float(self._ends[held + added - 1]) if added else self.time

    def _keep(self, begin: int, end: int, room: int) -> None:
        for name in ("_values", "_ends", "_renews"):
            old = getattr(self, name)
            new = np.zeros((room, *old.shape[1:]), old.dtype)
            new[: end - begin] = old[begin:end]
            setattr(self, name, new)

    def _began(self, index: int) -> float:
        return self.start_time if index == self.first else float(self._ends[index - self.first - 1])

    def forget_before(self, index: int) -> None:
        begin, end = index - self.first, self.count - self.first
        self.start_time, self.first = self._began(index), index
        self._keep(begin, end, end - begin)

    def window(self, index: int, room: int, spare: int) -> tuple[np.ndarray | float | int, ...]:
        """The fields of a `Recorded` path: up to `room` observations from `index`, padded."""
        count, begin = min(self.count - index, room), index - self.first
        rows = slice(begin, begin + count)
        values = np.zeros((room + spare, self._values.shape[1]))
        ends = np.full(room + spare, self._began(index + count))
        renews = np.zeros(room + spare, bool)
        values[:count], ends[:count], renews[:count] = (
            self._values[rows],
            self._ends[rows],
            self._renews[rows],
        )
        return values, ends, renews, index, self._began(index), count
