"""From recorded outputs to their estimates, by way of the judge."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..inference.evidence import Course, Evidence, Method
from ..inference.forecasts import tolerance_of
from ..inference.judge import Verdict, judge
from ..inference.look import Look
from ..inference.recorded import RecordedLooks
from ..inference.rhat import rhat
from ..inference.statuses import Status
from ..inference.textbook import fixed_sample_half_width
from ..inference.warmup import recorded_warmup
from ..inputs import checks
from ..inputs.chains import Chains, Output
from ..inputs.observations import Observations
from ..pieces.binding import Relative, TargetBase
from ..pieces.statistics import Statistic
from ..results.estimate import Estimate, judged


def statistic_of(target: object) -> Statistic:
    if not isinstance(target, TargetBase) or target._statistic is None:
        raise TypeError(
            "target must be Mean(), Quantile(p), StandardDeviation() or ExpectedShortfall(p), "
            f"not {target!r}."
        )
    return target._statistic


def targets_of(target: object) -> dict[str | None, Any]:
    """By the label of each one's rows. A target that is not in a list needs none."""
    if not isinstance(target, list | tuple):
        return {None: target}
    if not target:
        raise ValueError("target is empty: give at least one.")
    return {repr(one): one for one in target}


@dataclasses.dataclass
class Settings:
    """What is asked of every output, checked."""

    relative: Relative
    confidence: float
    target: Any
    warmup: float | str | None
    independent: bool

    def __post_init__(self) -> None:
        self.relative = checks.relative(self.relative, None)
        self.confidence, self.warmup = (
            checks.confidence(self.confidence),
            checks.warmup(self.warmup),
        )
        statistic_of(self.target)
        if checks.flag("independent", self.independent):
            _need_plain(not self.warmup)

    @property
    def method(self) -> Method:
        statistic, independent = statistic_of(self.target), self.independent
        look: Any = "independent" if independent else "batches"
        return Method(self.confidence, look, statistic, statistic.kind != "quantile", independent)

    def checked_eps(self, eps: object) -> float | None:
        found = None if eps is None else checks.positive("eps", eps)
        checks.relative(self.relative, found)
        return found


def _need_plain(plain: bool) -> None:
    if not plain:
        raise ValueError(
            "independent=True is for plain observations. Leave out durations and warmup."
        )


def after_warmup(run: Observations, warmup: Any) -> Observations:
    deleted = recorded_warmup(run) if warmup == "auto" else warmup or 0.0
    if run.durations is None and deleted != int(deleted):
        raise ValueError(f"warmup must be a whole number of observations, not {deleted:g}.")
    rest = run.after(deleted) if deleted else run
    if deleted and len(rest) < 2:
        raise ValueError("warmup leaves fewer than 2 observations of the run. Lower it.")
    return rest


def _in_steps(chains: Chains, warmup: Any) -> tuple[Chains, float | str | None, float]:
    """Evenly spaced values as plain observations: they, their warm-up, and the time of one."""
    if chains.durations is None or not chains.evenly_spaced:
        return chains, warmup, 1.0
    step = float(np.median(chains.durations))
    if isinstance(warmup, float):
        if not math.isclose(round(warmup / step) * step, warmup):
            return chains, warmup, 1.0
        warmup = round(warmup / step)
    return Chains(chains.values, chains.lengths), warmup, step


def _cut_like(chains: Chains, kept: Chains) -> Chains:
    """Return the last values of each chain, as many as `kept` has."""
    pairs = zip(chains.runs(), kept.lengths, strict=True)
    return Chains.of([run[len(run) - count :] for run, count in pairs])


def _estimate(
    output: Output, eps: float | None, settings: Settings, looks: RecordedLooks
) -> tuple[Estimate, Verdict]:
    chains, method, confidence = output.chains, settings.method, settings.confidence
    _need_plain(chains.durations is None or not settings.independent)
    if not np.isfinite(chains.values).all():
        time, nan = chains.whole.time, math.nan
        course = Course(time, len(chains.values), Status.NOT_FINITE)
        verdict = judge(Look(nan, nan, nan), [], method, course, eps)
        return judged(nan, verdict, confidence, time, time), verdict
    chains, warmup, step = _in_steps(chains, settings.warmup)
    cost, weights = chains.whole.time, None
    if output.weights is not None and (np.ptp(output.weights) or not output.weights.any()):
        weights = Chains(output.weights, chains.lengths)
    whole, starts = chains, [0.0] * len(chains.lengths)
    if warmup:
        chains = Chains.of([after_warmup(run, warmup) for run in chains.runs()])
        weights = weights and _cut_like(weights, chains)
        if warmup == "auto":  # The checks may doubt a start that the user did not choose.
            starts = [a.time - b.time for a, b in zip(whole.runs(), chains.runs(), strict=True)]
    look, deleted = looks(chains, statistic_of(settings.target), weights)
    look = Look(*(np.asarray(part).item() for part in look))
    kept, used = (
        None if weights is None else weights.after(deleted).values,
        chains.after(deleted).whole,
    )
    evidence = Evidence.of(
        whole if warmup == "auto" else chains,
        [start + deleted for start in starts],
        weights=kept,
        question=output.question,
        range_of_array=output.range_of_array,
    )
    time, fixed = used.time, None
    sd = (used if kept is None or not kept.any() else Observations(used.values, kept)).sd()
    tolerance = None if eps is None else tolerance_of(look.value, eps, settings.relative, sd)
    if settings.independent and method.of_mean and kept is None and look.standard_error > 0:
        fixed = fixed_sample_half_width(chains.values, look, confidence)
    course = Course(time, len(used), deleted=len(chains.values) - len(used), fixed_half_width=fixed)
    verdict = judge(look, [evidence], method, course, tolerance)
    if verdict.remaining and chains.durations is None:
        verdict = verdict._replace(remaining=float(np.ceil(verdict.remaining)) * step)
    size = (sd / (verdict.standard_error or math.nan)) ** 2
    is_whole = not deleted and evidence.thinning == 1
    more = {
        "effective_sample_size": size if method.of_mean else None,
        "rhat": None if settings.independent else evidence.rhat if is_whole else rhat(chains),
    }
    return judged(look.value, verdict, confidence, time * step, cost * step, **more), verdict


def estimates(
    outputs: Iterable[Output], eps: Iterable[float | None], settings: Settings
) -> Iterator[tuple[Estimate, Verdict]]:
    free = {"independent": settings.independent, "may_delete": settings.warmup != 0}
    looks = RecordedLooks(settings.confidence, **free)
    return (
        _estimate(output, one, settings, looks) for output, one in zip(outputs, eps, strict=True)
    )
