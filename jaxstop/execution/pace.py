"""Warnings and errors for jobs that would take very long, before they start and while they run."""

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

# Upper bounds on the steps per second of one worker. The fastest CPU core that was measured made
# 1.3e9.
_CEILING = {"host": 1e9, "cpu": 1e10, "accelerator": 1e12}
_HOUR, _DAY = 3600, 86400
# The pace is measured for this long before any forecast. The first calls of the engine are short,
# so Python's overhead makes them look slow.
_WATCHED_SECONDS = 3.0
_HOW_TO_RESUME = (
    'If this is a call of coverage, risk or variance_study, pass checkpoint="study.npz" so that '
    "it can resume after an interruption."
)


def steps_a_worker(job: Job, design: Design, replications: int, workers: int | None) -> float:
    """Return the expected number of simulation steps that each worker must run for this job.

    If theory gives no expected run length, the result is only a lower bound.
    """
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


def takes_over_a_day(design: Design, length: Traced, replications: int) -> Traced:
    """Return whether runs of this length would take one worker a day or more, even at top speed.

    `length` may be a JAX tracer, and the result is then traced too.
    """
    step = design.bound.kernel.grid.every if design.plan.path.jumps else design.traits.time_scale
    steps = 0 if step is None else length / step * design.plan.sections * replications
    return steps / _ceiling(design) >= _DAY


def _spelled(seconds: float) -> str:
    if 99.5 * _DAY <= seconds < 1e6 * _DAY:
        return f"{seconds / _DAY:,.0f} days"
    unit, length = ("day", _DAY) if seconds > _DAY else ("hour", _HOUR)
    count = f"{seconds / length:.2g}"
    return f"1 {unit}" if count == "1" else f"{count} {unit}s"


def _how_to_shorten(replications: int) -> str:
    if replications == 1:
        return "To finish sooner, shorten the run. With most rules a larger eps does that."
    return (
        "To finish sooner, ask for fewer replications or shorten the runs. With most rules a "
        "larger eps shortens them."
    )


def refuse_very_long_job(
    rows: Sequence[tuple[Job, Design]], replications: int, workers: int | None, *, remote: bool
) -> None:
    """Raise an error if the study is certain to take at least a day on this machine.

    If the user set `max_time`, or the study runs in an executor (`remote`), only warn.
    """
    seconds = [
        steps_a_worker(job, design, replications, workers) / _ceiling(design)
        for job, design in rows
    ]
    if sum(seconds) < _DAY:
        return
    job, design = rows[int(np.argmax(seconds))]
    length = max(design.bound.expected_time or 0, design.likely_time)
    message = (
        f"This job would take at least {_spelled(sum(seconds))} on this machine, because "
        f"{job.rule!r} on {job.model!r} needs a run length of about {length:.2g}. "
        f"{_how_to_shorten(replications)}"
    )
    if job.max_time is None and not remote:
        raise ValueError(
            f"{message} To run the job anyway, pass max_time=, the longest run length that you "
            "will allow."
        )
    warn(f"{message} {_HOW_TO_RESUME}")


class Forecast:
    """A forecast of the time that a job still needs, which warns once if that is over an hour."""

    def __init__(self, job: Job, design: Design, replications: int) -> None:
        self._job, self._replications = job, replications
        self._likely = design.plan.sections * (design.likely_time + job.fixed_warmup)
        self._finished, self._spent, self._in_flight, self._given_up = 0, 0.0, 0.0, 0.0
        # The clock time and the work done when the first outcomes arrived. The pace is measured
        # from then on, so that it excludes compilation.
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
        # Short runs finish first, so the mean cost of the finished runs is an underestimate.
        each = max(self._likely, self._spent / max(self._finished, 1))
        left = (each * self._replications - done) * watched / gained
        if left > _HOUR and self._finished < self._replications:
            self._said = True
            warn(
                f"At its pace so far, {self._job.rule!r} on {self._job.model!r} needs about "
                f"{_spelled(left)} more. {_how_to_shorten(self._replications)} {_HOW_TO_RESUME}"
            )
