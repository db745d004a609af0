"""The compiled kernels that compute `Auto`'s interval at each check, and schedule the next check.

The engine runs many replications side by side. Each has a lane, which is its slot in the vectorised
loop, and a lane holds one path for each chain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxstop_kernels import status
from jaxstop_kernels.accumulators.micro_batches import MicroBatches, MicroMoments
from jaxstop_kernels.accumulators.moments import Cubes, Squares
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.loops import at, map_where, stored
from jaxstop_kernels.protocols import LaneDecision, Precision, RuleKernel, StatelessRule, Summary
from jaxstop_kernels.regions import Region
from jaxstop_kernels.structs import PyTree, kernel, static

from ...inference.arrays import first_true
from ...inference.assessment import Criteria
from ...inference.batches import BATCHES, Batches
from ...inference.diagnoses import Diagnosis
from ...inference.intervals import IntervalEstimate, interval_of_independent, interval_of_mean
from ...inference.statistic import IntervalFamily, Statistic
from ...inference.thresholds import Exits, Threshold

# The forecast of the run length is noisy, so the run goes only this share of the way to it before
# the next check.
STEP_SHARE = 0.5
# Each check is another opportunity to stop on a variance that happens to be low, and 5% more run
# length costs little. So the run grows by at least this factor between checks.
MIN_GROWTH = 1.05
# If the interval is not trusted, only substantially more data will change that.
MIN_GROWTH_UNTRUSTED = 1.15
# An early forecast can be wrong by any factor, so the growth between checks is limited.
MAX_GROWTH, MAX_GROWTH_UNTRUSTED = 2.0, 1.5
# The status to report if the run ends at its time limit with one of these diagnoses.
_TROUBLES = {
    Diagnosis.CONSTANT: status.ZERO_VARIANCE,
    Diagnosis.CHAINS_DISAGREE: status.CHAINS_DISAGREE,
}


def next_time(
    time: ArrayLike, half_width: ArrayLike, tolerance: ArrayLike, trusted: ArrayLike
) -> Array:
    """Return the time of the next check, half way to when the interval should be narrow enough.

    `tolerance` is the half-width to reach, in the output's own units. The forecast for reaching it
    is time × (half_width/tolerance)². The run grows by a factor from 1.05 to 2, or from 1.15 to 1.5
    if the interval is not trusted.
    """
    need = jnp.divide(half_width, tolerance) ** 2
    least = jnp.where(trusted, MIN_GROWTH, MIN_GROWTH_UNTRUSTED)
    most = jnp.where(trusted, MAX_GROWTH, MAX_GROWTH_UNTRUSTED)
    growth = jnp.clip(1 + STEP_SHARE * (need - 1), least, most)
    # With no variation yet there is nothing to predict from.
    return jnp.where(jnp.greater(half_width, 0), growth, MAX_GROWTH) * time


class Reading(NamedTuple):
    """The result of one check of one replication: its interval, and the warm-up time it deleted."""

    # With a threshold, this may hold two intervals: one for stopping at eps, and one for stopping
    # early.
    interval: IntervalEstimate | Exits
    deleted: Array
    # The output's standard deviation, if eps is relative to it.
    sd: Array | None
    # Anything that speeds up the same replication's next check.
    hint: PyTree = ()


def toward_exit(
    interval: IntervalEstimate | Exits,
    threshold: Threshold | None,
    time: Array,
    precision: Precision,
) -> tuple[IntervalEstimate, Array, Array]:
    """Return the interval to report, the half-width needed to stop, and the time of the next check.

    With a threshold, the run may stop either at eps or when its interval excludes the threshold.
    The next check is then timed for whichever is forecast to occur first.
    """
    if isinstance(interval, IntervalEstimate) and threshold is not None:
        interval = Exits.scaled(interval, threshold.half_width_factors(time))
    final = interval if isinstance(interval, IntervalEstimate) else interval.final
    tolerance = precision.tolerance(final.value[None])
    wanted = next_time(time, final.half_width, tolerance, final.may_stop)
    if isinstance(interval, IntervalEstimate) or threshold is None:
        return final, tolerance, wanted
    gap = jnp.abs(final.value - threshold.level)
    cleared = next_time(time, interval.early.half_width, gap, final.may_stop)
    return *interval.nearer(threshold.level, tolerance), jnp.fmin(wanted, cleared)


def with_exits(
    intervals: IntervalFamily, threshold: Threshold | None, time: Array
) -> IntervalEstimate | Exits:
    """Return the confidence interval, or two widened versions of it if the rule has a threshold.

    One version is for stopping at eps, and the other is for stopping early because the interval
    excludes the threshold. `intervals(factor)` gives the interval widened by that factor.
    """
    return (
        intervals(1.0)
        if threshold is None
        else Exits.of(intervals, threshold.half_width_factors(time))
    )


def decision(interval: IntervalEstimate, tolerance: Array, next_check: Array) -> LaneDecision:
    """Turn an interval into the engine's decision: whether to stop, and what to report."""
    troubles = [(interval.diagnosis == diagnosis, code) for diagnosis, code in _TROUBLES.items()]
    offset, findings = jnp.zeros_like(interval.half_width), list(interval[3:])
    while findings[-1] is None:
        findings.pop()
    ends = None if interval.low is None else jnp.stack([interval.low, interval.high])
    return LaneDecision(
        interval.meets(tolerance),
        Region(
            interval.value[None], interval.half_width, offset, interval.standard_error, ends=ends
        ),
        next_check,
        first_true(troubles, status.MAX_TIME),
        trusted=interval.may_stop,
        findings=jnp.stack([offset + jnp.nan if x is None else x for x in findings]),
    )


@kernel
class AutoKernel(RuleKernel[PyTree]):
    """The base class of `Auto`'s compiled kernels for correlated output.

    At each check, it computes an interval from the batch means of each replication that is due. It
    then decides whether the replication stops, and when it is next checked. The engine's sections,
    which are the parallel paths of one replication, serve as the chains.
    """

    grid: Grid
    criteria: Criteria
    threshold: Threshold | None
    batches: MicroBatches
    chains: int = static()

    steps_a_check = 8192

    def start(self, lanes: int) -> PyTree:
        return ()

    def interval(
        self, summary: Summary, precision: Precision, lane: Array, hint: PyTree
    ) -> Reading:
        """Compute the interval of the replication in the slot `lane` of the vectorised loop.

        `hint` is whatever the same replication's previous check saved to speed this one up.
        """
        raise NotImplementedError

    def decide(
        self, state: PyTree, summary: Summary, precision: Precision
    ) -> tuple[PyTree, LaneDecision]:
        lanes = len(summary.time) // self.chains

        def reading(lane: Array) -> Reading:
            return self.interval(
                summary, precision, lane, jax.tree.map(lambda x: at(x, lane), state)
            )

        found, deleted, sd, hint = map_where(summary.due[:lanes], reading)
        time = summary.time[:lanes]
        interval, tolerance, wanted = toward_exit(found, self.threshold, time, precision.given(sd))
        following = self.grid.after(time, wanted if self.grid.every is None else None)
        return hint, decision(interval, tolerance, following)._replace(deleted=deleted, sd=sd)

    def of_lane(self, array: Array, lane: Array, axis: int = -1) -> Array:
        """Select one replication's chains from an array that has all paths along `axis`."""
        axis %= array.ndim
        split = array.reshape(*array.shape[:axis], self.chains, -1, *array.shape[axis + 1 :])
        return at(split, lane, axis + 1)

    def overall(self, summary: Summary, lane: Array) -> Array:
        """Return the mean of each output over all of one replication's chains, as [outputs, 1].

        The warm-up is included.
        """
        means = self.of_lane(summary.mean, lane)
        return means[:, :1] + (means - means[:, :1]).mean(1, keepdims=True)

    def entries(self, summary: Summary, lane: Array) -> tuple[Array, Array, Array, Array]:
        """Return one replication's batches, including the last one, which is not yet finished.

        Returns:
            The batches [chains, BATCHES, ...], where the last axis holds each output's mean and
            then any covariances; the number of finished batches; the fraction of the next batch
            that is filled; and the length of a batch.
        """
        state = summary.of(self.batches)
        count, size, time = (at(a, lane) for a in (state.count, state.size, summary.time))
        left = time - count * size
        part = jax.tree.map(lambda a: self.of_lane(a, lane), state.open)
        last = self.batches.entry(part, left, summary.unit).T[:, None]
        entries = self.of_lane(state.values, lane, 0)[:, :BATCHES]
        entries = jnp.where(jnp.arange(BATCHES)[:, None] == count, last, entries)
        return entries, count, left / size, size

    def read(self, summary: Summary, lane: Array) -> tuple[Batches, Array]:
        """Return one replication's `Batches` of a single output, and the length of a batch."""
        entries, count, share, size = self.entries(summary, lane)
        batches = Batches.whole(entries[..., 0], count, share)
        if isinstance(self.batches, MicroMoments):
            batches = batches._replace(sds=jnp.sqrt(jnp.maximum(entries[..., 1], 0)) * summary.unit)
        return batches, size


def sd_if_needed(kept: Batches, precision: Precision) -> Array | None:
    """Return the output's standard deviation after the warm-up if `relative="sd"`, or else None."""
    return kept.sd() if precision.of_sd else None


@kernel
class AutoMean(AutoKernel):
    """`Auto`'s compiled kernel for the mean of correlated output."""

    squares: Squares

    def interval(
        self, summary: Summary, precision: Precision, lane: Array, hint: PyTree
    ) -> Reading:
        (batches, size), overall = self.read(summary, lane), self.overall(summary, lane)
        time, first = at(summary.time, lane), self.criteria.warmup(batches)
        variance = at(self.squares.pooled(summary, self.chains), lane, 2).reshape(())
        sd = jnp.sqrt(jnp.maximum(variance, 0)) * summary.unit
        steps = time / precision.time_scale
        interval = interval_of_mean(batches, first, sd, steps, self.criteria)

        kept, count = batches.after(first), batches.finished
        anchor, weights = at(batches.means[0], count - 1), kept.weights.ravel()
        gaps = stored((batches.means - anchor).ravel())
        offset = jnp.where(weights > 0, gaps * weights, 0).sum() / weights.sum()
        interval = interval._replace(
            value=jnp.where(first > 0, anchor + offset, overall.reshape(()))
        )
        return Reading(interval, first * size, sd_if_needed(kept, precision))


class InBatches:
    """The batch means and the warm-up of one replication, in the form that a `Statistic` reads."""

    def __init__(
        self, rule: "AutoStatistic", summary: Summary, precision: Precision, lane: Array
    ) -> None:
        self.batches, size = rule.read(summary, lane)
        self.criteria, self.time = rule.criteria, at(summary.time, lane)
        self.first, self.steps = (
            self.criteria.warmup(self.batches),
            self.time / precision.time_scale,
        )
        self.size, self.deleted = size, self.first * size
        self.kept = rule.chains * (self.time - self.deleted)
        self.count = jnp.inf if rule.continuous else self.kept


@kernel
class AutoStatistic(AutoKernel):
    """`Auto`'s compiled kernel for a statistic that needs only the batches' means and variances."""

    statistic: Statistic
    continuous: bool = static()

    def interval(
        self, summary: Summary, precision: Precision, lane: Array, hint: PyTree
    ) -> Reading:
        values = InBatches(self, summary, precision, lane)
        interval = self.statistic.correlated(values)(1.0)  # type: ignore[arg-type]
        return Reading(
            interval, values.deleted, sd_if_needed(values.batches.after(values.first), precision)
        )


@kernel
class AutoIndependent(StatelessRule):
    """`Auto`'s compiled kernel for the mean of independent observations."""

    grid: Grid
    criteria: Criteria
    threshold: Threshold | None
    squares: Squares
    cubes: Cubes

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        sums = self.squares.centred(summary)[0, 0], self.cubes.centred(summary, self.squares)
        n, mean = summary.time, summary.mean
        interval = interval_of_independent(n, mean[0], *sums, summary.unit, self.criteria)
        return decision(
            *toward_exit(interval, self.threshold, n, precision)[:2], self.grid.after(n)
        )
