"""Running a rule over output that is already recorded."""

from typing import Any

from ..components.binding import RuleBase
from ..inputs.observations import Observations
from ..models.external import Recording
from ..results.outcomes import Outcomes
from .host_run import ROOM, HostRun
from .job import Job

_CHUNK = 128 * ROOM


def interval_of(run: Observations, rule: RuleBase, **settings: Any) -> Outcomes:
    """What the rule reports at the end of the run. It must not be one that stops sooner."""
    job = Job(Recording.like(run), rule, 1.0, **settings)
    host_run = HostRun(job, job.design())
    for begin in range(0, len(run), _CHUNK):
        host_run.push(run[begin : begin + _CHUNK])
    return host_run.peek()
