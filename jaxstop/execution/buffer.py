"""A buffer that holds the observations of one path until the simulation engine reads them."""

from typing import Any

import numpy as np

from ..inputs.observations import Observations


class Buffer:
    """A growing array of one path's observations, from which the oldest can be discarded.

    The buffer holds the observations with indices from `first` up to `count`. With each observation
    it keeps the simulated time at which the observation's duration ends.
    """

    def __init__(self, width: int) -> None:
        self.first = 0
        self.start_time = 0.0
        self.count = 0  # All observations ever appended, including those discarded since.
        self.time = 0.0
        self._values = np.empty((0, width))
        self._ends = np.empty(0)
        self._renews = np.empty(0, bool)

    def append(self, chunk: Observations) -> None:
        kept, added = self.count - self.first, len(chunk)
        if kept + added > len(self._ends):
            self._keep(0, kept, max(2 * kept, kept + added))
        rows = slice(kept, kept + added)
        self._values[rows] = chunk.values
        self._renews[rows] = False if chunk.renews is None else chunk.renews
        # The running sum continues from the previous chunk, so that rounding errors in the times do
        # not depend on how the output was split into chunks.
        spans = np.ones(added) if chunk.durations is None else chunk.durations
        self._ends[rows] = np.cumsum(np.concatenate([[self.time], spans]))[1:]
        self.count += added
        self.time = float(self._ends[kept + added - 1]) if added else self.time

    def _keep(self, begin: int, end: int, room: int) -> None:
        for name in ("_values", "_ends", "_renews"):
            old = getattr(self, name)
            new = np.zeros((room, *old.shape[1:]), old.dtype)
            new[: end - begin] = old[begin:end]
            setattr(self, name, new)

    def began(self, index: int) -> float:
        """Return the simulated time at which the observation with this index began."""
        return self.start_time if index == self.first else float(self._ends[index - self.first - 1])

    @property
    def values(self) -> np.ndarray:
        return self._values[: self.count - self.first]

    def forget_before(self, index: int) -> None:
        begin, end = index - self.first, self.count - self.first
        self.start_time, self.first = self.began(index), index
        self._keep(begin, end, end - begin)

    def between(self, begin: float, end: float, *, timed: bool) -> Observations:
        """Return the observations between the times `begin` and `end`.

        With `timed`, the result includes each observation's duration, clipped to that period.
        """
        ends = self._ends[: self.count - self.first]
        rows = slice(np.searchsorted(ends, begin, "right"), np.searchsorted(ends, end) + 1)
        spans = np.diff(np.minimum(ends[rows], end), prepend=begin)
        return Observations(self._values[rows], spans if timed else None)[spans > 0]

    def state(self, *, timed: bool) -> dict[str, Any]:
        kept = self.count - self.first
        return {
            "first": self.first,
            "start_time": self.start_time,
            "values": self._values[:kept],
            "ends": self._ends[:kept] if timed else None,
        }

    @classmethod
    def restored(
        cls, first: int, start_time: float, values: np.ndarray, ends: np.ndarray | None
    ) -> "Buffer":
        buffer, kept = cls(values.shape[1]), len(values)
        buffer.first, buffer.start_time, buffer.count = first, start_time, first + kept
        buffer._values, buffer._renews = values.copy(), np.zeros(kept, bool)
        buffer._ends = start_time + np.arange(1.0, kept + 1) if ends is None else ends.copy()
        buffer.time = buffer.began(buffer.count)
        return buffer

    def window(self, index: int, room: int, spare: int) -> tuple[np.ndarray | float | int, ...]:
        """Return up to `room` observations, starting at `index`, in the form that the engine reads.

        The result is (values, end times, regeneration flags, `index`, start time, count), which are
        the fields of the engine's `Recorded` path. The arrays are padded to the fixed length `room
        + spare`, so that the engine need not be compiled again for each window.
        """
        count, begin = min(self.count - index, room), index - self.first
        rows = slice(begin, begin + count)
        values = np.zeros((room + spare, self._values.shape[1]))
        ends = np.full(room + spare, self.began(index + count))
        renews = np.zeros(room + spare, bool)
        values[:count], ends[:count], renews[:count] = (
            self._values[rows],
            self._ends[rows],
            self._renews[rows],
        )
        return values, ends, renews, index, self.began(index), count
