"""Code for the variance estimators that apply a formula to the run as a time series."""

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

# Up to this many entries, autocovariances are computed one lag at a time. For a longer series, a
# Fourier transform gives all of them at once.
LONGEST_DIRECT = 1024
# A variance below this is rounding error, once the series is scaled to a range of about 1.
_ROUNDING = 1e-24


@kernel
class SeriesKernel(VarianceKernel):
    """The base of compiled variance estimators that apply a formula to a scalar time series.

    The series consists of the observations, or of the means of short batches of them. If the target
    is a function of means, each entry is first replaced by its linear effect on the function, as in
    the delta method. A subclass defines `formula`.
    """

    estimator: MeanEstimator
    critical: Traced
    store: History | MicroBatches
    length: int = static()  # of the array that holds the series

    @property
    def native(self) -> bool:
        """Whether this estimator can run inside one native CPU kernel.

        A long series cannot, because its Fourier transform is a call to a library.
        """
        return self.length <= LONGEST_DIRECT

    def formula(self, x: Array, count: Array, size: Array, time: Array) -> Array:
        """Return the estimate of σ² for the series `x`, counting each entry as one unit of time.

        The first `count` entries of `x` are centred on their mean, and the rest are 0. `size` is
        the simulated time that one entry covers, and `time` is the length of the run.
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
    """Set up what every variance estimator that treats the run as a time series needs.

    The results are the fields of a `SeriesKernel`: the point estimator, the critical value, the
    store that records the series, and the length of the array that holds the series. If the run
    length `time` is fixed, the store keeps every observation. In a sequential run, where `time` is
    None, it keeps the means of at most `micro_batches` short batches.
    """
    estimator = means_of(who, context)
    context.need_scalar(who, "Use BatchMeans(), which handles several outputs.")
    critical = critical_values.for_estimate(context, critical_dof)
    if time is None:
        return estimator, critical, context.micro_batches(micro_batches), micro_batches
    # Round the length up to a power of 4, so that runs of similar lengths share a compiled program.
    length = LONGEST_DIRECT
    while length < min(time / context.traits.time_scale, context.capacity):
        length *= 4
    return estimator, critical, context.series(), min(length, context.capacity)


def need_observations_at_least(
    who: object, context: Context, time: float | None, least: int
) -> None:
    if time is not None and time < least * context.traits.time_scale:
        raise ValueError(
            f"{who!r} needs at least {least} observations, but the run has only "
            f"{time / context.traits.time_scale:g}. Use a longer run, or another estimator such "
            "as BatchMeans()."
        )


def autocovariances(x: Array, count: Array, wanted: Callable[[Array, Array], Array]) -> Array:
    """Return the autocovariances of a centred series at the lags 0, 1, ..., with divisor `count`.

    The series is `x[:count]`, and the rest of `x` must be 0. The result is as long as `x`. To save
    time, the calculation may end at the first lag for which `wanted(lag, results_so_far)` is false.
    The results from that lag on are then 0.
    """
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
