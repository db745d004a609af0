"""`Auto`'s look at a mean, of correlated or independent values, on JAX or NumPy."""

from typing import NamedTuple

from jaxstop_kernels.structs import Traced

from .arrays import first_true, namespace
from .assessment import ROUNDING, Assessment, Criteria, assess
from .batches import Batches
from .diagnoses import Diagnosis

# Fewer independent values say too little of their skewness for a rule to stop on them.
FEWEST = 20
# A statistic that needs all of them is checked this often each time that their number doubles.
CHECKS_A_DOUBLING = 16


class IntervalEstimate(NamedTuple):
    value: Traced
    standard_error: Traced
    half_width: Traced
    diagnosis: Traced = Diagnosis.NONE
    # The variance of the estimate, over what it would be if the chains were independent.
    inflation: Traced = 1.0
    # The interval's ends, if it is not symmetric. The half-width is then its longer arm.
    low: Traced = None
    high: Traced = None
    # The share of the variance that control variates removed.
    removed: Traced = None

    @property
    def may_stop(self) -> Traced:
        return self.diagnosis == Diagnosis.NONE

    def meets(self, tolerance: Traced) -> Traced:
        """Whether a running rule stops here."""
        return self.may_stop & (self.half_width < tolerance)


def diagnose(found: Assessment, kept: Batches, criteria: Criteria, *others: Traced) -> Traced:
    if criteria.tests is None:
        return found.diagnosis
    disagree = criteria.tests.disagree(kept, *others) & (found.diagnosis != Diagnosis.CONSTANT)
    return namespace(disagree).where(disagree, Diagnosis.CHAINS_DISAGREE, found.diagnosis)


def interval_of_mean(
    batches: Batches,
    first: Traced,
    sd: Traced,
    steps: Traced,
    criteria: Criteria,
    *,
    faded: bool = False,
) -> IntervalEstimate:
    """The arguments are those of `assess`."""
    xp, found = namespace(batches.means), assess(batches, first, sd, steps, criteria, faded=faded)
    half_width = xp.where(batches.finished >= 2, found.half_width, xp.inf)
    diagnosis = diagnose(found, batches.after(first), criteria)
    return IntervalEstimate(
        found.mean, found.standard_error, half_width, diagnosis, found.inflation
    )


class Edge(NamedTuple):
    """The edge of a quantile that is in doubt. An atom there has two."""

    quantile: Traced
    # It is the lower one, so values count only if they are strictly below the quantile.
    strict: Traced
    # Of the indicator of the values that count.
    sd: Traced

    @classmethod
    def of(cls, quantile: Traced, p: Traced, shares: Traced, one: Traced) -> "Edge":
        """The edge nearer p, if any value lies beyond it.

        `shares` are of values below the quantile, up to it and above it; `one` is of one value.
        """
        xp, (below, upto, above) = namespace(shares), shares
        strict = (below > 0) & ((above == 0) | (p - below < upto - p - one))
        return cls(quantile, strict, xp.sqrt(xp.where(strict, below * (1 - below), upto * above)))


def widening_for(skewness: Traced, criteria: Criteria) -> Traced:
    """`skewness` is that of the mean of independent values, not of the values themselves."""
    allowance = criteria.tuning.independent_skewness_allowance
    return 1 + (1 + criteria.student.z**2) * (allowance * skewness) ** 2


def independent_critical_value(n: Traced, skewness: Traced, criteria: Criteria) -> Traced:
    """Return the half-width in standard errors."""
    small = 1 + criteria.tuning.small_sample_allowance / n
    return criteria.student(n - 1) * widening_for(skewness, criteria) * small


def chance_skewness(n: Traced) -> Traced:
    """The standard deviation of the skewness that n normal values show their mean to have."""
    return (6 * abs(n - 2) / ((n + 1) * (n + 3) * n)) ** 0.5


def interval_of_independent(
    n: Traced, mean: Traced, squares: Traced, cubes: Traced, unit: Traced, criteria: Criteria
) -> IntervalEstimate:
    """Student's interval, widened. The sums of powers are about the mean, and in `unit`."""
    xp = namespace(squares)
    squares = xp.maximum(squares, 0)
    sd = xp.sqrt(squares / (n - 1)) * unit
    varied = sd > ROUNDING * abs(mean)
    skewness = xp.where(varied, cubes / (squares * xp.sqrt(squares)), 0)
    error = xp.where(varied, sd / xp.sqrt(n), 0)
    half_width = independent_critical_value(n, skewness, criteria) * error
    # A handful of normal values often look skewed.
    limit = xp.maximum(criteria.tuning.most_skewness, 2.4 * chance_skewness(n))
    diagnoses = [
        (~varied & (n >= 2), Diagnosis.CONSTANT),
        (~(abs(skewness) <= limit), Diagnosis.SKEWED),
        (n < FEWEST, Diagnosis.TOO_EARLY_TO_STOP),
    ]
    diagnosis = first_true(diagnoses, Diagnosis.NONE)
    return IntervalEstimate(
        mean, error, xp.where(n >= 2, half_width, xp.inf), diagnosis, xp.ones_like(error)
    )
