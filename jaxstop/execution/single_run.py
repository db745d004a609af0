"""One replication of a JAX model, whose values the host reads as the engine makes them."""

import dataclasses
import time
from collections.abc import Iterator

import jax
import numpy as np

from jaxstop_kernels.accumulators.tap import Tap
from jaxstop_kernels.plan import Plan

from ..inputs.observations import Observations
from ..jax_support.transformations import is_staging, not_transformable
from ..results.outcomes import Outcomes, outcomes_of
from .programs import devices_for, make_backlog, program_for
from .stages import Stage
from .threads import next_budget

# The values of all sections and outputs in one slice; and the fewest of each, within a limit.
_VALUES_A_SLICE, _FEWEST_OF_EACH, _MOST_VALUES = 2**18, 2**16, 2**22


def _with_tap(plan: Plan, continuous: bool) -> tuple[Plan, int]:
    """Return the plan with a tap, and the blocks that a slice may run without overfilling it."""
    series = plan.sections * plan.width
    each = max(_VALUES_A_SLICE, min(_FEWEST_OF_EACH * series, _MOST_VALUES)) // series
    blocks = max(each // plan.steps, 1)
    # An accelerator runs a set number of blocks before it looks at its budget.
    spare = plan.ticks * plan.blocks * plan.accelerated
    return dataclasses.replace(plan, tap=Tap(blocks + spare, plan.steps, continuous)), blocks


class _Reader:
    """Turns tapped blocks into each section's observations, and joins the steps that were cut."""

    def __init__(self, plan: Plan, continuous: bool) -> None:
        self._continuous = continuous
        self._held = [Observations(np.zeros((0, plan.width)), np.zeros(0))] * plan.sections

    def chunks(self, values: np.ndarray, spans: np.ndarray) -> list[Observations]:
        if self._continuous:
            return [self._steps(i, values[..., i], spans[..., i]) for i in range(len(self._held))]
        live = np.arange(values.shape[1]) < spans[..., 0]
        rows = values.reshape(-1, *values.shape[2:])
        rows = rows if live.all() else rows[live.ravel()]
        return list(map(Observations, np.ascontiguousarray(np.moveaxis(rows, -1, 0))))

    def _steps(self, section: int, values: np.ndarray, spans: np.ndarray) -> Observations:
        """The last step is held back, since the next slice may have more of it."""
        live = spans != 0
        rows = Observations.join([self._held[section], Observations(values[live], spans[live])])
        if len(rows):
            starts = np.flatnonzero(np.append(True, rows.weights[1:] > 0))
            rows = Observations(rows.values[starts], np.add.reduceat(np.abs(rows.weights), starts))
        self._held[section] = rows[-1:]
        return rows[:-1]

    def unfinished(self) -> list[Observations]:
        return self._held


@dataclasses.dataclass(frozen=True)
class Slice:
    # Each section's new observations after the warm-up. There are none without a tap.
    chunks: list[Observations]
    outcomes: Outcomes
    # If the rule has stopped, the step that each section was in the middle of.
    unfinished: list[Observations]


def slices(stage: Stage, *, tapped: bool) -> Iterator[Slice]:
    """Run a stage for as long as more slices are asked for, even after the rule has stopped.

    Call it under `engine_settings`.
    """
    if is_staging():
        raise not_transformable()
    plan, most, continuous = stage.design.plan, 2**40, stage.design.traits.continuous
    plan, most = _with_tap(plan, continuous) if tapped else (plan, most)
    device, reader = devices_for(plan)[0], _Reader(plan, continuous)
    program, placed = program_for(plan, device), jax.device_put(plan, device)
    lanes, backlog = program.idle_lanes(), make_backlog(plan, stage.replications, stage.warmups)
    budget, read, in_flight = 1, 0, 0.0
    while True:
        began = time.perf_counter()
        lanes, report = program.run(placed, lanes, backlog, np.int64(budget))
        report, backlog = jax.device_get(report), make_backlog(plan, [], [])
        budget = min(next_budget(budget, report.work[0], time.perf_counter() - began), most)
        gained, in_flight = float(report.in_flight) - in_flight, float(report.in_flight)
        outcomes = dataclasses.replace(outcomes_of(report, plan), gained_in_flight=gained)
        chunks = []
        if plan.tap is not None:
            tap = jax.device_get(lanes.accumulators[plan.tap.name])
            places, read = np.arange(read, tap.count) % len(tap.values), int(tap.count)
            chunks = reader.chunks(tap.values[places], tap.spans[places])
            # JAX cannot reuse the stores in place while NumPy looks at them.
            del tap
        stopped = len(outcomes) > 0
        yield Slice(
            chunks, outcomes, reader.unfinished() if stopped and continuous and tapped else []
        )
        if stopped:
            # A lane that has stopped keeps its state, and is only marked as idle.
            lanes = lanes._replace(replication=np.zeros(1, np.int64))  # type: ignore[arg-type]
