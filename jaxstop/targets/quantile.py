"""The target `Quantile`, and the confidence interval that `Auto` gives for it."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop_kernels.structs import Traced, kernel

from ..inference.arrays import first_true, namespace
from ..inference.assessment import ROUNDING, assess
from ..inference.batches import Batches
from ..inference.diagnoses import Diagnosis
from ..inference.empirical import EmpiricalDistribution
from ..inference.intervals import FEWEST, IntervalEstimate, diagnose
from ..inference.statistic import Correlated, Independent, IntervalFamily, Statistic, Term
from ..inputs import checks
from ..public import public
from .base import PERCENT_HINT, Target

if TYPE_CHECKING:
    from ..components.binding import Context, Estimand


def _between(
    interval: IntervalEstimate, low: Traced, high: Traced, bounded: Traced
) -> IntervalEstimate:
    """Return a quantile's interval with the ends `low` and `high`, and the matching half-width.

    The half-width is the distance from the estimate to the further end. Where `bounded` is false,
    too few values lie beyond the quantile, and the interval is infinite.
    """
    xp, q = namespace(bounded), interval.value
    return interval._replace(
        half_width=xp.where(bounded, xp.maximum(q - low, high - q), xp.inf),
        low=xp.where(bounded, low, -xp.inf),
        high=xp.where(bounded, high, xp.inf),
    )


@kernel
class QuantileStatistic(Statistic):
    """The estimate of the p-quantile, with Woodruff's confidence interval.

    First find the half-width w of an interval for the share of values below the quantile. That
    share is a mean, so the methods for means apply. The interval for the quantile then runs from
    the sample quantile at p − w to the one at p + w. See Woodruff (1952), "Confidence Intervals for
    Medians and Other Position Measures".
    """

    p: Traced

    in_ranks = needs_history = True
    moment = 0

    @property
    def level(self) -> float:
        return self.p

    def stored(self) -> list[Any]:
        return ["quantile", self.p]

    def terms(self, distribution: EmpiricalDistribution) -> tuple[float, Term]:
        """Return the sample quantile, and the indicator function of the tail beyond it.

        The indicator is 1 in the upper tail if p ≥ 1/2, and otherwise −1 in the lower tail. It is 0
        elsewhere. Under importance sampling, that keeps the erratic likelihood ratios outside the
        tail from affecting the error.
        """
        q = float(distribution.for_level(self.p).quantile(self.p))
        sign, tail_share = (1, 1 - self.p) if self.p >= 0.5 else (-1, self.p)
        terms: list[Term] = [lambda x: 1.0 * (x > q), lambda x: 1.0 * (x >= q)]
        if sign < 0:
            terms = [lambda x: -1.0 * (x <= q), lambda x: -1.0 * (x < q)]
        if np.count_nonzero(distribution.values == q) > 1:
            # The quantile is a repeated value, which the indicator may count or leave out. Choose
            # the indicator whose mean is nearer the tail's share, unless that indicator is
            # constant.
            shares = [sign * distribution.average(term(distribution.values)) for term in terms]
            gaps = [abs(share - tail_share) + (share in (0, 1)) for share in shares]
            return q, terms[int(gaps[1] < gaps[0])]
        return q if np.isfinite(q) else np.nan, terms[0]

    def from_terms(
        self, interval: IntervalEstimate, value: float, distribution: EmpiricalDistribution
    ) -> IntervalFamily:
        """Turn an interval for the share of values in the tail into an interval for the quantile.

        The result is a function that takes a factor by which to widen the share's interval.
        """
        p, distribution = self.p, distribution.for_level(self.p)

        def interval_of(widening: float) -> IntervalEstimate:
            margin = widening * interval.half_width * (1 + interval.standard_error / (p * (1 - p)))
            low, high = distribution.quantile(np.array([p - margin, p + margin]))
            bounded = margin < min(p, 1 - p) and np.isfinite(high - low)
            few = interval.diagnosis == Diagnosis.SKEWED
            few |= not bounded and interval.diagnosis <= Diagnosis.TOO_EARLY_TO_STOP
            few |= interval.diagnosis == Diagnosis.CONSTANT and np.ptp(distribution.values) > 0
            error = (high - low) / 2 * interval.standard_error / margin
            diagnosis = Diagnosis.FEW_BEYOND_QUANTILE if few else interval.diagnosis
            return _between(
                IntervalEstimate(value, error, None, diagnosis, interval.inflation),
                low,
                high,
                bounded,
            )

        return interval_of

    def independent(self, values: Independent) -> IntervalFamily:
        """Return the confidence interval for a quantile of independent values.

        The ends are the order statistics at the levels p ± z·√(p(1 − p)/n), from the binomial
        distribution, moved slightly further out. The extra margin is needed because a sequential
        run tends to stop when the few values between the ends happen to lie close together.

        The result is a function that takes a factor by which to widen z, and gives the interval.
        """
        xp, n, p, criteria = namespace(values.n), values.n, self.p, values.criteria
        error = xp.sqrt(p * (1 - p) / n)

        def interval_of(widening: Traced) -> IntervalEstimate:
            z = criteria.student.z * widening
            margin = z * (error * (1 + criteria.tuning.small_sample_allowance / n) + 1 / n)
            levels = xp.stack([0 * p, p - margin, p, p + margin, 1 + 0 * p])
            least, low, q, high, most = values.quantile(levels)
            bounded = (margin < p) & (margin < 1 - p)
            diagnoses = [
                ((most - least <= ROUNDING * abs(q)) & (n >= 2), Diagnosis.CONSTANT),
                (~bounded, Diagnosis.FEW_BEYOND_QUANTILE),
                (n < FEWEST, Diagnosis.TOO_EARLY_TO_STOP),
            ]
            diagnosis = first_true(diagnoses, Diagnosis.NONE)
            interval = IntervalEstimate(
                q, (high - low) / 2 * error / margin, None, diagnosis, xp.ones_like(q)
            )
            return _between(interval, low, high, bounded)

        return interval_of

    def correlated(self, values: Correlated) -> IntervalFamily:
        """Return the quantile's interval for correlated values, as a function of a widening factor.

        The share of values below the quantile is computed in each batch. The interval for the mean
        of those shares gives a margin, and the ends are the order statistics at p ± margin.
        """
        (edge, shares), p, criteria = values.edge(self.p), self.p, values.criteria
        xp, batches, first = namespace(shares), values.batches, values.first
        found = assess(Batches(shares, batches.weights), first, edge.sd, values.steps, criteria)
        diagnosis = diagnose(found, batches.after(first), criteria, shares)

        def interval_of(widening: Traced) -> IntervalEstimate:
            # Only about p(1 − p)/error independent observations lie between the quantile and each
            # end, so the interval's width is itself noisy. The second term is Student's correction
            # for so few observations.
            margin = found.half_width + criteria.student.z * found.typical_error**2 / (p * (1 - p))
            margin *= widening
            levels = p + xp.array([-1, 1]) * margin
            bounded = (levels[0] > 0) & (levels[1] < 1) & (batches.finished >= 2)
            low, high = values.quantile(levels)
            # The indicator's mean is skewed exactly when few values lie beyond the quantile.
            few = (diagnosis == Diagnosis.SKEWED) | (
                ~bounded & (diagnosis <= Diagnosis.TOO_EARLY_TO_STOP)
            )
            error = (high - low) / 2 * xp.where(edge.sd > 0, found.standard_error / margin, 0)
            reported = xp.where(few, Diagnosis.FEW_BEYOND_QUANTILE, diagnosis)
            interval = IntervalEstimate(edge.quantile, error, None, reported, found.inflation)
            return _between(interval, low, high, bounded)

        return interval_of


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Quantile(Target):
    """The p-quantile of the output, such as its median or its 90th percentile.

    The estimate is the textbook one, the ⌈np⌉-th smallest of the n observations, and is computed
    exactly. In continuous time, each value is weighted by its duration. For independent
    observations with the density f at the quantile, n × the variance of the estimate tends to p(1 −
    p)/f².

    Args:
        p: The quantile's level, strictly between 0 and 1. For the median, it is 0.5.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> model, target = js.IID(stats.uniform()), js.Quantile(0.9)
        >>> round(js.run(model, js.Sectioning(), eps=0.01, target=target).value, 1)
        0.9
    """

    p: float

    def __post_init__(self) -> None:
        checks.number("p", self.p, 0, 1, hint=PERCENT_HINT)

    @property
    def _statistic(self) -> Statistic:
        return QuantileStatistic(float(self.p))

    def _bind(self, context: "Context") -> "Estimand":
        from .estimators.quantile import estimand

        return estimand(self, self.p, context)
