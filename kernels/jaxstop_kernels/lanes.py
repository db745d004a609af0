"""One tick of the engine: simulate toward the next check, and apply the stopping rule there.

A lane is one replication's slot in the vectorised loop, and a tick handles all lanes at once. A
lane *pauses* when its paths reach its next check, its `max_time`, or a time at which an accumulator
has work to do, such as the end of a batch. A lane is *due* if it has paused at a check.
"""

import functools
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import status
from .blocks import Total
from .loops import per_path
from .plan import Plan
from .protocols import Accumulator, LaneDecision, Lanes, Summary
from .regions import Region
from .streams import open_stream
from .structs import PyTree, is_key, select

IDLE = -1
_MOST_BLOCKS_A_TICK = 256
# When a path runs out of recorded data, the count of blocks jumps to this. That exceeds any budget,
# so the loop returns to Python.
WHOLE_BUDGET = 2**56
# A replication is abandoned if its estimate is still undefined, or its covariance still singular,
# after this many times the model's time scale.
PATIENCE = 1e6


class Outcome(NamedTuple):
    """The result that each replication would report if it ended now, and its status code."""

    replication: Array
    status: Array
    time: Array  # the length of the part of the path that the estimate uses
    warmup: Array
    trusted: Array
    region: Region
    sd: Array | None
    findings: Array | None
    cost: Array | None


def _per_path(plan: Plan, per_lane: Array) -> Array:
    return per_path(per_lane, plan.sections)


def _every_section(plan: Plan, flags: Array) -> Array:
    rows = flags.reshape(plan.sections, plan.lanes)
    return functools.reduce(jnp.logical_and, rows) if plan.sections <= 64 else rows.all(0)


def _initial_state(plan: Plan, replication: Array, warmup: Array) -> Lanes:
    """Return the initial state of these replications, without the accumulators' states."""
    section = jnp.repeat(jnp.arange(plan.sections), plan.lanes)
    stream = open_stream(plan.seed, _per_path(plan, replication), section)
    zero, clock = jnp.zeros(plan.lanes), jnp.zeros(len(section))
    total = Total(*[jnp.zeros((plan.width, len(section)))] * 2)
    check, rule = zero + plan.rule.grid.first(), plan.rule.start(plan.lanes)
    return Lanes(
        replication, warmup, zero, check, rule, stream, plan.path.start(stream), clock, total, {}
    )


def lane_layout(plan: Plan) -> Lanes:
    """Return the shapes and dtypes of the engine's state for this plan, without allocating it."""

    def started(plan: Plan) -> Lanes:
        lanes = _initial_state(plan, jnp.zeros(plan.lanes, jnp.int64), jnp.zeros(plan.lanes))
        accumulators = {
            name: t.start(plan.width, lanes.stream) for name, t in plan.accumulators.items()
        }
        return lanes._replace(accumulators=accumulators)

    return jax.eval_shape(started, plan)


def idle_lanes(layout: Lanes, xp: types.ModuleType = jnp) -> Lanes:
    """Return an all-zero engine state with the shapes in `layout`, and no replication running.

    The arrays are NumPy's if `xp` is NumPy. `restart` initialises each lane (a replication's slot)
    before it is used.
    """
    blank = jax.tree.map(lambda x: (jnp if is_key(x) else xp).zeros(x.shape, x.dtype), layout)
    return blank._replace(replication=blank.replication + IDLE)


def restart(plan: Plan, lanes: Lanes, mask: Array, replication: Array, warmup: Array) -> Lanes:
    """Start the given replications afresh in the lanes (replication slots) that `mask` marks."""
    fresh, paths = _initial_state(plan, replication, warmup), _per_path(plan, mask)
    accumulators = {
        name: accumulator.restart(lanes.accumulators[name], plan.width, fresh.stream, paths)
        for name, accumulator in plan.accumulators.items()
    }
    split = Lanes._fields.index("stream")
    per_lane = select(mask, fresh[:split], lanes[:split])
    return Lanes._make([*per_lane, *select(paths, fresh[split:-1], lanes[split:-1]), accumulators])


def _next_pause(plan: Plan, lanes: Lanes) -> Array:
    """Return the next time at which each replication must pause.

    That is the earliest of its next check, its `max_time`, and the times at which its accumulators
    need to update their summaries, such as the end of a batch.
    """
    pause, time = jnp.minimum(lanes.check, plan.precision.max_time), _per_path(plan, lanes.time)
    for name, accumulator in plan.accumulators.items():
        boundary = accumulator.boundary(lanes.accumulators[name], time)
        if boundary is not None:
            pause = jnp.minimum(pause, boundary[: plan.lanes])
    return pause


def _cuts(plan: Plan, lanes: Lanes, start: Array | None) -> dict[str, Array]:
    """Return, by accumulator's name, the next time at which each path's block must end.

    Such a time, called a cut, is for example the end of a batch. The shape is [paths], or
    [parts, paths] if one block can pass several cuts. `start` is the end of the warm-up, and is
    added so that the times count from the beginning of the path.
    """
    kept = {name: (one, lanes.accumulators[name]) for name, one in plan.accumulators.items()}
    cuts = {
        name: one.cut(state) if plan.parts == 1 else one.cuts(state, plan.parts)
        for name, (one, state) in kept.items()
    }
    return {name: x if start is None else start + x for name, x in cuts.items() if x is not None}


def _run_block(plan: Plan, lanes: Lanes, start: Array | None, end: Array) -> Lanes:
    """Simulate one block of steps on every path, and add the values to the accumulators.

    A path that is still warming up goes no further than `start`, the end of its warm-up, and its
    values are discarded. No path goes beyond `end`. Both times have the shape [paths].
    """
    before, cuts = lanes.clock, _cuts(plan, lanes, start)
    end = jnp.maximum(functools.reduce(jnp.minimum, cuts.values(), end), before) if cuts else end
    until = end if start is None else jnp.where(before < start, jnp.minimum(start, end), end)
    advance = plan.path.advance if plan.parts == 1 else plan.path.advance_in_parts
    path, parts, clock = advance(lanes.path, lanes.stream, before, until, plan.steps)
    if start is None:
        empty, moved, time = before <= 0, clock > before, clock
    else:
        parts = parts.without(jnp.tile(before < start, plan.parts))
        empty, moved, time = before <= start, (clock > before) & (before >= start), clock - start
    block = parts if plan.parts == 1 else parts.joined(plan.parts)
    total = lanes.total.add(block, empty)
    summary = Summary(time, total, lanes.accumulators, moved, clock - time, plan.precision.unit)

    def added(accumulator: Accumulator[PyTree], state: PyTree, cut: Array | None) -> PyTree:
        if cut is not None and plan.parts > 1:
            return accumulator.add_parts(state, parts, summary, clock >= cut)
        state = accumulator.add(state, block, summary)
        return state if cut is None else accumulator.at_cut(state, summary, clock >= cut)

    accumulators = {
        name: added(accumulator, lanes.accumulators[name], cuts.get(name))
        for name, accumulator in plan.accumulators.items()
    }
    return lanes._replace(path=path, clock=clock, total=total, accumulators=accumulators)


def _warmup_and_pause_times(plan: Plan, lanes: Lanes, pause: Array) -> tuple[Array | None, Array]:
    """Return the time at which each path's warm-up ends, and the time of its next pause.

    Both count from the beginning of the path. The first is None if the plan has no warm-up.
    """
    start = _per_path(plan, lanes.warmup) if plan.warms_up else None
    end = _per_path(plan, jnp.where(lanes.replication != IDLE, lanes.warmup + pause, 0))
    return start, jnp.maximum(end, lanes.clock)


def _has_paused(plan: Plan, lanes: Lanes, pause: Array) -> Array:
    arrived = lanes.clock >= _per_path(plan, lanes.warmup + pause)
    return (lanes.replication != IDLE) & _every_section(plan, arrived)


def _advance(plan: Plan, lanes: Lanes, pause: Array, budget: Array) -> tuple[Lanes, Array, Array]:
    """Simulate blocks of steps on a CPU until enough replications have reached `pause`.

    A replication that arrives early waits for the others, until the waiting exceeds `plan.waiting`
    blocks a lane (replication slot) or `budget` blocks have been run. Return the new state, a mask
    of the lanes that have arrived, and the work done. The work is a pair: the number of blocks, and
    the sum over those blocks of the lanes that advanced.
    """
    active, (start, end) = lanes.replication != IDLE, _warmup_and_pause_times(plan, lanes, pause)
    running, most = active.sum(), jnp.minimum(budget, _MOST_BLOCKS_A_TICK)

    def step(carry: tuple[Lanes, Array, Array]) -> tuple[Lanes, Array, Array]:
        lanes, busy, (blocks, useful) = carry
        before, lanes = lanes.clock, _run_block(plan, lanes, start, end)
        if plan.path.waits_for_data:
            starved = (lanes.clock == before).all() & (before < end).any()
            blocks = jnp.where(starved, WHOLE_BUDGET, blocks)
        work = jnp.stack([blocks + 1, useful + busy.sum()])
        return lanes, ~_every_section(plan, lanes.clock >= end), work

    def keep_running(carry: tuple[Lanes, Array, Array]) -> Array:
        _, busy, (blocks, useful) = carry
        waiting = running * (blocks + 1) - useful - busy.sum()
        return busy.any() & (waiting <= plan.waiting * plan.lanes) & (blocks < most)

    carry = (lanes, active, jnp.zeros(2, jnp.int64))
    lanes, busy, work = (
        step(carry) if plan.path.jumps else lax.while_loop(keep_running, step, carry)
    )
    return lanes, active & ~busy, work


def _status(plan: Plan, lanes: Lanes, decision: LaneDecision, due: Array, capped: Array) -> Array:
    """Return each replication's status code, given the stopping rule's decision.

    The code is meaningful only for replications that have paused. `due` marks those at a check, and
    `capped` those at `max_time`. The limits on time and memory, and the test for values that are
    not finite, are applied here so that no rule has to apply them.
    """
    region = decision.region
    defined = jnp.isfinite(region.estimate).all(0)
    measured = jnp.isfinite(region.half_width)
    if region.ends is not None:  # An interval may be one-sided.
        measured |= jnp.isfinite(region.ends[0]) | jnp.isfinite(region.ends[1])
    singular = ~measured & (region.shape is not None)
    trouble = jnp.where(singular, status.SINGULAR, decision.trouble)
    trouble = jnp.where(defined, trouble, status.NOT_FINITE)
    overdue = (~defined | singular) & (lanes.time >= PATIENCE * plan.precision.time_scale)
    code = jnp.where(capped | due & (decision.hopeless | overdue), trouble, status.RUNNING)
    failure = jnp.where(singular, status.SINGULAR, status.NOT_FINITE)
    code = jnp.where(
        due & decision.stop, jnp.where(defined & measured, status.CONVERGED, failure), code
    )
    code = jnp.where(_within_storage(plan, lanes), code, status.MEMORY_LIMIT)
    return jnp.where(_all_finite(plan, lanes), code, status.NOT_FINITE)


def _in_no_section(plan: Plan, flags: list[Array | None]) -> Array:
    clear = (_every_section(plan, ~paths) for paths in flags if paths is not None)
    return functools.reduce(jnp.logical_and, clear, jnp.bool_(True))


def _within_storage(plan: Plan, lanes: Lanes) -> Array:
    """Return a mask of the replications for which no accumulator has run out of storage."""
    kept = plan.accumulators.items()
    return _in_no_section(plan, [a.overflowed(lanes.accumulators[name]) for name, a in kept])


def _ready_for_check(plan: Plan, lanes: Lanes) -> Array:
    """Return a mask of the replications whose statistics are ready for the stopping rule.

    On a GPU, an accumulator (a running summary of a path, such as a quantile) may be unable to give
    its statistic until the engine next calls its `prepare` method.
    """
    kept = plan.accumulators.items()
    return _in_no_section(plan, [a.waiting(lanes.accumulators[name]) for name, a in kept])


def prepared(plan: Plan, lanes: Lanes) -> Lanes:
    """Call every accumulator's `prepare` method, and return the engine's updated state.

    This comes before each series of steps that a GPU runs by itself. It lets a quantile's
    accumulator, for example, make and sort the coming draws in advance.
    """
    warmup = _per_path(plan, lanes.warmup)
    time, due = jnp.maximum(lanes.clock - warmup, 0), jnp.zeros(warmup.shape, bool)
    summary = Summary(time, lanes.total, lanes.accumulators, due, warmup, plan.precision.unit)
    states = {name: a.prepare(summary.of(a), summary) for name, a in plan.accumulators.items()}
    return lanes._replace(accumulators=states)


def _all_finite(plan: Plan, lanes: Lanes) -> Array:
    return _every_section(plan, jnp.isfinite(lanes.total.sum).all(0))


def _close_accumulators(
    plan: Plan, lanes: Lanes, pause: Array, paused: Array, checked: Array | None
) -> tuple[Lanes, Summary]:
    """Bring the accumulators up to date for the replications that have paused at `pause`.

    This calls each accumulator's `close`, and returns the new state and the summary for the
    stopping rule. `checked` marks the replications that the rule is about to check. If it is None,
    no check follows, and only the accumulators that ask for pauses of their own are closed.
    """
    time, warmup, paths = (_per_path(plan, x) for x in (pause, lanes.warmup, paused))
    due = jnp.zeros_like(paths) if checked is None else _per_path(plan, checked)
    summary = Summary(time, lanes.total, lanes.accumulators, due, warmup, plan.precision.unit)
    states = lanes.accumulators | {
        name: accumulator.close(summary.of(accumulator), summary, paths)
        for name, accumulator in plan.accumulators.items()
        if checked is not None or accumulator.boundary(summary.of(accumulator), time) is not None
    }
    lanes = lanes._replace(time=jnp.where(paused, pause, lanes.time), accumulators=states)
    return lanes, summary._replace(states=states)


def _advance_fixed_blocks(
    plan: Plan, lanes: Lanes, useful: Array
) -> tuple[Lanes, Array, Array, Array]:
    """Simulate exactly `plan.blocks` blocks of steps, on a GPU.

    The number is fixed so that the GPU need not ask the CPU whether to go on. A lane (one
    replication's slot) stands still once it reaches a check, overflows its storage or meets a value
    that is not finite. It also stands still when an accumulator asks for a pause, for example to
    merge batches, if that work is too slow to attempt after every block.

    Return the new state, the time of each lane's next pause, a mask of the lanes that have reached
    it, and `useful` plus the number of blocks in which each lane advanced.
    """
    # `close` may rewrite all of an accumulator's storage, which costs too much after each short
    # block.
    is_slow = (
        one.slow_to_close or one.stored_bytes(plan.width) > 2 * plan.steps * plan.width
        for name, one in plan.accumulators.items()
        if one.boundary(lanes.accumulators[name], _per_path(plan, lanes.time)) is not None
    )
    passes_boundaries = plan.blocks > 1 and not any(is_slow)
    first_pause = _next_pause(plan, lanes)

    def step(_: Array | int, carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        pause = _next_pause(plan, carry[0]) if passes_boundaries else first_pause
        start, end = _warmup_and_pause_times(plan, carry[0], pause)
        lanes = _run_block(plan, carry[0], start, end)
        if passes_boundaries:
            paused = (
                _has_paused(plan, lanes, pause)
                & _all_finite(plan, lanes)
                & _within_storage(plan, lanes)
            )
            paused &= pause < jnp.minimum(lanes.check, plan.precision.max_time)
            lanes = _close_accumulators(plan, lanes, pause, paused, None)[0]
        return lanes, carry[1] + ~_every_section(plan, carry[0].clock >= end)

    carry = lanes, useful
    lanes, useful = (
        lax.fori_loop(0, plan.blocks, step, carry) if plan.blocks > 1 else step(0, carry)
    )
    pause = _next_pause(plan, lanes) if passes_boundaries else first_pause
    return lanes, pause, _has_paused(plan, lanes, pause), useful


def tick(plan: Plan, lanes: Lanes, count: Array) -> tuple[Lanes, Outcome, Array]:
    """Simulate toward each replication's next check, and apply the stopping rule there.

    Return the new state, the result that each replication would report now, and the work done.

    On a CPU, `count` is the most blocks of steps to run, though at least one is run. The work is a
    pair: the number of blocks, and the sum over those blocks of the replications that advanced. On
    a GPU, `count` holds the number of blocks in which each replication has advanced so far, and the
    work is that array brought up to date.
    """
    lanes = plan.rule.skip_ahead(lanes, plan.precision)
    if plan.accelerated:
        lanes, pause, paused, work = _advance_fixed_blocks(plan, lanes, count)
    else:
        pause = _next_pause(plan, lanes)
        lanes, paused, work = _advance(plan, lanes, pause, count)
    due, capped = paused & (pause >= lanes.check), paused & (pause >= plan.precision.max_time)
    lanes, summary = _close_accumulators(plan, lanes, pause, paused, due | capped)
    summary = summary._replace(states=plan.rule.refined(summary, plan.precision))
    lanes = lanes._replace(accumulators=summary.states)
    if plan.accelerated:
        paused, due, capped = (x & _ready_for_check(plan, lanes) for x in (paused, due, capped))
    rule, decision = plan.rule.decide(lanes.rule, summary, plan.precision)
    code = jnp.where(paused, _status(plan, lanes, decision, due, capped), status.RUNNING)
    revised = {
        name: select(_per_path(plan, due), state, lanes.accumulators[name])
        for name, state in (decision.revised or {}).items()
    }
    lanes = lanes._replace(
        check=jnp.where(due, decision.next_check, lanes.check),
        rule=select(due, rule, lanes.rule),
        accumulators=lanes.accumulators | revised,
    )
    time, warmup = pause - decision.deleted, lanes.warmup + decision.deleted
    trusted = jnp.broadcast_to(decision.trusted, code.shape)
    reported = decision.region, decision.sd, decision.findings, decision.cost
    return lanes, Outcome(lanes.replication, code, time, warmup, trusted, *reported), work
