"""One output of a `Monitor`."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxstop_kernels import status

from ..console.messages import warn
from ..execution.host_run import ROOM
from ..execution.job import Job
from ..inputs.axes import places_differ, side_by_side
from ..inputs.chains import MOST_CHAINS
from ..inputs.observations import TIME_SCALE_SAMPLE, Observations, check_layout, read_chunk
from ..models.external import Recording
from ..results.estimate import Estimate, no_estimate
from .judged_run import JudgedRun

# The first chunks are compared, when there are this many of them.
_CHUNKS_COMPARED = (3, 8, 16, 32, 64, 128, 256, 512)
_NUMBERS = frozenset((float, int, bool, np.float64, np.float32, np.int64, np.int32, np.bool_))


def _not_one_path(rows: np.ndarray) -> str | None:
    outputs = "If they are several outputs, give eps a list with an entry for each"
    if side_by_side(rows):
        return (
            "that look like the same chains side by side: each value is like the one in its place "
            "in the chunk before. Read as one path, they give a wrong interval. Use "
            f"Monitor(chains={rows.shape[1]}). {outputs}"
        )
    if places_differ(rows):
        return f"whose places differ in level. They are pooled, as one output's cycle. {outputs}"
    return None


class MonitoredOutput:
    """Observations wait in plain lists until a check could fall among them.

    With several chains, a row has the values of one chain after another.
    """

    def __init__(self, job: Job, subject: str) -> None:
        self.job, self.subject = job, subject
        self.run: JudgedRun | None = None
        self.layout: tuple[int, bool] | None = None
        self.done, self.is_awaited = False, True
        self.chunks: list[Observations] = []
        self.values: list[float] = []
        self.durations: list[float] = []
        self.time = self.wake_time = 0.0
        self.waiting = 0
        self.chains = job.rule._paths
        # The first chunks, for as long as they could be steps of chains that were not declared.
        self.rows: list[np.ndarray] | None = [] if self.chains == 1 else None

    def _recording(self, sample: Observations) -> Recording:
        whole = Recording.like(sample)
        return dataclasses.replace(whole, width=whole.width // self.chains)

    def _push(self, run: JudgedRun, chunk: Observations) -> None:
        run.is_awaited = self.is_awaited
        parts = np.split(chunk.values, self.chains, axis=1)
        run.push_to_each([dataclasses.replace(chunk, values=part) for part in parts])

    def _compare_chunks(self, chunk: Observations) -> None:
        rows, length = self.rows, len(chunk)
        if not (rows is not None and chunk.layout == (1, False) and 2 <= length <= MOST_CHAINS):
            self.rows = None
            return
        rows.append(chunk.values[:, 0].copy())
        alike = len(rows[0]) == length and np.isfinite(rows[-1]).all()
        due = alike and (self.done or len(rows) in _CHUNKS_COMPARED)
        if due and (doubt := _not_one_path(np.array(rows))):
            warn(f"{self.subject} arrives in chunks of {length:,} {doubt}.")
            alike = False
        self.rows = rows if alike and len(rows) < _CHUNKS_COMPARED[-1] else None

    def accepts_number(self, value: Any, duration: Any) -> bool:
        if type(value) not in _NUMBERS or self.layout != (1, duration is not None):
            return False
        timely = duration is None or (type(duration) in _NUMBERS and 0 < duration < math.inf)
        return timely and math.isfinite(value)

    def add_number(self, value: Any, duration: Any) -> None:
        if self.done:
            return
        self.values.append(value)
        if duration is not None:
            self.durations.append(duration)
        self.time += 1 if duration is None else float(duration)
        self.waiting += 1
        if self.time >= self.wake_time or self.waiting >= ROOM:
            self.flush()

    def check(self, chunk: Observations) -> None:
        """Raise, before anything has changed, if this chunk cannot be taken."""
        if self.layout is not None:
            check_layout(chunk.layout, self.layout)
        elif len(chunk):
            design = self.job.but(model=self._recording(chunk)).design()
            for message in design.warnings:
                warn(message)

    def add(self, chunk: Observations) -> None:
        if self.done or not len(chunk):
            return
        self.layout, bad = chunk.layout, chunk.first_not_finite()
        self._gather()
        usable = chunk[: len(chunk) if bad is None else bad]
        # The caller may reuse its array.
        self.chunks.append(dataclasses.replace(usable, values=usable.values.copy()))
        self.time += usable.time
        self.waiting += len(usable)
        if bad is not None:
            self.flush(chunk)
            if self.run is not None and not self.done:
                self.run.end(status.NOT_FINITE)
                self._notice()
        elif self.time >= self.wake_time or self.waiting >= ROOM:
            self.flush()
        self._compare_chunks(chunk)

    def _gather(self) -> None:
        if self.values:
            self.chunks.append(read_chunk(self.values, self.durations or None))
            self.values, self.durations = [], []

    def _new_run(self, sample: Observations) -> JudgedRun:
        job = self.job.but(model=self._recording(sample))
        return JudgedRun(job, job.design(), self.subject)

    def flush(self, last: Observations | None = None) -> None:
        """Hand what waits to the engine. `last` is the chunk after which no more will come."""
        self._gather()
        if not self.chunks:
            return
        chunk = Observations.join(self.chunks)
        if self.run is None:
            if chunk.durations is not None and len(chunk) < TIME_SCALE_SAMPLE and last is None:
                return
            self.run = self._new_run(chunk if len(chunk) or last is None else last)
        self.chunks, self.waiting = [], 0
        self._push(self.run, chunk)
        self._follow(self.run)
        self._notice()

    def _follow(self, run: JudgedRun) -> None:
        # A hair early, since this clock and the run's add durations in different orders.
        self.time, self.wake_time = run.time, run.next_check * (1 - 1e-12)

    def _notice(self) -> None:
        if self.run is not None and self.run.result is not None and not self.done:
            self.done = True
            self.run.warn_if_failed()

    def estimate(self) -> Estimate:
        self.flush()
        if self.run is not None:
            return self.run.estimate()
        if not self.chunks:
            return no_estimate(self.job.confidence)
        # Too few durations have come to settle the time scale.
        sample = Observations.join(self.chunks)
        run = self._new_run(sample)
        self._push(run, sample)
        return dataclasses.replace(run.estimate(), status="running")

    def state(self) -> dict[str, Any]:
        self._gather()
        job = self.job if self.run is None else self.run.job
        return {
            "subject": self.subject,
            "job": vars(job) | {"model": vars(job.model)},
            "layout": self.layout,
            "waiting": [vars(Observations.join(self.chunks))] if self.chunks else [],
            "run": self.run and self.run.state(),
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "MonitoredOutput":
        job = Job(**state["job"] | {"model": Recording(**state["job"]["model"])})
        output = cls(job, state["subject"])
        output.layout, output.chunks = (
            state["layout"],
            [Observations(**c) for c in state["waiting"]],
        )
        if state["run"]:
            run = output.run = JudgedRun.restored(job, state["run"], output.subject)
            output.done = run.result is not None
            output._follow(run)
        output.time += sum(chunk.time for chunk in output.chunks)
        output.waiting = sum(map(len, output.chunks))
        return output
