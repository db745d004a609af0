"""`Auto`'s confidence intervals for a mean of correlated or independent values, on JAX or NumPy."""

from typing import NamedTuple

from jaxstop_kernels.structs import Traced

from .arrays import first_true, namespace
from .assessment import ROUNDING, Assessment, Criteria, assess
from .batches import Batches
from .diagnoses import Diagnosis

# A rule does not stop on fewer independent values than this, since they say too little about their
# skewness.
FEWEST = 20
# A statistic that must read all the values again, such as a quantile, is checked this many times
# while their number doubles.
CHECKS_A_DOUBLING = 16


class IntervalEstimate(NamedTuple):
    """An estimate with its confidence interval, and any reason not to trust that interval."""

    value: Traced
    standard_error: Traced
    half_width: Traced
    diagnosis: Traced = Diagnosis.NONE
    # The variance of the estimate, divided by what it would be if the chains were independent.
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
        """Return whether a rule may stop: nothing is wrong, and half_width < tolerance."""
        return self.may_stop & (self.half_width < tolerance)


def diagnose(found: Assessment, kept: Batches, criteria: Criteria, *others: Traced) -> Traced:
    """Return CHAINS_DISAGREE if the chains differ significantly, and otherwise `found.diagnosis`.

    `others` are further series of batch values in which the chains must agree.
    """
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
    """Return the confidence interval for the mean of correlated output, from its batch means.

    The first `first` batches are left out as a warm-up. The standard error comes from extrapolating
    the spectrum to frequency zero, and the interval is widened for skewness and for bias from the
    start. `assess` does that work, and describes the arguments. This function adds a test of
    whether the chains agree. With fewer than two whole batches, the half-width is infinite.
    """
    xp, found = namespace(batches.means), assess(batches, first, sd, steps, criteria, faded=faded)
    half_width = xp.where(batches.finished >= 2, found.half_width, xp.inf)
    diagnosis = diagnose(found, batches.after(first), criteria)
    return IntervalEstimate(
        found.mean, found.standard_error, half_width, diagnosis, found.inflation
    )


class Edge(NamedTuple):
    """A sample quantile q, with the choice of whether values equal to q count as below it.

    The error of q is found from the error of the share of values below q, which is the mean of the
    indicator x < q or x ≤ q. The two indicators differ much only if many values equal q. The
    distribution function then jumps at q. What is uncertain is whether the quantile's level lies
    beyond the nearer end of that jump, so the indicator for that end is used.
    """

    quantile: Traced
    # True for the indicator x < q, and False for x ≤ q.
    strict: Traced
    # The standard deviation of the indicator.
    sd: Traced

    @classmethod
    def of(cls, quantile: Traced, p: Traced, shares: Traced, one: Traced) -> "Edge":
        """Choose between the indicators x < q and x ≤ q for the `p`-quantile q.

        `shares` holds the shares of the values that are below q, at most q, and above q. `one` is
        the share of a single value. The indicator whose mean is nearer to `p` is chosen, unless
        that indicator is constant.
        """
        xp, (below, upto, above) = namespace(shares), shares
        strict = (below > 0) & ((above == 0) | (p - below < upto - p - one))
        return cls(quantile, strict, xp.sqrt(xp.where(strict, below * (1 - below), upto * above)))


def widening_for(skewness: Traced, criteria: Criteria) -> Traced:
    """Return the factor 1 + (1 + z²)(1.3γ)² by which skewness widens an interval.

    γ is `skewness`, the skewness of the mean of independent values. For n values, it is their own
    skewness divided by √n.
    """
    allowance = criteria.tuning.independent_skewness_allowance
    return 1 + (1 + criteria.student.z**2) * (allowance * skewness) ** 2


def independent_critical_value(n: Traced, skewness: Traced, criteria: Criteria) -> Traced:
    """Return the half-width, in standard errors, for the mean of `n` independent values.

    It is Student's critical value, times a factor for the mean's `skewness`, times 1 + 7/n. The
    last factor allows for a rule's stopping when a small sample's variance happens to be low.
    """
    small = 1 + criteria.tuning.small_sample_allowance / n
    return criteria.student(n - 1) * widening_for(skewness, criteria) * small


def skewness_sd_if_normal(n: Traced) -> Traced:
    """Return the standard deviation of the estimated skewness of the mean of `n` normal values."""
    return (6 * abs(n - 2) / ((n + 1) * (n + 3) * n)) ** 0.5


def interval_of_independent(
    n: Traced, mean: Traced, squares: Traced, cubes: Traced, unit: Traced, criteria: Criteria
) -> IntervalEstimate:
    """Return Student's interval for a mean of `n` values, widened for skewness and a small sample.

    `squares` and `cubes` are the sums of the second and third powers of (value − mean)/unit. The
    result's diagnosis says whether the values are constant, too skewed, or too few to stop on.
    """
    xp = namespace(squares)
    squares = xp.maximum(squares, 0)
    sd = xp.sqrt(squares / (n - 1)) * unit
    varied = sd > ROUNDING * abs(mean)
    skewness = xp.where(varied, cubes / (squares * xp.sqrt(squares)), 0)
    error = xp.where(varied, sd / xp.sqrt(n), 0)
    half_width = independent_critical_value(n, skewness, criteria) * error
    # A handful of normal values often look skewed, so the limit is higher for very small samples.
    limit = xp.maximum(criteria.tuning.most_skewness, 2.4 * skewness_sd_if_normal(n))
    diagnoses = [
        (~varied & (n >= 2), Diagnosis.CONSTANT),
        (~(abs(skewness) <= limit), Diagnosis.SKEWED),
        (n < FEWEST, Diagnosis.TOO_EARLY_TO_STOP),
    ]
    diagnosis = first_true(diagnoses, Diagnosis.NONE)
    return IntervalEstimate(
        mean, error, xp.where(n >= 2, half_width, xp.inf), diagnosis, xp.ones_like(error)
    )
