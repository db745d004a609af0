"""The one place that decides an interval's status, its message, its note and its forecast."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..console.messages import listed
from . import critical_values, dependence, duplication, findings, forecasts, stationarity, tails
from .assessment import PLAIN_INFLATION
from .diagnoses import Diagnosis
from .evidence import Evidence, Method, RunLength
from .findings import FOR_DIAGNOSIS, FOR_UNUSABLE_STATISTIC, Finding
from .intervals import FEWEST, IntervalEstimate
from .laws import Law
from .statuses import Status
from .textbook import allowing_for_unseen, share_never_seen
from .thresholds import confidence_of_no_event
from .tuning import TUNING

# Each has a function `findings`. Between findings that are equally grave, this order decides.
FAMILIES = [duplication, tails, stationarity, dependence]
# A run that goes on keeps the status "running" for this many values, whatever they look like: the
# first few may well be constant, or alike. Its note says what is wrong so far.
_GRACE = 1000
# A half-width this many times the plain one gets a note.
NOTABLY_WIDE = 1.5
NOTE_ON_CONTROLS = "the controls removed"
_FEWEST_STAMPS = 50
# The engine knows no more than that a run has ended with one of these.
_ENGINES_OWN = (Status.SINGULAR, Status.OUT_OF_BOUNDS, Status.MEMORY_LIMIT)
# Earlier releases' monitors hold a status, and not the values that it came from.
_OF_STATUS = {
    finding.status: finding
    for finding in (
        findings.CONSTANT,
        findings.CHAINS_DISAGREE,
        findings.HEAVY_TAILS,
        dependence.CORRELATED,
        stationarity.BAD_ENDING,
    )
}
_OF_TOO_FEW = (*FOR_DIAGNOSIS.values(), FOR_UNUSABLE_STATISTIC[Diagnosis.NOT_SMOOTH])
_STAMPS = Finding(
    Status.AMBIGUOUS,
    "the durations may be time stamps",
    "has durations that rise at every step, as time stamps do",
    "If they are, pass how long each value held: values[:-1] and np.diff of the stamps. If not, "
    "give them to analyze as weights=",
)


class Verdict(NamedTuple):
    status: str
    standard_error: float
    half_width: float
    note: str | None
    # What follows the output's name in a warning; None if there is nothing to warn of.
    message: str | None
    # The further time needed; None if no precision was asked for.
    remaining: float | None
    # Something stands in the way that a longer run may well clear.
    may_pass: bool
    threshold: float | None = None
    # The estimate is a chance, so its interval stays within [0, 1].
    is_chance: bool = False
    # Every value was the same.
    is_constant: bool = False
    # No check has found a fault, but there are too few values for an interval.
    has_too_few: bool = False
    # The interval's ends, if it is not symmetric.
    ends: tuple[float, float] | None = None


def _is_constant(interval: IntervalEstimate, evidence: Sequence[Evidence], method: Method) -> bool:
    if method.auto_mode is not None:
        return interval.diagnosis == Diagnosis.CONSTANT
    # A quantile may well sit on an atom.
    flat = method.of_mean or (bool(evidence) and not any(one.range for one in evidence))
    return interval.standard_error == 0 and flat and not method.knows_bounds


def _only_lacks_an_event(
    interval: IntervalEstimate, evidence: Sequence[Evidence], method: Method
) -> bool:
    """Independent values that are all 0, or all 1, still bound the chance of anything else."""
    plain = method.auto_mode == "independent" and method.of_mean and len(evidence) == 1
    return plain and interval.diagnosis == Diagnosis.CONSTANT and interval.value in (0, 1)


def _questions(evidence: Evidence) -> Iterator[Finding]:
    if evidence.question:
        yield Finding(Status.AMBIGUOUS, *evidence.question)
    longest = max(evidence.summaries, key=lambda summary: summary.sample.count)
    durations = longest.after(longest.start).durations
    if durations is not None and len(durations) >= _FEWEST_STAMPS:
        # The last may be cut short by the stop, and events may share an instant.
        steps = np.diff(durations[:-1])
        if steps.min() >= 0 and np.median(steps) > 0:
            yield _STAMPS


def _findings(
    interval: IntervalEstimate, evidence: Sequence[Evidence], method: Method, run_length: RunLength
) -> list[Finding]:
    """Return all that stands in the way of the interval, the gravest first."""
    if interval.diagnosis in FOR_UNUSABLE_STATISTIC:
        return [FOR_UNUSABLE_STATISTIC[interval.diagnosis]]
    if run_length.ending == Status.NOT_FINITE:
        return [findings.NOT_FINITE]
    if _only_lacks_an_event(interval, evidence, method):
        # Of a cost or a count, the size of the event is not known either.
        return [] if evidence[0].of_events else [findings.NO_EVENT]
    if _is_constant(interval, evidence, method) and run_length.observations >= 2:
        if run_length.deleted and method.auto_mode:
            return [stationarity.FROZEN._replace(status=Status.ZERO_VARIANCE)]
        return [
            findings.CONSTANT_DRAW if duplication.looks_drawn(interval.value) else findings.CONSTANT
        ]
    found = [question for one in evidence for question in _questions(one)]
    with np.errstate(all="ignore"):
        for family in FAMILIES:
            found += [x for one in evidence for x in family.findings(one, interval, method)]
    if found:  # and they explain whatever the interval's own calculation has met
        return sorted(dict.fromkeys(found), key=lambda x: (x.may_pass, x.status == "too_short"))
    if interval.diagnosis == Diagnosis.TOO_EARLY_TO_STOP and run_length.ending is None:
        return []
    diagnosis = (
        Diagnosis.TOO_EARLY_TO_STOP
        if run_length.observations < 2 and interval.diagnosis
        else interval.diagnosis
    )
    last = FOR_DIAGNOSIS.get(diagnosis) or _OF_STATUS.get(run_length.ending or Status.RUNNING)
    return [last] if last else []


def _despite_few_values(
    interval: IntervalEstimate, evidence: Sequence[Evidence], method: Method, run_length: RunLength
) -> float:
    """Return a half-width that is safe for a mean of independent values that rests on a few."""
    plain = method.auto_mode == "independent" and method.of_mean and len(evidence) == 1
    if not plain or evidence[0].weights is not None or run_length.observations < FEWEST:
        return math.inf
    sizes = evidence[0].range, evidence[0].range_of_array
    return allowing_for_unseen(interval.half_width, *sizes, run_length.observations)


def _error_between(
    evidence: Evidence, interval: IntervalEstimate, method: Method
) -> tuple[float, int]:
    """Return the standard error that the chains' own estimates show, and its degrees of freedom."""
    runs = [run for run in evidence.chains.runs() if len(run)]
    assert method.statistic is not None
    gaps = [method.statistic.terms(Law.of(run))[0] - interval.value for run in runs]
    if evidence.thinning > 1 and method.of_mean:
        # Rounded, since the sums' last digits depend on the pieces in which the values came.
        exact = evidence.means(1)[:, 0] + (evidence.chains.values[-1] - interval.value)
        gaps = [float(f"{gap:.7g}") for gap in exact]
    times, dof = np.array([run.time for run in runs]), max(len(runs) - 1, 1)
    return math.hypot(*(np.sqrt(times / times.sum()) * gaps)) / math.sqrt(dof), dof


def _interval(
    interval: IntervalEstimate,
    found: list[Finding],
    evidence: Sequence[Evidence],
    method: Method,
    run_length: RunLength,
) -> tuple[float, float]:
    """Return the standard error and the half-width to report."""
    error, half_width = interval.standard_error, run_length.fixed_half_width or interval.half_width
    if _only_lacks_an_event(interval, evidence, method):
        level = confidence_of_no_event(method.confidence) if method.threshold else method.confidence
        return error, share_never_seen(run_length.observations, level)
    if len(evidence) != 1 or not math.isfinite(half_width):
        return error, half_width
    least = next((finding.least_error for finding in found if finding.least_error), None)
    differ = stationarity.HIGH_RHAT in found or interval.diagnosis == Diagnosis.CHAINS_DISAGREE
    if differ and not least and method.statistic and evidence[0].weights is None:
        least = _error_between(evidence[0], interval, method)
    if least:
        critical = float(critical_values.student(method.confidence, least[1]))
        error, half_width = max(error, least[0]), max(half_width, critical * least[0])
    return error, half_width


def _is_of_a_chance(evidence: Sequence[Evidence], method: Method) -> bool:
    if method.of_chance is not None:
        return method.of_chance
    return bool(evidence) and all(x.is_binary for one in evidence for x in one.summaries)


def _status(fault: Finding | None, within: bool, run_length: RunLength) -> Status:
    if fault is None:
        return run_length.ending or (Status.CONVERGED if within else Status.RUNNING)
    if run_length.ending is None or run_length.ending == Status.CONVERGED:
        return fault.status
    early = (
        run_length.ending == Status.RUNNING
        and run_length.observations + run_length.deleted < _GRACE
    )
    return run_length.ending if early or fault.status == Status.TOO_SHORT else fault.status


def _note_on_width(
    error: float, half_width: float, chains: int, method: Method, run_length: RunLength
) -> str | None:
    if (
        method.auto_mode is None
        or method.threshold
        or not (error > 0 and math.isfinite(half_width))
    ):
        return None
    plain, most = critical_values.normal(method.confidence), NOTABLY_WIDE
    if method.auto_mode == "independent":
        plain = float(critical_values.student(method.confidence, run_length.observations - 1))
        # Whoever asks of recorded values expects Student's interval, and is told of any change.
        most = 1 + 1e-9 if method.of_mean and not run_length.ending else most
        cause = "skewness or a small sample"
    elif not method.in_ranks:
        cause = "skewness or slow correlation"
    else:
        cause = "few or uneven values near the quantile or slow correlation"
    if half_width <= most * plain * error:
        return None
    if chains > 1 and method.auto_mode == "batches":
        cause += ". Longer chains would narrow it more than further chains would"
    return f"widened to {half_width / error:.1f} standard errors for {cause}"


def _note_on_controls(removed: float) -> str:
    # Enough digits to show what is left.
    digits = min(max(math.ceil(-math.log10(max(1 - removed, 1e-9))) - 1, 0), 6)
    return f"{NOTE_ON_CONTROLS} {max(removed, 0):.{digits}%} of the variance"


def _two_ends(
    interval: IntervalEstimate, half_width: float
) -> tuple[float, tuple[float, float] | None]:
    """Return the half-width, and the look's own ends if nothing has widened its interval."""
    if (
        interval.low is None
        or half_width != interval.half_width
        or not math.isfinite(interval.low + interval.high)
    ):
        return half_width, None
    # Rounding must not leave an end outside value ± half_width.
    while interval.value - half_width > interval.low or interval.value + half_width < interval.high:
        half_width += math.ulp(max(half_width, abs(interval.value)))
    return half_width, (float(interval.low), float(interval.high))


def _message(found: list[Finding], status: Status) -> str | None:
    if not found:
        return status.advice
    if status == Status.RUNNING:
        return None
    first = f"{found[0].seen}. {status.limit or found[0].remedy}"
    return ". It also ".join([first, *(f"{other.seen}. {other.remedy}" for other in found[1:])])


def _forecast(
    interval: IntervalEstimate,
    half_width: float,
    fault: Finding | None,
    tolerance: float,
    method: Method,
    run_length: RunLength,
) -> float:
    if method.fixed and run_length.ending == Status.RUNNING:
        return run_length.wait
    if fault and not fault.may_pass:
        return math.inf
    if method.auto_mode == "independent" and interval.diagnosis == Diagnosis.CONSTANT:
        gap = abs(interval.value - method.threshold.level) if method.threshold else 0
        return forecasts.further_time(run_length.time, half_width, max(tolerance, gap), 1)
    if method.threshold:
        interval, tolerance = method.threshold.as_plain(interval, run_length.time, tolerance)
        half_width = interval.half_width
    if method.auto_mode == "independent" and not method.in_ranks:
        need = forecasts.further_observations(
            run_length.time, interval, tolerance, method.confidence
        )
        return max(need, run_length.wait, 1)
    need = forecasts.further_time(run_length.time, half_width, tolerance, method.exponent)
    if fault and interval.diagnosis != Diagnosis.TOO_EARLY_TO_STOP:
        # An interval that is not trusted says little of the need.
        step = (
            run_length.time / max(run_length.observations, 1) * (method.auto_mode != "independent")
        )
        need = max(need, run_length.time, 2 * TUNING.least_effective_batches * step)
    return max(need, run_length.wait)


def judge(
    interval: IntervalEstimate,
    evidence: Sequence[Evidence],
    method: Method,
    run_length: RunLength,
    tolerance: float | None,
) -> Verdict:
    """`evidence` has an entry for each output that the estimate rests on, if its values are known.

    `tolerance` is eps in the estimate's own units. A rule that runs differs from a look at recorded
    output in two ways only: it may wait longer, and it allows for choosing its own stop.
    """
    if (
        run_length.ending
        and run_length.ending in _ENGINES_OWN
        and interval.diagnosis not in FOR_UNUSABLE_STATISTIC
    ):
        figures = interval.standard_error, interval.half_width, None, run_length.ending.advice
        need = forecasts.further_time(
            run_length.time, interval.half_width, tolerance or 0, method.exponent
        )
        return Verdict(str(run_length.ending), *figures, need, False)
    found, note = _findings(interval, evidence, method, run_length), None
    error, half_width = _interval(interval, found, evidence, method, run_length)
    if found == [FOR_DIAGNOSIS[Diagnosis.SKEWED]] and run_length.ending in (None, Status.CONVERGED):
        generous = _despite_few_values(interval, evidence, method, run_length)
        if generous < (tolerance or 0):
            found, half_width = [], generous
            note = "rests on a few values, so the interval allows for three larger ones to come"
    fault, count = next(iter(found), None), len(evidence[0].summaries) if evidence else 0
    status = _status(fault, tolerance is None or half_width <= tolerance, run_length)
    note = (
        fault.note
        if fault
        else note or _note_on_width(error, half_width, count, method, run_length)
    )
    if _only_lacks_an_event(interval, evidence, method):
        note = (
            f"all are {interval.value:g}, and any other value has a chance below {half_width:.2g}"
        )
    if fault is None and interval.removed is not None and math.isfinite(interval.removed):
        note = "; ".join(filter(None, [_note_on_controls(interval.removed), note]))
    message = _message(found, status)
    if fault is None and interval.inflation > PLAIN_INFLATION:
        note = "the chains move together"
        if run_length.ending is None:
            message = (
                f"has {count:,} chains that move together, and are worth about "
                f"{count / interval.inflation:.2g} independent ones. The interval allows for that. "
                "Check for copies or a repeated seed; or, if these are steps, pass chain_axis="
            )
    remaining = None if tolerance is None else 0.0
    if tolerance is not None and status != Status.CONVERGED:
        remaining = _forecast(interval, half_width, fault, tolerance, method, run_length)
    half_width, ends = _two_ends(interval, half_width)
    return Verdict(
        str(status),
        float(error),
        float(half_width),
        note,
        message,
        remaining,
        may_pass=bool(fault and fault.may_pass),
        threshold=float(method.threshold.level) if method.threshold else None,
        is_chance=method.of_mean and _is_of_a_chance(evidence, method),
        is_constant=status == Status.ZERO_VARIANCE and not run_length.deleted,
        has_too_few=status == Status.TOO_SHORT and fault in _OF_TOO_FEW,
        ends=ends,
    )


def warning_lines(verdicts: Iterable[tuple[str, Verdict]]) -> list[str]:
    """A line for each message, with the names of the outputs that it is about."""
    names: dict[str, list[str]] = {}
    for name, verdict in verdicts:
        if verdict.message:
            names.setdefault(verdict.message, []).append(name)
    return [
        f"{'Each of ' * (len(which) > 1)}{listed(which)} {message}."
        for message, which in names.items()
    ]
