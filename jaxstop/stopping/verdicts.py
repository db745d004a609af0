"""What the engine reports of one run, put before the judge."""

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

# A summary for each output of each section.
Summaries = list[list[RunSummary]]


def method_of(design: Design) -> Method:
    """What theory says of the model needs no test."""
    traits, bound, target = design.traits, design.bound, design.context.target
    of_means = design.estimand.errors == "means"
    statistic = target._statistic
    # The checks see each output by itself, and know nothing of a statistic of several.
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
    """The times between which the estimate's values lie."""
    begin = float(outcomes.columns["warmups"][0])
    return begin, begin + float(outcomes.columns["times"][0])


def empty_summaries(design: Design, start: float) -> Summaries:
    plan = design.plan
    empty = RunSummary.empty(start, room_for(plan.sections), timed=design.traits.continuous)
    return [[empty] * plan.width] * plan.sections


def extended(
    section: list[RunSummary], chunk: Observations, time: float | None = None
) -> list[RunSummary]:
    """Add the values that held until this time to the summary of each output of one section."""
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
    """`ending` takes the place of the engine's status."""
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
    """`Auto` waits for what a longer run may clear. Other rules stop where their authors say."""
    chose = STATUSES[outcomes.columns["status"][0]] == "converged"
    return chose and verdict.may_pass and design.bound.auto_mode is not None


def warn_of(verdict: Verdict, subject: str) -> None:
    if verdict.message:
        warn(f"{about(subject, verdict.message)} The status is {verdict.status!r}.")
