"""The sample variance, which is the variance estimator for independent observations."""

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
    """The compiled interval for a point estimator that supplies its own standard error."""

    estimator: Estimator
    critical: Traced

    def region(self, summary: Summary) -> Region:
        estimate, scale = self.estimator.with_scale(summary)
        error = jnp.where(summary.time > 1, scale / self.estimator.rate(summary.time), jnp.inf)
        return interval(estimate, error, self.critical)


@kernel
class SampleCovariance(CovarianceKernel):
    """The compiled form of `SampleVariance`, for a mean or a function of means."""

    moments: Squares | Steps
    # If the number of observations is not known in advance, this gives Student's quantile for the
    # actual number, in place of `critical`.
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
    """The textbook sample variance, Σ(Xᵢ − mean)²/(n − 1), for independent observations.

    If the target is a `Quantile` q, the estimate is the sample variance of the indicators 1(x ≤ q),
    divided by the squared density at q. `TailIndex`, `RobbinsMonro` and `KieferWolfowitz` have
    plug-in variance estimates of their own, and `SampleVariance()` selects those.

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
