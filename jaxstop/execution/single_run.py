"""Running one replication of a JAX model, and passing its observations to Python as it goes."""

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

# These set how many values one call of the engine may record. The aim is `_VALUES_A_SLICE` in all.
# That is raised to give `_FEWEST_OF_EACH` to each output of each section, up to a total of
# `_MOST_VALUES`.
_VALUES_A_SLICE, _FEWEST_OF_EACH, _MOST_VALUES = 2**18, 2**16, 2**22


def _with_tap(plan: Plan, continuous: bool) -> tuple[Plan, int]:
    """Add a tap, which is a ring buffer that records the simulated values for Python to read.

    Return the new plan, and the number of blocks of steps that one call of the engine may run
    without overwriting values that have not been read.
    """
    series = plan.sections * plan.width
    each = max(_VALUES_A_SLICE, min(_FEWEST_OF_EACH * series, _MOST_VALUES)) // series
    blocks = max(each // plan.steps, 1)
    # An accelerator runs a fixed number of blocks before it checks its budget, so it needs spare
    # room.
    spare = plan.ticks * plan.blocks * plan.accelerated
    return dataclasses.replace(plan, tap=Tap(blocks + spare, plan.steps, continuous)), blocks


class _Reader:
    """A converter from the engine's raw record of simulated values to each path's observations.

    In continuous time the engine may split one step into parts, which the converter joins again.
    """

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
        """Return one path's newly completed continuous-time steps, with split steps joined again.

        The last step is held back, because the next call of the engine may continue it.
        """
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
    """The observations and the outcome that one call of the engine produced."""

    # Each section's new observations after the warm-up. Empty unless `slices` has `tapped=True`.
    chunks: list[Observations]
    outcomes: Outcomes
    # If the rule has stopped, the continuous-time step that each section had begun but not
    # finished.
    unfinished: list[Observations]


def slices(stage: Stage, *, tapped: bool) -> Iterator[Slice]:
    """Run one replication in short calls of the engine, and yield a `Slice` after each call.

    The generator never ends: the run continues even after the rule has stopped. With `tapped`, each
    slice includes the new observations. Iterate inside `with engine_settings()`.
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
            # JAX cannot update these arrays in place while NumPy holds a view of them.
            del tap
        stopped = len(outcomes) > 0
        yield Slice(
            chunks, outcomes, reader.unfinished() if stopped and continuous and tapped else []
        )
        if stopped:
            # The engine keeps the state of a run that has stopped, and only marks it as idle.
            # Restoring the replication number lets the run continue.
            lanes = lanes._replace(replication=np.zeros(1, np.int64))  # type: ignore[arg-type]
