"""The judge, which gives every interval its status, its warning, its note and its forecast.

All entry points call `judge`, so the same values get the same status from each of them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..console.messages import about, listed
from . import critical_values, dependence, duplication, findings, forecasts, stationarity, tails
from .assessment import CLEAR_INFLATION
from .diagnoses import Diagnosis
from .empirical import EmpiricalDistribution
from .evidence import Evidence, Method, RunLength
from .findings import FOR_DIAGNOSIS, FOR_UNUSABLE_STATISTIC, Finding
from .intervals import FEWEST, IntervalEstimate
from .statuses import Status
from .textbook import allowing_for_unseen, share_never_seen
from .thresholds import confidence_of_no_event
from .tuning import TUNING

# The families of checks, each with a function `findings`. Equally serious findings are reported in
# this order.
FAMILIES = [duplication, tails, stationarity, dependence]
# An unfinished run keeps the status "running" for this many values, whatever the checks find, since
# its first few values may well be constant or alike. Its note says what is wrong so far.
_GRACE = 1000
# A half-width that is this many times the textbook one gets a note that explains the widening.
NOTABLY_WIDE = 1.5
NOTE_ON_CONTROLS = "the controls removed"
_FEWEST_STAMPS = 50
# The engine sets these statuses itself, and no check can add to them.
_ENGINES_OWN = (Status.SINGULAR, Status.OUT_OF_BOUNDS, Status.MEMORY_LIMIT)
# A monitor that an earlier release stored keeps a status, but not the values that caused it.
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
    "{subject} has durations that rise at every step, as time stamps do. A duration should say how "
    "long its value lasted, so time stamps would give the later values far too much weight.",
    "If they are time stamps, pass values[:-1] as the values and np.diff(stamps) as the durations. "
    "If they really are durations, pass them to analyze as weights= instead.",
)


class Verdict(NamedTuple):
    """The status, the final interval and the messages that `judge` gives to an estimate."""

    status: str
    standard_error: float
    half_width: float
    note: str | None
    # The warning, with `{subject}` in place of the output's name, or None if there is no warning.
    message: str | None
    # The forecast of the further time needed, or None if the user gave no eps.
    remaining: float | None
    # A check has found a problem that running for longer may remove.
    may_pass: bool
    threshold: float | None = None
    # The estimate is a probability, so its interval stays within [0, 1].
    is_chance: bool = False
    # Every value was the same.
    is_constant: bool = False
    # No check has found a fault, but there are too few values for an interval.
    has_too_few: bool = False
    # The interval's ends, if it is not symmetric.
    ends: tuple[float, float] | None = None


def _is_constant(interval: IntervalEstimate, evidence: Sequence[Evidence], method: Method) -> bool:
    """Return whether the output has never varied, so that its error cannot be estimated."""
    if method.auto_mode is not None:
        return interval.diagnosis == Diagnosis.CONSTANT
    # A quantile of discrete values can have a standard error of 0 although the output varies.
    flat = method.of_mean or (bool(evidence) and not any(one.range for one in evidence))
    return interval.standard_error == 0 and flat and not method.knows_bounds


def _only_lacks_an_event(
    interval: IntervalEstimate, evidence: Sequence[Evidence], method: Method
) -> bool:
    """Return whether the estimate is a mean of independent values that are all 0, or all 1.

    Such constant values still give an upper bound on the probability of any other value.
    """
    plain = method.auto_mode == "independent" and method.of_mean and len(evidence) == 1
    return plain and interval.diagnosis == Diagnosis.CONSTANT and interval.value in (0, 1)


def _questions(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding for each sign that the user's data mean something other than was assumed.

    One sign is an ambiguity that was noticed when the input was read. The other is that the
    durations keep increasing, which suggests that they are really time stamps.
    """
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
    """Run the checks, and return every reason not to trust the interval, the most serious first."""
    if interval.diagnosis in FOR_UNUSABLE_STATISTIC:
        return [FOR_UNUSABLE_STATISTIC[interval.diagnosis]]
    if run_length.ending == Status.NOT_FINITE:
        return [findings.NOT_FINITE]
    if _only_lacks_an_event(interval, evidence, method):
        # For a cost or a count, the size of the unseen event is unknown as well as its probability.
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
    if found:  # These are more specific than the diagnosis that came with the interval.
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
    """Return a generous half-width for a mean that is dominated by a few independent values.

    The half-width of `interval` is increased by the amount that three more values, far larger than
    any seen so far, would move the mean. The result is infinite if there are fewer than 20 values,
    or if the estimate is not an unweighted mean of independent values.
    """
    plain = method.auto_mode == "independent" and method.of_mean and len(evidence) == 1
    if not plain or evidence[0].weights is not None or run_length.observations < FEWEST:
        return math.inf
    sizes = evidence[0].range, evidence[0].range_of_array
    return allowing_for_unseen(interval.half_width, *sizes, run_length.observations)


def _error_between(
    evidence: Evidence, interval: IntervalEstimate, method: Method
) -> tuple[float, int]:
    """Return a standard error from the spread of the chains' estimates, and its degrees of freedom.

    With k chains, it is sqrt(Σ wᵢ (θᵢ − θ)² / (k − 1)), where θᵢ is chain i's estimate, θ is the
    pooled estimate, and wᵢ is the chain's share of the total time.
    """
    runs = [run for run in evidence.chains.runs() if len(run)]
    assert method.statistic is not None
    gaps = [
        method.statistic.terms(EmpiricalDistribution.of(run))[0] - interval.value for run in runs
    ]
    if evidence.thinning > 1 and method.of_mean:
        # Rounded, since the sums' last digits depend on how the values were split into chunks.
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
    """Return the standard error and the half-width to report.

    They are those of `interval`, widened if the chains disagree or some values are copies.
    """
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
    """Return the status to report, from the most serious finding and from how the run ended.

    `within` says whether the half-width is within the precision that the user asked for.
    """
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
    """Return a note that explains why the interval is much wider than the textbook one, or None."""
    if (
        method.auto_mode is None
        or method.threshold
        or not (error > 0 and math.isfinite(half_width))
    ):
        return None
    plain, most = critical_values.normal(method.confidence), NOTABLY_WIDE
    if method.auto_mode == "independent":
        plain = float(critical_values.student(method.confidence, run_length.observations - 1))
        # For recorded values, users expect Student's interval, so any widening gets a note.
        most = 1 + 1e-9 if method.of_mean and not run_length.ending else most
        cause = "skewness or a small sample"
    elif not method.in_ranks:
        cause = "skewness or slowly decaying correlation"
    else:
        cause = "sparse values near the quantile or slowly decaying correlation"
    if half_width <= most * plain * error:
        return None
    if chains > 1 and method.auto_mode == "batches":
        cause += "; longer chains would narrow the interval more than extra chains would"
    multiple = half_width / error
    return f"the half-width was widened to {multiple:.1f} standard errors to allow for {cause}"


def _note_on_controls(removed: float) -> str:
    # Use enough digits that the share does not round to 100%.
    digits = min(max(math.ceil(-math.log10(max(1 - removed, 1e-9))) - 1, 0), 6)
    return f"{NOTE_ON_CONTROLS} {max(removed, 0):.{digits}%} of the variance"


def _two_ends(
    interval: IntervalEstimate, half_width: float
) -> tuple[float, tuple[float, float] | None]:
    """Return the half-width to report, and the two ends of the interval if it is asymmetric.

    The ends are None if the interval is symmetric. They are also None if `half_width` differs from
    `interval.half_width`, as it does after widening for disagreeing chains or copied values.
    """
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


def _message(found: list[Finding], status: Status, method: Method) -> str | None:
    """Return the warning for these findings, with `{subject}` in place of the output's name."""
    if not found:
        return status.advice
    if status == Status.RUNNING:
        return None
    remedies = [(method.of_replications and x.remedy_for_replications) or x.remedy for x in found]
    remedies[0] = status.limit or remedies[0]
    return "\n".join(f"{x.seen} {remedy}" for x, remedy in zip(found, remedies, strict=True))


def _forecast(
    interval: IntervalEstimate,
    half_width: float,
    fault: Finding | None,
    tolerance: float,
    method: Method,
    run_length: RunLength,
) -> float:
    """Return the further simulated time that is needed to reach the half-width `tolerance`.

    It is infinite if the checks have found a problem that a longer run cannot remove.
    """
    if method.fixed and run_length.ending == Status.RUNNING:
        return run_length.wait
    if fault and not fault.may_pass:
        return math.inf
    if method.auto_mode == "independent" and interval.diagnosis == Diagnosis.CONSTANT:
        gap = abs(interval.value - method.threshold.level) if method.threshold else 0
        return forecasts.further_time(run_length.time, half_width, max(tolerance, gap), 1)
    if method.threshold:
        interval, tolerance = method.threshold.without_threshold(
            interval, run_length.time, tolerance
        )
        half_width = interval.half_width
    if method.auto_mode == "independent" and not method.in_ranks:
        need = forecasts.further_observations(
            run_length.time, interval, tolerance, method.confidence
        )
        return max(need, run_length.wait, 1)
    need = forecasts.further_time(run_length.time, half_width, tolerance, method.exponent)
    if fault and interval.diagnosis != Diagnosis.TOO_EARLY_TO_STOP:
        # An untrusted interval gives a poor forecast, so ask for at least a doubling.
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
    """Check an interval against the values behind it, and return its status and its messages.

    `evidence` has an entry for each output that the estimate uses, if its values are known.
    `method` says what the interval assumes, and `run_length` how long the run was and why it ended.
    `tolerance` is the half-width that the user asked for, in the estimate's units, or None.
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
            note = (
                "the mean rests on a few values, so the interval allows for three much larger ones"
            )
    fault, count = next(iter(found), None), len(evidence[0].summaries) if evidence else 0
    status = _status(fault, tolerance is None or half_width <= tolerance, run_length)
    note = (
        fault.note
        if fault
        else note or _note_on_width(error, half_width, count, method, run_length)
    )
    if _only_lacks_an_event(interval, evidence, method):
        note = (
            f"all values are {interval.value:g}, and the probability of any other value is below "
            f"{half_width:.2g}"
        )
    if fault is None and interval.removed is not None and math.isfinite(interval.removed):
        note = "; ".join(filter(None, [_note_on_controls(interval.removed), note]))
    message = _message(found, status, method)
    if fault is None and interval.inflation > CLEAR_INFLATION:
        note = "the chains move together"
        if run_length.ending is None:
            message = (
                f"{{subject}} has {count:,} chains that move together, so the effective number of "
                f"independent chains is about {count / interval.inflation:.2g}. The interval is "
                "widened to allow for that. Check whether they are copies or share a seed. If the "
                "axis that was read as chains really holds the steps, pass the other axis as "
                "chain_axis= (on the command line, --chain-axis)."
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


def _outputs_named(names: list[str]) -> str:
    quoted = listed([repr(name) for name in names])
    return f"The output {quoted}" if len(names) == 1 else f"Each of the outputs {quoted}"


def warning_lines(
    verdicts: Iterable[tuple[Any, Verdict]], subject_of: Callable[[list[Any]], str] = _outputs_named
) -> list[str]:
    """Return the warnings for a table, with one for all the rows that have the same message.

    Each verdict comes with a key for its row, which is by default the output's name. `subject_of`
    turns the keys of the rows that share a message into that message's subject.
    """
    keys: dict[str, list[Any]] = {}
    for key, verdict in verdicts:
        if verdict.message:
            keys.setdefault(verdict.message, []).append(key)
    return [about(subject_of(rows), message) for message, rows in keys.items()]
