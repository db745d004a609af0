"""The regenerative method."""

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
    """The ratio estimator r = ΣYᵢ/Στᵢ over N complete cycles with integrals Yᵢ and lengths τᵢ.

    σ² ≈ Σ(Yᵢ − r·τᵢ)²/(N − 1), divided by the mean cycle length. `MM1` regenerates when it is
    empty, and a `Markov` model where its `regeneration` says.

    Args:
        at: For any other output, a value at which it starts afresh, such as a wait of 0.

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
        """σ² of a recorded run.

        Args:
            values: The observations, with a row each for vector output.
            durations: How long each value held, if time is continuous.
            regenerations: True of each value that begins a cycle.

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
                "Regenerative() needs to know where cycles begin. Use MM1, give Markov a "
                "regeneration= predicate, name the output's value there with at=, or use "
                "BatchMeans()."
            )
        level = None if self.at is None else float(self.at)
        cycles = Cycles(level, context.traits.continuous)
        return Bound(CycleCovariance(estimator, critical_values.for_estimate(context), cycles))
