"""The interface through which `Auto` and the checks handle any statistic, such as a quantile.

A statistic gives an estimate and its influence terms. These are one number for each value, and
their mean has the same error as the estimate, to first order. The intervals and the checks for a
mean can then be applied to the terms. Each statistic is defined in `targets`, beside its public
class.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np

from jaxstop_kernels.structs import Traced, kernel

from .assessment import Criteria
from .batches import Batches
from .empirical import EmpiricalDistribution
from .findings import HEAVY_TAILS, Finding
from .intervals import Edge, IntervalEstimate, interval_of_mean

# A function that gives the influence term of each value, up to an additive constant.
Term = Callable[[Traced], Traced]
# A function that gives the interval for a factor by which it is to be widened. Most callers pass 1,
# and a run with a threshold needs two other factors.
IntervalFamily = Callable[[Traced], IntervalEstimate]


def scaled(interval: IntervalEstimate) -> IntervalFamily:
    """Return a function that widens `interval` by multiplying its half-width by a given factor."""
    return lambda widening: interval._replace(half_width=interval.half_width * widening)


class Independent(Protocol):
    """Independent values of one output, whether they were recorded or are held by the engine."""

    n: Traced
    mean: Traced
    sd: Traced
    criteria: Criteria

    def quantile(self, p: Traced) -> Traced:
        """Return the sample quantile at the level `p`, which may be an array of levels."""

    def interval_of(self, term: Term, unit: Traced) -> IntervalEstimate:
        """Return the confidence interval for the mean of `term(value)`.

        `unit` is the rough size of the terms, by which they are scaled to avoid overflow.
        """


class Correlated(Protocol):
    """One output's chains, cut into batches, whether recorded or stored by the engine."""

    batches: Batches
    # The number of leading batches that are deleted as a warm-up. Quantiles and standard deviations
    # leave their values out.
    first: Traced
    # The length of a chain, in observations or in units of the model's time scale.
    steps: Traced
    # The number of values that are kept; infinite if they have durations.
    count: Traced
    criteria: Criteria

    def quantile(self, p: Traced) -> Traced:
        """Return the sample quantile of the values after the warm-up, at each level in `p`."""

    def edge(self, p: Traced) -> tuple[Edge, Traced]:
        """Return the `p`-quantile q, and the share of each batch's values that lie below q.

        The error of q is found from the error of those shares. The first result is an `Edge`, which
        holds q and says whether the shares count the values with x < q or those with x ≤ q.
        """

    def means_of(self, term: Term) -> tuple[Traced, Traced]:
        """Return the batch means of `term(value)`, and the terms' standard deviation."""


@kernel
class Statistic:
    """The base class of the statistics that `Auto` can estimate.

    Its methods are written for the mean. Other statistics override those that differ.
    """

    # True for the ordinary mean of the output, which has exact intervals and needs only running
    # sums.
    is_mean: ClassVar[bool] = False
    # True if the values are computed influence terms, which may be equal without being copies.
    is_of_terms: ClassVar[bool] = False
    # True if it estimates the mean of its first output in any way, such as with control variates.
    estimates_the_mean: ClassVar[bool] = False
    # True for a quantile. Its error is found as a probability, and order statistics turn that into
    # an interval.
    in_ranks: ClassVar[bool] = False
    # True for a `Joint` statistic, which depends on several outputs.
    is_joint: ClassVar[bool] = False
    # What the engine must keep besides the batch means: every value, or the batches' variances.
    needs_history: ClassVar[bool] = False
    needs_squares: ClassVar[bool] = False
    # The interval is valid only if the output has a finite moment of this order, in both tails or
    # only in the upper one. `if_heavy_tailed` is what is reported otherwise.
    moment: ClassVar[int] = 2
    upper_tail_only: ClassVar[bool] = False
    if_heavy_tailed: ClassVar[Finding] = HEAVY_TAILS

    @property
    def level(self) -> float:
        """The level p of the quantile that this statistic depends on, or 0.5 if there is none."""
        return 0.5

    def stored(self) -> list[Any]:
        """Return the statistic's name and its quantile level, as saved tables store them."""
        return ["mean" if self.is_mean else "estimate", self.level]

    def terms(self, distribution: EmpiricalDistribution) -> tuple[float, Term]:
        """Return the estimate, and a function that gives the influence term of each value."""
        return distribution.average(distribution.values), lambda x: x

    def from_terms(
        self, interval: IntervalEstimate, value: float, distribution: EmpiricalDistribution
    ) -> IntervalFamily:
        """Turn an interval for the mean of the influence terms into one for the estimate `value`.

        The result is a function that takes a factor, and returns the interval widened by that
        factor.
        """
        return scaled(interval._replace(value=value))

    def independent(self, values: Independent) -> IntervalFamily:
        """Compute the statistic's confidence interval from independent values.

        The result is a function that takes a factor, and returns the interval widened by that
        factor.
        """
        return scaled(values.interval_of(lambda x: x, 1.0))

    def correlated(self, values: Correlated) -> IntervalFamily:
        """Compute the statistic's confidence interval from the batch means of correlated values.

        The result is a function that takes a factor, and returns the interval widened by that
        factor.
        """
        arguments = values.first, values.batches.sd(), values.steps, values.criteria
        return scaled(interval_of_mean(values.batches, *arguments))


@kernel
class MeanStatistic(Statistic):
    """The ordinary mean of the output."""

    is_mean = estimates_the_mean = True


@kernel
class MeanOfTerms(Statistic):
    """The mean of another statistic's influence terms, whose error is that of the statistic.

    The checks of assumptions are made for a mean, so they test this mean in place of the statistic.
    """

    is_of_terms = True


MEAN, MEAN_OF_TERMS = MeanStatistic(), MeanOfTerms()


def estimate_and_terms(
    statistic: Statistic, distribution: EmpiricalDistribution
) -> tuple[float, np.ndarray]:
    """Return a statistic's estimate, and its influence term for each observation."""
    value, term = statistic.terms(distribution)
    return value, distribution.series(term(distribution.values))
