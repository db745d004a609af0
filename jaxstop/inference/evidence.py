"""What an entry point gathers for the judge."""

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
    """How the interval was made, and so what it assumes."""

    confidence: float
    # Which of `Auto`'s looks made it; None for any other rule.
    auto_mode: Literal["batches", "independent"] | None
    # None for any other target, or for a vector.
    statistic: Statistic | None
    assumes_variance: bool = True
    assumes_independence: bool = False
    # The half-width falls as time to minus this power.
    exponent: float = 0.5
    # The run's length was set in advance.
    fixed: bool = False
    # The interval allows for stopping as soon as it clears this.
    threshold: Threshold | None = None
    # Whether a mean is a chance. None means that it is one if every value is 0 or 1.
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
    """The summary of each chain of one output, and what else is known of its values."""

    summaries: Sequence[RunSummary]
    # The time at which each chain's warm-up ends.
    begins: Sequence[float]
    # One for each value after the warm-up. The summaries then hold every value.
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
        """Summarise recorded chains."""
        runs = chains.runs()
        is_plain = more.get("weights") is None and more.get("ratios") is None
        room = room_for(len(runs)) if is_plain else len(chains.values)
        return cls([RunSummary.of(run, room) for run in runs], begins or [0.0] * len(runs), **more)

    @property
    def each(self) -> Iterator[tuple[RunSummary, float]]:
        return zip(self.summaries, self.begins, strict=True)

    @functools.cached_property
    def chains(self) -> Chains:
        """The values after the warm-up, or an even sample of them."""
        return Chains.of([summary.after(begin) for summary, begin in self.each])

    @functools.cached_property
    def thinning(self) -> int:
        """How many values each of those in `chains` stands for."""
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
        """Return the means [chains, parts] of equal parts of each chain, less the last value."""
        level = self.chains.values[-1]
        return np.array([one.means(begin, one.time, parts, level) for one, begin in self.each])


class RunLength(NamedTuple):
    """How the run came to its length."""

    time: float
    observations: float
    # "converged" if a rule chose to stop, "running" if it goes on, or the status of whatever else
    # ended it. None for recorded output, whose length no rule chose.
    ending: Status | None = None
    # The time until a running rule's next check.
    wait: float = 0.0
    # The observations that were deleted.
    deleted: float = 0.0
    # For independent values whose number no rule chose, the half-width without that allowance.
    fixed_half_width: float | None = None
