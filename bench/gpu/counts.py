"""One job's work on a GPU: compiled for an A100, with its loops and branches counted on the CPU."""

import contextlib
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import jaxstop as js
from bench import workloads
from bench.gpu import compiled, costs, extrapolation, hlo, sample
from jaxstop.execution import sizing
from jaxstop.execution.job import Job
from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import engine
from jaxstop_kernels.plan import Plan

# JAX takes three quarters of a card.
A100 = sizing.Backend("gpu", compiled.MEMORY * 3 // 4)
SAMPLE = 64


def jobs() -> dict[str, Job]:
    """Return the jobs to count: the five workloads, with mm1 at the README's eps, and `Auto`."""

    def job(name: str, **changes: Any) -> Job:
        workload = workloads.WORKLOADS[name]
        return Job(**{"eps": workload.eps} | workloads.pieces(workload) | changes)

    return {
        "mm1": job("mm1", eps=0.2),
        **{name: job(name) for name in ("iid", "brownian", "custom")},
        "auto": job("mm1", rule=js.Auto(), eps=0.5),
        "quantile": job("quantile"),
    }


def shaped_for_a100() -> contextlib.AbstractContextManager[Any]:
    """Within this context, give jobs the lanes and loop lengths that they would have on an A100."""
    return mock.patch.object(sizing, "backend", lambda: A100)


def compile_seconds(job: Job, replications: int) -> float:
    with shaped_for_a100():
        plan = job.design(most_lanes=replications).plan
    with engine_settings():
        return compiled.compile_seconds(engine.run, *sample.engine_arguments(plan))


class Count(NamedTuple):
    lanes: int
    cost: costs.Cost
    useful_steps: float
    # The share among all the steps that lanes made, or stood idle for.
    useful_share: float
    # The bytes if every branch and loop that the sample never ran were run whenever it is reached.
    bytes_with_unseen_branches: float
    # The size of the compiled program, which unlike its compile time does not depend on the load.
    instructions: int
    device_bytes: int
    # With the engine's own compiler options, all of it became one command buffer.
    buffered: bool
    serial_loops: list[str]


def _loops_over_lanes(module: hlo.Module, plan: Plan) -> list[str]:
    lengths = {one.known_trips or 0 for part in module.values() for one in part.values()}
    planned = {plan.ticks, plan.blocks, plan.blocks - 1}
    return [f"a loop of {n:,} passes" for n in sorted(lengths - planned) if n >= plan.lanes]


def count(job: Job, times: np.ndarray, warmups: np.ndarray, sampled: int = SAMPLE) -> Count:
    """Count the job whose replications have these stopping times and warm-ups, in order.

    The GPU's program is run on the CPU for a sample of the replications. That gives the passes of
    the engine that each replication takes, and so the lanes that are busy in each pass.
    """
    with shaped_for_a100():
        design = job.design(most_lanes=len(times))
    plan, lengths = design.plan, times + warmups
    with engine_settings():
        for_gpu = compiled.for_a100(sample.marked_engine(plan), *sample.engine_arguments(plan))
        chosen = sample.spread_over(lengths, sampled)
        followed = sample.follow(plan, chosen)
    passes = extrapolation.passes_of_all(lengths, chosen, followed.passes)
    busy = extrapolation.busy_lanes(passes, plan.lanes)
    steps, steps_a_tick = times.sum() * design.traits.steps_per_time, plan.blocks * plan.steps
    if plan.path.jumps:
        # A step is a check, after the one jump to the first.
        steps = ((times - plan.rule.grid.start) / plan.rule.grid.every).sum()
        steps_a_tick = getattr(plan.rule, "leap", 63) + 1
    module = hlo.parse(for_gpu.text)
    return Count(
        plan.lanes,
        extrapolation.cost(module, followed.counts, busy),
        float(steps * plan.sections),
        float(steps / (len(busy) * plan.lanes * plan.ticks * steps_a_tick)),
        extrapolation.cost(module, followed.counts, busy, unseen=True).bytes,
        sum(map(len, module.values())),
        for_gpu.device_bytes,
        for_gpu.one_command_buffer,
        followed.serial + _loops_over_lanes(module, plan),
    )
