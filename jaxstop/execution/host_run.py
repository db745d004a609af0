"""One replication whose output comes from the host, run by the same engine as any other."""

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

# Observations a section for each call of the engine; fewer if there are many sections.
ROOM = 8192
_LEAST_ROOM, _SECTIONS_WITH_FULL_ROOM = 128, 32
# The units are settled after this many observations, or this many if all are zero.
_SIZED_BY, _MOST_ZEROS = 256, 2**16


class HostRun:
    """Push observations until `result` is set. It does not depend on how they are cut up."""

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
        """From a saved state, or else from the first observation. The buffers must reach back."""
        self._stage = stage
        self._lanes: Lanes | None = None
        self._cursors = np.zeros(len(self.buffers), np.int64)
        if saved is not None:
            with engine_settings():
                self._lanes = lane_state.restored(saved, self.layout())
            self._cursors = np.array(self._lanes.path)
        # No stop can come before this time, so there is no need to call the engine.
        self.next_check = 0.0

    def layout(self) -> Lanes:
        """The shapes and types of the lane."""
        with engine_settings():
            plan = self._plan(np.array([buffer.first for buffer in self.buffers]), 1.0)
            return lane_layout(plan)

    @property
    def _keeps_buffers(self) -> bool:
        """A path is run again after its pilot, in a larger store, or in other units."""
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
        """Until the rule stops or the data runs out: the lanes, any result, the next check."""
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
        """Start again in the output's own units, if squares in those of eps could vanish."""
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
                # A lane that has stopped keeps its state, and is only marked as idle.
                self._lanes = self._lanes._replace(replication=np.zeros(1, np.int64))  # type: ignore[arg-type]
        self._read_on()
        if not self._keeps_buffers:
            for buffer, cursor in zip(self.buffers, self._cursors, strict=True):
                buffer.forget_before(int(cursor))

    def _read_on(self) -> None:
        """The engine has read up to the cursors, and what lies before them may now be forgotten."""

    def _accepts(self, outcomes: Outcomes) -> bool:
        """Whether the run ends here. If not, it goes on to the rule's next check."""
        return True

    def peek(self) -> Outcomes:
        """What the rule would report if the run were capped now. The run itself is not changed."""
        if self.result is not None:
            return self.result
        self._fit_unit()
        if self.piloting:
            without = HostRun(self.job.but(warmup=None), self.job.but(warmup=None).design())
            without.buffers = self.buffers
            outcomes = without.peek()
            # The rule may be content, but the warm-up is not yet known.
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
        """A result with no estimate, for a run that is still warming up."""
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
        """No more usable output will come: finish with this status, unless the rule has stopped."""
        if self.result is None:
            self.result = self.peek()
            self.result.columns["status"] = np.array([code], np.int8)
            if code == status.NOT_FINITE:
                figures = {"estimates", "half_widths", "offsets", "standard_errors", "ends"}
                for name in figures & self.result.columns.keys():
                    self.result.columns[name] = np.full_like(self.result.columns[name], np.nan)

    def state(self) -> dict[str, Any]:
        """Plain data."""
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
        """The design must be of the state's tier."""
        stage = self._stage
        if state["pilot"]:
            stage = stage.following(Outcomes(stage.replications, dict(state["pilot"])))
        self.result = state["result"] and Outcomes(stage.replications, dict(state["result"]))
        buffers = (state["buffer"], *state.get("other_buffers", ()))
        self.buffers = [Buffer.restored(**buffer) for buffer in buffers]
        self._start(stage, state["lanes"])
