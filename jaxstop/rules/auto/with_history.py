"""Looks inside the engine that read the whole path: at quantiles, shortfalls and their kin."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxstop_kernels.accumulators.excerpts import excerpt, order_statistic_near
from jaxstop_kernels.accumulators.history import (
    History,
    StoredPath,
    chunk_size,
    fold_history,
    order_statistic,
)
from jaxstop_kernels.accumulators.moments import Squares
from jaxstop_kernels.accumulators.window import quantile_rank
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.loops import accelerated, at, map_where, paste
from jaxstop_kernels.numerics import power_of_two_below
from jaxstop_kernels.protocols import LaneDecision, Precision, StatelessRule, Summary
from jaxstop_kernels.structs import PyTree, Traced, kernel, static

from ...inference.assessment import Criteria
from ...inference.batches import BATCHES
from ...inference.look import (
    CHECKS_A_DOUBLING,
    Edge,
    Look,
    beyond_quantile,
    look_at_independent,
    look_at_independent_quantile,
    look_at_quantile,
    look_at_shortfall,
    sd_of_independent,
)
from ...inference.thresholds import Exits, Threshold
from .kernels import AutoKernel, Reading, decision, in_ranks, sd_if_needed, toward_exit

# The next interval seldom reaches beyond this many of the present half-widths.
_REACH = 1.8
_CHUNK = 32


def _entries_before(history: StoredPath, path: Array, time: Array) -> Array:
    if history.weights is None:
        return time.astype(jnp.int64)

    def step(carry: tuple[Array, Array], values: Array, weights: Array) -> tuple[Array, Array]:
        ends = carry[1] + weights.cumsum()
        return carry[0] + ((weights > 0) & (ends - weights / 2 < time)).sum(), ends[-1]

    return fold_history(history, path, step, (jnp.int64(0), jnp.float64(0)))[0]


def _batch_totals(
    history: StoredPath, path: Array, size: Array, term: Callable[[Array], Array]
) -> Array:
    """The integral of a term over each batch, over its size. No entry straddles two batches."""
    scale = 1 / size

    def of_batch(batch: Array) -> Array:
        def add(sums: Array, values: Array, weights: Array) -> Array:
            return sums + jnp.where(weights > 0, term(values[:, 0]), 0)

        begin, end = ((b * size).astype(jnp.int64) for b in (batch, batch + 1))
        return fold_history(history, path, add, jnp.zeros(_CHUNK), begin, _CHUNK, end).sum() * scale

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
        # A native kernel cannot scatter, so it takes one entry at a time.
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
    """The mean of a term that is often near 0; and its squares and cubes about that, in `unit`."""

    def add(sums: Array, values: Array, weights: Array) -> Array:
        x = jnp.where(weights > 0, term(values[:, 0]) / unit, 0)
        return sums + jnp.stack([x, x * x, x * x * x]) * weights

    total, squares, cubes = fold_history(
        history, path, add, jnp.zeros((3, chunk_size())), begin
    ).sum(1)
    mean = total / time
    return mean * unit, squares - total * mean, cubes - 3 * mean * squares + 2 * total * mean**2


@kernel
class AutoQuantile(AutoKernel):
    # Warm-up deletion changes the sample, so order statistics come from the history.
    history: History
    p: Traced
    of_shortfall: bool = static(default=False)

    def start(self, lanes: int) -> tuple[Array, Array]:
        """The bounds between which the next look should find its order statistics."""
        return jnp.zeros(lanes), jnp.zeros(lanes)

    def look(self, summary: Summary, precision: Precision, lane: Array, hint: PyTree) -> Reading:
        (batches, _, size), history = self.read(summary, lane), summary.of(self.history)
        time, first = at(summary.time, lane), self.criteria.warmup(batches)
        paths = lane + len(summary.time) // self.chains * jnp.arange(self.chains)
        begins = lax.map(lambda path: _entries_before(history, path, first * size), paths)
        kept = self.chains * (time - first * size)

        search: Callable[..., Array] = order_statistic
        if not accelerated.value:
            search = functools.partial(order_statistic_near, excerpt(history, paths, begins, *hint))

        def quantile(p: Array) -> Array:
            return search(history, paths, quantile_rank(p, kept), begins)

        def reading(look: Look | Exits) -> Reading:
            reach = _REACH * (look.half_width if isinstance(look, Look) else look.early)
            return Reading(look, first * size, sd, (q - reach, q + reach))

        q, steps = quantile(self.p), time / precision.time_scale
        sd = sd_if_needed(batches.after(first), precision)
        if self.of_shortfall:

            def excess(x: Array) -> Array:
                return jnp.maximum(x - q, 0)

            totals = lax.map(lambda path: _batch_totals(history, path, size, excess), paths)
            _, squares, _ = _central_sums(history, paths, begins, excess, kept, summary.unit)
            varied = jnp.sqrt(jnp.maximum(squares, 0) / kept) * summary.unit
            arguments = totals / batches.weights, varied, q, first, steps, self.p
            return reading(look_at_shortfall(batches, *arguments, self.criteria))

        def weigh(sums: Array, values: Array, weights: Array) -> Array:
            x = values[:, 0]
            return sums + jnp.stack([x < q, x <= q, x > q]) * weights

        sums = fold_history(history, paths, weigh, jnp.zeros((3, chunk_size())), begins).sum(1)
        edge = Edge.of(q, self.p, sums / kept, precision.time_scale / kept)
        # XLA flushes subnormal numbers, so the number next below zero would compare equal to it.
        limit = jnp.where(edge.strict, jnp.minimum(jnp.nextafter(q, -jnp.inf), q - 1e-307), q)
        shares = lax.map(
            lambda path: _batch_totals(history, path, size, lambda x: x <= limit), paths
        )
        look_at = functools.partial(
            look_at_quantile,
            batches,
            shares / batches.weights,
            edge,
            first,
            steps,
            self.p,
            lambda levels: lax.map(quantile, levels),
            self.criteria,
        )
        return reading(in_ranks(look_at, self.threshold, time))


@kernel
class AutoIndependentStatistic(StatelessRule):
    """For any statistic but the mean."""

    grid: Grid
    criteria: Criteria
    threshold: Threshold | None
    history: History
    squares: Squares
    p: Traced
    kind: str = static()

    def look(self, summary: Summary, sds: Array, lane: Array) -> Look | Exits:
        history, (n, mean, sd) = (
            summary.of(self.history),
            (at(x, lane) for x in (summary.time, summary.mean[0], sds)),
        )

        def quantile(p: Array) -> Array:
            return order_statistic(history, lane, jnp.clip(quantile_rank(p, n), 1, n))

        if self.kind == "quantile":
            arguments = n, self.p, lambda levels: lax.map(quantile, levels), self.criteria
            look_at = functools.partial(look_at_independent_quantile, *arguments)
            return in_ranks(look_at, self.threshold, n)
        unit = jnp.where(sd > 0, sd, 1)
        if self.kind == "sd":
            sums = _central_sums(history, lane, 0, lambda x: ((x - mean) / unit) ** 2, n, 1.0)
            look = look_at_independent(n, *sums, 1.0, self.criteria)
            return sd_of_independent(look, n, unit, mean, self.criteria)
        q = quantile(self.p)
        sums = _central_sums(history, lane, 0, lambda x: jnp.maximum(x - q, 0), n, unit)
        return beyond_quantile(
            look_at_independent(n, *sums, unit, self.criteria), q, self.p, sd > 0
        )

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        n = summary.time
        sds = jnp.sqrt(jnp.maximum(self.squares.centred(summary)[0, 0], 0) / n) * summary.unit
        look = map_where(summary.due, lambda lane: self.look(summary, sds, lane))
        step = jnp.maximum(power_of_two_below(n) / CHECKS_A_DOUBLING, 1)
        following = (
            (jnp.floor(n / step) + 1) * step if self.grid.every is None else self.grid.after(n)
        )
        return decision(*toward_exit(look, self.threshold, n, precision)[:2], following)
