"""Running the replications of one job in the current process."""

import contextlib
import dataclasses
from collections.abc import Generator, Iterator

import numpy as np

from ..models.external import External
from ..results.outcomes import Outcomes
from .external import external_run
from .host_run import HostRun
from .job import Design, Job
from .stages import Stage
from .threads import run_plan

# Warm-up pilots run in groups of this size, so that the first results reach the caller and the
# checkpoint early.
_PILOTS_AT_ONCE = 4096


def run_replications(
    job: Job, design: Design, replications: np.ndarray, workers: int | None
) -> Generator[Outcomes]:
    """Run these replications of a job in this process, and yield their outcomes as they finish.

    Some of the yielded `Outcomes` are empty. They let the caller report progress during long runs.
    """
    with contextlib.closing(_outcomes(job, design, replications, workers)) as parts:
        for outcomes in parts:
            outcomes.columns.pop("findings", None)  # Studies do not store diagnostic findings.
            yield outcomes


def _outcomes(
    job: Job, design: Design, replications: np.ndarray, workers: int | None
) -> Generator[Outcomes]:
    if isinstance(job.model, External):
        yield from (external_run(HostRun(job, design), job.model, int(one)) for one in replications)
        return
    size = _PILOTS_AT_ONCE if job.warmup == "auto" else max(len(replications), 1)
    for begin in range(0, len(replications), size):
        yield from _staged(Stage.first(job, design, replications[begin : begin + size]), workers)


def _staged(stage: Stage, workers: int | None) -> Iterator[Outcomes]:
    while True:
        unfinished = []
        running = run_plan(stage.design.plan, stage.replications, stage.warmups, workers)
        with contextlib.closing(running):
            for outcomes in running:
                goes_on = stage.goes_on(outcomes)
                unfinished += [outcomes.where(goes_on)] if goes_on.any() else []
                done = stage.reported(outcomes.where(~goes_on))
                # A pilot run only finds the warm-up, so its columns are not reported as results.
                if stage.awaiting is not None:
                    done = Outcomes(done.replications, {}, gained_in_flight=done.gained_in_flight)
                yield dataclasses.replace(done, given_up=outcomes.columns["costs"][goes_on].sum())
        if not unfinished:
            return
        stage = stage.following(Outcomes.join(unfinished))
