"""Checking that an executor's workers give the same replications as the calling process."""

import contextlib
import dataclasses
from collections.abc import Iterable

import numpy as np

from ..console.messages import listed, warn
from ..results.outcomes import Outcomes
from ..results.row_data import RowData
from ..user_code.fingerprint import (
    Fingerprint,
    contrast,
    differences,
    fingerprint,
    generators_among,
)
from . import probes
from .job import Design, Job
from .local import run_replications


def _by_place(outcomes: Outcomes, numbers: np.ndarray) -> Outcomes:
    return dataclasses.replace(outcomes, replications=numbers.searchsorted(outcomes.replications))


def _repeats_here(job: Job, design: Design, found: Outcomes, places: np.ndarray) -> bool:
    row, numbers = RowData({}, found.columns), found.replications
    with contextlib.closing(run_replications(job, design, numbers[places], None)) as parts:
        return all(probes.repeats(row, _by_place(outcomes, numbers)) for outcomes in parts)


def _joined(parts: Iterable[Outcomes]) -> Outcomes:
    return Outcomes.join([outcomes for outcomes in parts if len(outcomes)])


def compare_with_caller(
    job: Job, design: Design, parts: list[Outcomes], there: Fingerprint
) -> None:
    """Run some of a worker's replications again locally, and raise an error if the results differ.

    `parts` holds the first outcomes that a worker returned for this job. `there` is the fingerprint
    (a summary of the user's code and its variables) of the worker's copy of the job. If the
    comparison is impossible, because the model fails locally or ignores its seed, only warn.
    """
    here, found = fingerprint(job.components), _joined(parts)
    cause = contrast(here, there, "is {} here and {} there")
    chosen = np.arange(len(found)) if cause else probes.shortest(RowData({}, found.columns))
    try:
        if _repeats_here(job, design, found, chosen):
            return
        own = _joined(run_replications(job, design, found.replications[chosen[:1]], None))
        erratic = not _repeats_here(job, design, own, np.arange(1))
    except Exception as error:
        warn(
            f"The model {job.model!r} raised an error when it was run in the calling process "
            f"({error}). jaxstop therefore cannot check that the workers run the same model as "
            "you defined here. The study goes on with the workers' replications, unchecked."
        )
        return
    moved = differences(here, fingerprint(job.components))
    if copied := [x for x in generators_among(moved, here) if x in there]:
        cause = (
            f"Each task gets its own copy of the random generator {listed(copied)}, so the tasks "
            "repeat each other's random numbers. Create the generator inside your function, from "
            "the seed that the function is given."
        )
    elif cause:
        cause = (
            f"Among the things that your functions use, {cause}. A worker imports each module "
            "afresh, so it misses changes that you made after the import. Pass such a value to "
            "your function as an argument, or capture it in a closure."
        )
    elif erratic:
        warn(
            f"The model {job.model!r} ignores its seed: two runs with the same seed gave different "
            "results. The study cannot be reproduced, and jaxstop cannot check that the workers "
            "run the same model as you defined here. Draw all random numbers from the seed that "
            "your function is given."
        )
        return
    else:
        cause = (
            "jaxstop found no difference in your code, so the workers probably have a different "
            "setting, file, package version or kind of processor. Make these the same in both "
            "places, or start the study from a machine like the workers'."
        )
    raise ValueError(
        f"The same replications of the model {job.model!r} gave different results in the "
        "executor's workers and in the calling process, so the workers do not run your model as "
        f"it is defined here. {cause}"
    )
