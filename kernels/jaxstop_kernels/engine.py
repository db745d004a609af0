"""The engine's outer loop, which runs a queue of replications in a fixed number of lanes.

A lane is one replication's slot in the vectorised loop. Each pass gives waiting replications to the
idle lanes, simulates until some replication stops, and records the results of those that have
stopped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import status
from .lanes import IDLE, Outcome, prepared, restart, tick
from .loops import accelerated, put_where
from .plan import Plan
from .protocols import Lanes
from .structs import select


class Backlog(NamedTuple):
    """The queue of replications that are waiting for a lane (a slot in the vectorised loop)."""

    replications: Array
    warmups: Array
    count: Array  # type: ignore[assignment]
    # Whether the caller has further replications. If so, the loop returns as soon as a lane would
    # stand idle.
    more: Array


class Report(NamedTuple):
    """The results and the progress that one call of the engine hands back to Python."""

    outcomes: Outcome  # along a leading axis, in the order in which the replications finished
    finished: Array  # the number of outcomes
    taken: Array  # the number of replications that were taken from the backlog
    running: Array  # the number of lanes that are still in use
    work: Array  # [blocks run, sum over those blocks of the lanes that advanced]
    next_check: Array  # the time of the earliest check in any lane, including the warm-up
    in_flight: Array  # the total simulated time of the paths that are still running


def _ranks(mask: Array) -> Array:
    return jnp.cumsum(mask, dtype=jnp.int32) - 1


def _refill(plan: Plan, lanes: Lanes, backlog: Backlog, taken: Array) -> tuple[Lanes, Array]:
    """Start waiting replications in the idle lanes (the slots of the vectorised loop).

    `taken` counts the replications of `backlog` that have been started so far. Return the new state
    of the lanes and the new count.
    """
    idle = lanes.replication == IDLE
    slots = taken + _ranks(idle)
    starting = idle & (slots < backlog.count)
    replication, warmup = (column.at[slots].get(mode="clip") for column in backlog[:2])
    # Lanes that stay idle are reset too, because a user's step function must only ever see states
    # that the user's own code made.
    replication = jnp.where(starting, replication, IDLE)
    return restart(plan, lanes, idle, replication, warmup), taken + starting.sum()


def run(plan: Plan, lanes: Lanes, backlog: Backlog, budget: Array) -> tuple[Lanes, Report]:
    """Simulate a queue of replications for about `budget` blocks of steps.

    `backlog` lists the replications that are waiting to start, and `lanes` holds the state of those
    in progress. Return the new state, and a report with the results of those that stopped. Pass the
    returned state to the next call to continue the others.
    """
    with accelerated(plan.accelerated):
        return _run(plan, lanes, backlog, budget)


_tick = jax.jit(tick)
_Ticking = tuple[Lanes, Outcome, Array]


def _until_one_stops(plan: Plan, start: _Ticking, budget: Array) -> _Ticking:
    """Advance all replications on a CPU until one stops or the budget of blocks is spent."""

    def nobody_stopped(carry: _Ticking) -> Array:
        _, outcome, work = carry
        return (outcome.status == status.RUNNING).all() & (work[0] < budget)

    def one_tick(carry: _Ticking) -> _Ticking:
        lanes, outcome, work = _tick(plan, carry[0], budget - carry[2][0])
        return lanes, outcome, carry[2] + work

    return lax.while_loop(nobody_stopped, one_tick, start)


def _some_ticks(plan: Plan, start: _Ticking, budget: Array) -> _Ticking:
    """Advance all replications on a GPU by `plan.ticks` passes of the simulation loop.

    The number of passes is fixed, so the GPU need not ask the CPU whether to go on. A replication
    that stops during these passes keeps its outcome, and its slot stays idle until they end.
    """

    def one_tick(_: Array, carry: _Ticking) -> _Ticking:
        lanes, outcome, useful = _tick(plan, carry[0], carry[2])
        stopped = outcome.status != status.RUNNING
        lanes = lanes._replace(replication=jnp.where(stopped, IDLE, lanes.replication))
        return lanes, select(stopped, outcome, carry[1]), useful

    unused = jnp.zeros(plan.lanes, jnp.int32)
    carry = prepared(plan, start[0]), start[1], unused
    lanes, outcome, useful = lax.fori_loop(0, plan.ticks, one_tick, carry)
    return lanes, outcome, start[2] + jnp.stack([plan.ticks * plan.blocks, useful.sum()])


def _run(plan: Plan, lanes: Lanes, backlog: Backlog, budget: Array) -> tuple[Lanes, Report]:
    ticking = _some_ticks if plan.accelerated else _until_one_stops
    count = jnp.zeros(plan.lanes, jnp.int32) if plan.accelerated else budget
    shapes = jax.eval_shape(_tick, plan, lanes, count)[1]
    pending = jax.tree.map(lambda s: jnp.full(s.shape, status.RUNNING, s.dtype), shapes)
    room = len(backlog.replications) + plan.lanes
    blank = jax.tree.map(lambda s: jnp.zeros((room, *s.shape[:-1]), s.dtype), shapes)

    def one_pass(carry: tuple[Lanes, Report]) -> tuple[Lanes, Report]:
        lanes, report = carry
        lanes, taken = _refill(plan, lanes, backlog, report.taken)
        lanes, outcome, work = ticking(plan, (lanes, pending, report.work), budget)
        stopped = outcome.status != status.RUNNING
        outcomes = put_where(report.outcomes, report.finished + _ranks(stopped), outcome, stopped)
        lanes = lanes._replace(replication=jnp.where(stopped, IDLE, lanes.replication))
        return lanes, _report(lanes, outcomes, report.finished + stopped.sum(), taken, work)

    def unfinished(carry: tuple[Lanes, Report]) -> Array:
        report = carry[1]
        worthwhile = jnp.where(backlog.more, report.running == plan.lanes, report.running > 0)
        return ((report.taken < backlog.count) | worthwhile) & (report.work[0] < budget)

    zero = jnp.int64(0)
    start = _report(lanes, blank, zero, zero, jnp.zeros(2, jnp.int64))
    lanes, report = lax.while_loop(unfinished, one_pass, (lanes, start))
    clocks = lanes.clock.reshape(plan.sections, plan.lanes)
    return lanes, report._replace(in_flight=jnp.where(lanes.replication != IDLE, clocks, 0).sum())


def _report(lanes: Lanes, outcomes: Outcome, finished: Array, taken: Array, work: Array) -> Report:
    running, check = lanes.replication != IDLE, (lanes.warmup + lanes.check).min()
    return Report(outcomes, finished, taken, running.sum(), work, check, jnp.float64(0))
