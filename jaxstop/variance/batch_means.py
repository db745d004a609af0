"""The batch means estimator, with either a growing or a fixed number of batches."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstop_kernels.accumulators.history import History
from jaxstop_kernels.accumulators.ladder import Ladder
from jaxstop_kernels.accumulators.micro_batches import MicroBatches
from jaxstop_kernels.accumulators.totals import StepTotals, TimedTotals
from jaxstop_kernels.loops import accelerated, at, cut, map_where
from jaxstop_kernels.protocols import Summary, VarianceKernel
from jaxstop_kernels.structs import Traced, kernel

from ..components.binding import Bound, Context
from ..inference import critical_values
from ..inputs import checks
from ..public import public
from .base import BoundVariance, CovarianceKernel, Variance, means_of
from .batching import Batching, ExactBatches, lugsail
from .quantiles import is_quantile, quantile_errors

# In a sequential run, the batch size keeps growing until the run has this many steps.
_LONGEST_RUN = 2.0**42
MICRO_BATCHES_A_BATCH = 16


@kernel
class GrowingBatches(CovarianceKernel):
    """Compiled batch means whose batch size grows with the run, computed from running sums.

    `ladder` keeps the sums for each batch size that the run may use. `fine` keeps the sums for the
    shorter batches of the lugsail correction, and is None without that correction.
    """

    ladder: Ladder
    fine: Ladder | None

    def covariance(self, summary: Summary) -> Array:
        plain = self.ladder.covariance(summary)
        return plain if self.fine is None else lugsail(plain, self.fine.covariance(summary))

    def soonest(self, summary: Summary, half_width: Array) -> Array | None:
        if self.fine is not None:
            return None
        needed = self.covariance(summary)[0, 0] * (self.critical * summary.unit / half_width) ** 2
        return jnp.minimum(needed, self.ladder.steady_until(summary))


def batch_covariance(
    series: Array, path: Array, centre: Array, unit: Array, length: Array, gap: Array, count: Array
) -> Array:
    """Return `length` × the covariance matrix of the batch means of one path.

    `series` has the shape [paths, steps, outputs], and `path` is an index into its first axis.
    There are `count` batches of `length` steps each. Their starts are `gap` steps apart, so they
    overlap if gap < length. The covariance has the divisor `count`, and is in `unit` squared.
    `centre` is subtracted from the values first, to limit rounding errors.
    """

    shrink = 1 / (length * unit)

    if accelerated.value:
        # On an accelerator, compute all the batch means at once from cumulative sums.
        index = jnp.arange(series.shape[1])[:, None]
        used = jnp.where(index < (count - 1) * gap + length, at(series, path) - centre, 0)
        totals = jnp.pad(used.cumsum(0), ((1, 0), (0, 0)))
        means = (totals.at[index[:, 0] + length].get(mode="clip") - totals[:-1]) * shrink
        means = jnp.where((index % gap == 0) & (index < count * gap), means, 0)
        sums, products = means.sum(0), (means[:, :, None] * means[:, None]).sum(0)
        return length * (products - sums[:, None] * sums / count) / count

    def x(i: Array) -> Array:
        return cut(series, (path, i), (1, 1))[0, 0] - centre

    def slide(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        total, end, sums, products = carry
        total += x(i) - jnp.where(i >= length, x(i - length), 0)
        mean = jnp.where(i == end, total * shrink, 0)
        return (
            total,
            jnp.where(i == end, end + gap, end),
            sums + mean,
            products + mean[:, None] * mean,
        )

    zero = jnp.zeros_like(centre)
    start = (zero, length - 1, zero, zero[:, None] * zero)
    *_, sums, products = lax.fori_loop(0, (count - 1) * gap + length, slide, start)
    return length * (products - sums[:, None] * sums / count) / count


@kernel
class FixedBatches(CovarianceKernel):
    """Compiled batch means with a fixed number of batches.

    `store` holds the run as entries of equal length: single observations, or means of short
    stretches. Each batch takes as many whole entries as the run allows.
    """

    store: History | MicroBatches
    batches: Traced
    lugsail: Traced | None

    def covariance(self, summary: Summary) -> Array:
        steps, means = self.store.even_steps(summary), summary.mean

        def one(path: Array) -> Array:
            def plain(length: Array, count: Array) -> Array:
                centre = at(means, path, 1)
                covariance = batch_covariance(
                    steps.values, path, centre, summary.unit, length, length, count
                )
                return jnp.where(length > 0, covariance * count / (count - 1), jnp.inf)

            length = at(steps.count, path) // self.batches
            covariance = plain(length, self.batches)
            if self.lugsail is None:
                return covariance
            short = jnp.maximum(length // self.lugsail, 1)
            fine = plain(short, length * self.batches // short)
            return lugsail(covariance[..., None], fine[..., None])[..., 0]

        return map_where(summary.due, one) * steps.size


@public
@dataclasses.dataclass(frozen=True, repr=False)
class BatchMeans(Variance):
    """The textbook batch means estimator of the variance, for correlated output.

    It estimates σ², the limit of time × the variance of the sample mean. The run is cut into
    consecutive batches of length b. The estimate S(b) is b times the sample variance of the
    batches' means.

    By default b grows with the run length n, as n^power with power 1/2. The estimate then converges
    to σ² with probability 1. If n is known in advance, as for a recorded array or `FixedSample`, b
    is ⌊n^power⌋. In a sequential run, b is the power of two nearest to n^power, so that only a few
    sums need to be kept. Pass `exact=True` to use ⌊n^power⌋ there too.

    If the target is a `Quantile` with the current estimate q, batch means are applied to the
    indicators 1(x ≤ q), and the result is divided by the squared density at q. Every check then
    reads the whole path.

    Args:
        batches: A fixed number of batches, in place of a growing number. The interval is then a t
            interval. The estimate does not converge as the run grows, so a sequential rule that
            uses it covers less than the nominal level.
        power: The exponent in the batch length n^power. The default is 1/2.
        lugsail: The ratio r of the lugsail correction. The estimate is then 2·S(b) − S(⌊b/r⌋),
            which offsets the usual downward bias of batch means.
        exact: Whether a sequential run uses the published batch length at every check, which is
            ⌊n^power⌋ or ⌊n/batches⌋. The run then keeps 8 bytes for each observation of each
            output.

    Examples:
        >>> import jaxstop as js
        >>> js.BatchMeans(batches=2)([1, 1, 3, 3])
        4.0

    References:
        Vats and Flegal (2022), "Lugsail lag windows for estimating time-average covariance
            matrices", for `lugsail`.
    """

    batches: int | None = None
    _: dataclasses.KW_ONLY
    power: float | None = None
    lugsail: int | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        checks.flag("exact", self.exact)
        if self.batches is not None and self.power is not None:
            raise ValueError(
                "BatchMeans got both batches and power, and each of them sets the batch length. "
                "Give batches for a fixed number of batches, or power for batches that grow with "
                "the run, but not both."
            )
        if self.batches is not None:
            checks.whole("batches", self.batches, 2, 10_000)
        if self.power is not None:
            checks.number("power", self.power, 0, 1)
        if self.lugsail is not None:
            checks.whole(
                "lugsail",
                self.lugsail,
                2,
                8,
                hint=(
                    "It is the ratio of the long batches' length to the short batches' length. The "
                    "usual choice is lugsail=3."
                ),
            )

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        if time is not None and not context.traits.continuous and time < (self.batches or 0):
            raise ValueError(
                f"BatchMeans with batches={self.batches} needs at least that many observations, "
                f"but the run has only {time:g}. Use fewer batches, or a longer run."
            )
        if is_quantile(context):
            critical, batching = self._critical(context, time), self._batching(context, time)
            return Bound(quantile_errors(context, time, critical, batching))
        if self.exact and time is None:
            return Bound(self._exact(context))
        if self.batches is None:
            return Bound(self._growing(context, time))
        return Bound(self._fixed(context, time, int(self.batches)))

    def _steps_a_batch(self, context: Context, time: float) -> int:
        steps = time / context.traits.time_scale
        return max(math.floor(steps ** (self.power or 0.5) * (1 + 1e-14)), 1)

    def _critical(self, context: Context, time: float | None) -> float:
        """Return Student's quantile if the number of batches is known, or else the normal one."""
        count: float = self.batches or math.inf
        if self.batches is None and time is not None:
            count = time // (context.traits.time_scale * self._steps_a_batch(context, time))
        return critical_values.for_estimate(context, count - 1)

    def _batching(self, context: Context, time: float | None) -> Batching:
        return Batching(
            context.traits.time_scale,
            float(self.power or 0.5),
            self.batches and int(self.batches),
            self.lugsail and int(self.lugsail),
            doubling=time is None and not self.exact,
        )

    def _exact(self, context: Context) -> VarianceKernel:
        totals: StepTotals | TimedTotals = StepTotals(context.capacity, weighted=False)
        if context.traits.continuous:
            step = context.traits.time_scale
            totals = TimedTotals(context.capacity, step, math.inf, grows="steadily")
        estimator, critical = means_of(self, context), self._critical(context, None)
        return ExactBatches(estimator, critical, totals, self._batching(context, None))

    def _growing(self, context: Context, time: float | None) -> VarianceKernel:
        estimator = means_of(self, context)
        power, scale, ratio = self.power or 0.5, context.traits.time_scale, int(self.lugsail or 1)
        if time is None:
            rungs = np.arange(math.ceil(power * math.log2(_LONGEST_RUN)) + 1)
            fine = scale * 2.0**rungs
            sizes = ratio * fine
            with np.errstate(over="ignore"):
                starts = (ratio * 2.0 ** (rungs[1:] - 0.5)) ** (1 / power) * (1 - 1e-14)
        else:
            steps = self._steps_a_batch(context, time)
            sizes, fine = (np.array([scale * b]) for b in (steps, max(steps // ratio, 1)))
            starts = np.array([])
        starts = scale * np.concatenate([[-np.inf], starts, [np.inf]])
        fine_ladder = None if self.lugsail is None else Ladder.of(fine, starts, "fine")
        critical = self._critical(context, time)
        return GrowingBatches(estimator, critical, Ladder.of(sizes, starts), fine_ladder)

    def _fixed(self, context: Context, time: float | None, batches: int) -> VarianceKernel:
        estimator, ratio = means_of(self, context), self.lugsail and int(self.lugsail)
        store: History | MicroBatches
        if time is None:
            store = context.micro_batches(2 * MICRO_BATCHES_A_BATCH * batches)
        elif ratio and not context.traits.continuous:
            store = context.history()
        else:
            count = batches * (ratio or 1)
            # Each stretch is made slightly short, so that rounding cannot leave the last one
            # incomplete.
            size = time / count * (1 - 1e-12) if context.traits.continuous else time // count
            store = MicroBatches(2 * count, size, math.inf)
        return FixedBatches(estimator, self._critical(context, time), store, batches, ratio)
