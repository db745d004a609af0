"""A job's replications in this process."""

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

# Pilots run this many at a time, so that results, and checkpoints, start to come early.
_PILOTS_AT_ONCE = 4096


def run_replications(
    job: Job, design: Design, replications: np.ndarray, workers: int | None
) -> Generator[Outcomes]:
    """Outcomes as they finish; an empty set now and then shows that work goes on."""
    with contextlib.closing(_outcomes(job, design, replications, workers)) as parts:
        for outcomes in parts:
            outcomes.columns.pop("findings", None)  # which studies do not store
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
                # A pilot's columns are not the run's.
                if stage.awaiting is not None:
                    done = Outcomes(done.replications, {}, gained_in_flight=done.gained_in_flight)
                yield dataclasses.replace(done, given_up=outcomes.columns["costs"][goes_on].sum())
        if not unfinished:
            return
        stage = stage.following(Outcomes.join(unfinished))
