"""The cheapest setting at which a rule covers as it should."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..execution.job import Job
from ..execution.study import Options, announce, warn_of_failures
from ..inference import critical_values
from ..inputs import checks
from ..models.base import Model
from ..pieces.binding import Relative
from ..pieces.messages import JaxstopWarning, warn
from ..pieces.subclassing import is_built_in
from ..results.calibration import Calibration
from ..results.export.formats import number
from ..results.rows import CoverageRow, sample_sd
from ..results.tables import CoverageTable
from ..rules.base import Rule
from ..rules.risk_efficient import need_precision_rule
from ..targets.base import Target
from ..targets.mean import MEAN
from .coverage import coverage_of
from .truths import Truths

# The search strides by the first factor, and ends when it is within the second.
_STRIDE, _RESOLUTION = 4.0, 1.12
# After a setting fails on fresh seeds, one this much safer is tried on others.
_SAFER, _CONFIRMATIONS = 1.25, 5
# A lower setting that saves less than this share of the cost is not worth having.
_LEAST_SAVING = 0.01
_LEAST_GAIN = 0.1
# A run is ample once it is this many times as long as eps needs.
_MANY_TIMES = 16
_LONG_RUN, _LONGEST_RUN = 1e5, 1e7


@dataclasses.dataclass
class _Dial:
    """A setting, as a positive number that makes the rule safer and dearer as it grows."""

    start: float
    low: float
    high: float
    value: Callable[[float], float]
    rule: Callable[[float], Rule]
    # Whether a row's runs are far longer than its eps needs.
    ample: Callable[[CoverageRow], bool] = lambda row: False
    # No search is given up while its runs are shorter than this.
    patience: float = math.inf

    def fails(self, table: CoverageTable, errors: float = 0) -> bool:
        """A rule that reports its own interval only nears nominal, however long it runs."""
        return any(
            row.undercovers
            if self.ample(row)
            else row.coverage + errors * row.coverage_se < row.confidence
            for row in table
        )

    def hopeless(self, before: CoverageTable, after: CoverageTable) -> bool:
        """A row still fails with runs to spare, and the last stride closed little of its gap."""
        return any(
            self.ample(new)
            and new.times.min() >= self.patience
            and new.undercovers
            and new.coverage - old.coverage < _LEAST_GAIN * (new.confidence - old.coverage)
            for old, new in zip(before, after, strict=True)
        )


def _two_digits(x: float) -> float:
    return float(f"{x:.2g}")


def _confidence_dial(rule: Rule, confidence: float, bounds: list[Any] | None) -> _Dial:
    low, high = map(
        checks.confidence, bounds or (min(0.5, confidence), 1 - (1 - confidence) / 1000)
    )

    def level(x: float) -> float:
        return min(max(round(1 - _two_digits(1 / x), 12), low), high)

    def working(x: float) -> Rule:
        return rule._changed(_levels=(confidence, level(x)))

    return _Dial(1 / (1 - confidence), 1 / (1 - low), 1 / (1 - high), level, working)


def _time_dial(rule: Rule, jobs: list[Job], bounds: list[Any] | None) -> _Dial:
    fields = getattr(rule, "__dataclass_fields__", None)
    parent = next(cls for cls in type(rule).__mro__ if is_built_in(cls))
    if parent is not Rule and "min_time" not in (fields or ()):
        raise ValueError(f'{rule!r} has no min_time to vary. Pass vary="confidence".')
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
    return _Dial(start, low, high, time, lambda x: rule._changed(min_time=time(x)), ample, patience)


def _cost(table: CoverageTable) -> float:
    return sum(row.mean_cost for row in table)


def _search(dial: _Dial, measure: Callable[[Rule], CoverageTable]) -> tuple[float, CoverageTable]:
    """The lowest setting that covers, and its table; or else the last one tried."""
    x = min(max(dial.start, dial.low), dial.high)
    table, failing = measure(dial.rule(x)), None
    while dial.fails(table):
        if x >= dial.high:
            return x, table
        failing, x = x, min(x * _STRIDE, dial.high)
        before, table = table, measure(dial.rule(x))
        if dial.hopeless(before, table):
            return x, table
    while x > (dial.low if failing is None else failing * _RESOLUTION):
        lower = max(x / _STRIDE, dial.low) if failing is None else math.sqrt(x * failing)
        tried = measure(dial.rule(lower))
        if dial.fails(tried):
            failing = lower
        elif failing is None and _cost(tried) > (1 - _LEAST_SAVING) * _cost(table):
            break
        else:
            x, table = lower, tried
    return x, table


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

    The search uses the same random numbers at each setting, and compiles once. Its choice is then
    measured on fresh seeds, and raised if it is over a standard error below nominal there.

    Args:
        model: A model, or a list of them.
        rule: The stopping rule to tune.
        eps: The half-width to reach, or a list of them, on all of which it must cover.
        vary: "min_time" for the time of the first check; or "confidence" for the level at which the
            rule works, which may then differ from the nominal one that it reports.
        bounds: The least and the greatest value to try. By default a level goes from 0.5 to 1,000
            times fewer misses than nominal, and a time goes up to 1e7 steps, unless coverage
            has stopped rising in runs that are far longer than eps needs.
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
    checks.choice("vary", vary, ("min_time", "confidence"))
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
    dial = (
        _time_dial(rule, jobs, ends)
        if vary == "min_time"
        else _confidence_dial(rule, confidence, ends)
    )

    def measure(tried: Rule, seed: int = seed) -> CoverageTable:
        # A setting that is tried and dropped may well fail, and the last one's failures are told.
        with warnings.catch_warnings(action="ignore", category=JaxstopWarning):
            return coverage_of([job.but(rule=tried, seed=seed) for job in jobs], options, truths)

    x, table = _search(dial, measure)
    works = not dial.fails(table)
    for attempt in range(1, 1 + _CONFIRMATIONS * works):
        table = measure(dial.rule(x), seed + attempt)
        works = not any(row.undercovers for row in table)
        if (
            (works and not dial.fails(table, errors=1))
            or x >= dial.high
            or attempt == _CONFIRMATIONS
        ):
            break
        x = min(x * _SAFER, dial.high)
    warn_of_failures(table)
    setting, value = "min_time" if vary == "min_time" else "working level", dial.value(x)
    shown = number(value) if vary == "min_time" else f"{value:.12g}"
    if works:
        least = math.floor(1000 * min(row.coverage_interval[0] for row in table)) / 1000
        verdict = (
            f"A {setting} of {shown} is consistent with a coverage of {confidence:g}, which may be "
            f"as low as {least:.3f}."
        )
        if least < 1 - 2 * (1 - confidence):
            warn(f"{verdict} Raise replications from {replications:,} to know more.")
        verdict += " On fresh seeds:"
        return Calibration(dial.rule(x), table, vary, value, verdict)
    worst = min(table, key=lambda row: row.coverage)
    verdict = (
        f"No {setting} up to {shown} reaches a coverage of {confidence:g}: there {rule!r} covers "
        f"{worst.coverage:.3f} on {worst.model}. Try other bounds, a warmup, another rule, or "
        "vary the other setting."
    )
    warn(verdict)
    return Calibration(None, table, vary, None, verdict)
