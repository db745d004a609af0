"""What the rules that choose the best share in the engine."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels import variates
from jaxstop_kernels.blocks import Block
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.loops import fold_rows
from jaxstop_kernels.protocols import Accumulator, LaneDecision, Precision, RuleKernel, Summary
from jaxstop_kernels.regions import interval
from jaxstop_kernels.streams import Stream, child
from jaxstop_kernels.structs import PyTree, Traced, kernel, select, static

from ..components.binding import Bound, BoundRule, Context, RuleBase
from ..inference.selection import Sums, careful_allowances, survivors
from ..targets.best import Best

# A system that is exactly eps behind is a wrong choice, however its mean was rounded.
_JUST_UNDER = 1 - 1e-9


class Runs(NamedTuple):
    sums: Sums
    count: Array  # type: ignore[assignment]
    # Random, so that ties favour no place in the list.
    ranks: Array


@kernel
class Pairs(Accumulator[Runs]):
    sign: Traced

    best_steps = 1

    def start(self, width: int, stream: Stream) -> Runs:
        ranks = variates.uniform(child(stream.origin ^ stream.gamma, jnp.arange(width)[:, None]))
        return Runs(Sums.empty(jnp.zeros_like(ranks)), jnp.zeros_like(ranks[0]), ranks)

    def add(self, state: Runs, block: Block, summary: Summary) -> Runs:
        def step(old: Runs, row: Block) -> Runs:
            sums = old.sums.with_run(self.sign * row.values, old.count == 0, summary.unit)
            return select(row.weights > 0, Runs(sums, old.count + 1, old.ranks), old)

        return fold_rows(step, state, block.rows, unroll=False)

    def stored_bytes(self, width: int) -> int:
        # With what a check works out for each pair.
        return 8 * 8 * width**2

    def operations_a_step(self) -> int:
        return 512


class Standing(NamedTuple):
    alive: Array
    # At the last check.
    time: Array
    cost: Array
    kept: PyTree


@kernel
class Selecting(RuleKernel[Standing]):
    grid: Grid
    pairs: Pairs
    means: Traced
    confidence: Traced
    systems: int = static()

    def kept_at_first(self, lanes: int) -> PyTree:
        return ()

    def allowed(
        self, state: Standing, sums: Sums, n: Array, delta: Array, unit: Array
    ) -> tuple[Array, PyTree]:
        """How far each system may trail each other one, and what to keep for the next check."""
        raise NotImplementedError

    def start(self, lanes: int) -> Standing:
        zero = jnp.zeros(lanes)
        return Standing(
            jnp.ones((self.systems, lanes), bool), zero, zero, self.kept_at_first(lanes)
        )

    def decide(
        self, state: Standing, summary: Summary, precision: Precision
    ) -> tuple[Standing, LaneDecision]:
        (sums, _, ranks), n, unit = summary.of(self.pairs), summary.time, summary.unit
        means = sums.means(n, unit)
        delta = precision.tolerance(jnp.where(state.alive, means, -jnp.inf).max(0)[None]) / unit
        allowed, kept = self.allowed(state, sums, n, delta, unit)
        alive = survivors(state.alive, sums.leads(n, unit), allowed, ranks)
        cost = state.cost + state.alive.sum(0) * (n - state.time)
        chosen = self.means[jnp.where(alive, means, -jnp.inf).argmax(0)]
        reach = precision.tolerance((self.pairs.sign * self.means).max()[None]) * _JUST_UNDER
        region = interval(chosen[None], jnp.zeros_like(n), 0.0)._replace(half_width=reach + 0 * n)
        decision = LaneDecision(alive.sum(0) == 1, region, self.grid.after(n), cost=cost)
        return Standing(alive, n, cost, kept), decision


@kernel
class Careful(Selecting):
    def allowed(
        self, state: Standing, sums: Sums, n: Array, delta: Array, unit: Array
    ) -> tuple[Array, PyTree]:
        return careful_allowances(sums, n, delta, unit, self.confidence, self.systems), ()


def selecting(
    rule: RuleBase, context: Context, kind: type[Selecting], first: float, every: float
) -> BoundRule:
    if not isinstance(target := context.target, Best):
        raise ValueError(f"{rule!r} chooses among systems. Pass target=Best().")
    if context.relative == "sd":
        raise ValueError(
            "With Best, eps is absolute or a share of the best mean. Drop relative='sd'."
        )
    means, pairs = target._means(context), Pairs(-1.0 if target.minimize else 1.0)
    found = kind(context.grid(first, every), pairs, means, context.confidence, len(means))
    return Bound(found, independent=rule)
