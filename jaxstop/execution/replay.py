"""Applying a stopping rule to output that has already been recorded."""

from typing import Any

from ..components.binding import RuleBase
from ..inputs.observations import Observations
from ..models.external import Recording
from ..results.outcomes import Outcomes
from .host_run import ROOM, HostRun
from .job import Job

_CHUNK = 128 * ROOM


def interval_of(run: Observations, rule: RuleBase, **settings: Any) -> Outcomes:
    """Feed a whole recorded run to a rule, and return the estimate and interval at the run's end.

    The rule must be one that does not stop before the end of the run.
    """
    job = Job(Recording.like(run), rule, 1.0, **settings)
    host_run = HostRun(job, job.design())
    for begin in range(0, len(run), _CHUNK):
        host_run.push(run[begin : begin + _CHUNK])
    return host_run.peek()
