"""A plot of a study's stopping times, with the coverage of the runs that stop early and late."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ..results.rows import CoverageRow
from ..results.tables import CoverageTable
from .canvas import REFERENCE, legend
from .parts import panel_for_each, rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GROUPS = 5


def by_stopping_time(row: CoverageRow) -> list[CoverageRow]:
    """Split a row's replications into five groups by stopping time, and return each as a row.

    The earliest group comes first. Runs with the same stopping time stay together, in the group
    where their middle rank falls. The groups may therefore be unequal, and there may be fewer than
    five.
    """
    _, places, counts = np.unique(row.times, return_inverse=True, return_counts=True)
    groups = (_GROUPS * (counts.cumsum() - counts / 2) // row.replications)[places]
    return [CoverageRow(row._row_data.part(groups == group)) for group in np.unique(groups)]


def _bins(times: np.ndarray) -> int | list[float]:
    """Return histogram bins for stopping times, with equally many possible times in each bin.

    A rule stops only at its checks, so a bin that held more checks than its neighbours would show a
    false peak. If all times are equal, return only a number of bins.
    """
    count, distinct = min(60, math.isqrt(len(times)) + 1), np.unique(times)
    if len(distinct) < 2:
        return count
    gap = np.diff(distinct).min()
    width = gap * math.ceil((np.ptp(distinct) / gap + 1) / count)
    return np.arange(distinct[0] - gap / 2, distinct[-1] + width, width).tolist()


def _draw_times(ax: "Axes", row: CoverageRow) -> None:
    expected = row._row_data.settings.get("expected_time")
    ax.hist(row.times, bins=_bins(row.times), density=True, alpha=0.6, label="stopping times")
    if row._row_data.settings.get("method", row.rule.partition("(")[0]) == "Sectioning":
        shape, mean = (row.sections - 3) / 2, expected or row.mean_time
        x = np.linspace(0, max(row.times.max(), 2 * mean), 400)[1:] * shape / mean
        density = np.exp(special.xlogy(shape - 1, x) - x - math.lgamma(shape)) * shape / mean
        label = f"limit as eps → 0: scaled χ², {row.sections - 3} degrees of freedom"
        label += "" if expected else ", mean fitted"
        ax.plot(x * mean / shape, density, label=label, **REFERENCE)
    elif expected:
        ax.axvline(expected, label="stopping time predicted for small eps", **REFERENCE)
    ax.set(xlabel="stopping time", ylabel="density")


def _keep_to_half(ax: "Axes", low: float, high: float, *, upper: bool) -> None:
    """Set the y axis so that the range `low` to `high` fills the panel's upper or lower half.

    The ticks and the axis label are confined to the same half.
    """
    from matplotlib import ticker

    ticks = np.array(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high))
    low, span = ticks[0], high - ticks[0]
    ax.set_yticks(ticks[ticks <= high + 1e-9 * span])
    ax.set_ylim((low - 1.2 * span, high + 0.1 * span) if upper else (low, high + 1.1 * span))
    ax.yaxis.label.set_y(0.75 if upper else 0.25)


def _draw_coverage(ax: "Axes", row: CoverageRow) -> "Axes":
    groups, above = by_stopping_time(row), ax.twinx()
    found = np.array([group.coverage for group in groups])
    ends = np.array([group.coverage_interval for group in groups]).T
    first, middle, last = np.array([np.quantile(g.times, [0, 0.5, 1]) for g in groups]).T
    above.hlines(found, first, last, color="C1", alpha=0.45, linewidth=2.5)
    label = "coverage in each fifth of the runs"
    if any(abs(_GROUPS * group.replications / row.replications - 1) > 0.25 for group in groups):
        label = "coverage in groups of runs, by stopping time"
    bars = np.abs(ends - found)
    above.errorbar(middle, found, bars, fmt="o", color="C1", markersize=4, capsize=2, label=label)
    above.axhline(row.confidence, label="nominal coverage", color="C3", ls=":", linewidth=1.2)
    above.set_ylabel("coverage")
    _keep_to_half(above, min(ends.min(), row.confidence), 1, upper=True)
    _keep_to_half(ax, *ax.get_ylim(), upper=False)
    ax.figure.sca(ax)
    return above


def stopping_times(row: CoverageRow | CoverageTable, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a histogram of a study's stopping times, and above it the coverage by stopping time.

    A dashed line shows what theory predicts as eps → 0. For `Sectioning` the prediction is a scaled
    χ² distribution. For other rules it is a single stopping time, drawn if it is known.

    For the upper part, the runs are sorted by stopping time and split into five groups. Each
    group's coverage is drawn with a 95% confidence interval. Runs that stop at the same time stay
    in one group.

    Args:
        row: A row of a `CoverageTable`, or a table, which gets one panel for each row.
        ax: The Matplotlib Axes on which to draw a single row. By default, a new figure is made.

    Returns:
        The Axes of the first histogram. Its `figure` attribute is the whole figure.

    Examples:
        >>> import jaxstop as js
        >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
        >>> js.plots.stopping_times(table[1]).get_xlabel()
        'stopping time'

    References:
        Dong and Glynn (undated manuscript), "A New Approach to Sequential Stopping for Stochastic
            Simulation".
    """
    rows = rows_of("row", row, CoverageRow, "jaxstop.coverage")
    shown, twins = panel_for_each(ax, rows), []
    for panel, one in zip(shown, rows, strict=True):
        _draw_times(panel, one)
        twins.append(_draw_coverage(panel, one))
        if len(shown) > 1:
            panel.locator_params("x", nbins=4)
    legend(shown, twins)
    return shown[0]
