"""A table of intervals from many recorded outputs."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..inference.judge import Verdict, warning_lines
from ..inputs import checks
from ..inputs.chains import Output
from ..inputs.draws import read_draws
from ..pieces.binding import Relative
from ..pieces.messages import listed, warn
from ..results.estimate import revised
from ..results.summaries import Entry, SummaryTable
from ..targets.base import Target
from ..targets.mean import MEAN
from .excuses import excused, excuses
from .verdicts import Settings, estimates, targets_of


def summarised(
    outputs: Sequence[Output],
    heading: str,
    eps: Sequence[float | None],
    targets: Mapping[str | None, Settings],
    notes: Sequence[str] = (),
    named: Collection[str] = (),
) -> SummaryTable:
    """Make a row for each output and target.

    `heading` is that of the column of names, and `named` are the outputs that eps names.
    """
    rows: list[list[tuple[Entry, Verdict]]] = [[] for _ in outputs]
    for target, settings in targets.items():
        found, judged = zip(*estimates(outputs, eps, settings), strict=True)
        why = excuses(outputs, judged, named, independent=settings.independent)
        for row, output, estimate, verdict, excuse in zip(
            rows, outputs, found, judged, why, strict=True
        ):
            labels: dict[str, str | None] = {heading: output.name}
            if output.group is not None or heading == "column":
                labels = {heading: output.variable, "group": output.group}
            sizes = len(output.chains.lengths), len(output.chains.values)
            estimate = revised(estimate, verdict := excused(verdict, excuse))
            entry = Entry(output.name, output.variable, labels, *sizes, estimate, excuse=excuse)
            row.append((entry.of_target(target), verdict))
    entries = [entry for row in rows for entry, _ in row]
    verdicts = [(entry.name, verdict) for row in rows for entry, verdict in row]
    lines = warning_lines(verdicts)
    count = sum(not e.excuse and e.estimate.status not in ("converged", "running") for e in entries)
    if count and len(entries) > 1:
        lines.insert(0, f"{count:,} of {len(entries):,} outputs cannot be trusted.")
    if lines:
        warn("\n".join(lines))
    return SummaryTable(entries, notes)


def _eps_of_each(eps: Any, outputs: list[Output], settings: Settings) -> list[float | None]:
    if isinstance(eps, Mapping):
        given = {str(name): settings.checked_eps(one) for name, one in eps.items()}
        if unknown := given.keys() - {name for output in outputs for name in output[:2]}:
            known = listed([output.name for output in outputs])
            raise ValueError(f"eps names {min(unknown)!r}, but the outputs are {known}.")
        return [given.get(output.name, given.get(output.variable)) for output in outputs]
    each = [settings.checked_eps(one) for one in checks.several("eps", eps)]
    if len(each) not in (1, len(outputs)):
        raise ValueError(f"eps has {len(each)} values for {len(outputs):,} outputs.")
    return each * (len(outputs) // len(each))


def summary(
    draws: Any,
    *,
    eps: float | Sequence[float] | Mapping[str, float] | None = None,
    relative: Relative = False,
    confidence: float = 0.95,
    target: Target | Sequence[Target] = MEAN,
    warmup: float | str | None = None,
    chain: str | None = None,
    independent: bool = False,
    by: str | Sequence[str] | None = None,
    weights: Any = None,
    chain_axis: int | None = None,
) -> SummaryTable:
    """`analyze` for each of many outputs, with one warning for all that are in doubt.

    Args:
        draws: An array of shape (draws,), (draws, outputs) or (chains, draws, outputs...); a dict
            of arrays, each (draws,) or (chains, draws, ...); a pandas or polars frame with a
            column for each output; an xarray object with the dimensions "chain" and "draw"; or an
            ArviZ object, whose posterior is read.
        eps: A half-width to aim for, or a list or dict with one for each output. `remaining` is
            then the further draws needed, summed over chains.
        relative: True makes `eps` a share of the estimate's size, and "sd" a share of the output's
            standard deviation.
        confidence: The nominal coverage of each interval by itself.
        target: `Mean()`, `Quantile(p)`, `StandardDeviation()` or `ExpectedShortfall(p)`; or a list
            of them, for a row each.
        warmup: The draws to delete from each chain, or "auto" for MSER-5. An atypical start that
            remains is deleted too, unless you pass 0, which deletes nothing.
        chain: The column of a frame that says which chain each row is from.
        independent: The draws are independent, so that Student's interval applies if they are not
            too skewed.
        by: For a frame in long form, the column or columns whose labels each get their own rows.
        weights: The column that weighs the rows, or a weight for each draw. For a column of
            logarithms, pass "exp(name)". False says that a column named like weights is an
            ordinary output.
        chain_axis: Of arrays: 0 for (chains, draws, ...), and 1 for (draws, chains, ...).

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
    targets = {
        label: Settings(relative, confidence, one, warmup, independent)
        for label, one in targets_of(target).items()
    }
    notes: list[str] = []
    of_spread = any(not settings.method.of_mean for settings in targets.values())
    asked = {"independent": independent, "of_spread": of_spread}
    outputs = read_draws(draws, notes, chain, by, weights, chain_axis, **asked)
    each = _eps_of_each(eps, outputs, next(iter(targets.values())))
    named = set(map(str, eps)) if isinstance(eps, Mapping) else ()
    return summarised(outputs, "output", each, targets, notes, named)
