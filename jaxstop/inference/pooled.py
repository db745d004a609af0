"""Statistics of the values of all runs together, where each run is one independent observation."""

import numpy as np

from .empirical import EmpiricalDistribution


class Pooled(EmpiricalDistribution):
    """The empirical distribution of the values of many independent runs, taken together.

    Every value counts equally, so a run with more values has more influence on the estimate.
    """

    is_plain, is_checked_by_terms = False, True

    def __init__(self, values: np.ndarray, sizes: np.ndarray) -> None:
        """Take all the runs' `values` in one array, and each run's number of values, `sizes`."""
        super().__init__(values)
        self.sizes = sizes

    @property
    def contributors(self) -> int:
        return int(np.count_nonzero(self.sizes))

    def series(self, terms: np.ndarray) -> np.ndarray:
        """Return one number for each run, whose mean has the error of the average of all `terms`.

        That average is a ratio: the mean total of a run over the mean size of a run. By the delta
        method, a run's number is the average + (the sum of its centred terms)/(the mean size).
        """
        mean, totals, filled = self.average(terms), np.zeros(len(self.sizes)), self.sizes > 0
        totals[filled] = np.add.reduceat(terms - mean, (self.sizes.cumsum() - self.sizes)[filled])
        return mean + totals / self.sizes.mean()
