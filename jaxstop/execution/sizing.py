"""Choosing the engine's array sizes and number of threads, to suit the device and its memory.

The sizes are the number of lanes (replications that run side by side in one vectorised loop) and
the length of a block (the simulation steps that are computed together).
"""

import dataclasses
import math
import os
from typing import NamedTuple

import jax

from jaxstop_kernels import jaxprs
from jaxstop_kernels.accumulators.micro_batches import MicroBatches, MicroMoments
from jaxstop_kernels.functions import Trace, programs_in, slow_operations
from jaxstop_kernels.paths.independent import Independent
from jaxstop_kernels.paths.queue_averages import GROUP
from jaxstop_kernels.plan import Plan
from jaxstop_kernels.protocols import Accumulator, VarianceKernel
from jaxstop_kernels.samplers import FromFunction
from jaxstop_kernels.structs import nodes_in

from .. import resources
from ..components.binding import CAPACITY_GROWTH
from ..components.traits import Traits
from ..jax_support.tracers import is_traced

MIB = 2**20
# The memory limits for stored history: of one replication, and of all workers together.
MOST_BYTES_A_LANE = 2048 * MIB
MOST_BYTES = 4096 * MIB


@dataclasses.dataclass(frozen=True)
class Shape:
    """The preferred sizes of the engine's loop on a CPU."""

    paths: int  # The paths that run side by side.
    steps: int  # The steps in a block.
    bytes: int  # The memory to aim for in each worker.


# A native kernel (the whole loop as one piece of machine code) has no overhead per operation, so
# its arrays can be small enough for the L1 cache. Having few lanes also means that few are idle
# while the last replications finish.
NATIVE = Shape(paths=80, steps=32, bytes=96 * MIB)
DISPATCHED = Shape(paths=256, steps=32, bytes=96 * MIB)
# The sizes for accelerators were chosen by counting kernel launches and round trips to the host,
# and were never timed. More paths than this would use more memory without keeping the device any
# busier.
_MOST_PATHS = 2**19
# `_FILLING_PATHS` paths keep an A100 fully busy. A larger job gets one lane for every
# `_REPLICATIONS_A_LANE` replications.
_FILLING_PATHS, _REPLICATIONS_A_LANE = 2**15, 16
# A block is unrolled into about this many operations.
_UNROLLED = 1024
# The most steps in a block: if it is unrolled, if its independent draws are summed in parallel, and
# if the model supplies averages over groups of steps.
_LONGEST_BLOCK, _LONGEST_WIDE_BLOCK, _LONGEST_AVERAGE = 128, 1024, 4096
# A block of averages is divided into one part for every `_STEPS_A_PART` steps, and counts as one
# device thread for every `_STEPS_A_THREAD` steps.
_STEPS_A_PART, _STEPS_A_THREAD = 64, 256
# The blocks in one tick (the work between two evaluations of the rule): the upper limit, and the
# number for a path that jumps directly from the end of one batch to the next.
_MOST_BLOCKS, _JUMPS = 64, 16
# If closing a batch is expensive, a lane that completes a batch waits for the end of the tick. Such
# ticks are limited to this many steps, to keep the wait short.
_STEPS_A_BATCH = 256
# The device runs about this many steps, in at most this many ticks, between round trips to the
# host.
_STEPS_A_TRIP, _MOST_TICKS = 4096, 20
_SMALL_DRAW_BYTES = 2**10
_WORK_A_BLOCK = 2**13
# The memory to assume if the device does not report its own.
_LIKELY_MEMORY = 8192 * MIB


class Backend(NamedTuple):
    platform: str
    memory: int = 0  # The bytes that JAX may use on each accelerator.


def backend() -> Backend:
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return Backend("cpu")
    return Backend(
        device.platform, (device.memory_stats() or {}).get("bytes_limit", _LIKELY_MEMORY)
    )


def is_accelerated(traits: Traits) -> bool:
    """Return whether a model should run on a GPU or another accelerator.

    Output from a Python simulator arrives one path at a time, so it always stays on the CPU.
    """
    return backend().platform != "cpu" and not traits.on_host


def runs_native(plan: Plan, platform: str) -> bool:
    """Return whether the engine's whole loop can be compiled into one CPU kernel for this plan."""
    if os.environ.get("JAXSTOP_NATIVE", "").strip().lower() in ("0", "off", "false", "no"):
        return False
    own = all(errors.native for errors in nodes_in(plan, VarianceKernel))
    return platform == "cpu" and not plan.accelerated and own and not slow_operations(plan)


def _stored_bytes(plan: Plan) -> int:
    stores = sum(accumulator.stored_bytes(plan.width) for accumulator in plan.accumulators.values())
    return plan.sections * (stores + 8 * 64 * plan.width**2)


def bytes_a_lane(plan: Plan) -> int:
    """Estimate the bytes of memory that one running replication needs.

    The estimate covers its stored history, and the states and working arrays of user functions.
    """
    working = sum(program.likely_bytes for program in programs_in(plan))
    sampler = getattr(plan.path, "sampler", None)
    if isinstance(sampler, FromFunction):
        working += (sampler.steps_at_once(plan.steps) - 1) * sampler.draw.program.likely_bytes
    return _stored_bytes(plan) + plan.sections * working


def _within_memory(size: int) -> float:
    """Return `size` in bytes, capped at half of the memory that this process may use.

    The other half is left for Python, the compiler and the user's own data.
    """
    return min(size, resources.memory() / 2)


def can_grow(plan: Plan) -> bool:
    return _stored_bytes(plan) * CAPACITY_GROWTH <= _within_memory(MOST_BYTES_A_LANE)


def _need_room_for_a_lane(plan: Plan) -> None:
    largest = max((program.least_bytes for program in programs_in(plan)), default=0)
    resources.need_memory(
        f"A replication of {plan.sections} sections",
        plan.sections * largest,
        "Each section keeps its own copy of the arrays in your functions. Give the rule fewer "
        "sections, or use smaller arrays in the functions of the model and the estimators.",
    )


def _steps_programs(plan: Plan) -> set[Trace]:
    return programs_in(getattr(plan.path, "move", plan.path))


def _steps(plan: Plan, traits: Traits, shape: Shape) -> int:
    if plan.path.jumps:
        return 1
    if plan.path.averages:
        return shape.steps // 2
    wishes = [a.best_steps for a in plan.accumulators.values() if a.best_steps]
    most, every = min(wishes, default=shape.steps), plan.rule.grid.every
    # The steps of a block that lie beyond a check or a batch's end are wasted. Expensive steps gain
    # little from a long block, so they get a short one.
    work = sum(jaxprs.work(p.jaxpr) for p in _steps_programs(plan) if not p.has_rounds)
    if work * most > _WORK_A_BLOCK:
        return 2 ** int(math.log2(max(_WORK_A_BLOCK / work, 1)))
    if every is None or traits.continuous or traits.on_host:
        return most
    if every < most // 2 and not plan.rule.fits_blocks_to_checks:
        return most
    # Use blocks of equal length that just fill the gap between two checks.
    return math.ceil(every / math.ceil(every / most))


def _waiting(plan: Plan) -> float:
    """Return how long replications that are due for a check may wait for the rule's evaluation.

    Replications run side by side in a vectorised loop. One that reaches a check waits for others,
    so that one evaluation of the stopping rule serves many. The result is the mean wait over all
    the loop's slots, counted in blocks (groups of steps that are computed together). The least time
    is lost when this waiting costs as much as the evaluation itself.
    """
    # The queue's blocks are cheap compared with closing batches of several sizes. For that
    # combination, the longer wait ran 37% faster.
    slow_ticks = any(accumulator.slow_to_close for accumulator in plan.accumulators.values())
    return 1.0 if slow_ticks and plan.path.averages else 0.15


def _longest_block(plan: Plan) -> int:
    """Return the most simulation steps per block that still compile quickly on an accelerator."""
    kept = plan.accumulators.values()
    if plan.path.averages:
        return _LONGEST_AVERAGE
    if isinstance(plan.path, Independent) and all(one.takes_long_blocks for one in kept):
        is_small = all(one.likely_bytes <= _SMALL_DRAW_BYTES for one in programs_in(plan.path))
        return _LONGEST_WIDE_BLOCK if plan.rule.skips_checks and is_small else _LONGEST_BLOCK
    work = plan.path.operations_a_step() + sum(one.operations_a_step() for one in kept)
    return min(max(2 ** int(math.log2(max(_UNROLLED / max(work, 1), 1))), 2), _LONGEST_BLOCK)


def _with_blocks(plan: Plan, traits: Traits) -> Plan:
    """Return the plan with its block sizes set for an accelerator.

    A block is a group of simulation steps that are computed together. This sets the number of steps
    in a block, and the number of blocks between two evaluations of the stopping rule.
    """
    unknown = plan.rule.skips_checks or is_traced(traits.time_scale)
    every, most = None if unknown else plan.rule.grid.every, _longest_block(plan)
    if plan.path.jumps:
        checks_alone = all(one.needs_steps for one in plan.accumulators.values())
        return dataclasses.replace(plan, steps=1, blocks=1 if checks_alone or every else _JUMPS)
    if plan.path.averages:
        # The queue has at most two events per unit of its time scale. A block may also begin
        # partway through a group of events, so one group is added.
        events = None if every is None else 2 * every / traits.time_scale + GROUP
        groups = math.ceil((events or plan.rule.steps_a_check or _STEPS_A_BATCH) / GROUP)
        steps, wanted = min(GROUP * max(groups, 2), most), events
    elif every is None or traits.continuous:
        steps, wanted = most, every and every / traits.time_scale
    else:
        steps, wanted = max(math.ceil(every / math.ceil(every / most)), min(most, 8)), every
    wanted = wanted or plan.rule.steps_a_check
    if any(one.slow_to_close for one in plan.accumulators.values()):
        wanted = min(wanted or _STEPS_A_BATCH, _STEPS_A_BATCH)
    # If the gaps between checks grow with time, they are still short in all but long runs.
    wanted = wanted or min(2 * steps, _STEPS_A_BATCH)
    blocks = min(math.ceil(wanted / steps), _MOST_BLOCKS)
    return dataclasses.replace(plan, steps=steps, blocks=blocks, parts=_parts(plan, steps))


def _parts(plan: Plan, steps: int) -> int:
    """Return the number of batch boundaries that one block of `steps` simulation steps may cross.

    A block is a group of steps that the engine computes together. Normally it must end where a
    batch of the output ends, and the result is 1. The result can be larger only if the model can
    advance by several intervals at once, and the rule keeps just one set of batch means, with a
    fixed limit on their number.
    """
    cutting = [one for one in plan.accumulators.values() if type(one).cut is not Accumulator.cut]
    fills = [type(one) in (MicroBatches, MicroMoments) and one.grows == "never" for one in cutting]  # type: ignore[attr-defined]
    return max(steps // _STEPS_A_PART, 1) if fills == [True] and plan.path.advances_in_parts else 1


def _accelerated_lanes(plan: Plan, replications: int | None) -> int:
    """Return the number of replications to run side by side on an accelerator.

    The number is enough to fill the device, or a sixteenth of the replications if that is more, and
    is limited by memory. The other replications wait for a free slot. If all of them started at
    once, most slots would stand idle while the longest run finished.
    """
    # A check may copy each stored history twice, and a block needs a few arrays of its own length.
    working = sum(program.likely_bytes for program in programs_in(plan.path))
    working += 4 if plan.path.averages else 32 * (plan.width + 1)
    need = 2 * _stored_bytes(plan) + bytes_a_lane(plan) + plan.sections * plan.steps * working
    most = min(_MOST_PATHS / plan.sections, backend().memory / 2 / need)
    # A long block of averages is computed by several device threads at once.
    threads = plan.sections * max(plan.steps // _STEPS_A_THREAD * plan.path.averages, 1)
    wanted = 2 ** round(math.log2(_FILLING_PATHS / threads))
    if replications is not None:
        whole = 2 ** math.ceil(math.log2(replications))
        wanted = min(max(wanted, whole // _REPLICATIONS_A_LANE), whole)
    return min(wanted, 2 ** int(math.log2(max(most, 1))))


def _fitted_accelerated(plan: Plan, traits: Traits, most_lanes: int | None) -> Plan:
    plan = _with_blocks(dataclasses.replace(plan, accelerated=True), traits)
    limits = [one.steps_a_trip for one in plan.accumulators.values() if one.steps_a_trip]
    # A lane that has stopped is idle until the next round trip to the host. A rule that leaps
    # covers many checks in one tick, so it gets short trips.
    ticks = min(limits, default=_STEPS_A_TRIP) // (plan.steps * plan.blocks)
    ticks = 2 if plan.rule.leap else min(max(ticks, 2), _MOST_TICKS)
    return dataclasses.replace(plan, lanes=_accelerated_lanes(plan, most_lanes), ticks=ticks)


def fitted(plan: Plan, traits: Traits, most_lanes: int | None) -> Plan:
    """Return the plan with its array sizes chosen for the current device and its memory.

    On a CPU the sizes depend on the model, rule and target but not on the number of replications,
    so studies of any size share one compiled program. The exception is `most_lanes=1`, for a single
    run.
    """
    _need_room_for_a_lane(plan)
    if is_accelerated(traits):
        return _fitted_accelerated(plan, traits, most_lanes)
    shape = NATIVE if runs_native(plan, "cpu") else DISPATCHED
    plan = dataclasses.replace(plan, steps=_steps(plan, traits, shape))
    paths = shape.paths * plan.rule.lane_factor
    lanes = min(max(paths / plan.sections, 4), max(shape.bytes / bytes_a_lane(plan), 1))
    lanes = 2 ** round(math.log2(lanes))
    if traits.on_host or most_lanes == 1:
        lanes = 1
    return dataclasses.replace(plan, lanes=lanes, waiting=_waiting(plan))


def default_workers() -> int:
    """Return the default number of worker threads: one per accelerator, or one per CPU core."""
    if jax.default_backend() != "cpu":
        return jax.local_device_count()
    return max(resources.cores(), jax.local_device_count())


def useful_workers(plan: Plan, replications: int, workers: int | None) -> int:
    most = min(workers or default_workers(), math.ceil(replications / plan.lanes))
    if jax.default_backend() == "cpu":
        most = min(most, int(_within_memory(MOST_BYTES) // (plan.lanes * bytes_a_lane(plan))))
    return max(most, 1)
