"""A variance that is given."""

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
    """Γ², given: σ² for most targets, κ² for stochastic approximation, a matrix for vectors.

    It gives the textbook normal interval.

    Args:
        value: Γ², as a number or a covariance matrix.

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
                f"The value of KnownVariance is {len(covariance)} × {len(covariance)}, but the "
                f"estimate has {d} component(s). Give a {d} × {d} covariance."
            )
        errors = KnownKernel(
            context.estimand.estimator, critical_values.for_estimate(context), covariance
        )
        return Bound(errors, assumed=Limit(covariance, context.estimand.limit.exponent))
