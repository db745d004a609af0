"""Schruben's area estimator of the variance, from standardized time series."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxstop_kernels.loops import at
from jaxstop_kernels.structs import Traced, kernel

from ..components.binding import Bound, Context
from ..inputs import checks
from ..public import public
from .base import BoundVariance, Variance
from .batch_means import MICRO_BATCHES_A_BATCH
from .series import SeriesKernel, need_observations_at_least, series_parts


@kernel
class StandardizedSeriesKernel(SeriesKernel):
    batches: Traced

    @property
    def native(self) -> bool:
        return True

    def formula(self, x: Array, count: Array, size: Array, time: Array) -> Array:
        length = count // self.batches
        m = length.astype(jnp.float64)

        def add(batch: Array, squares: Array) -> Array:
            def weigh(i: Array, area: Array) -> Array:
                return area + (i - (m - 1) / 2) * at(x, batch * length + i)

            return squares + lax.fori_loop(0, length, weigh, jnp.float64(0)) ** 2

        squares = lax.fori_loop(0, self.batches, add, jnp.float64(0))
        return 12 * squares / (self.batches * (m**3 - m))


@public
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class StandardizedSeries(Variance):
    """Schruben's area estimator of the variance, from the standardized time series of each batch.

    It estimates σ², the limit of time × the variance of the sample mean. A run of n observations is
    cut into k batches of length m = ⌊n/k⌋. A batch with the values x₁, ..., xₘ has the area a = Σ(i
    − (m + 1)/2)·xᵢ. The estimate is 12·Σa²/(k·(m³ − m)), summed over the batches.

    The estimate has k degrees of freedom however long the run is. A sequential rule that uses it
    therefore covers less than the nominal level. A sequential run does not keep every observation:
    it applies the formula to the means of 16·k to 32·k short stretches.

    Args:
        batches: The number of batches, k.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> values = np.random.RandomState(0).normal(scale=2, size=1000)
        >>> round(js.StandardizedSeries(batches=100)(values))
        4

    References:
        Schruben (1983), "Confidence Interval Estimation Using Standardized Time Series".
    """

    batches: int = 20

    def __post_init__(self) -> None:
        checks.whole("batches", self.batches, 1, 10_000)

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        batches = int(self.batches)
        need_observations_at_least(self, context, time, 2 * batches)
        parts = series_parts(self, context, time, batches, 2 * MICRO_BATCHES_A_BATCH * batches)
        return Bound(StandardizedSeriesKernel(*parts, batches))
