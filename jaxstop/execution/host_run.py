"""Running a stopping rule on output that Python code supplies, using the compiled engine."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop_kernels import status
from jaxstop_kernels.lanes import WHOLE_BUDGET, lane_layout
from jaxstop_kernels.paths.recorded import Recorded
from jaxstop_kernels.plan import Plan
from jaxstop_kernels.protocols import Lanes

from ..inputs.observations import Observations
from ..jax_support.jax_settings import engine_settings
from ..jax_support.transformations import is_staging, not_transformable
from ..results.outcomes import Outcomes, outcomes_of
from . import lane_state
from .buffer import Buffer
from .job import Design, Job
from .programs import devices_for, make_backlog, program_for
from .stages import Stage

# The most observations of each section that one call of the engine reads. The number is reduced if
# there are many sections.
ROOM = 8192
_LEAST_ROOM, _SECTIONS_WITH_FULL_ROOM = 128, 32
# The engine's unit of measurement is fixed after `_SIZED_BY` observations, or after `_MOST_ZEROS`
# if all observations so far are zero.
_SIZED_BY, _MOST_ZEROS = 256, 2**16


class HostRun:
    """One replication of a stopping rule, run on observations that the caller supplies in chunks.

    Call `push` with each chunk until `result` is no longer None. The result does not depend on how
    the observations are split into chunks.
    """

    def __init__(self, job: Job, design: Design) -> None:
        if is_staging():
            raise not_transformable()
        self.job = job
        self._sized = False
        self.result: Outcomes | None = None
        self.buffers = [Buffer(design.plan.width) for _ in range(design.plan.sections)]
        share = max(design.plan.sections // _SECTIONS_WITH_FULL_ROOM, 1)
        self._room = max(ROOM // share, _LEAST_ROOM)
        self._start(Stage.first(job, design, np.zeros(1, np.int64)))

    @property
    def design(self) -> Design:
        return self._stage.design

    @property
    def warmup(self) -> float:
        return float(self._stage.warmups[0])

    @property
    def piloting(self) -> bool:
        return self._stage.awaiting is not None

    @property
    def time(self) -> float:
        return min(buffer.time for buffer in self.buffers)

    def _start(self, stage: Stage, saved: dict[str, np.ndarray] | None = None) -> None:
        """Start the warm-up pilot, the main run or a repeat of the run, as `stage` describes.

        The engine starts from the state `saved`, or else from the first observation. The buffers
        must still hold all observations from that point on.
        """
        self._stage = stage
        self._lanes: Lanes | None = None
        self._cursors = np.zeros(len(self.buffers), np.int64)
        if saved is not None:
            with engine_settings():
                self._lanes = lane_state.restored(saved, self.layout())
            self._cursors = np.array(self._lanes.path)
        # The rule cannot stop before this time, so the engine need not be called until then.
        self.next_check = 0.0

    def layout(self) -> Lanes:
        """Return the shapes and dtypes of the arrays in the engine's state for this run."""
        with engine_settings():
            plan = self._plan(np.array([buffer.first for buffer in self.buffers]), 1.0)
            return lane_layout(plan)

    @property
    def _keeps_buffers(self) -> bool:
        """Whether all observations must be kept, because the run may have to start again.

        A run starts again after its warm-up pilot, when it needs larger storage for its history, or
        when the unit of measurement changes.
        """
        unsized = not (self._sized or self.buffers[0].first)
        return self.piloting or unsized or bool(self.design.entries_per_time)

    def _restart_point(self) -> dict[str, np.ndarray] | None:
        return None if self._keeps_buffers or not self._lanes else lane_state.saved(self._lanes)

    def push(self, chunk: Observations, section: int = 0) -> None:
        self.buffers[section].append(chunk)
        self._run_if_due()

    def push_to_each(self, chunks: list[Observations]) -> None:
        for buffer, chunk in zip(self.buffers, chunks, strict=True):
            buffer.append(chunk)
        self._run_if_due()

    def _run_if_due(self) -> None:
        unread = min(
            buffer.count - cursor
            for buffer, cursor in zip(self.buffers, self._cursors, strict=True)
        )
        if self.result is None and (self.time >= self.next_check or unread >= self._room):
            self._catch_up()

    def _plan(self, cursors: np.ndarray, max_time: float) -> Plan:
        plan = self.design.plan
        windows = (
            t.window(int(c), self._room, plan.steps)
            for t, c in zip(self.buffers, cursors, strict=True)
        )
        path = Recorded(*(np.array(field) for field in zip(*windows, strict=True)))
        return dataclasses.replace(
            plan,
            path=path,
            precision=dataclasses.replace(plan.precision, max_time=np.float64(max_time)),
        )

    def _run(self, lanes: Lanes | None, max_time: float) -> tuple[Lanes, Outcomes, float]:
        """Run the engine until the rule stops or the buffered observations run out.

        Return the engine's state, the outcome (empty unless the rule stopped), and the time of the
        rule's next check.
        """
        with engine_settings():
            while True:
                cursors = (
                    np.zeros(len(self.buffers), np.int64) if lanes is None else np.array(lanes.path)
                )
                plan = self._plan(cursors, max_time)
                program = program_for(plan, devices_for(plan)[0])
                todo = make_backlog(plan, *(([0], [self.warmup]) if lanes is None else ([], [])))
                lanes, report = program.run(
                    plan, lanes or program.idle_lanes(), todo, np.int64(WHOLE_BUDGET)
                )
                report = jax.device_get(report)
                cut_off = any(
                    t.count > c + self._room for t, c in zip(self.buffers, cursors, strict=True)
                )
                if report.finished or not cut_off or (np.asarray(lanes.path) == cursors).all():
                    return lanes, outcomes_of(report, plan), float(report.next_check)

    def _fit_unit(self) -> None:
        """Restart the run in another unit of measurement if the output's size is far from eps.

        The engine measures the output in units of eps at first. If the output is many orders of
        magnitude smaller or larger than eps, its squares could underflow or overflow.
        """
        if self._sized or self.buffers[0].first:
            return
        sizes = np.abs(np.concatenate([buffer.values[:_MOST_ZEROS] for buffer in self.buffers]))
        sizes = sizes[sizes > 0]
        count = self.buffers[0].count
        self._sized = count >= (_SIZED_BY if len(sizes) else _MOST_ZEROS)
        if magnitude := self.design.better_magnitude(sizes):
            self.job = self.job.but(magnitude=magnitude)
            self._start(Stage.first(self.job, self.job.design(), np.zeros(1, np.int64)))

    def _catch_up(self) -> None:
        self._fit_unit()
        while True:
            before = self._restart_point() if self.design.can_grow else None
            self._lanes, outcomes, check = self._run(self._lanes, self.design.max_time)
            self._cursors = np.array(self._lanes.path)
            self.next_check = min(check, self.warmup + self.design.max_time)
            if not len(outcomes):
                break
            if self._stage.goes_on(outcomes).any():
                self._start(self._stage.following(outcomes), before)
            elif self._accepts(reported := self._stage.reported(outcomes)):
                self.result, self._lanes = reported, None
                for buffer in self.buffers:
                    buffer.forget_before(buffer.count)
                return
            else:
                # The engine keeps the state of a run that has stopped, and only marks it as idle.
                # Restoring the replication number lets the run continue.
                self._lanes = self._lanes._replace(replication=np.zeros(1, np.int64))  # type: ignore[arg-type]
        self._read_on()
        if not self._keeps_buffers:
            for buffer, cursor in zip(self.buffers, self._cursors, strict=True):
                buffer.forget_before(int(cursor))

    def _read_on(self) -> None:
        """Do nothing, as a hook that a subclass can override to inspect the buffered observations.

        The hook is called after the engine has read more observations without the run ending, and
        before those observations are dropped from the buffers.
        """

    def _accepts(self, outcomes: Outcomes) -> bool:
        """Return whether to end the run now that the rule has stopped.

        A subclass can return False, and the run then continues to the rule's next check.
        """
        return True

    def peek(self) -> Outcomes:
        """Return what the rule would report if the run ended now, without ending the run."""
        if self.result is not None:
            return self.result
        self._fit_unit()
        if self.piloting:
            without = HostRun(self.job.but(warmup=None), self.job.but(warmup=None).design())
            without.buffers = self.buffers
            outcomes = without.peek()
            # The rule may be satisfied, but the run has not converged while its warm-up is unknown.
            outcomes.columns["status"] = np.maximum(outcomes.columns["status"], status.MAX_TIME)
            return outcomes
        elapsed = max(self.time - self.warmup, 0.0)
        while elapsed > 0 and self.warmup + elapsed > self.time:
            elapsed = float(np.nextafter(elapsed, 0))
        with engine_settings():
            copy = None if self._lanes is None else jax.tree.map(jnp.copy, self._lanes)
        if self.time < self.warmup:
            return self._blank()
        outcomes = self._run(copy, elapsed)[1]
        if self._stage.goes_on(outcomes).any():
            self._start(self._stage.following(outcomes), self._restart_point())
            return self.peek()
        return self._stage.reported(outcomes)

    def _blank(self) -> Outcomes:
        """Return an outcome whose estimate is NaN, for a run that is still in its warm-up."""
        d, nothing = self.design.estimand.dimension, np.array([np.nan])
        columns: dict[str, Any] = dict.fromkeys(
            ("half_widths", "offsets", "standard_errors"), nothing
        ) | {
            "status": np.array([status.MAX_TIME], np.int8),
            "times": np.zeros(1),
            "warmups": np.array([self.time]),
            "costs": np.array([self.time * len(self.buffers)]),
            "trusted": np.array([False]),
            "estimates": np.full((1, d), np.nan),
        }
        return Outcomes(
            np.zeros(1, np.int64),
            columns | ({"shapes": np.full((1, d, d), np.nan)} if d > 1 else {}),
        )

    def end(self, code: int) -> None:
        """End the run with the status `code`, because no more usable output will arrive.

        Nothing changes if the rule has already stopped.
        """
        if self.result is None:
            self.result = self.peek()
            self.result.columns["status"] = np.array([code], np.int8)
            if code == status.NOT_FINITE:
                figures = {"estimates", "half_widths", "offsets", "standard_errors", "ends"}
                for name in figures & self.result.columns.keys():
                    self.result.columns[name] = np.full_like(self.result.columns[name], np.nan)

    def state(self) -> dict[str, Any]:
        """Return the run's state as a dict of numbers and NumPy arrays, which `restore` accepts."""
        first, *others = (b.state(timed=self.design.traits.continuous) for b in self.buffers)
        return {
            "tier": self.design.context.tier,
            "pilot": self._stage.pilot,
            "result": self.result and self.result.columns,
            "buffer": first,
            "other_buffers": others,
            "lanes": self._restart_point(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Continue a saved run, from the dict that its method `state` returned.

        This run must have the same size of storage for its observations as the saved run had.
        `state["tier"]` records that size.
        """
        stage = self._stage
        if state["pilot"]:
            stage = stage.following(Outcomes(stage.replications, dict(state["pilot"])))
        self.result = state["result"] and Outcomes(stage.replications, dict(state["result"]))
        buffers = (state["buffer"], *state.get("other_buffers", ()))
        self.buffers = [Buffer.restored(**buffer) for buffer in buffers]
        self._start(stage, state["lanes"])
