"""The stand-in for a variance estimator when the user already knows the variance."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxstop_kernels.protocols import Estimator, Summary, VarianceKernel
from jaxstop_kernels.regions import Region, normal_region
from jaxstop_kernels.structs import Traced, kernel

from ..components.binding import Bound, Context, Limit
from ..inference import critical_values
from ..inputs import checks
from ..public import public
from .base import BoundVariance, Variance


@kernel
class KnownKernel(VarianceKernel):
    estimator: Estimator
    critical: Traced
    covariance: Traced  # [d, d]

    def region(self, summary: Summary) -> Region:
        covariance = self.covariance[..., None] / self.estimator.rate(summary.time) ** 2
        return normal_region(
            self.estimator.estimate(summary), covariance, self.critical, jnp.float64(1)
        )

    def soonest(self, summary: Summary, half_width: Array) -> Array:
        return self.covariance[0, 0] * (self.critical / half_width) ** 2


@public
@dataclasses.dataclass(frozen=True, repr=False)
class KnownVariance(Variance):
    """A variance that you already know, used in place of a variance estimator.

    It gives the textbook normal interval. For most targets, pass σ², the limit of time × the
    variance of the estimate. In general, if the estimate's error shrinks as 1/φ(t), pass the limit
    of φ(t)² × the variance. For stochastic approximation, that limit is usually written κ².

    Args:
        value: The limiting variance, as a number, or as a covariance matrix for a vector estimate.

    Examples:
        >>> import jaxstop as js
        >>> rule = js.FixedSample(400, variance=js.KnownVariance(4))
        >>> round(js.run(js.AR1(0.5), rule, eps=0.2).standard_error, 3)
        0.1
    """

    value: ArrayLike

    def __post_init__(self) -> None:
        checks.covariance("value", self.value)

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        covariance, d = checks.covariance("value", self.value), context.estimand.dimension
        if len(covariance) != d:
            raise ValueError(
                f"KnownVariance was given a {len(covariance)} × {len(covariance)} variance, but "
                f"the estimate has {d} component(s). Give a {d} × {d} covariance matrix, with a "
                "row and a column for each component."
            )
        errors = KnownKernel(
            context.estimand.estimator, critical_values.for_estimate(context), covariance
        )
        return Bound(errors, assumed=Limit(covariance, context.estimand.limit.exponent))
