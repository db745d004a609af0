"""The compiled code that is shared by the rules which choose the best of several systems."""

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

# Choosing a system that is exactly eps behind the best counts as wrong. This factor on eps keeps
# rounding from making that choice count as right.
_JUST_UNDER = 1 - 1e-9


class Runs(NamedTuple):
    """The running sums of all systems' outputs and of their pairwise differences."""

    sums: Sums
    count: Array  # type: ignore[assignment]
    # A random number for each system, which breaks ties without favouring any place in the list.
    ranks: Array


@kernel
class Pairs(Accumulator[Runs]):
    """An accumulator that sums the systems' outputs, and powers of each pair's differences.

    The outputs are first multiplied by `sign`, which is −1 if the smallest mean is the best.
    """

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
        # This includes the temporary arrays that a check computes for each pair of systems.
        return 8 * 8 * width**2

    def operations_a_step(self) -> int:
        return 512


class Standing(NamedTuple):
    """The state of a selection: which systems are still in contention, and the cost so far."""

    alive: Array
    # The time of the last check, and the number of runs of all systems up to that check.
    time: Array
    cost: Array
    kept: PyTree


@kernel
class Selecting(RuleKernel[Standing]):
    """The base of compiled rules that drop trailing systems until only one is left.

    The reported estimate is the true mean of the chosen system, with a half-width just below eps.
    The interval therefore covers the best mean exactly when the choice is less than eps behind.
    """

    grid: Grid
    pairs: Pairs
    means: Traced
    confidence: Traced
    systems: int = static()

    def kept_at_first(self, lanes: int) -> PyTree:
        """Return the initial value of any data that the rule carries from one check to the next.

        The method `allowed` updates the data. `KimNelson`, for example, keeps its pilot's
        variances.
        """
        return ()

    def allowed(
        self, state: Standing, sums: Sums, n: Array, delta: Array, unit: Array
    ) -> tuple[Array, PyTree]:
        """Return how far each system's mean may trail each other's without being dropped.

        The first result has the shape [systems, systems, replications]. The second is any data to
        carry to the next check. `n` is the number of runs so far, and `delta` is the smallest
        difference that matters. `delta` and the first result are in multiples of `unit`.
        """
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
        half_width = precision.tolerance((self.pairs.sign * self.means).max()[None]) * _JUST_UNDER
        region = interval(chosen[None], jnp.zeros_like(n), 0.0)._replace(
            half_width=half_width + 0 * n
        )
        decision = LaneDecision(alive.sum(0) == 1, region, self.grid.after(n), cost=cost)
        return Standing(alive, n, cost, kept), decision


@kernel
class Careful(Selecting):
    """The compiled rule by which `Auto` chooses the best system, dropping those that trail.

    It is Kim and Nelson's procedure, adapted by `careful_allowances` to output that is not normal.
    """

    def allowed(
        self, state: Standing, sums: Sums, n: Array, delta: Array, unit: Array
    ) -> tuple[Array, PyTree]:
        return careful_allowances(sums, n, delta, unit, self.confidence, self.systems), ()


def selecting(
    rule: RuleBase, context: Context, kind: type[Selecting], first: float, every: float
) -> BoundRule:
    """Set up a selection rule of the class `kind`, after checking the target and the precision.

    The first check is after `first` runs of each system, and later checks are `every` runs apart.
    """
    if not isinstance(target := context.target, Best):
        raise ValueError(
            f"{rule!r} chooses the best of several systems, and cannot estimate {target!r}. Pass "
            "target=Best()."
        )
    if context.relative == "sd":
        raise ValueError(
            "The target Best() does not support relative='sd'. Leave relative out to give eps in "
            "the output's units, or pass relative=True to make eps a share of the best mean."
        )
    means, pairs = target._means(context), Pairs(-1.0 if target.minimize else 1.0)
    found = kind(context.grid(first, every), pairs, means, context.confidence, len(means))
    return Bound(found, independent=rule)
