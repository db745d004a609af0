"""The regenerative method, which estimates the variance from a run's independent cycles."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxstop_kernels.accumulators.moments import ratio_residuals
from jaxstop_kernels.accumulators.running import Cycles
from jaxstop_kernels.protocols import Summary
from jaxstop_kernels.structs import kernel

from ..components.binding import Bound, Context
from ..inference import critical_values
from ..inputs import checks
from ..public import public
from .base import BoundVariance, CovarianceKernel, Variance, means_of, variance_of


@kernel
class CycleCovariance(CovarianceKernel):
    cycles: Cycles

    def mean(self, summary: Summary) -> Array:
        sums = summary.of(self.cycles).sums
        ratio = summary.total.origin + summary.unit * sums[:-1] / sums[-1]
        return jnp.where(sums[-1] > 0, ratio, summary.mean)

    def covariance(self, summary: Summary) -> Array:
        _, renewals, sums, products, _ = summary.of(self.cycles)
        cycles, residual = renewals - 1, ratio_residuals(products, sums[:-1] / sums[-1])
        return jnp.where(cycles >= 2, residual / sums[-1] * cycles / (cycles - 1), jnp.inf)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Regenerative(Variance):
    """A variance estimator for a model that keeps returning to a state where it starts afresh.

    Those returns cut the run into independent cycles. `MM1` starts a cycle whenever the queue is
    empty, and a `Markov` model whenever its `regeneration` function says so. For any other output,
    pass `at`.

    Suppose that there are N complete cycles, and that cycle i has the length τᵢ and the output
    total Yᵢ. The mean is estimated by r = ΣYᵢ/Στᵢ. The estimate of σ², the limit of time × the
    variance of r, is Σ(Yᵢ − r·τᵢ)²/(N − 1) divided by the mean cycle length.

    Args:
        at: A value of the output at which the model starts afresh, such as a waiting time of 0.

    Examples:
        >>> import jaxstop as js
        >>> round(js.Regenerative(at=0)([0, 2, 0, 4, 0]), 12)
        1.0

    References:
        Whitt (2002), "An Application to Simulation", Example 4.2.5.
    """

    _: dataclasses.KW_ONLY
    at: float | None = None

    def __post_init__(self) -> None:
        if self.at is not None:
            checks.number("at", self.at)

    def __call__(
        self,
        values: ArrayLike,
        durations: ArrayLike | None = None,
        *,
        regenerations: ArrayLike | None = None,
    ) -> float | np.ndarray:
        """Estimate σ², the limit of time × the variance of the mean, from a recorded run's cycles.

        Args:
            values: The observations, with a row each for vector output.
            durations: How long the output kept each value, if time is continuous.
            regenerations: A boolean for each value, which is True if that value begins a cycle.

        Returns:
            A number, or a covariance matrix for vector output.

        Examples:
            >>> import jaxstop as js
            >>> begins = [True, False, True, False, True]
            >>> round(js.Regenerative()([0, 2, 0, 4, 0], regenerations=begins), 12)
            1.0
        """
        return variance_of(self, values, durations, regenerations)

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        estimator = means_of(self, context)
        if self.at is None and not context.traits.regenerative:
            raise ValueError(
                "Regenerative() needs to know where the output's independent cycles begin, and "
                "nothing here marks them. If cycles begin at one value of the output, pass that "
                "value, as in Regenerative(at=0). For a Markov model, you can instead pass "
                "regeneration=, a function of the state that is True where a cycle begins. MM1 "
                "marks its cycles itself. If there are no such cycles, use BatchMeans()."
            )
        level = None if self.at is None else float(self.at)
        cycles = Cycles(level, context.traits.continuous)
        return Bound(CycleCovariance(estimator, critical_values.for_estimate(context), cycles))
