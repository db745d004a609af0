"""The overlapping batch means estimator of the variance."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels.accumulators.history import History
from jaxstop_kernels.accumulators.micro_batches import MicroBatches
from jaxstop_kernels.loops import at, map_where
from jaxstop_kernels.numerics import whole_power
from jaxstop_kernels.protocols import Summary
from jaxstop_kernels.structs import Traced, kernel

from ..components.binding import Bound, Context
from ..inference import critical_values
from ..inputs import checks
from ..public import public
from .base import BoundVariance, CovarianceKernel, Variance, means_of
from .batch_means import MICRO_BATCHES_A_BATCH, batch_covariance

_FEWEST_MICRO_BATCHES = 1024


@kernel
class OverlappingBatches(CovarianceKernel):
    """The compiled form of `OverlappingBatchMeans`.

    Each batch lasts about time^power, and shares the fraction `overlap` of its length with the next
    batch.
    """

    store: History | MicroBatches
    power: Traced
    overlap: Traced
    time_scale: Traced

    def covariance(self, summary: Summary) -> Array:
        series = self.store.even_steps(summary)
        size = series.size
        span = whole_power(summary.time / self.time_scale, self.power) * self.time_scale
        lengths = jnp.maximum(jnp.floor(span / size), 1)
        gaps = jnp.maximum(jnp.floor(lengths * (1 - self.overlap) + 0.5), 1)
        counts = jnp.floor((series.count - lengths) / gaps) + 1
        means = summary.mean

        def one(path: Array) -> Array:
            layout = (at(a, path).astype(jnp.int64) for a in (lengths, gaps, counts))
            return batch_covariance(series.values, path, at(means, path, 1), summary.unit, *layout)

        # The batch means were centred on their own average, which biases their variance downward.
        # The factor covered/(covered − length) corrects that bias.
        covered = (counts - 1) * gaps + lengths
        variance = map_where(summary.due, one) * size * covered / (covered - lengths)
        return jnp.where(counts >= 2, variance, jnp.inf)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class OverlappingBatchMeans(Variance):
    """A batch means estimator of the variance in which consecutive batches overlap.

    It estimates σ², the limit of time × the variance of the sample mean. In a run of n
    observations, each batch has the length b = ⌊n^power⌋. The batches start round(b·(1 − overlap))
    observations apart, but at least 1 apart. If they cover N observations in all, the estimate is

        b·N/(N − b) × the variance of the batch means,

    where the variance has the number of batches as its divisor. `overlap=1` starts a batch at every
    observation, and `overlap=0` gives ordinary batch means.

    After its first 1,024 observations, a sequential run keeps only the means of short stretches of
    at most b/16 observations. The batches' lengths and starts are then rounded to whole stretches.

    Args:
        power: The exponent in the batch length n^power.
        overlap: The share of a batch that the next one repeats, from 0 to 1.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> x = np.random.default_rng(0).normal(scale=2, size=10_000)
        >>> round(js.OverlappingBatchMeans(power=1 / 3)(x))  # σ² is 4.
        4

    References:
        Pasupathy and Yeh (2020), "Risk-Efficient Sequential Simulation Estimators", equations 5 and
            6.
    """

    _: dataclasses.KW_ONLY
    power: float = 0.5
    overlap: float = 1

    def __post_init__(self) -> None:
        checks.number("power", self.power, 0, 1)
        if not 0 <= checks.number("overlap", self.overlap) <= 1:
            raise ValueError(
                f"overlap must be a share from 0 to 1, not {self.overlap}. For batches that "
                "overlap by half, write overlap=0.5."
            )

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        estimator, power, scale = (
            means_of(self, context),
            float(self.power),
            context.traits.time_scale,
        )
        store = context.series()
        if time is None:
            slots, per_batch = context.capacity // 16, 2.0 * MICRO_BATCHES_A_BATCH
            store = MicroBatches(
                slots, scale, float(_FEWEST_MICRO_BATCHES), per_batch, power, "slowly"
            )
        settings = power, float(self.overlap), scale
        return Bound(
            OverlappingBatches(estimator, critical_values.for_estimate(context), store, *settings)
        )
