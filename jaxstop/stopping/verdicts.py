"""Checking whether the interval of a run that a stopping rule has watched can be trusted.

The engine (the compiled simulation loop) reports an interval. This module passes that interval,
with summaries of the run's values, to `inference.judge`. The result is a `Verdict`: a status, a
final half-width and any warning.
"""

import math

from ..console.messages import about, warn
from ..execution.job import Design, Job
from ..inference.diagnoses import Diagnosis
from ..inference.evidence import Evidence, Method, RunLength
from ..inference.forecasts import tolerance_of
from ..inference.intervals import IntervalEstimate
from ..inference.judge import Verdict, judge
from ..inference.run_summary import RunSummary, room_for
from ..inference.statuses import STATUSES, Status
from ..inputs.observations import Observations
from ..results.outcomes import Outcomes

# Summaries of a run's values, indexed by section (an independent path or chain) and then by output.
Summaries = list[list[RunSummary]]


def method_of(design: Design) -> Method:
    """Return a description of how a run's interval is computed, and which assumptions to check.

    An assumption that theory guarantees for the model, such as a finite variance or independent
    values, is not checked.
    """
    traits, bound, target = design.traits, design.bound, design.context.target
    of_means = design.estimand.errors == "means"
    statistic = target._statistic
    # The checks see each output by itself, so they cannot use a statistic of several outputs.
    is_joint = statistic is not None and statistic.is_joint
    statistic = None if is_joint or traits.width > 1 else statistic
    needs_moments = of_means and bound.needs_finite_variance and traits.covariance is None
    if statistic and statistic.moment and not statistic.is_mean:
        needs_moments = design.limit.variance is None
    return Method(
        design.context.confidence,
        bound.auto_mode,
        statistic,
        assumes_variance=needs_moments,
        assumes_independence=bound.independent is not None and not traits.independent,
        exponent=design.limit.exponent,
        fixed=bound.fixed,
        threshold=bound.threshold,
        knows_bounds=bound.knows_bounds,
        of_chance=True if traits.marginal and traits.marginal.support == (0, 1) else None,
    )


def span_of(outcomes: Outcomes) -> tuple[float, float]:
    """Return the start and end times of the part of a run that its estimate uses.

    The start is the end of the warm-up.
    """
    begin = float(outcomes.columns["warmups"][0])
    return begin, begin + float(outcomes.columns["times"][0])


def empty_summaries(design: Design, start: float) -> Summaries:
    """Return an empty `RunSummary` that begins at the time `start`, for each path and output.

    These will collect the values that are needed to check whether the run's interval is reliable.
    """
    plan = design.plan
    empty = RunSummary.empty(start, room_for(plan.sections), timed=design.traits.continuous)
    return [[empty] * plan.width] * plan.sections


def extended(
    section: list[RunSummary], chunk: Observations, time: float | None = None
) -> list[RunSummary]:
    """Add a chunk of values to one path's `RunSummary` of each output, and return the new ones.

    `time` is the time at which the chunk ends, if the caller knows it.
    """
    columns = (Observations(values[:, None], chunk.durations) for values in chunk.values.T)
    return [
        summary.extended(column, time) for summary, column in zip(section, columns, strict=True)
    ]


def verdict_on(
    job: Job,
    design: Design,
    outcomes: Outcomes,
    summaries: Summaries,
    ending: str | None = None,
    wait: float = 0.0,
) -> Verdict:
    """Check the interval that a stopping rule reported for one run, and return the `Verdict`.

    `outcomes` holds the rule's result, and `summaries` describe the run's values. If `ending` is
    given, it replaces the status in `outcomes`. For a run that has not stopped, `wait` is the time
    until the rule's next check.
    """
    one = {name: column[0] for name, column in outcomes.columns.items()}
    diagnosis, *others = map(float, one.get("findings", (Diagnosis.NONE, 1.0)))
    value, time = one["estimates"], float(one["times"])
    figures = float(one["standard_errors"]), float(one["half_widths"])
    interval = IntervalEstimate(float(value[0]), *figures, Diagnosis(int(diagnosis)), *others)
    begin, step = float(one["warmups"]), design.traits.time_scale
    run_length = RunLength(
        time, time / step, Status(ending or STATUSES[one["status"]]), wait, begin / step
    )
    # The summaries of a monitor that an earlier release stored may start after the warm-up.
    evidence = [
        Evidence(output, [max(begin, chain.start) for chain in output])
        for output in zip(*summaries, strict=True)
    ]
    evidence = [one for one in evidence if one.chains.lengths.min() >= 2]
    tolerance = tolerance_of(value, job.eps, job.relative, float(one.get("spreads", math.nan)))
    return judge(interval, evidence, method_of(design), run_length, tolerance)


def must_go_on(design: Design, outcomes: Outcomes, verdict: Verdict) -> bool:
    """Return whether a run must continue although its stopping rule has chosen to stop.

    This happens only with the rule `Auto`, when the checks find a problem that a longer run may
    remove. Other rules stop exactly where their published definitions say.
    """
    chose = STATUSES[outcomes.columns["status"][0]] == "converged"
    return chose and verdict.may_pass and design.bound.auto_mode is not None


def warn_of(verdict: Verdict, subject: str) -> None:
    """Issue the verdict's warning, if it has one, calling the run or the output `subject`."""
    if verdict.message:
        warn(f"{about(subject, verdict.message)} The status is {verdict.status!r}.")
