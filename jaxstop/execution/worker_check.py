"""That a worker's replications of a row are those that the caller would have made."""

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
    """`parts` are the first to come back, and `there` is of a worker's copy of the job."""
    here, found = fingerprint(job.pieces), _joined(parts)
    cause = contrast(here, there, "is {} here and {} there")
    chosen = np.arange(len(found)) if cause else probes.shortest(RowData({}, found.columns))
    try:
        if _repeats_here(job, design, found, chosen):
            return
        own = _joined(run_replications(job, design, found.replications[chosen[:1]], None))
        erratic = not _repeats_here(job, design, own, np.arange(1))
    except Exception as error:
        warn(
            f"{job.model!r} cannot be run in the calling process ({error}), so the workers' "
            "replications cannot be compared with its own. The study goes on."
        )
        return
    moved = differences(here, fingerprint(job.pieces))
    if copied := [x for x in generators_among(moved, here) if x in there]:
        cause = f"Each task draws from a copy of {listed(copied)}. Make that from the seed"
    elif cause:
        cause = (
            f"Of what it reads, {cause}. A worker imports modules afresh, so pass each setting as "
            "an argument, or close over it"
        )
    elif erratic:
        warn(f"{job.model!r} ignores its seed, so the workers' replications cannot be checked.")
        return
    else:
        cause = (
            "A setting, a file, a package or the kind of processor differs there. Make them the "
            "same, or call from a machine like the workers'"
        )
    raise ValueError(
        f"With executor=, the replications of {job.model!r} differ from those made here, so the "
        f"workers do not run your model. {cause}."
    )
