"""The inputs of `judge`: what an interval assumes, the values behind it, and the run's length."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ..inputs.chains import Chains
from ..inputs.questions import Question
from .rhat import rhat
from .run_summary import RunSummary, room_for
from .statistic import Statistic
from .statuses import Status
from .tallies import Holds
from .thresholds import Threshold


@dataclasses.dataclass(frozen=True)
class Method:
    """A description of how an interval was made, which tells the checks what it assumes."""

    confidence: float
    # Whether `Auto` made it from batch means or from independent values. None for any other rule.
    auto_mode: Literal["batches", "independent"] | None
    # The statistic that is estimated. None for a vector, or a target that `Auto` does not know.
    statistic: Statistic | None
    assumes_variance: bool = True
    assumes_independence: bool = False
    # The half-width falls as time to minus this power.
    exponent: float = 0.5
    # The run's length was set in advance.
    fixed: bool = False
    # The interval allows for stopping as soon as it lies wholly on one side of this threshold.
    threshold: Threshold | None = None
    # Whether the mean is a probability. None means that it is one if every value is 0 or 1.
    of_chance: bool | None = None
    # The interval rests on known bounds, and so holds even if the output has been constant.
    knows_bounds: bool = False
    # Each value is one replication that `replicate` or `select` ran, which changes the advice.
    of_replications: bool = False

    @property
    def of_mean(self) -> bool:
        return self.statistic is not None and self.statistic.is_mean

    @property
    def in_ranks(self) -> bool:
        return self.statistic is not None and self.statistic.in_ranks


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The data that the checks examine for one output: a summary of each chain, and any weights."""

    summaries: Sequence[RunSummary]
    # The time at which each chain's warm-up ends.
    begins: Sequence[float]
    # A weight for each value after the warm-up. With weights, the summaries keep every value.
    weights: np.ndarray | None = None
    # The input can be read in another way, which would give another answer.
    question: Question | None = None
    # False if a seed, run again, showed that the values depend on more than their seeds.
    repeatable: bool = True
    # The values are True and False.
    of_events: bool = False
    # The widest range of values among the elements of the array that this output belongs to.
    range_of_array: float = 0.0
    # The exact likelihood ratio of each value after the warm-up, which the value is multiplied by.
    ratios: np.ndarray | None = None

    @classmethod
    def of(cls, chains: Chains, begins: Sequence[float] = (), **more: Any) -> "Evidence":
        """Build the evidence from recorded chains. `begins` gives the end of each one's warm-up."""
        runs = chains.runs()
        is_plain = more.get("weights") is None and more.get("ratios") is None
        room = room_for(len(runs)) if is_plain else len(chains.values)
        return cls([RunSummary.of(run, room) for run in runs], begins or [0.0] * len(runs), **more)

    @property
    def each(self) -> Iterator[tuple[RunSummary, float]]:
        return zip(self.summaries, self.begins, strict=True)

    @functools.cached_property
    def chains(self) -> Chains:
        """Return the values after the warm-up, or an evenly spaced sample if the run is long."""
        return Chains.of([summary.after(begin) for summary, begin in self.each])

    @functools.cached_property
    def thinning(self) -> int:
        """Return how many original values each value in `chains` stands for: 1 if all are kept."""
        return max(summary.sample.stride for summary in self.summaries)

    @functools.cached_property
    def rhat(self) -> float | None:
        return rhat(self.chains)

    @functools.cached_property
    def holds(self) -> list[Holds | None]:
        return [summary.holds_after(begin) for summary, begin in self.each]

    @property
    def range(self) -> float:
        extremes = (one.tallies.extremes.values for one in self.summaries if one.tallies)
        return float(np.ptp(np.concatenate([self.chains.values, *extremes])))

    def means(self, parts: int) -> np.ndarray:
        """Split each chain after its warm-up into equal parts, and return the means of the parts.

        The shape is [chains, parts]. The run's last value is subtracted from all the means, so that
        they keep their precision when the output is far from 0.
        """
        level = self.chains.values[-1]
        return np.array([one.means(begin, one.time, parts, level) for one, begin in self.each])


class RunLength(NamedTuple):
    """The length of a run, how much of it was deleted as warm-up, and why it ended."""

    time: float
    observations: float
    # "converged" if a rule chose to stop, "running" if it has not ended, or the status of what else
    # ended it. None for recorded output, whose length no rule chose.
    ending: Status | None = None
    # The time until a running rule's next check.
    wait: float = 0.0
    # The number of observations that were deleted as warm-up.
    deleted: float = 0.0
    # For a fixed number of independent values, the half-width with no allowance for stopping.
    fixed_half_width: float | None = None
