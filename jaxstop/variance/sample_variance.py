"""The variance of independent observations."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels.accumulators.moments import Squares, Steps
from jaxstop_kernels.numerics import Student
from jaxstop_kernels.protocols import Estimator, Summary, VarianceKernel
from jaxstop_kernels.regions import Region, interval
from jaxstop_kernels.structs import Traced, kernel

from ..components.binding import Bound, Context
from ..inference import critical_values
from ..public import public
from .base import BoundVariance, CovarianceKernel, Variance, means_of
from .quantiles import is_quantile, quantile_errors


@kernel
class OwnScale(VarianceKernel):
    estimator: Estimator
    critical: Traced

    def region(self, summary: Summary) -> Region:
        estimate, scale = self.estimator.with_scale(summary)
        error = jnp.where(summary.time > 1, scale / self.estimator.rate(summary.time), jnp.inf)
        return interval(estimate, error, self.critical)


@kernel
class SampleCovariance(CovarianceKernel):
    moments: Squares | Steps
    # Takes the place of `critical` where the number of observations is not known in advance.
    student: Student | None = None

    def covariance(self, summary: Summary) -> Array:
        count, squares = self.moments.observations(summary)
        covariance = squares / (count - 1)
        covariance = (
            covariance * (summary.time / count) if isinstance(self.moments, Steps) else covariance
        )
        return jnp.where(count > 1, covariance, jnp.inf)

    def region(self, summary: Summary) -> Region:
        if self.student is None:
            return super().region(summary)
        critical = self.student(self.moments.observations(summary)[0] - 1)
        return SampleCovariance(self.estimator, critical, self.moments).region(summary)

    def soonest(self, summary: Summary, half_width: Array) -> Array | None:
        if isinstance(self.moments, Steps):
            return None
        # The sum of squares never falls, so the half-width at t is at least z·√SS/t.
        root = jnp.sqrt(self.moments.centred(summary)[0, 0])
        return self.critical * root * summary.unit / half_width


@public
@dataclasses.dataclass(frozen=True, repr=False)
class SampleVariance(Variance):
    """S² = Σ(Xᵢ − mean)²/(n − 1). It assumes independent observations.

    `TailIndex` and the stochastic approximations use their own plug-in estimates under this name.
    For a `Quantile` q it is the sample variance of 1(x ≤ q), over the squared density at q.

    It is a textbook estimator.

    Examples:
        >>> import jaxstop as js
        >>> round(js.SampleVariance()([1, 2, 3, 4, 5]), 12)
        2.5
    """

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        estimand, traits = context.estimand, context.traits
        if estimand.errors == "own":
            own = OwnScale(estimand.estimator, critical_values.for_estimate(context))
            return Bound(own, independent=None if traits.own_target else self)
        dof = math.inf if time is None or traits.continuous else time - 1
        if is_quantile(context) and not traits.continuous:
            critical = critical_values.for_estimate(context, dof)
            return Bound(quantile_errors(context, time, critical, None), independent=self)
        estimator, student = means_of(self, context), None
        if time is not None and traits.continuous and estimand.dimension == 1:
            student = critical_values.student_kernel(context.confidence)
        errors = SampleCovariance(
            estimator, critical_values.for_estimate(context, dof), context.moments(), student
        )
        return Bound(errors, independent=self)
