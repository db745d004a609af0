"""Tuning of a stopping rule, to find the cheapest setting that achieves the nominal coverage."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..components.estimation import Relative
from ..components.subclassing import is_built_in
from ..console.messages import JaxstopWarning, warn
from ..execution.job import Job
from ..execution.options import Options
from ..execution.study import announce, warn_of_failures
from ..inference import critical_values
from ..inputs import checks
from ..models.base import Model
from ..results.calibration import Calibration
from ..results.export.formats import number
from ..results.rows import CoverageRow, sample_sd
from ..results.tables import CoverageTable
from ..rules.base import Rule
from ..rules.risk_efficient import need_precision_rule
from ..rules.tuned import is_whole, numeric_fields, with_field
from ..targets.base import Target
from ..targets.mean import MEAN
from .coverage import coverage_of
from .searches import Rising, Scan, Search
from .truths import Truths

# The most values to try on fresh seeds.
_CONFIRMATIONS = 5
# A run counts as "ample" once it is this many times as long as eps requires.
_MANY_TIMES = 16
# In steps: the shortest runs at which a search for min_time may give up, and its default limit.
_LONG_RUN, _LONGEST_RUN = 1e5, 1e7
# To rank settings by cost, a `Scan` uses this fraction of the replications, but at least this many.
_SAMPLE_SHARE, _SMALLEST_SAMPLE = 1 / 16, 32


def _two_digits(x: float) -> float:
    return float(f"{x:.2g}")


def _search_of_levels(confidence: float, bounds: list[Any] | None) -> Search:
    """Return a search over the confidence level at which the rule builds its intervals.

    The search works with x = 1/(1 − level), so that doubling x halves the nominal rate of misses.
    """
    low, high = map(
        checks.confidence, bounds or (min(0.5, confidence), 1 - (1 - confidence) / 1000)
    )

    def level(x: float) -> float:
        return min(max(round(1 - _two_digits(1 / x), 12), low), high)

    return Rising(1 / (1 - confidence), 1 / (1 - low), 1 / (1 - high), level)


def _search_of_times(jobs: list[Job], bounds: list[Any] | None) -> Search:
    """Return a search over the rule's `min_time`, which starts from the time of its first check."""
    designs = [job.design() for job in jobs]
    step = max(design.traits.time_scale for design in designs)
    whole = not all(design.traits.continuous for design in designs)
    start = max(step, *(float(design.bound.kernel.grid.start) for design in designs))
    caps = [job.max_time / 2 for job in jobs if job.max_time is not None]
    highest = min(caps, default=max(_LONGEST_RUN * step, start))
    low, high = (checks.positive("bounds", x) for x in bounds or (min(2 * step, start), highest))

    def time(x: float) -> float:
        return min(max(math.ceil(_two_digits(x)) if whole else _two_digits(x), low), high)

    def ample(row: CoverageRow) -> bool:
        tolerance = row.eps * (np.linalg.norm(row.truth) if row.relative is True else 1)
        if row.relative == "sd":
            tolerance *= np.nanmedian(row._row_data.columns["spreads"])
        sd = sample_sd(row._row_data.columns["estimates"][:, 0])
        return bool(critical_values.normal(row.confidence) * sd * _MANY_TIMES**0.5 <= tolerance)

    patience = _LONG_RUN * step if bounds is None else math.inf
    return Rising(start, low, high, time, ample, patience)


def _search_of_field(rule: Rule, name: str, jobs: list[Job], bounds: list[Any] | None) -> Search:
    """Return a search over the rule's numeric field `name`, after validating the bounds."""
    if bounds is None:
        raise ValueError(
            f"calibrate has no default range in which to search for {name}. Pass the least and "
            "the greatest value to try, as bounds=(low, high)."
        )
    is_counted = name == "check_every" and not all(job.design().traits.continuous for job in jobs)
    low, high = map(float, bounds)
    if whole := is_counted or is_whole(rule, name, bounds):
        low, high = math.ceil(low), math.floor(high)
        if low > high:
            raise ValueError(
                f"{name} must be a whole number, but there is none within bounds={tuple(bounds)}. "
                "Pass wider bounds."
            )
    for job, end in itertools.product(jobs, (low, high)):
        try:
            job.but(rule=with_field(rule, name, end)).design()
        except ValueError as error:
            raise ValueError(
                f"bounds includes {end:g}, which the rule does not accept as its {name}. Pass "
                f"bounds within which every value is valid. The rule's error was: {error}"
            ) from None
    return Scan(low, high, whole)


def _check_vary(rule: Rule, vary: object) -> None:
    options = [*numeric_fields(rule), "confidence"]
    if vary == "min_time" and vary not in options:
        others = " or ".join(f'vary="{name}"' for name in reversed(options))
        raise ValueError(
            f"calibrate varies min_time by default, but {rule!r} has no min_time to vary. Pass "
            f"{others}."
        )
    checks.choice(f"For {rule!r}, vary", vary, tuple(options))


def _confirmed(
    search: Search, study: Callable[..., CoverageTable], sample_size: int, seed: int
) -> tuple[float, CoverageTable, bool]:
    """Run a search, and check its choice with fresh seeds. Return (value, table, success).

    The search favours values that were lucky with its seed, so its choice is measured again with
    another. If the coverage is then too low, up to four safer values are tried, each with a new
    seed.
    """
    candidates = search.candidates(study, lambda x: study(x, replications=sample_size))
    value, table = first = next(candidates)
    if search.fails(table):
        return value, table, False
    attempts = itertools.islice(itertools.chain([first], candidates), _CONFIRMATIONS)
    for attempt, (value, _) in enumerate(attempts, 1):
        table = study(value, seed=seed + attempt)
        works = not any(row.undercovers for row in table)
        if works and not search.fails(table, errors=1):
            break
    return value, table, works


def calibrate(
    model: Model | Sequence[Model],
    rule: Rule,
    *,
    eps: float | Sequence[float],
    vary: str = "min_time",
    bounds: tuple[float, float] | None = None,
    relative: Relative = False,
    confidence: float = 0.95,
    target: Target = MEAN,
    truth: Any = None,
    replications: int = 4000,
    seed: int = 0,
    warmup: float | str | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    executor: object = None,
) -> Calibration:
    """Find the cheapest setting at which a rule reaches its nominal coverage on every model.

    The search measures the coverage at a series of settings, with the same random numbers for each.
    It compiles once, unless the setting determines the shape of an array, as the number of sections
    does. The chosen setting is then measured again with fresh seeds. If its coverage there is more
    than one standard error below nominal, a safer setting is tried.

    Args:
        model: A model, or a list of them.
        rule: The stopping rule to tune.
        eps: The half-width to reach, or a list of them. The rule must achieve the nominal coverage
            for each one.
        vary: The setting to tune, which is the name of any numeric field or attribute of the rule.
            Or pass "confidence" to tune the working level: the rule then builds, say, a 99%
            interval in order to cover 95% of the time. A field takes only whole values if it is
            annotated `int`, or if it has no annotation and both its value and the bounds are
            integers.
        bounds: The least and the greatest value to try. Only "min_time" and "confidence" have
            defaults. The working level ranges from 0.5 to the level with a thousandth of the
            nominal misses (0.99995 for 0.95). `min_time` goes up to 1e7 steps, but the search gives
            up sooner if the coverage has stopped rising in runs that are far longer than eps
            requires.
        relative: True makes `eps` a fraction of the size of the estimate. "sd" makes it a fraction
            of the output's standard deviation.
        confidence: The nominal coverage.
        target: What is estimated.
        truth: The target's true value, if the model does not know it: a number, an `Estimate`, or
            "estimate" to find it by a long reference run, as in `coverage`.
        replications: The number of runs for each model and eps at each setting.
        seed: The seed of the search. The checks with fresh seeds use seed + 1, seed + 2 and so on.
        warmup: The length of time to delete from the start of each path, or "auto" to choose it by
            the MSER-5 rule. The rule `Auto` also deletes any atypical start that remains. Pass 0 to
            delete nothing.
        max_time: The longest that a run may last after its warm-up.
        progress: Whether to show a progress bar for each setting. By default one appears only for
            long runs, on a terminal or in a notebook.
        workers: The number of threads. By default there is one for each core or accelerator.
        executor: A Dask client or a `concurrent.futures` executor to share the work.

    Returns:
        An object whose `rule` is the tuned rule, ready for `Monitor`, `run` or `coverage`. Its
        `value` is the chosen setting, `table` is the coverage with fresh seeds, and `converged`
        says whether the search succeeded. If no setting within the bounds works, there is a
        warning, and `rule` and `value` are None.

    Examples:
        >>> import jaxstop as js
        >>> found = js.calibrate(js.MM1(0.5), js.GlynnWhitt(), eps=0.2, replications=500)
        >>> found.converged, found.rule.min_time > 100, found.table[0].undercovers
        (True, True, False)
    """
    checks.component("rule", rule, Rule, "Sectioning() or GlynnWhitt()")
    need_precision_rule(rule)
    _check_vary(rule, vary)
    ends = None if bounds is None else checks.several("bounds", bounds)
    if ends is not None and not (
        len(ends) == 2 and checks.number("bounds", ends[0]) <= checks.number("bounds", ends[1])
    ):
        raise ValueError(
            "bounds must be the least and the greatest value to try, in that order, such as "
            f"bounds=(10, 1000). It is {bounds!r}."
        )
    options, truths = Options(replications, progress, workers, executor), Truths(truth)
    settings = (relative, confidence, target, truths.given, checks.whole("seed", seed, 0, 2**62))
    jobs = [
        Job(one, rule, width, *settings, warmup, max_time)
        for one in checks.several("model", model)
        for width in checks.several("eps", eps)
    ]
    announce([(job, job.design()) for job in jobs], options)
    if vary == "confidence":
        search = _search_of_levels(confidence, ends)
    elif vary == "min_time":
        search = _search_of_times(jobs, ends)
    else:
        search = _search_of_field(rule, vary, jobs, ends)

    def rule_at(value: float) -> Rule:
        if vary == "confidence":
            return rule._tuned({"_levels": (confidence, value)})
        return with_field(rule, vary, value)

    def study(value: float, seed: int = seed, replications: int = replications) -> CoverageTable:
        tried = [job.but(rule=rule_at(value), seed=seed) for job in jobs]
        # Runs may well fail at a setting that is later rejected, so hide those warnings. The
        # failures at the final setting are reported below.
        with warnings.catch_warnings(action="ignore", category=JaxstopWarning):
            fewer = dataclasses.replace(options, replications=replications)
            return coverage_of(tried, fewer, truths)

    count = options.replications
    sample_size = min(max(int(_SAMPLE_SHARE * count), _SMALLEST_SAMPLE), count)
    value, table, works = _confirmed(search, study, sample_size, seed)
    warn_of_failures(table)
    setting = "working level" if vary == "confidence" else vary
    shown = number(value) if vary == "min_time" else f"{value:.12g}"
    if not works:
        worst = min(table, key=lambda row: row.coverage)
        extent = f"up to {shown}"
        if isinstance(search, Scan):
            extent = f"from {search.low:g} to {search.high:g}"
        verdict = (
            f"No {setting} {extent} reaches a coverage of {confidence:g}, so calibrate returns no "
            f"rule. At {shown}, the coverage of {rule!r} on {worst.model} is only "
            f"{worst.coverage:.3f}. Pass wider bounds=(low, high), or pass warmup= if the start "
            "of the run is biased. You can also tune another setting with vary=, or try another "
            "rule."
        )
        if vary == "confidence" and not is_built_in(type(rule)):
            verdict += (
                " The working level affects a rule that you wrote only if the rule uses "
                "look.half_width, look.student or look.confidence, so check that it uses one of "
                "them."
            )
        warn(verdict)
        return Calibration(None, table, vary, None, verdict)
    least = math.floor(1000 * min(row.coverage_interval[0] for row in table)) / 1000
    subject = "the working level" if vary == "confidence" else vary
    verdict = (
        f"With {subject} set to {shown}, the measured coverage is consistent with the nominal "
        f"{confidence:g}. Allowing for sampling error, the true coverage may be as low as "
        f"{least:.3f}."
    )
    if least < 1 - 2 * (1 - confidence):
        warn(f"{verdict} Raise replications from {replications:,} to measure it more precisely.")
    return Calibration(
        rule_at(value), table, vary, value, f"{verdict} These results are from fresh seeds:"
    )
