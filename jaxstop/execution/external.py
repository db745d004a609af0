"""Replications of a Python simulator."""

import dataclasses

import numpy as np

from jaxstop_kernels import status

from ..inference.statuses import STATUSES, Status
from ..inputs.observations import check_layout
from ..models.external import External
from ..results.outcomes import Outcomes
from .host_run import HostRun


def external_run(run: HostRun, model: External, replication: int) -> Outcomes:
    job, traits = run.job, run.design.traits
    streams = [iter(model._chunks(job.seed, replication, i)) for i in range(len(run.buffers))]
    # A section that has failed stays where it is while the others come level with it.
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
