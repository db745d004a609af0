"""How long a job will take: a bound before it starts, and a forecast from its own pace."""

import time
from collections.abc import Sequence

import jax
import numpy as np

from jaxstop_kernels.structs import Traced

from ..console.messages import warn
from ..jax_support.tracers import is_traced
from ..results.outcomes import Outcomes
from . import sizing
from .job import Design, Job

# Steps a second that no worker is expected to reach: a core has been measured at 1.3e9.
_CEILING = {"host": 1e9, "cpu": 1e10, "accelerator": 1e12}
_HOUR, _DAY = 3600, 86400
# The first slices are short, and the host's share in them is large.
_WATCHED_SECONDS = 3.0


def steps_a_worker(job: Job, design: Design, replications: int, workers: int | None) -> float:
    """As far as theory knows the run length."""
    traits, plan, length = design.traits, design.plan, design.likely_time
    warmup = 0.0 if is_traced(job.fixed_warmup) else job.fixed_warmup
    steps, grid = (length + warmup) * traits.steps_per_time, design.bound.kernel.grid
    if plan.path.jumps:
        start = 0.0 if is_traced(grid.start) else grid.start
        steps = (length - start) / grid.every if grid.every else 0
    sharing = 1 if traits.on_host else sizing.useful_workers(plan, replications, workers)
    return steps * plan.sections * replications / sharing


def _ceiling(design: Design) -> float:
    device = "cpu" if jax.default_backend() == "cpu" else "accelerator"
    return _CEILING["host" if design.traits.on_host else device]


def is_hopeless(design: Design, length: Traced, replications: int) -> Traced:
    """Return whether runs of this traced length would take one worker over a day."""
    step = design.bound.kernel.grid.every if design.plan.path.jumps else design.traits.time_scale
    steps = 0 if step is None else length / step * design.plan.sections * replications
    return steps / _ceiling(design) >= _DAY


def _spelled(seconds: float) -> str:
    return f"{seconds / _DAY:.2g} days" if seconds > _DAY else f"{seconds / _HOUR:.2g} hours"


def refuse_hopeless(
    rows: Sequence[tuple[Job, Design]], replications: int, workers: int | None, *, remote: bool
) -> None:
    seconds = [
        steps_a_worker(job, design, replications, workers) / _ceiling(design)
        for job, design in rows
    ]
    if sum(seconds) < _DAY:
        return
    job, design = rows[int(np.argmax(seconds))]
    length = max(design.bound.expected_time or 0, design.likely_time)
    message = (
        f"This job would take at least {_spelled(sum(seconds))} on this machine: {job.rule!r} on "
        f"{job.model!r} needs a run length of about {length:.2g}. Raise eps or lower replications"
    )
    if job.max_time is None and not remote:
        raise ValueError(f"{message}, or pass max_time= to run it all the same.")
    warn(f"{message}, or pass checkpoint= so that it can be resumed.")


class Forecast:
    """Warns once if, at the pace so far, a row's replications need over an hour."""

    def __init__(self, job: Job, design: Design, replications: int) -> None:
        self._job, self._replications = job, replications
        self._likely = design.plan.sections * (design.likely_time + job.fixed_warmup)
        self._finished, self._spent, self._in_flight, self._given_up = 0, 0.0, 0.0, 0.0
        # The clock and the progress after the first slice, which waited for the compiler.
        self._start: tuple[float, float] | None = None
        self._said = False

    def observe(self, outcomes: Outcomes) -> None:
        self._finished += len(outcomes)
        self._spent += float(np.sum(outcomes.columns.get("costs", 0)))
        self._in_flight += outcomes.gained_in_flight
        now, done = time.monotonic(), self._spent + self._in_flight
        self._given_up += outcomes.given_up
        self._start = self._start or (now, done + self._given_up)
        watched, gained = now - self._start[0], done + self._given_up - self._start[1]
        if self._said or watched < _WATCHED_SECONDS or gained <= 0:
            return
        # Short runs finish first, so their mean errs low.
        each = max(self._likely, self._spent / max(self._finished, 1))
        left = (each * self._replications - done) * watched / gained
        if left > _HOUR and self._finished < self._replications:
            self._said = True
            warn(
                f"At its pace so far, {self._job.rule!r} on {self._job.model!r} needs about "
                f"{_spelled(left)} more. Raise eps or lower replications, or pass checkpoint= so "
                "that it can be resumed."
            )
