"""The rule `RiskEfficient`, which balances the squared error against the cost of simulating."""

import dataclasses
import math

import jax.numpy as jnp

from jaxstop_kernels.grid import Grid
from jaxstop_kernels.protocols import (
    LaneDecision,
    Precision,
    StatelessRule,
    Summary,
    VarianceKernel,
)
from jaxstop_kernels.structs import Traced, kernel

from ..components.binding import BoundRule, Context
from ..inputs import checks
from ..public import public
from ..variance.base import Variance
from .base import Sequential, bound_variance, check_variance


@kernel
class RiskKernel(StatelessRule):
    """The compiled check of `RiskEfficient`, which stops when n·√(c/A) ≥ σ̂ + n^−beta.

    The rule has no half-width to reach, so `precision.eps` carries √(c/A) instead. Here c is the
    cost of a unit of time, and A is the weight on the squared error.
    """

    grid: Grid
    errors: VarianceKernel
    beta: Traced

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        region, n = self.errors.region(summary), summary.time
        stop = n * precision.eps >= region.standard_error * jnp.sqrt(n) + n**-self.beta
        return LaneDecision(stop, region, self.grid.after(n))


@public
@dataclasses.dataclass(frozen=True, repr=False)
class RiskEfficient(Sequential):
    """A rule that stops when further simulation would cost more than the error that it removes.

    Use it with `risk`, which takes a cost c for each unit of time and a weight A on the mean
    squared error (MSE). A run of length n has the risk A·MSE + c·n. If σ were known, the length
    σ·√(A/c) would minimise that risk. The rule uses the current estimate σ̂ instead, and stops at
    the first check at which

        n ≥ √(A/c)·(σ̂ + n^−beta).

    Args:
        variance: The estimator of σ², the limit of time × the variance of the estimate. The default
            is `SampleVariance()` for independent output, and `BatchMeans()` otherwise.
        beta: The exponent in the term n^−beta, between 0 and 0.25. That term keeps the rule from
            stopping early on an estimate σ̂ that happens to be small.
        min_time: The time of the first check. The default is `check_every`, or else one step.
        check_every: The time between checks. By default, the rule is checked each time that the run
            has grown by 0.4% to 0.8%.
        name: The name that tables and plots show for the rule.

    Examples:
        >>> import jaxstop as js
        >>> table = js.risk(js.AR1(0.5), js.RiskEfficient(), cost=1e-6, replications=100)
        >>> round(table[0].time_ratio, 1)
        1.1

    References:
        Pasupathy and Yeh (2020), "Risk-Efficient Sequential Simulation Estimators", equation 4.
    """

    variance: Variance | None = None
    _: dataclasses.KW_ONLY
    beta: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_variance(self.variance)
        checks.number("beta", self.beta, 0, 0.25)

    def _bind(self, context: Context) -> BoundRule:
        # For this rule, `context.eps` is not a half-width. It carries √(cost/weight).
        context.need_scalar(
            self,
            "Estimate one output at a time, for example with target=FunctionOfMeans(lambda m: "
            "m[0]).",
        )
        errors = bound_variance(self.variance, context)
        variance, exponent = errors.assumed or context.estimand.limit
        if exponent != 0.5:
            raise ValueError(
                "RiskEfficient assumes that the error shrinks as n^-0.5 with the run length n, "
                f"but the error of this estimate shrinks as n^-{exponent:.3g}. To study this "
                "estimate, use coverage with the rule GlynnWhitt() and an eps, in place of risk."
            )
        return errors.under(
            RiskKernel(self._grid(context), errors.kernel, float(self.beta)),
            expected_time=None if variance is None else math.sqrt(variance[0, 0]) / context.eps,
            earliest_stop=context.eps ** (-1 / (1 + self.beta)),
        )


def need_estimate(target: object) -> None:
    """Raise an error if the target is `Best`, which is a choice of a system and not an estimate."""
    if getattr(target, "_chooses", False):
        raise ValueError(
            "The target Best() works only in studies such as coverage, which measure how often a "
            "rule chooses the right system. To choose the best of your own models, use select."
        )


def need_precision_rule(rule: object) -> None:
    """Raise an error if the rule is `RiskEfficient`, which cannot stop at a given half-width."""
    if isinstance(rule, RiskEfficient):
        raise ValueError(
            "RiskEfficient stops by weighing the error against a cost of simulating, so it "
            "cannot aim at a half-width eps. Run it with jaxstop.risk(model, rule, cost=...), or "
            "choose another rule, such as Auto()."
        )
