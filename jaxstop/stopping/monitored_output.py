"""The part of a `Monitor` that buffers one output's values and feeds them to the stopping rule."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxstop_kernels import status

from ..console.messages import about, warn
from ..execution.host_run import ROOM
from ..execution.job import Job
from ..inputs.axes import column_levels_differ, rows_are_steps_of_chains
from ..inputs.chains import MOST_CHAINS
from ..inputs.observations import TIME_SCALE_SAMPLE, Observations, check_layout, read_chunk
from ..models.external import Recording
from ..results.estimate import Estimate, no_estimate
from .judged_run import JudgedRun

# After each of these numbers of chunks, the chunks so far are tested for being undeclared chains or
# outputs.
_CHUNKS_COMPARED = (3, 8, 16, 32, 64, 128, 256, 512)
_NUMBERS = frozenset((float, int, bool, np.float64, np.float32, np.int64, np.int32, np.bool_))


def _not_one_path(rows: np.ndarray) -> str | None:
    """Return a warning if equally long chunks do not look like parts of one series, or else None.

    `rows` holds one chunk in each row. The user may be passing one step of several chains, or of
    several outputs, in each update. `{subject}` in the warning stands for the output's name.
    """
    size = rows.shape[1]
    if rows_are_steps_of_chains(rows):
        return (
            f"{{subject}} arrives in chunks of {size:,} values that look like one step of "
            f"{size:,} chains: each value is correlated with the value at the same position in "
            "the previous chunk. The chunks are being read as one series, which gives a wrong "
            f"interval for chains. If they are chains, use Monitor(chains={size}). If they are "
            f"{size:,} different outputs, give eps a list with an entry for each."
        )
    if column_levels_differ(rows):
        return (
            f"{{subject}} arrives in chunks of {size:,} values, and the mean differs from one "
            "position in the chunk to another. All the values are being pooled, which is right "
            f"only if each chunk is a cycle of one output. If they are {size:,} different "
            "outputs, give eps a list with an entry for each."
        )
    return None


class MonitoredOutput:
    """One output of a `Monitor`, with the values that its stopping rule has not yet read.

    Calling the compiled rule is slow compared with storing a number. So observations wait in plain
    lists until the rule's next check is due, or until the lists are full.

    With several chains, each row of values holds the outputs of one chain after another.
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
        # The first chunks are kept while they might be steps of undeclared chains or outputs.
        self.rows: list[np.ndarray] | None = [] if self.chains == 1 else None

    def _recording(self, sample: Observations) -> Recording:
        """Return a stand-in model that tells the compiled stopping rule what form the values have.

        The form is read from `sample`: the number of outputs in one chain, the scale of any
        durations, and whether regenerations are marked.
        """
        whole = Recording.like(sample)
        return dataclasses.replace(whole, width=whole.width // self.chains)

    def _push(self, run: JudgedRun, chunk: Observations) -> None:
        """Split a chunk of values by chain, and feed the parts to the stopping rule in `run`."""
        run.is_awaited = self.is_awaited
        parts = np.split(chunk.values, self.chains, axis=1)
        run.push_to_each([dataclasses.replace(chunk, values=part) for part in parts])

    def _compare_chunks(self, chunk: Observations) -> None:
        """Warn once if the updates do not look like consecutive pieces of a single series.

        Each update may instead be one step of several chains or outputs that the user has not
        declared. Copies of the first updates are kept for this test.
        """
        rows, length = self.rows, len(chunk)
        if not (rows is not None and chunk.layout == (1, False) and 2 <= length <= MOST_CHAINS):
            self.rows = None
            return
        rows.append(chunk.values[:, 0].copy())
        alike = len(rows[0]) == length and np.isfinite(rows[-1]).all()
        due = alike and (self.done or len(rows) in _CHUNKS_COMPARED)
        if due and (doubt := _not_one_path(np.array(rows))):
            warn(about(self.subject, doubt))
            alike = False
        self.rows = rows if alike and len(rows) < _CHUNKS_COMPARED[-1] else None

    def accepts_number(self, value: Any, duration: Any) -> bool:
        """Return whether this is a single valid number, which the fast `add_number` can take."""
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
        """Raise an error if `add` could not take this chunk. The output's state is not changed.

        For the first chunk, this also issues any warnings about the rule's settings.
        """
        if self.layout is not None:
            check_layout(chunk.layout, self.layout)
        elif len(chunk):
            design = self.job.but(model=self._recording(chunk)).design()
            for message in design.warnings:
                warn(message)

    def add(self, chunk: Observations) -> None:
        """Buffer a chunk, and run the rule if a check is due. A NaN or an infinity ends the run."""
        if self.done or not len(chunk):
            return
        self.layout, bad = chunk.layout, chunk.first_not_finite()
        self._gather()
        usable = chunk[: len(chunk) if bad is None else bad]
        # Copy the values, because the caller may overwrite its array.
        self.chunks.append(dataclasses.replace(usable, values=usable.values.copy()))
        self.time += usable.time
        self.waiting += len(usable)
        if bad is not None:
            self.flush(chunk)
            if self.run is not None and not self.done:
                self.run.end(status.NOT_FINITE)
                self._record_stop()
        elif self.time >= self.wake_time or self.waiting >= ROOM:
            self.flush()
        self._compare_chunks(chunk)

    def _gather(self) -> None:
        """Move the buffered single numbers into the list of buffered chunks."""
        if self.values:
            self.chunks.append(read_chunk(self.values, self.durations or None))
            self.values, self.durations = [], []

    def _new_run(self, sample: Observations) -> JudgedRun:
        job = self.job.but(model=self._recording(sample))
        return JudgedRun(job, job.design(), self.subject)

    def flush(self, last: Observations | None = None) -> None:
        """Pass all the buffered values to the stopping rule, starting the rule if need be.

        If the values have durations, the rule starts only once there are enough of them to estimate
        a typical duration. `last` is the final chunk, if no more will follow, and makes the rule
        start in any case.
        """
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
        self._sync_clock(self.run)
        self._record_stop()

    def _sync_clock(self, run: JudgedRun) -> None:
        """Copy the elapsed time from `run`, and the time of the stopping rule's next check.

        New values can stay in the buffer until that check is due.
        """
        # Wake slightly early, because the two clocks add the durations in different orders, and so
        # round differently.
        self.time, self.wake_time = run.time, run.next_check * (1 - 1e-12)

    def _record_stop(self) -> None:
        """Mark the output as done if its run has just stopped, and warn if the run failed."""
        if self.run is not None and self.run.result is not None and not self.done:
            self.done = True
            self.run.warn_if_failed()

    def estimate(self) -> Estimate:
        """Return the estimate at the stop, or the estimate so far if the run has not stopped."""
        self.flush()
        if self.run is not None:
            return self.run.estimate()
        if not self.chunks:
            return no_estimate(self.job.confidence)
        # There are too few durations to fix the time scale, so use a temporary run.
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
            output._sync_clock(run)
        output.time += sum(chunk.time for chunk in output.chunks)
        output.waiting = sum(map(len, output.chunks))
        return output
