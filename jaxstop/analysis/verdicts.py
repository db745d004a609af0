"""Computing the estimate of a recorded output, and running the checks that decide its status.

The checks are made by `inference.judge`, whose result is a `Verdict`: a status, a final half-width
and any warning.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..components.estimation import Relative
from ..inference.evidence import Evidence, Method, RunLength
from ..inference.forecasts import tolerance_of
from ..inference.intervals import IntervalEstimate
from ..inference.judge import Verdict, judge
from ..inference.likelihood_ratios import WithRatios
from ..inference.recorded import RecordedIntervals
from ..inference.rhat import rhat
from ..inference.run_summary import is_binary
from ..inference.statistic import Statistic
from ..inference.statuses import Status
from ..inference.textbook import fixed_sample_half_width
from ..inference.thresholds import Exits, Threshold
from ..inference.warmup import recorded_warmup
from ..inference.weights import Weighted
from ..inputs import checks
from ..inputs.chains import Chains, Output
from ..inputs.observations import Observations
from ..results.estimate import Estimate, estimate_from_verdict


@dataclasses.dataclass
class Settings:
    """The user's settings for analysing one recorded output, which are checked on creation."""

    relative: Relative
    confidence: float
    statistic: Statistic
    warmup: float | str | None
    independent: bool

    def __post_init__(self) -> None:
        self.relative = checks.relative(self.relative, None)
        self.confidence, self.warmup = (
            checks.confidence(self.confidence),
            checks.warmup(self.warmup),
        )
        if checks.flag("independent", self.independent):
            _need_plain(not self.warmup)

    def intervals(self) -> RecordedIntervals:
        """Return the object that computes confidence intervals with these settings.

        Outputs whose settings differ only in the statistic or in `relative` may share one such
        object.
        """
        free = {"independent": self.independent, "may_delete": self.warmup != 0}
        return RecordedIntervals(self.confidence, **free)

    def checked_eps(self, eps: object) -> float | None:
        """Return `eps` as a positive number or None, checking that a relative eps is below 1."""
        found = None if eps is None else checks.positive("eps", eps)
        checks.relative(self.relative, found)
        return found


def _need_plain(plain: bool) -> None:
    """Raise the error for combining `independent=True` with durations or a warm-up.

    `plain` is true if the arguments have no such conflict, and nothing is then raised.
    """
    if not plain:
        raise ValueError(
            "independent=True is for values that have no order in time, so it cannot be combined "
            "with durations or a warm-up. Leave out durations and warmup, or leave out "
            "independent=True. (On the command line these are --time, --warmup and --independent.)"
        )


def after_warmup(run: Observations, warmup: Any) -> Observations:
    """Return the run without its warm-up, which is a time, None, or "auto" for MSER-5's choice."""
    deleted = recorded_warmup(run) if warmup == "auto" else warmup or 0.0
    if run.durations is None and deleted != int(deleted):
        raise ValueError(f"warmup must be a whole number of observations, not {deleted:g}.")
    rest = run.after(deleted) if deleted else run
    if deleted and len(rest) < 2:
        raise ValueError(
            f"A warm-up of {deleted:g} leaves fewer than 2 observations of a run whose length is "
            f"{run.time:g}. Pass a smaller warmup."
        )
    return rest


def _without_even_durations(
    chains: Chains, warmup: Any
) -> tuple[Chains, float | str | None, float]:
    """Convert chains whose durations are all equal to discrete time, which is simpler to analyse.

    Return the chains without durations, the warm-up in steps, and the duration of one step. If the
    durations are absent or unequal, or the warm-up is not a whole number of steps, return the
    chains and the warm-up unchanged, with a step of 1.
    """
    if chains.durations is None or not chains.evenly_spaced:
        return chains, warmup, 1.0
    step = float(np.median(chains.durations))
    if isinstance(warmup, float):
        if not math.isclose(round(warmup / step) * step, warmup):
            return chains, warmup, 1.0
        warmup = round(warmup / step)
    return Chains(chains.values, chains.lengths), warmup, step


def _cut_like(values: np.ndarray, whole: Chains, kept: Chains) -> np.ndarray:
    """Delete from `values` the same warm-up that was deleted from `whole` to give `kept`.

    `values` has one entry for each observation of the chains `whole`.
    """
    if kept is whole:
        return values
    pairs = zip(whole.lengths.cumsum(), kept.lengths, strict=True)
    return np.concatenate([values[end - count : end] for end, count in pairs])


def _weights_of(output: Output) -> np.ndarray | None:
    """Return an output's weights scaled to a maximum of 1, or None if they are absent or all equal.

    Exact likelihood ratios are returned unchanged, since their scale matters.
    """
    weights = output.weights
    if weights is None or output.has_ratios or not weights.any():
        return weights
    return weights / weights.max() if np.ptp(weights) else None


class RecordedOutput:
    """The analysis of one recorded output, in two stages.

    Creating the object computes the confidence interval, as the attribute `interval`. The method
    `judged` then runs the checks of whether that interval can be trusted, which take longer.
    """

    def __init__(
        self,
        output: Output,
        eps: float | None,
        settings: Settings,
        intervals: RecordedIntervals,
        threshold: Threshold | None = None,
    ) -> None:
        self._output, self._settings, self._threshold = output, settings, threshold
        _need_plain(output.chains.durations is None or not settings.independent)
        self.is_finite = all(np.isfinite(x).all() for x in (output.chains.values, *output.others))
        # `tolerance` is eps in the estimate's units. A rule may stop once the half-width is below
        # `stopping_half_width`, which differs from `tolerance` only if there is a threshold.
        self.interval, self.tolerance, self.stopping_half_width = (
            IntervalEstimate(math.nan, math.nan, math.nan),
            eps,
            eps,
        )
        if not self.is_finite:
            return
        whole, warmup, self._step = _without_even_durations(output.chains, settings.warmup)
        chains = Chains.of([after_warmup(run, warmup) for run in whole.runs()]) if warmup else whole
        others = (_cut_like(values, whole, chains) for values in output.others)
        inputs = [chains, *(dataclasses.replace(chains, values=values) for values in others)]
        weights = _weights_of(output)
        self._weights = None if weights is None else _cut_like(weights, whole, chains)
        weighting = WithRatios if output.has_ratios else Weighted
        self._reading, self._deleted = intervals(
            settings.statistic, inputs, self._weights, weighting
        )
        self._whole, self._chains, self.interval = whole, chains, self._reading.interval()
        if eps is not None:
            sd = self._reading.sd
            self.tolerance = self.stopping_half_width = tolerance_of(
                self.interval.value, eps, settings.relative, sd
            )
        if threshold is not None:
            half_width_factors = threshold.half_width_factors(np.float64(chains.lengths.max()))
            exits = Exits(*map(self._reading.interval, half_width_factors))
            interval, stopping_half_width = exits.nearer(threshold.level, self.tolerance or 0.0)
            self.interval, self.stopping_half_width = (
                IntervalEstimate(*(np.asarray(x).item() for x in interval)),
                float(stopping_half_width),
            )

    def _method(self) -> Method:
        """Return a record of how the interval was computed, and which assumptions to check."""
        settings, statistic = self._settings, self._reading.statistic if self.is_finite else None
        return Method(
            settings.confidence,
            "independent" if settings.independent else "batches",
            statistic,
            assumes_variance=bool(statistic and statistic.moment),
            assumes_independence=settings.independent,
            threshold=self._threshold,
        )

    def _evidence(self, checked: Chains) -> Evidence:
        """Return the data for the checks: the chains, where each warm-up ends, and any weights."""
        chains, starts, weights = checked, [0.0] * len(checked.lengths), None
        if self._settings.warmup == "auto" and checked is self._chains:
            # MSER-5 chose this warm-up, and not the user, so the checks see the whole chains.
            chains = self._whole
            starts = [a.time - b.time for a, b in zip(chains.runs(), checked.runs(), strict=True)]
        if self._weights is not None:
            weights = Chains(self._weights, checked.lengths).after(self._deleted).values
        return Evidence.of(
            chains,
            [start + self._deleted for start in starts],
            weights=None if self._output.has_ratios else weights,
            ratios=weights if self._output.has_ratios else None,
            question=self._output.question,
            range_of_array=self._output.range_of_array,
        )

    def judged(self, ending: Status | None = None, wait: float = 0.0) -> tuple[Estimate, Verdict]:
        """Run the checks, and return the `Estimate` with the `Verdict` that holds any warning.

        The arguments are for a stopping rule that is watching this output. `ending` is the status
        that the rule would give, and `wait` is the time until its next check.
        """
        settings, method, interval = self._settings, self._method(), self.interval
        if not self.is_finite:
            time, count = self._output.chains.whole.time, len(self._output.chains.values)
            run_length = RunLength(time, count, Status.NOT_FINITE)
            verdict = judge(interval, [], method, run_length, self.tolerance)
            return estimate_from_verdict(
                math.nan, verdict, settings.confidence, time, time
            ), verdict
        chains, step, fixed = self._chains, self._step, None
        if self._reading.values is not chains.values:
            chains = dataclasses.replace(chains, values=self._reading.values)
        evidence, used = self._evidence(chains), chains.after(self._deleted).whole
        plain = method.of_mean and self._weights is None and ending is None
        if settings.independent and plain and interval.standard_error > 0:
            fixed = fixed_sample_half_width(chains.values, interval, settings.confidence)
        run_length = RunLength(
            used.time, len(used), ending, wait, len(chains.values) - len(used), fixed
        )
        verdict = judge(interval, [evidence], method, run_length, self.tolerance)
        if verdict.remaining and chains.durations is None:
            verdict = verdict._replace(remaining=float(np.ceil(verdict.remaining)) * step)
        size = None
        if settings.statistic.estimates_the_mean:
            size = (self._reading.sd / (verdict.standard_error or math.nan)) ** 2
            is_chance = verdict.is_chance or is_binary(self._chains.values)
            verdict = verdict._replace(is_chance=is_chance)
        is_whole = not self._deleted and evidence.thinning == 1
        more: dict[str, Any] = {
            "effective_sample_size": size,
            "rhat": None if settings.independent else evidence.rhat if is_whole else rhat(chains),
        }
        time, cost = used.time * step, self._whole.whole.time * step
        return estimate_from_verdict(
            interval.value, verdict, settings.confidence, time, cost, **more
        ), verdict


def estimates(
    outputs: Iterable[Output], eps: float | None, settings: Settings
) -> Iterator[tuple[Estimate, Verdict]]:
    """Yield each output's `Estimate`, with the `Verdict` that holds its status and any warning."""
    intervals = settings.intervals()
    return (RecordedOutput(output, eps, settings, intervals).judged() for output in outputs)
