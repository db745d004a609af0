"""Running one replication of an `External` model, whose output comes from a Python simulator."""

import dataclasses

import numpy as np

from jaxstop_kernels import status

from ..inference.statuses import STATUSES, Status
from ..inputs.observations import check_layout
from ..models.external import External
from ..results.outcomes import Outcomes
from .host_run import HostRun


def external_run(run: HostRun, model: External, replication: int) -> Outcomes:
    """Feed a Python simulator's output to the stopping rule until the replication ends.

    The next chunk is always read from the section (independent path) with the least time so far.
    """
    job, traits = run.job, run.design.traits
    streams = [iter(model._chunks(job.seed, replication, i)) for i in range(len(run.buffers))]
    # The status of each section that ran out of output or gave a value that is not finite. The
    # replication ends with that status once the other sections have caught up with that section.
    endings: dict[int, int] = {}
    while run.result is None:
        section = min(range(len(streams)), key=lambda i: run.buffers[i].time)
        if section in endings:
            run.end(endings[section])
        elif (chunk := next(streams[section], None)) is None:
            endings[section] = STATUSES.index(Status.EXHAUSTED)
        else:
            check_layout(chunk.layout, (traits.width, traits.continuous))
            if (bad := chunk.first_not_finite()) is not None:
                chunk, endings[section] = chunk[:bad], status.NOT_FINITE
            run.push(chunk, section)
    return dataclasses.replace(run.result, replications=np.array([replication]))
