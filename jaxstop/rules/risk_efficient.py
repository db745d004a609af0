"""Stopping to minimise error plus cost."""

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
    """`precision.eps` is √(c/A)."""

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
    """Stops at the first check with n ≥ √(A/c)·(σ̂ₙ + n^−beta). For use with `risk`.

    It aims at n* = σ·√(A/c), which minimises A·MSE + c·n.

    Args:
        variance: The estimator of σ². By default, `SampleVariance()` for independent output and
            `BatchMeans()` otherwise.
        beta: The exponent of the term that keeps a small early σ̂ₙ from stopping the run.
        min_time: The time of the first check. By default, one step or `check_every`.
        check_every: The time between checks. By default, 0.4% to 0.8% of the run so far.
        name: What tables and plots call the rule.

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
        """`problem.eps` is √(c/A)."""
        context.need_scalar(self, "Estimate one output at a time.")
        errors = bound_variance(self.variance, context)
        variance, exponent = errors.assumed or context.estimand.limit
        if exponent != 0.5:
            raise ValueError(
                "RiskEfficient assumes an error of order 1/√n, which this estimate lacks. "
                "Use coverage with GlynnWhitt()."
            )
        return errors.under(
            RiskKernel(self._grid(context), errors.kernel, float(self.beta)),
            expected_time=None if variance is None else math.sqrt(variance[0, 0]) / context.eps,
            earliest_stop=context.eps ** (-1 / (1 + self.beta)),
        )


def need_estimate(target: object) -> None:
    if getattr(target, "_chooses", False):
        raise ValueError("Best is for measuring rules, with coverage. To choose, use select.")


def need_precision_rule(rule: object) -> None:
    if isinstance(rule, RiskEfficient):
        raise ValueError("RiskEfficient stops on a cost, not on eps. Use it with jaxstop.risk.")
