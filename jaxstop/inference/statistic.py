"""What `Auto` and the judge know of a statistic.

A statistic maps data to an estimate and its influence terms: one number for each value, whose mean
has the estimate's error to first order. The intervals and the checks for a mean then serve it. Each
statistic lives in `targets`, beside the class that users name.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np

from jaxstop_kernels.structs import Traced, kernel

from .assessment import Criteria
from .batches import Batches
from .findings import HEAVY_TAILS, Finding
from .intervals import Edge, IntervalEstimate, interval_of_mean
from .laws import Law

# A value's influence term, up to a constant.
Term = Callable[[Traced], Traced]
# The look for a given widening of the interval. A threshold needs two, and most callers pass 1.
IntervalFamily = Callable[[Traced], IntervalEstimate]


def scaled(interval: IntervalEstimate) -> IntervalFamily:
    """Return the looks of an interval whose half-width is simply multiplied."""
    return lambda widening: interval._replace(half_width=interval.half_width * widening)


class Independent(Protocol):
    """Independent values of one output, in NumPy arrays or in the engine's history."""

    n: Traced
    mean: Traced
    sd: Traced
    criteria: Criteria

    def quantile(self, p: Traced) -> Traced:
        """Return the order statistic at this level, or at each of several."""

    def interval_of(self, term: Term, unit: Traced) -> IntervalEstimate:
        """Return the look at the mean of a function of the values, which is of about this size."""


class Correlated(Protocol):
    """Chains of one output, in NumPy arrays or in the engine, cut into batches."""

    batches: Batches
    # The number of leading batches that are deleted. The methods leave their values out.
    first: Traced
    # The length of a chain, in steps.
    steps: Traced
    # The number of values that are kept; infinite if they have durations.
    count: Traced
    criteria: Criteria

    def quantile(self, p: Traced) -> Traced:
        """Return the order statistic at this level, or at each of several."""

    def edge(self, p: Traced) -> tuple[Edge, Traced]:
        """Return a quantile's edge, and the share of each batch that lies below it."""

    def means_of(self, term: Term) -> tuple[Traced, Traced]:
        """Return the batch means of a function of the values, and its standard deviation."""


@kernel
class Statistic:
    """Its methods are those of a mean. Other statistics override what differs."""

    # It is the plain mean of the output, for which there are exact intervals and running sums.
    is_mean: ClassVar[bool] = False
    # Its values are terms that were computed, and so may be equal without being copies.
    is_of_terms: ClassVar[bool] = False
    # It estimates the mean of its first output, in whatever way.
    estimates_the_mean: ClassVar[bool] = False
    # Its terms have its error as a probability, which order statistics turn into an interval.
    in_ranks: ClassVar[bool] = False
    # It is a `Joint` statistic, of several outputs.
    is_joint: ClassVar[bool] = False
    # What the engine must keep besides the batches' means.
    needs_history: ClassVar[bool] = False
    needs_squares: ClassVar[bool] = False
    # Its interval needs this moment of the output, in both tails or only in the upper one.
    moment: ClassVar[int] = 2
    upper_tail_only: ClassVar[bool] = False
    if_heavy_tailed: ClassVar[Finding] = HEAVY_TAILS

    @property
    def level(self) -> float:
        """The level of the quantile about which the output matters most."""
        return 0.5

    def stored(self) -> list[Any]:
        """Return its name and its level, as stored tables hold them."""
        return ["mean" if self.is_mean else "estimate", self.level]

    def terms(self, law: Law) -> tuple[float, Term]:
        """Return the estimate, and the function that gives each value's term."""
        return law.average(law.values), lambda x: x

    def from_terms(self, interval: IntervalEstimate, value: float, law: Law) -> IntervalFamily:
        """Return its looks, given the look at the mean of its terms."""
        return scaled(interval._replace(value=value))

    def independent(self, values: Independent) -> IntervalFamily:
        return scaled(values.interval_of(lambda x: x, 1.0))

    def correlated(self, values: Correlated) -> IntervalFamily:
        arguments = values.first, values.batches.sd(), values.steps, values.criteria
        return scaled(interval_of_mean(values.batches, *arguments))


@kernel
class MeanStatistic(Statistic):
    is_mean = estimates_the_mean = True


@kernel
class MeanOfTerms(Statistic):
    is_of_terms = True


MEAN, MEAN_OF_TERMS = MeanStatistic(), MeanOfTerms()


def estimate_and_terms(statistic: Statistic, law: Law) -> tuple[float, np.ndarray]:
    """Return the estimate, and a term for each of the law's observations."""
    value, term = statistic.terms(law)
    return value, law.series(term(law.values))
