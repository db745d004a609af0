"""One simulation, until it is precise enough."""

import dataclasses

import numpy as np

from ..execution.batch import Batch
from ..execution.study import Options, run_study
from ..job import Job
from ..models.base import Model
from ..pieces import warn
from ..results.estimate import Estimate, estimate_of, further_time
from ..results.statuses import ADVICE
from ..rules.base import Rule
from ..targets.base import Target
from .coverage import AUTO, MEAN, need_precision_rule


def warn_if_failed(estimate: Estimate, subject: str = "The run") -> None:
    if estimate.status in ADVICE:
        warn(f"{subject} {ADVICE[estimate.status]}. Its status is {estimate.status!r}.")


def run(
    model: Model,
    rule: Rule = AUTO,
    *,
    eps: float,
    relative: bool = False,
    confidence: float = 0.95,
    target: Target = MEAN,
    seed: int = 0,
    warmup: float | str | None = None,
    max_time: float | None = None,
) -> Estimate:
    """Simulate until the rule stops. This is replication 0 of `coverage`, and needs no truth.

    >>> estimate = run(AR1(0.5, mean=10), eps=0.01, relative=True)
    >>> estimate.converged, round(estimate.value)
    (True, 10)
    """
    need_precision_rule(rule)
    job = Job(model, rule, eps, relative, confidence, target, None, seed, warmup, max_time)
    design = job.design(most_lanes=1)
    (ledger,) = run_study("run", [(job, design)], Options(1, progress=False))
    estimate = estimate_of(Batch(np.zeros(1), ledger.columns), job.confidence)
    warn_if_failed(estimate)
    needed = further_time(estimate, job.eps, job.relative, design.draft.aim.exponent)
    return dataclasses.replace(estimate, remaining=0.0 if estimate.converged else needed)
