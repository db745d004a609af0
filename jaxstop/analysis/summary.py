"""The function `summary`, which gives a table of confidence intervals for recorded outputs."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..components.estimation import Relative
from ..console.messages import listed, warn
from ..inference.judge import warning_lines
from ..inference.statistic import MEAN as MEAN_STATISTIC
from ..inputs import checks
from ..inputs.chains import Output
from ..inputs.draws import read_draws
from ..results.estimate import revised
from ..results.summaries import Entry, SummaryTable
from ..targets.base import Target
from ..targets.derived import Derived, DerivedFunctions, places_of
from ..targets.mean import MEAN
from .excuses import excused, excuses
from .ratios import ratios_as_weights
from .request import Request, Row
from .verdicts import RecordedOutput, Settings


class _Planned(NamedTuple):
    """A row of the summary table that is yet to be computed, with the data that it needs."""

    row: Row
    # The row's data, including any further outputs that its statistic needs.
    output: Output
    # The sort key. Rows are in the order of their outputs, and derived rows are last.
    place: int


def _joined_inputs(name: str, inputs: list[Output]) -> Output:
    """Combine the outputs that the table row `name` is computed from into a single `Output`.

    The result is the first of `inputs`, with the values of the remaining ones in its field
    `others`. Raise ValueError unless they all have the same chain lengths and durations.
    """
    first, *others = inputs
    for other in others:
        pairs = zip(*((x.chains.lengths, x.chains.durations) for x in (first, other)), strict=True)
        if not all(np.array_equal(*pair) for pair in pairs):
            raise ValueError(
                f"The estimate of {name!r} uses the outputs {first.name!r} and {other.name!r} "
                "together, but their shapes differ. Give them the same chains and the same draws."
            )
    question = next((output.question for output in inputs if output.question), None)
    return first._replace(others=tuple(x.chains.values for x in others), question=question)


def _planned(outputs: Sequence[Output], request: Request) -> Iterator[_Planned]:
    """Yield each row that the summary table will have, with the data that the row needs.

    If the data was split into groups, a row uses only the outputs of its own group.
    """
    groups: dict[str | None, list[int]] = {}
    for place, output in enumerate(outputs):
        groups.setdefault(output.group, []).append(place)
    for group, places in groups.items():
        own = [outputs[place] for place in places]
        request.check(names := [x.name if group is None else x.variable for x in own])
        if request.derived:
            with np.errstate(all="ignore"):
                means = places_of(names), np.array([x.chains.values.mean() for x in own])
        for number, row in enumerate(request.rows(names)):
            if not isinstance(row.statistic, Derived):
                output = _joined_inputs(row.name, [own[place] for place in row.inputs])
                yield _Planned(row, output, places[row.inputs[0]])
                continue
            statistic, inputs = row.statistic.statistic(*means)
            output = _joined_inputs(row.name, [own[place] for place in inputs])._replace(
                variable=row.name,
                name=row.name if group is None else f"{row.name} ({group})",
                of_sampler=False,
            )
            yield _Planned(row._replace(statistic=statistic), output, len(outputs) + number)


def _eps_of_each(eps: Any, rows: list[_Planned]) -> list[float | None]:
    """Return each row's eps, or None, from an argument that is a number, a list or a dict.

    A single number applies to every row but those of control variates.
    """
    if isinstance(eps, Mapping):
        given = {str(name): one for name, one in eps.items()}
        if unknown := given.keys() - {name for row in rows for name in row.output[:2]}:
            known = listed(list(dict.fromkeys(row.output.name for row in rows)))
            raise ValueError(
                f"eps names {min(unknown)!r}, but the outputs are {known}. Correct that name."
            )
        return [given.get(x.output.name, given.get(x.output.variable)) for x in rows]
    if len(each := checks.several("eps", eps)) == 1:
        return [None if x.row.is_control else each[0] for x in rows]
    owners = dict.fromkeys((x.place, x.output.name) for x in rows)
    if len(each) != len(owners):
        raise ValueError(
            f"eps has {len(each)} values for {len(owners):,} outputs. Give one number for all the "
            "outputs, a list with one for each, or a dict by name."
        )
    by_owner = dict(zip(owners, each, strict=True))
    return [by_owner[x.place, x.output.name] for x in rows]


def summarised(
    outputs: Sequence[Output],
    heading: str,
    eps: Any,
    request: Request,
    shared: Settings,
    notes: Sequence[str] = (),
) -> SummaryTable:
    """Return a table with a row for each output and target, and for each derived quantity.

    One warning covers all the rows that cannot be trusted. `heading` is the title of the table's
    column of names. `shared` holds the settings that apply to every row, and `notes` are printed
    below the table.
    """
    rows = sorted(_planned(outputs, request), key=lambda row: row.place)
    settings = [
        dataclasses.replace(shared, relative=x.row.relative, statistic=x.row.statistic)  # type: ignore[arg-type]
        for x in rows
    ]
    each = list(map(Settings.checked_eps, settings, _eps_of_each(eps, rows)))
    intervals, outputs = shared.intervals(), [row.output for row in rows]
    found = [
        RecordedOutput(*x, intervals).judged() for x in zip(outputs, each, settings, strict=True)
    ]
    named: Collection[str] = set(map(str, eps)) if isinstance(eps, Mapping) else ()
    why = excuses(outputs, [x[1] for x in found], named, independent=shared.independent)
    entries, verdicts = [], []
    for (row, output, _), (estimate, verdict), excuse in zip(rows, found, why, strict=True):
        labels: dict[str, str | None] = {heading: output.name}
        if output.group is not None or heading == "column":
            labels = {heading: output.variable, "group": output.group}
        sizes = len(output.chains.lengths), len(output.chains.values)
        estimate = revised(estimate, verdict := excused(verdict, excuse))
        entry = Entry(output.name, output.variable, labels, *sizes, estimate, excuse=excuse)
        entries.append(entry.of_target(row.label, row.target))
        verdicts.append((entries[-1].name, verdict))
    lines = warning_lines(verdicts)
    count = sum(not e.excuse and e.estimate.status not in ("converged", "running") for e in entries)
    if count and len(entries) > 1:
        lines.insert(0, f"{count:,} of {len(entries):,} outputs cannot be trusted.")
    if lines:
        warn("\n".join(lines))
    return SummaryTable(entries, notes)


def summary(
    draws: Any,
    *,
    eps: float | Sequence[float] | Mapping[str, float] | None = None,
    relative: Relative | Mapping[str, Relative] = False,
    confidence: float = 0.95,
    target: Target | Sequence[Target] | Mapping[str, Target | Sequence[Target]] = MEAN,
    warmup: float | str | None = None,
    chain: str | None = None,
    independent: bool = False,
    by: str | Sequence[str] | None = None,
    weights: Any = None,
    chain_axis: int | None = None,
    derived: DerivedFunctions | None = None,
    likelihood_ratio: Any = None,
) -> SummaryTable:
    """Return a table with an estimate and a confidence interval for each of many recorded outputs.

    Each output is treated as `analyze` would treat it. One warning covers all the outputs whose
    intervals cannot be trusted.

    Args:
        draws: An array of shape (draws,), (draws, outputs) or (chains, draws, outputs...); a dict
            of arrays, each (draws,) or (chains, draws, ...); a pandas or polars frame with a column
            for each output; an xarray object with the dimensions "chain" and "draw"; or an ArviZ
            object, whose posterior is read.
        eps: A half-width to aim for, or a list or dict with one for each output. A row's
            `remaining` is then the number of further draws needed, summed over the chains.
        relative: True makes `eps` a fraction of the estimate's absolute value, and "sd" makes it a
            fraction of the output's standard deviation. A dict sets this by output, and outputs
            that it omits have False.
        confidence: The nominal coverage of each interval by itself. The intervals are not joint.
        target: The statistic to estimate: `Mean()`, `Quantile(p)`, `StandardDeviation()`,
            `ExpectedShortfall(p)` or `Controlled(means)`. A list gives a row for each target. A
            dict sets the targets by output, and outputs that it omits have `Mean()`.
        warmup: The number of draws to delete from the start of each chain, or "auto" to choose it
            by MSER-5. If what remains still has an atypical start, that is deleted too. Pass 0 to
            delete nothing.
        chain: The column of a frame that says which chain each row is from.
        independent: True says that the draws are independent. A mean then gets Student's t
            interval, which is widened if the draws are skewed.
        by: The column or columns of a frame whose labels split the rows into groups. Each group is
            estimated separately.
        weights: The name of a column of weights, or an array with a weight for each draw. For a
            column of logarithms, pass "exp(name)". If the column is a clock, each row is weighted
            by the time until the next. False says that a column named like weights is an ordinary
            output.
        chain_axis: For arrays, 0 if the shape is (chains, draws, ...), and 1 if it is (draws,
            chains, ...).
        derived: A dict of further quantities to estimate, by name. Each is a function that takes a
            dict of the outputs' means and returns a number, such as `lambda m: m["e2"] - m["e"] **
            2`.
        likelihood_ratio: For importance sampling, the name of the output that holds each draw's
            exact likelihood ratio, or an array of the ratios. Unlike weights, the ratios are not
            divided by their sum.

    Returns:
        A `SummaryTable`.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
        >>> table = js.summary(draws, eps=0.05, relative="sd")
        >>> len(table), table["x[0]"].status, round(table["x[0]"].rhat, 2)
        (3, 'converged', 1.0)

    References:
        Vehtari and others (2021), "Rank-Normalization, Folding, and Localization: An Improved
            R-hat for Assessing Convergence of MCMC".
    """
    request, notes = Request(target, relative, derived), list[str]()
    shared = Settings(False, confidence, MEAN_STATISTIC, warmup, independent)
    with ratios_as_weights(likelihood_ratio, weights, draws) as weights:
        options = {"independent": independent, "of_spread": request.is_of_spread}
        outputs = read_draws(draws, notes, chain, by, weights, chain_axis, **options)
    if likelihood_ratio is not None:
        outputs = [output._replace(has_ratios=True) for output in outputs]
    return summarised(outputs, "output", eps, request, shared, notes)
