"""The values of all runs together, where each run is one independent observation."""

import numpy as np

from .laws import Law


class Pooled(Law):
    """A run with more values counts for more, and one with none counts for nothing."""

    is_plain, is_checked_by_terms = False, True

    def __init__(self, values: np.ndarray, sizes: np.ndarray) -> None:
        """`values` are end to end, and `sizes` says how many each run has."""
        super().__init__(values)
        self.sizes = sizes

    @property
    def contributors(self) -> int:
        return int(np.count_nonzero(self.sizes))

    def series(self, terms: np.ndarray) -> np.ndarray:
        """An average over all values is a ratio of two means over the runs."""
        mean, totals, filled = self.average(terms), np.zeros(len(self.sizes)), self.sizes > 0
        totals[filled] = np.add.reduceat(terms - mean, (self.sizes.cumsum() - self.sizes)[filled])
        return mean + totals / self.sizes.mean()
