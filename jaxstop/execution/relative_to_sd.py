"""Support for `relative="sd"` in stopping rules that do not track the standard deviation."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels.accumulators.moments import Squares
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.numerics import pivots
from jaxstop_kernels.protocols import LaneDecision, Precision, RuleKernel, Summary
from jaxstop_kernels.structs import PyTree, kernel, static

from ..components.binding import BoundRule, Context
from ..targets.estimators.mean import MeanEstimator


@kernel
class WithSd(RuleKernel[PyTree]):
    """A wrapper that estimates the output's standard deviation, and scales a rule's eps by it."""

    rule: RuleKernel[PyTree]
    squares: Squares
    estimator: MeanEstimator
    sections: int = static()

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        return self.rule.grid

    def start(self, lanes: int) -> PyTree:
        return self.rule.start(lanes)

    def _sd(self, summary: Summary) -> Array:
        """Return the sample standard deviation of the output, for each replication that is running.

        For vector output with d components, return det(covariance)^(1/(2d)). This is the geometric
        mean of the standard deviations along the principal axes, which matches the way in which the
        half-width of a confidence ellipsoid is defined.
        """
        means = summary.mean.reshape(len(summary.mean), self.sections, -1).mean(1)
        covariance = self.squares.pooled(summary, self.sections)
        variances = jnp.maximum(pivots(self.estimator.propagate(means, covariance)), 0)
        return jnp.exp(jnp.log(variances).mean(0) / 2) * summary.unit

    def decide(
        self, state: PyTree, summary: Summary, precision: Precision
    ) -> tuple[PyTree, LaneDecision]:
        sd = self._sd(summary)
        state, decision = self.rule.decide(state, summary, precision.given(sd))
        return state, decision._replace(sd=sd)


def with_sd(bound: BoundRule, context: Context) -> BoundRule:
    if context.relative != "sd" or bound.knows_sd:
        return bound
    estimator = context.estimand.estimator
    if not isinstance(estimator, MeanEstimator):
        estimator = MeanEstimator()
    rule = WithSd(bound.kernel, Squares(), estimator, bound.sections)
    return dataclasses.replace(bound, kernel=rule)
