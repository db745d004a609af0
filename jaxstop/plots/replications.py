"""Plots of how the estimates from `replicate` and `select` changed as replications were added."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..inference.empirical import EmpiricalDistribution
from ..inference.independent import Reading, read_independent
from ..inference.intervals import FEWEST
from ..inference.statistic import MEAN
from ..inference.thresholds import Exits, Threshold
from ..results.summaries import Entry, SummaryTable
from ..targets.expected_shortfall import ShortfallStatistic
from ..targets.quantile import QuantileStatistic
from ..targets.standard_deviation import SdStatistic
from .canvas import REFERENCE, legend, literal, panels, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _FIRST_SHOWN, _MOST_SAMPLE_SIZES = 24, 3, 400

# The statistics, keyed by the names under which tables store them. Any other estimate is the mean
# of the stored values.
_STATISTICS: dict[str, Any] = {
    "quantile": QuantileStatistic,
    "sd": lambda _: SdStatistic(),
    "shortfall": ShortfallStatistic,
}


def _half_widths_with_threshold(entry: Entry, readings: list[Reading]) -> np.ndarray:
    """Return the half-widths that the stopping rule used for an output that has a threshold.

    There is one for each sample size in `readings`. They are wider than ordinary half-widths,
    because the rule allows for having compared its interval with the threshold many times.
    """
    final, widths = entry.estimate, []
    threshold = Threshold.of(final.threshold, FEWEST, final.confidence)
    for reading in readings:
        exits = Exits(
            *map(reading.interval, threshold.half_width_factors(np.float64(len(reading.values))))
        )
        widths.append(exits.nearer(final.threshold, entry.tolerance or 0)[0].half_width)
    return np.array(widths)


def _draw(ax: "Axes", entry: Entry, count: int) -> None:
    values, final = np.array(entry.values), entry.estimate
    name, level = entry.statistic or MEAN.stored()
    statistic = _STATISTICS[name](level) if name in _STATISTICS else MEAN
    counts = np.unique(
        np.geomspace(min(_FIRST_SHOWN, len(values)), len(values), _MOST_SAMPLE_SIZES)
        .round()
        .astype(int)
    )
    readings = [
        read_independent(statistic, [EmpiricalDistribution(values[:n])], final.confidence)
        for n in counts
    ]
    intervals = [reading.interval() for reading in readings]
    means, half_widths = np.array(
        [(interval.value, interval.half_width) for interval in intervals]
    ).T
    if final.threshold is not None:
        half_widths = _half_widths_with_threshold(entry, readings)
        ax.axhline(final.threshold, label="threshold", color="C3", lw=1)
    label = f"{100 * final.confidence:g}% interval"
    ax.fill_between(counts, means - half_widths, means + half_widths, alpha=0.25, lw=0, label=label)
    ax.plot(counts, means, label="estimate so far")
    if entry.tolerance is not None:
        ax.axhline(final.value - entry.tolerance, label="final estimate ± eps", **REFERENCE)
        ax.axhline(final.value + entry.tolerance, **REFERENCE)
    # The first few intervals are so wide that they would flatten the rest.
    later = counts >= min(FEWEST // 2, len(values))
    extent = max((np.abs(means - final.value) + half_widths)[later].max(), entry.tolerance or 0)
    if extent > 0 and np.isfinite(final.half_width):
        extent = min(extent, 6 * max(final.half_width, entry.tolerance or 0))
        ax.set_ylim(final.value - 1.1 * extent, final.value + 1.1 * extent)
    ax.set(xlabel="replications", ylabel=name)
    ax.locator_params("x", integer=True)
    title(ax, [entry.name], count)


def _draw_selection(ax: "Axes", entries: list[Entry]) -> None:
    longest, ends = max(entry.observations for entry in entries), list[np.ndarray]()
    for entry in entries:
        counts = np.arange(1, entry.observations + 1)
        means, is_out = np.cumsum(entry.values or []) / counts, entry.is_out
        standing = entry.standing_in_words
        label = (
            literal(f"{entry.name}: {standing}") if len(ends) < _MOST_PANELS or not is_out else None
        )
        style = {"marker": "x" if is_out else "o", "markevery": [-1], "lw": 1 if is_out else 2}
        ax.plot(counts, means, label=label, **style)  # type: ignore[arg-type]
        ends += [means[min(FEWEST // 2, len(means) - 1) :]]
    low, high = min(map(np.min, ends)), max(map(np.max, ends))
    if high > low:
        ax.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
    ax.set(
        xlabel="replications", ylabel=literal(f"mean {entries[0].labels['output'] or ''} so far")
    )
    ax.set_xlim(0, 1.03 * longest)
    ax.locator_params("x", integer=True)


def replications(
    table: SummaryTable, *, output: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot each row's estimate and confidence interval against the number of replications.

    A table from `replicate` gets one panel for each row. A table from `select` gets a single panel,
    which shows each scenario's running mean until the scenario was eliminated.

    Args:
        table: The table that `jaxstop.replicate` or `jaxstop.select` returned, or a slice of it.
        output: The name of one row to draw. By default, all rows are drawn, and there may be at
            most 24.
        ax: The Matplotlib Axes on which to draw a single row. By default, a new figure is made.

    Returns:
        The Axes of the first panel. Its `figure` attribute is the whole figure.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> table = js.replicate(lambda seed: np.random.default_rng(seed).normal(), eps=0.3)
        >>> js.plots.replications(table).get_xlabel()
        'replications'
    """
    if not isinstance(table, SummaryTable):
        raise TypeError(
            f"plots.replications cannot draw the {type(table).__name__} that was passed as table. "
            "Pass a table from jaxstop.replicate or jaxstop.select."
        )
    entries = [entry for entry in table._entries if output in (None, entry.name, entry.family)]
    if not entries:
        raise ValueError(
            f"The table has no row named {output!r}. Pass one of these as output=: {table.names}."
        )
    if entries[0].standing and output is None:
        _draw_selection(ax := panels(ax, 1)[0], [entry for entry in entries if entry.standing])
        legend([ax])
        return ax
    if entries[0].values is None:
        raise ValueError(
            "This plot needs the value of each replication, and this table does not keep them. "
            "Pass a table from jaxstop.replicate or jaxstop.select. To plot output that you gave "
            "to jaxstop.summary, pass that output to plots.trace."
        )
    if not (entries := [entry for entry in entries if entry.values]):
        raise ValueError(
            "The chosen row does not keep one value for each replication, so its progress cannot "
            "be drawn. Name another row with output=, or draw the final intervals with "
            "plots.estimates(table)."
        )
    if len(entries) > (_MOST_PANELS if ax is None else 1):
        raise ValueError(
            f"The {len(entries)} rows do not fit in the plot, because each needs a panel. A new "
            f"figure has at most {_MOST_PANELS} panels, and ax= gives only one. Name one row with "
            "output=, or plot a slice such as table[:1]."
        )
    # If there are scenarios, each gets a row of panels, with one column for each output.
    across = sum(entry.family == entries[0].family for entry in entries)
    axes = panels(ax, len(entries), across if 1 < across <= 4 else None)
    for one, entry in zip(axes, entries, strict=True):
        _draw(one, entry, len(entries))
    legend(axes)
    return axes[0]
