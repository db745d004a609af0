"""Schruben's standardized time series, with the area estimator."""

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
    """σ² ≈ 12Σa²/(k(m³ − m)), where a = Σ(i − (m + 1)/2)xᵢ in each of k batches of m = ⌊n/k⌋.

    It has k degrees of freedom. That does not improve as the run grows, so a sequential rule
    under-covers with it. A sequential run applies it to its 16k to 32k micro-batch means.

    Args:
        batches: the number of batches, k.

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
