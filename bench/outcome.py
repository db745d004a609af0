"""The result of one benchmark run, and the test of whether two runs agree statistically."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

TOLERANCE = 4.0  # Monte Carlo standard errors.


class Outcome(NamedTuple):
    """Each replication's stopping time (per section) and whether its interval held the truth."""

    times: np.ndarray
    covered: np.ndarray
    useful_share: float | None = None


@dataclass(frozen=True)
class Agreement:
    """Two runs' figures, and their gaps in combined standard errors."""

    coverage: tuple[float, float]
    mean_time: tuple[float, float]
    coverage_gap: float
    time_gap: float

    @property
    def ok(self) -> bool:
        # Written so that a NaN fails.
        return abs(self.coverage_gap) <= TOLERANCE and abs(self.time_gap) <= TOLERANCE


def _gap(a: np.ndarray, b: np.ndarray, variance: float) -> float:
    difference = float(a.mean() - b.mean())
    if variance == 0:
        return math.copysign(math.inf, difference) if difference else 0.0
    return difference / math.sqrt(variance * (1 / a.size + 1 / b.size))


def compare(a: Outcome, b: Outcome) -> Agreement:
    """Compare independent runs of one job, which may differ in their number of replications."""
    # Variances are pooled: a slow baseline's few replications may all cover, or cluster by chance.
    share = float(np.concatenate([a.covered, b.covered]).mean())
    residuals = np.concatenate([a.times - a.times.mean(), b.times - b.times.mean()])
    return Agreement(
        coverage=(float(a.covered.mean()), float(b.covered.mean())),
        mean_time=(float(a.times.mean()), float(b.times.mean())),
        coverage_gap=_gap(a.covered, b.covered, share * (1 - share)),
        time_gap=_gap(a.times, b.times, float(residuals.var(ddof=2))),
    )
