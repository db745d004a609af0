"""Batch means for any batch size, for the estimators that keep the whole path."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxstop_kernels.accumulators.totals import StepTotals, TimedTotals
from jaxstop_kernels.loops import accelerated, at, map_where
from jaxstop_kernels.numerics import pivots, whole_power
from jaxstop_kernels.protocols import Summary
from jaxstop_kernels.structs import Traced, kernel, static

from .base import CovarianceKernel

# The number of batches that one iteration of the loop reads, on a CPU and on an accelerator.
_CHUNK, _WIDE_CHUNK = 16, 512


def lugsail(plain: Array, fine: Array) -> Array:
    """Return the lugsail estimate 2·plain − fine, or `plain` if that is not positive definite.

    `plain` is the batch means estimate of σ², and `fine` is the same estimate from shorter batches.
    Both have the shape [outputs, outputs, paths]. See Vats and Flegal (2022), "Lugsail lag windows
    for estimating time-average covariance matrices".
    """
    corrected = 2 * plain - fine
    return jnp.where((pivots(corrected) > 0).all(0), corrected, plain)


@kernel
class Batching:
    """The batch size that `BatchMeans` uses at each run length, and the estimate that results.

    Batch sizes are counted in steps, and one step lasts `step` units of time.
    """

    step: Traced
    power: Traced
    batches: Traced | None
    ratio: Traced | None  # of the lugsail correction
    # Whether a growing batch size is rounded to `ratio` times a power of two, as it is when
    # `BatchMeans` keeps only running sums.
    doubling: bool = static()

    def size(self, time: Array) -> Array:
        """Return the number of steps in one batch, for a run of this length."""
        steps, ratio = time / self.step, 1 if self.ratio is None else self.ratio
        if self.batches is not None:
            return jnp.floor(steps) // self.batches
        if not self.doubling:
            return jnp.maximum(whole_power(steps, self.power), 1)
        rung = jnp.floor(self.power * jnp.log2(steps) - jnp.log2(1.0 * ratio) + (0.5 + 1e-12))
        return ratio * jnp.round(2 ** jnp.maximum(rung, 0))

    def steady_until(self, time: Array) -> Array:
        """Return the next time at which a batch ends, or at which the size ⌊n^power⌋ changes.

        The batch means estimate cannot change before that time.
        """
        size = self.size(time)
        batch_ends = (jnp.floor(time / self.step) // size + 1) * size
        return jnp.minimum(batch_ends, (size + 1) ** (1 / self.power)) * self.step

    def covariance(
        self, time: Array, moments: Callable[[Array, Array], tuple[Array, Array]]
    ) -> Array:
        """Return one path's batch means estimate of σ², a matrix [k, k] for k outputs.

        The estimate is infinite until the path has two batches. The caller supplies `moments(size,
        count)`, which reads the first `count` batches of `size` steps. It returns the sum [k] of
        the batches' totals, and the sum [k, k] of those totals' outer products.
        """

        def plain(size: Array, steps: Array) -> Array:
            count = jnp.where(size > 0, steps // jnp.maximum(size, 1), 0)
            sums, products = moments(size, count)
            squares = products - sums[:, None] * sums / count
            return jnp.where(count >= 2, squares / ((count - 1) * size * self.step), jnp.inf)

        size = self.size(time).astype(jnp.int64)
        steps = (time / self.step).astype(jnp.int64)
        steps = steps if self.batches is None else size * self.batches
        coarse = plain(size, steps)
        if self.ratio is None:
            return coarse
        fine = plain(jnp.maximum(size // self.ratio, 1), steps)
        return lugsail(coarse[..., None], fine[..., None])[..., 0]


@kernel
class ExactBatches(CovarianceKernel):
    """The compiled form of `BatchMeans(exact=True)`, which stores the path's cumulative sums.

    A batch's total is the difference of two cumulative sums, so the cost of a check is proportional
    to the number of batches.
    """

    totals: StepTotals | TimedTotals
    batching: Batching

    def covariance(self, summary: Summary) -> Array:
        totals = self.totals.even_steps(summary).values
        drifts = summary.total.sum / summary.time * self.batching.step
        chunk = _WIDE_CHUNK if accelerated.value else _CHUNK

        def one(path: Array) -> Array:
            def total_of(steps: Array) -> Array:
                found = totals.at[path, jnp.maximum(steps - 1, 0)].get(mode="clip")
                return jnp.where(steps[:, None] > 0, found, 0)

            def moments(size: Array, count: Array) -> tuple[Array, Array]:
                def add(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                    batch = index * chunk + jnp.arange(chunk)
                    x = total_of((batch + 1) * size) - total_of(batch * size)
                    x = (x - at(drifts, path, 1) * size) / summary.unit
                    x = jnp.where(batch[:, None] < count, x, 0)
                    return sums[0] + x.sum(0), sums[1] + (x[:, :, None] * x[:, None]).sum(0)

                zero = jnp.zeros(len(drifts))
                return lax.fori_loop(0, -(-count // chunk), add, (zero, zero[:, None] * zero))

            return self.batching.covariance(at(summary.time, path), moments)

        return map_where(summary.due, one)

    def soonest(self, summary: Summary, half_width: Array) -> Array | None:
        if self.batching.ratio is not None or self.batching.batches is not None:
            return None
        needed = self.covariance(summary)[0, 0] * (self.critical * summary.unit / half_width) ** 2
        return jnp.minimum(needed, self.batching.steady_until(summary.time))
