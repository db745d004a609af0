"""`Auto`'s compiled kernels for statistics that need every stored value, such as quantiles."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxstop_kernels.accumulators.history import (
    History,
    StoredPath,
    chunk_size,
    fold_history,
    order_statistic,
)
from jaxstop_kernels.accumulators.moments import Squares
from jaxstop_kernels.accumulators.selection import Place, Sample, joined
from jaxstop_kernels.accumulators.window import quantile_rank
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.loops import accelerated, at, map_where, paste
from jaxstop_kernels.numerics import power_of_two_below
from jaxstop_kernels.protocols import LaneDecision, Precision, StatelessRule, Summary
from jaxstop_kernels.structs import PyTree, kernel

from ...inference.assessment import Criteria
from ...inference.batches import BATCHES
from ...inference.intervals import (
    CHECKS_A_DOUBLING,
    Edge,
    IntervalEstimate,
    interval_of_independent,
)
from ...inference.statistic import Statistic, Term
from ...inference.thresholds import Exits, Threshold
from .kernels import (
    AutoStatistic,
    InBatches,
    Reading,
    decision,
    sd_if_needed,
    toward_exit,
    with_exits,
)

# The next check first seeks its order statistics within this many half-widths of the present
# estimate, since the next interval seldom extends further.
_BRACKET_HALF_WIDTHS = 1.8
_CHUNK = 64


def _entries_before(history: StoredPath, path: Array, time: Array) -> Array:
    """Return how many of a path's stored values come before `time`."""
    if history.weights is None:
        return time.astype(jnp.int64)

    def step(carry: tuple[Array, Array], values: Array, weights: Array) -> tuple[Array, Array]:
        ends = carry[1] + weights.cumsum()
        return carry[0] + ((weights > 0) & (ends - weights / 2 < time)).sum(), ends[-1]

    return fold_history(history, path, step, (jnp.int64(0), jnp.float64(0)))[0]


def _batch_totals(
    history: StoredPath, path: Array, size: Array, term: Callable[[Array], Array]
) -> Array:
    """Return, for each batch of a stored path, the integral of `term(value)` divided by `size`.

    `size` is the length of a batch, so the result for a whole batch is its mean. No stored value's
    duration may cross the boundary of a batch.
    """
    scale = 1 / size

    def of_batch(batch: Array) -> Array:
        def add(total: Array, values: Array, weights: Array) -> Array:
            return total + jnp.where(weights > 0, term(values[:, 0]), 0).sum()

        begin, end = ((b * size).astype(jnp.int64) for b in (batch, batch + 1))
        return fold_history(history, path, add, jnp.float64(0), begin, _CHUNK, end) * scale

    if history.weights is None and not accelerated.value:
        return lax.map(of_batch, jnp.arange(BATCHES))

    def step(carry: tuple[Array, Array], values: Array, weights: Array) -> tuple[Array, Array]:
        shares, position = carry
        widths = weights * scale
        ends = position + widths.cumsum()
        batches = jnp.minimum(ends - widths / 2, BATCHES).astype(jnp.int64)
        under = jnp.where(widths > 0, term(values[:, 0]) * widths, 0)
        if accelerated.value:
            return shares.at[batches].add(under), ends[-1]
        # Natively compiled code has no scatter operation, so it adds one entry at a time.
        return paste(shares, (batches[0],), at(shares, batches[0]) + under[0]), ends[-1]

    start = (jnp.zeros(BATCHES + 1), jnp.float64(0))
    return fold_history(history, path, step, start, size=None if accelerated.value else 1)[0][
        :BATCHES
    ]


def _central_sums(
    history: StoredPath,
    path: Array,
    begin: Array | int,
    term: Callable[[Array], Array],
    time: Array,
    unit: Array | float,
) -> tuple[Array, Array, Array]:
    """Return the mean of `term(value)` over a stored path, and two sums of its deviations.

    The sums are of the squares and of the cubes of (term − mean)/unit. All three results cover the
    path from the entry `begin` on, and `time` is the length of that part. The one-pass formulas are
    accurate only if the term is often near 0.
    """

    def add(sums: Array, values: Array, weights: Array) -> Array:
        x = jnp.where(weights > 0, term(values[:, 0]) / unit, 0)
        return sums + jnp.stack([x, x * x, x * x * x]) * weights

    total, squares, cubes = fold_history(
        history, path, add, jnp.zeros((3, chunk_size())), begin
    ).sum(1)
    mean = total / time
    return mean * unit, squares - total * mean, cubes - 3 * mean * squares + 2 * total * mean**2


class _InHistory(InBatches):
    """One replication's batch means and stored values, from which a quantile's interval is found.

    It implements the `Correlated` protocol. Only the values after the warm-up count, and the
    warm-up may change at each check. So order statistics are found afresh from the stored values.
    """

    def __init__(
        self,
        rule: "AutoWithHistory",
        summary: Summary,
        precision: Precision,
        lane: Array,
        hint: PyTree,
    ) -> None:
        super().__init__(rule, summary, precision, lane)
        self._history = history = summary.of(rule.history)
        self._paths = lane + len(summary.time) // rule.chains * jnp.arange(rule.chains)
        self._begins = lax.map(lambda x: _entries_before(history, x, self.deleted), self._paths)
        self._unit, self._time_scale = summary.unit, precision.time_scale
        self._level: Any = rule.statistic.level
        self._sample = Sample(history, self._paths, self._begins)
        if accelerated.value:
            self.at_level = self._order_statistic(self._level)
            return
        known = self._sample.places(jnp.stack(hint))
        self._place: Place = self._sample.order_statistic(
            quantile_rank(self._level, self.kept), known
        )
        self.at_level, self._known = self._place.value, joined(known, self._place)

    def _order_statistic(self, p: Any) -> Array:
        rank = quantile_rank(p, self.kept)
        if accelerated.value:
            return order_statistic(self._history, self._paths, rank, self._begins)
        return self._sample.order_statistic(rank, self._known).value

    def quantile(self, p: Array) -> Array:
        return self.at_level if p is self._level else lax.map(self._order_statistic, p)

    def _means(self, term: Term) -> Array:
        """Return the mean of `term(value)` in each batch of each chain, as [chains, BATCHES]."""
        totals = lax.map(lambda x: _batch_totals(self._history, x, self.size, term), self._paths)
        return totals / self.batches.weights

    def means_of(self, term: Term) -> tuple[Array, Array]:
        arguments = self._history, self._paths, self._begins, term, self.kept, self._unit
        squares = _central_sums(*arguments)[1]
        return self._means(term), jnp.sqrt(jnp.maximum(squares, 0) / self.kept) * self._unit

    def edge(self, p: Array) -> tuple[Edge, Array]:
        q, start = self.quantile(p), jnp.zeros((3, chunk_size()))

        def weigh(sums: Array, values: Array, weights: Array) -> Array:
            x = values[:, 0]
            return sums + jnp.stack([x < q, x <= q, x > q]) * weights

        if p is self._level and self._history.weights is None and not accelerated.value:
            sums = jnp.stack([self._place.below, self._place.upto, self.kept - self._place.upto])
        else:
            sums = fold_history(self._history, self._paths, weigh, start, self._begins).sum(1)
        edge = Edge.of(q, p, sums / self.kept, self._time_scale / self.kept)
        # Turn x < q into x ≤ limit. XLA treats subnormal numbers as 0, so for q = 0 the next float
        # below q would compare equal to q. The limit is therefore at least 1e-307 below q.
        limit = jnp.where(edge.strict, jnp.minimum(jnp.nextafter(q, -jnp.inf), q - 1e-307), q)
        return edge, self._means(lambda x: x <= limit)


@kernel
class AutoWithHistory(AutoStatistic):
    """`Auto`'s compiled kernel for a quantile or an expected shortfall of correlated output."""

    history: History

    def start(self, lanes: int) -> tuple[Array, Array]:
        """Return each replication's initial search range for order statistics, from 0 to 0.

        Each check saves two values between which the next check is likely to find its order
        statistics. That range speeds up the search through the stored values.
        """
        return jnp.zeros(lanes), jnp.zeros(lanes)

    def interval(
        self, summary: Summary, precision: Precision, lane: Array, hint: PyTree
    ) -> Reading:
        values = _InHistory(self, summary, precision, lane, hint)
        interval = with_exits(self.statistic.correlated(values), self.threshold, values.time)
        margin = (
            _BRACKET_HALF_WIDTHS
            * (interval if isinstance(interval, IntervalEstimate) else interval.early).half_width
        )
        sd, q = sd_if_needed(values.batches.after(values.first), precision), values.at_level
        return Reading(interval, values.deleted, sd, (q - margin, q + margin))


class _IndependentInHistory:
    """One replication's stored independent values, offered through the `Independent` protocol."""

    def __init__(
        self, history: StoredPath, lane: Array, moments: tuple[Array, ...], criteria: Criteria
    ) -> None:
        self._history, self._lane, self.criteria = history, lane, criteria
        self.n, self.mean, self.sd = (at(x, lane) for x in moments)

    def quantile(self, p: Array) -> Array:
        if jnp.ndim(p):
            return lax.map(self.quantile, p)
        rank = jnp.clip(quantile_rank(p, self.n), 1, self.n)
        return order_statistic(self._history, self._lane, rank)

    def interval_of(self, term: Term, unit: Array) -> IntervalEstimate:
        sums = _central_sums(self._history, self._lane, 0, term, self.n, unit)
        return interval_of_independent(self.n, *sums, unit, self.criteria)


@kernel
class AutoIndependentStatistic(StatelessRule):
    """`Auto`'s compiled kernel for a statistic other than the mean, of independent values."""

    grid: Grid
    criteria: Criteria
    threshold: Threshold | None
    history: History
    squares: Squares
    statistic: Statistic

    def intervals(self, summary: Summary) -> IntervalEstimate | Exits:
        n = summary.time
        sds = jnp.sqrt(jnp.maximum(self.squares.centred(summary)[0, 0], 0) / n) * summary.unit

        def of_lane(lane: Array) -> IntervalEstimate | Exits:
            history, moments = summary.of(self.history), (n, summary.mean[0], sds)
            values = _IndependentInHistory(history, lane, moments, self.criteria)
            return with_exits(self.statistic.independent(values), self.threshold, values.n)

        return map_where(summary.due, of_lane)

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        n = summary.time
        step = jnp.maximum(power_of_two_below(n) / CHECKS_A_DOUBLING, 1)
        following = (
            (jnp.floor(n / step) + 1) * step if self.grid.every is None else self.grid.after(n)
        )
        interval, tolerance, _ = toward_exit(self.intervals(summary), self.threshold, n, precision)
        return decision(interval, tolerance, following)
