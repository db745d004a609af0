"""Plots of whole coverage studies and variance studies, with one panel for each model."""

from typing import TYPE_CHECKING

import numpy as np

from ..inputs import checks
from ..results.export.formats import number, precision
from ..results.rows import CoverageRow, VarianceRow
from ..results.tables import CoverageTable, VarianceTable
from .canvas import REFERENCE, Line, finished, lines_in_panels, log_x, plain_log_ticks, side_by_side
from .parts import rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _against(table: object, attribute: str, ax: "Axes | None") -> list[Line]:
    given = rows_of("table", table, CoverageRow, "jaxstop.coverage")
    lines = lines_in_panels(ax, given, ("model", "target", "confidence"), "rule")
    for panel, rows, style in lines:
        rows.sort(key=lambda row: row.eps)
        found = np.array([row.coverage for row in rows])
        bars = np.abs(np.array([row.coverage_interval for row in rows]).T - found)
        panel.errorbar([getattr(row, attribute) for row in rows], found, bars, **style)
    for panel in dict.fromkeys(line.ax for line in lines):
        log_x(panel)
    for panel, level in dict.fromkeys((line.ax, line.rows[0].confidence) for line in lines):
        panel.axhline(level, label="nominal coverage", **REFERENCE)
    return lines


def coverage(table: CoverageTable | CoverageRow, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each rule's coverage against eps, in one panel for each model.

    The error bars are 95% confidence intervals for the coverage.

    Args:
        table: The table that `jaxstop.coverage` returned, or a part or a row of it.
        ax: The Matplotlib Axes on which to draw all models together. By default, a new figure is
            made.

    Returns:
        The Axes of the first panel. Its `figure` attribute is the whole figure.

    Examples:
        >>> import jaxstop as js
        >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
        >>> js.plots.coverage(table).get_ylabel()
        'coverage'
    """
    lines = _against(table, "eps", ax)
    for panel in dict.fromkeys(line.ax for line in lines):
        rows = [row for line in lines if line.ax is panel for row in line.rows]
        ticks = {row.eps: precision(row.eps, row.relative) for row in rows}
        if len(ticks) <= (10 if panel is lines[0].ax is lines[-1].ax else 5):
            panel.set_xticks(list(ticks), list(ticks.values()))
            panel.set_xticks([], minor=True)
        else:
            plain_log_ticks(panel.xaxis)
    side_by_side(lines)
    xlabel = "relative eps" if lines[0].rows[0].relative else "eps"
    return finished(lines, xlabel=xlabel, ylabel="coverage")


def cost(table: CoverageTable | CoverageRow, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each rule's coverage against its mean cost, in one panel for each model.

    Each rule has one point for each eps. The cost is the total simulated time of a replication, so
    the best rule is the one that reaches the nominal coverage furthest to the left.

    Args:
        table: The table that `jaxstop.coverage` returned, or a part or a row of it.
        ax: The Matplotlib Axes on which to draw all models together. By default, a new figure is
            made.

    Returns:
        The Axes of the first panel. Its `figure` attribute is the whole figure.

    Examples:
        >>> import jaxstop as js
        >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
        >>> js.plots.cost(table).get_xlabel()
        'mean cost'
    """
    lines = _against(table, "mean_cost", ax)
    for line in lines:
        plain_log_ticks(line.ax.xaxis, few=lines[0].ax is not lines[-1].ax)
    return finished(lines, xlabel="mean cost", ylabel="coverage")


def variance_study(
    table: VarianceTable | VarianceRow, *, statistic: str = "rmse", ax: "Axes | None" = None
) -> "Axes":
    """Plot the error of each variance estimator against the run length, in one panel per model.

    The errors are fractions of the true asymptotic variance σ². The error bars are 95% confidence
    intervals.

    Args:
        table: The table that `jaxstop.variance_study` returned, or a part or a row of it.
        statistic: The measure of error: "rmse" (root mean squared error), "bias" or "spread"
            (standard deviation).
        ax: The Matplotlib Axes on which to draw all models together. By default, a new figure is
            made.

    Returns:
        The Axes of the first panel. Its `figure` attribute is the whole figure.

    Examples:
        >>> import jaxstop as js
        >>> table = js.variance_study(js.AR1(0.5), js.BatchMeans(), time=[100, 1000])
        >>> js.plots.variance_study(table, statistic="bias").get_xlabel()
        'run length'
    """
    given = rows_of("table", table, VarianceRow, "jaxstop.variance_study")
    checks.choice("statistic", statistic, ("rmse", "bias", "spread"))
    lines = lines_in_panels(ax, given, ("model",), "estimator")
    for panel, rows, style in lines:
        rows.sort(key=lambda row: row.time)
        found = [getattr(row, statistic) for row in rows]
        bars = [1.96 * row._standard_error(statistic) for row in rows]
        panel.errorbar([row.time for row in rows], found, bars, **style)
    for panel in dict.fromkeys(line.ax for line in lines):
        log_x(panel)
        plain_log_ticks(panel.xaxis, few=lines[0].ax is not lines[-1].ax)
        if len(times := {row.time for row in given}) == 1:
            panel.set_xticks(list(times), list(map(number, times)))
            panel.set_xticks([], minor=True)
        if statistic == "bias":
            panel.axhline(0, **REFERENCE)
        else:
            panel.set_yscale("log")
            plain_log_ticks(panel.yaxis)
    side_by_side(lines)
    return finished(lines, xlabel="run length", ylabel=f"{statistic} / σ²")
