"""The cheapest setting at which a rule covers as it should."""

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
# A run is ample once it is this many times as long as eps needs.
_MANY_TIMES = 16
_LONG_RUN, _LONGEST_RUN = 1e5, 1e7
# A scan compares costs on this share of the replications, but on no fewer than so many.
_SAMPLE_SHARE, _SMALLEST_SAMPLE = 1 / 16, 32


def _two_digits(x: float) -> float:
    return float(f"{x:.2g}")


def _search_of_levels(confidence: float, bounds: list[Any] | None) -> Search:
    low, high = map(
        checks.confidence, bounds or (min(0.5, confidence), 1 - (1 - confidence) / 1000)
    )

    def level(x: float) -> float:
        return min(max(round(1 - _two_digits(1 / x), 12), low), high)

    return Rising(1 / (1 - confidence), 1 / (1 - low), 1 / (1 - high), level)


def _search_of_times(jobs: list[Job], bounds: list[Any] | None) -> Search:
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
    if bounds is None:
        raise ValueError(
            f"To vary {name}, give the least and the greatest value to try: bounds=(low, high)."
        )
    is_counted = name == "check_every" and not all(job.design().traits.continuous for job in jobs)
    low, high = map(float, bounds)
    if whole := is_counted or is_whole(rule, name, bounds):
        low, high = math.ceil(low), math.floor(high)
        if low > high:
            raise ValueError(f"{name} is a whole number, and bounds={tuple(bounds)} holds none.")
    for job, end in itertools.product(jobs, (low, high)):
        try:
            job.but(rule=with_field(rule, name, end)).design()
        except ValueError as error:
            raise ValueError(f"bounds includes {end:g}, which the rule refuses: {error}") from None
    return Scan(low, high, whole)


def _check_vary(rule: Rule, vary: object) -> None:
    options = [*numeric_fields(rule), "confidence"]
    if vary == "min_time" and vary not in options:
        others = " or ".join(f'vary="{name}"' for name in reversed(options))
        raise ValueError(f"{rule!r} has no min_time to vary. Pass {others}.")
    checks.choice(f"For {rule!r}, vary", vary, tuple(options))


def _confirmed(
    search: Search, study: Callable[..., CoverageTable], sample_size: int, seed: int
) -> tuple[float, CoverageTable, bool]:
    """Return the value to report, its table, and whether it covers on fresh seeds."""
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

    The search uses the same random numbers at each setting. It compiles once, unless the setting
    fixes a shape, as a number of sections does. Its choice is then measured on fresh seeds, and
    gives way to a safer one if it is over a standard error below nominal there.

    Args:
        model: A model, or a list of them.
        rule: The stopping rule to tune.
        eps: The half-width to reach, or a list of them, on all of which it must cover.
        vary: The name of any numeric field or attribute of the rule; or "confidence" for the level
            at which the rule works, which may then differ from the nominal one that it reports.
            A field takes whole values if it is annotated `int`, or if it has no annotation and
            both its value and the bounds are written as integers.
        bounds: The least and the greatest value to try. Only "min_time" and "confidence" have a
            default. A level goes from 0.5 to 1,000 times fewer misses than nominal. A time goes up
            to 1e7 steps, unless coverage has stopped rising in runs far longer than eps needs.
        relative: True makes `eps` a share of the estimate's size, and "sd" a share of the output's
            standard deviation.
        confidence: The nominal coverage.
        target: What is estimated.
        truth: As in `coverage`: a value, an `Estimate`, or "estimate".
        replications: The runs for each model at each setting.
        seed: The seed of the search. The fresh seeds are those after it.
        warmup: A time to delete from the start of each path, or "auto" for MSER-5. `Auto` also
            deletes an atypical start that remains, unless you pass 0, which deletes nothing.
        max_time: The cap on each run after its warm-up.
        progress: Whether to show a bar for each setting. By default, only for long runs on a
            terminal or in a notebook.
        workers: The threads to use. By default, one for each core or accelerator.
        executor: A Dask client or a `concurrent.futures` executor to share the work.

    Returns:
        An object with `rule`, ready for `Monitor`, `run` or `coverage`; `value`, the setting;
        `table`, its coverage on fresh seeds; and `converged`. If nothing in range works there is a
        warning, and `rule` and `value` are None.

    Examples:
        >>> import jaxstop as js
        >>> found = js.calibrate(js.MM1(0.5), js.GlynnWhitt(), eps=0.2, replications=500)
        >>> found.converged, found.rule.min_time > 100, found.table[0].undercovers
        (True, True, False)
    """
    checks.piece("rule", rule, Rule, "Sectioning() or GlynnWhitt()")
    need_precision_rule(rule)
    _check_vary(rule, vary)
    ends = None if bounds is None else checks.several("bounds", bounds)
    if ends is not None and not (
        len(ends) == 2 and checks.number("bounds", ends[0]) <= checks.number("bounds", ends[1])
    ):
        raise ValueError(f"bounds must be the least and the greatest value to try, not {bounds!r}.")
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
        # A setting that is tried and dropped may well fail, and the last one's failures are told.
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
            f"No {setting} {extent} reaches a coverage of {confidence:g}. At {shown}, {rule!r} "
            f"covers {worst.coverage:.3f} on {worst.model}. Try other bounds, a warmup or another "
            "rule, or vary another setting."
        )
        if vary == "confidence" and not is_built_in(type(rule)):
            verdict += (
                " The working level reaches a rule of your own only through look.half_width, "
                "look.student and look.confidence."
            )
        warn(verdict)
        return Calibration(None, table, vary, None, verdict)
    least = math.floor(1000 * min(row.coverage_interval[0] for row in table)) / 1000
    subject = f"Setting {vary} to" if isinstance(search, Scan) else f"A {setting} of"
    verdict = (
        f"{subject} {shown} is consistent with a coverage of {confidence:g}, which may be as low "
        f"as {least:.3f}."
    )
    if least < 1 - 2 * (1 - confidence):
        warn(f"{verdict} Raise replications from {replications:,} to know more.")
    return Calibration(rule_at(value), table, vary, value, f"{verdict} On fresh seeds:")
