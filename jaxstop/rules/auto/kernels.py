"""Looks inside the engine: at the batches of a lane's chains, and when to look again."""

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

# The predicted need is noisy: go half way, then predict again.
STEP_SHARE = 0.5
# Each look is another chance to stop on a lucky variance, and 5% more costs little.
MIN_GROWTH = 1.05
# Trust returns only with substantially more data.
MIN_GROWTH_UNTRUSTED = 1.15
# An early prediction can be wrong by any factor.
MAX_GROWTH, MAX_GROWTH_UNTRUSTED = 2.0, 1.5
_TROUBLES = {
    Diagnosis.CONSTANT: status.ZERO_VARIANCE,
    Diagnosis.CHAINS_DISAGREE: status.CHAINS_DISAGREE,
}


def next_time(
    time: ArrayLike, half_width: ArrayLike, tolerance: ArrayLike, trusted: ArrayLike
) -> Array:
    """When to look again. `tolerance` is eps, in the output's own units."""
    need = jnp.divide(half_width, tolerance) ** 2
    least = jnp.where(trusted, MIN_GROWTH, MIN_GROWTH_UNTRUSTED)
    most = jnp.where(trusted, MAX_GROWTH, MAX_GROWTH_UNTRUSTED)
    growth = jnp.clip(1 + STEP_SHARE * (need - 1), least, most)
    # With no variation yet there is nothing to predict from.
    return jnp.where(jnp.greater(half_width, 0), growth, MAX_GROWTH) * time


class Reading(NamedTuple):
    # With a threshold, it may have both exits.
    interval: IntervalEstimate | Exits
    deleted: Array
    sd: Array | None
    hint: PyTree = ()


def toward_exit(
    interval: IntervalEstimate | Exits,
    threshold: Threshold | None,
    time: Array,
    precision: Precision,
) -> tuple[IntervalEstimate, Array, Array]:
    """The look to report, what its half-width must be below, and when to look again."""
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
    return (
        intervals(1.0)
        if threshold is None
        else Exits.of(intervals, threshold.half_width_factors(time))
    )


def decision(interval: IntervalEstimate, tolerance: Array, next_check: Array) -> LaneDecision:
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
    """Takes a look in each lane that is due. A lane's sections are its chains."""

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
        """`hint` is what the lane's last look left for this one."""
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
        """With the lane's chains along `axis`, in place of all the paths."""
        axis %= array.ndim
        split = array.reshape(*array.shape[:axis], self.chains, -1, *array.shape[axis + 1 :])
        return at(split, lane, axis + 1)

    def overall(self, summary: Summary, lane: Array) -> Array:
        """The mean [k, 1] of all that the lane's chains have seen."""
        means = self.of_lane(summary.mean, lane)
        return means[:, :1] + (means - means[:, :1]).mean(1, keepdims=True)

    def entries(self, summary: Summary, lane: Array) -> tuple[Array, Array, Array, Array]:
        """The batches [chains, BATCHES, ...], with each one's k means and then any covariances;
        the number that are finished; the share of the next that is there; and their length."""
        state = summary.of(self.batches)
        count, size, time = (at(a, lane) for a in (state.count, state.size, summary.time))
        left = time - count * size
        part = jax.tree.map(lambda a: self.of_lane(a, lane), state.open)
        last = self.batches.entry(part, left, summary.unit).T[:, None]
        entries = self.of_lane(state.values, lane, 0)[:, :BATCHES]
        entries = jnp.where(jnp.arange(BATCHES)[:, None] == count, last, entries)
        return entries, count, left / size, size

    def read(self, summary: Summary, lane: Array) -> tuple[Batches, Array]:
        """The batches of a single output, and their length."""
        entries, count, share, size = self.entries(summary, lane)
        batches = Batches.whole(entries[..., 0], count, share)
        if isinstance(self.batches, MicroMoments):
            batches = batches._replace(sds=jnp.sqrt(jnp.maximum(entries[..., 1], 0)) * summary.unit)
        return batches, size


def sd_if_needed(kept: Batches, precision: Precision) -> Array | None:
    return kept.sd() if precision.of_sd else None


@kernel
class AutoMean(AutoKernel):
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
    """One output of a lane's chains, as a `Statistic` sees it."""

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
    """`Auto`'s kernel for a statistic that needs only the batches' means and variances."""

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
