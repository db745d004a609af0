"""What the estimators that read a path as one series share: the series, and its autocovariances."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxstop_kernels.accumulators.history import History
from jaxstop_kernels.accumulators.micro_batches import MicroBatches
from jaxstop_kernels.loops import at, cut, map_where, paste
from jaxstop_kernels.protocols import Summary, VarianceKernel
from jaxstop_kernels.regions import Region, interval
from jaxstop_kernels.structs import Traced, kernel, static

from ..components.binding import Context
from ..inference import critical_values
from ..inference.arrays import normalised
from ..targets.estimators.mean import MeanEstimator
from .base import means_of

# Up to this many entries, lags are summed one by one. Beyond, a Fourier transform gives them all.
LONGEST_DIRECT = 1024
# Of a series whose range is about 1.
_ROUNDING = 1e-24


@kernel
class SeriesKernel(VarianceKernel):
    """Applies a formula to the series of a scalar estimate's first-order terms."""

    estimator: MeanEstimator
    critical: Traced
    store: History | MicroBatches
    length: int = static()  # of the array that holds the series

    @property
    def native(self) -> bool:
        """The Fourier transform is a library call."""
        return self.length <= LONGEST_DIRECT

    def formula(self, x: Array, count: Array, size: Array, time: Array) -> Array:
        """σ² per entry, from `count` centred entries that are followed by zeros.

        `size` is an entry's length, and `time` the run's.
        """
        raise NotImplementedError

    def region(self, summary: Summary) -> Region:
        steps, means = self.store.even_steps(summary), summary.mean
        sizes, length = steps.size + jnp.zeros_like(summary.time), self.length

        def error(path: Array) -> Array:
            count, size, time = (at(a, path) for a in (steps.count, sizes, summary.time))
            values = cut(steps.values, (path,), (1, length))[0]
            inside = jnp.arange(length) < count
            x, _, scale = normalised(
                self.estimator.linearise(at(means, path, 1)[:, None], values), inside
            )
            variance = self.formula(x, count, size, time)
            # An estimate that is not positive is no evidence of a small error.
            usable = (count >= 2) & ((variance > _ROUNDING) | (variance == 0) & (scale == 0))
            return jnp.where(usable, scale * jnp.sqrt(variance * size / time), jnp.inf)

        return interval(
            self.estimator.estimate(summary), map_where(summary.due, error), self.critical
        )


def series_parts(
    who: object, context: Context, time: float | None, critical_dof: float, micro_batches: int
) -> tuple[MeanEstimator, float, History | MicroBatches, int]:
    """A `SeriesKernel`'s fields: every observation at a fixed time, and otherwise micro-batches."""
    estimator = means_of(who, context)
    context.need_scalar(who, "For several outputs use BatchMeans().")
    critical = critical_values.for_estimate(context, critical_dof)
    if time is None:
        return estimator, critical, context.micro_batches(micro_batches), micro_batches
    # Few lengths, so that runs of about one length share a program.
    length = LONGEST_DIRECT
    while length < min(time / context.traits.time_scale, context.capacity):
        length *= 4
    return estimator, critical, context.series(), min(length, context.capacity)


def need_observations_at_least(
    who: object, context: Context, time: float | None, least: int
) -> None:
    if time is not None and time < least * context.traits.time_scale:
        raise ValueError(f"{who!r} needs at least {least} observations, and the run is shorter.")


def autocovariances(x: Array, count: Array, wanted: Callable[[Array, Array], Array]) -> Array:
    """With divisor `count`, at least up to the first lag that is not `wanted(lag, so_far)`."""
    length = len(x)
    if length > LONGEST_DIRECT:
        spectrum = jnp.fft.rfft(x, 2 * length)
        found = jnp.fft.irfft(spectrum.real**2 + spectrum.imag**2)[:length] / count
        return jnp.where(jnp.arange(length) < count, found, 0)
    padded = jnp.pad(x, (0, length))

    def one_more(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lag, found = carry
        return lag + 1, paste(found, (lag,), (x * cut(padded, (lag,), (length,))).sum() / count)

    start = (jnp.int64(0), jnp.zeros(length))
    return lax.while_loop(lambda c: (c[0] < count) & wanted(*c), one_more, start)[1]
