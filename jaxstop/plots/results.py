"""Plots of the confidence intervals and confidence ellipses of individual replications."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..inputs import checks
from ..models.base import matrix_root
from ..results.estimate import Estimate
from ..results.rows import CoverageRow
from ..results.tables import CoverageTable
from .canvas import REFERENCE, axes, legend
from .parts import panel_for_each, rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _draw_intervals(ax: "Axes", row: CoverageRow, count: int, *, alone: bool) -> None:
    order = np.argsort(row.times[:count], kind="stable")
    values, ends, covered = row.estimates[order], row.intervals[order], row.covered[order]
    places, failed = np.arange(1, len(order) + 1), row.status[order] != "converged"
    # An infinite end is drawn as an arrow, a little beyond the range of the finite values.
    seen = np.append(np.column_stack([values, ends]), row.truth)
    low, high = seen[np.isfinite(seen)].min(), seen[np.isfinite(seen)].max()
    room = 0.1 * (high - low) or 1
    drawn = ends.clip(low - room, high + room)
    kinds = {
        "covers": (covered, "C0", ".", 0.8),
        "misses": (~covered & ~failed, "C3", "x", 1.6),
        "did not converge": (failed, "0.3", "s", 1.6),
    }
    for kind, (these, colour, marker, thickness) in kinds.items():
        if not these.any():
            continue
        ax.vlines(places[these], *drawn[these].T, color=colour, linewidth=thickness)
        label = f"{kind} ({these.sum()})" if alone else kind
        ax.plot(places[these], values[these], marker, color=colour, markersize=4, label=label)
        for side, arrow in enumerate("v^"):
            if (endless := these & np.isinf(ends[:, side])).any():
                ax.plot(places[endless], drawn[endless, side], arrow, color=colour, markersize=3)
    ax.axhline(float(row.truth), label="truth", **REFERENCE)
    order_words = "from the shortest run to the longest" if alone else "shortest run first"
    ax.set(xlabel=f"replications, {order_words}", ylabel="interval")


def intervals(
    row: CoverageRow | CoverageTable, *, count: int = 100, ax: "Axes | None" = None
) -> "Axes":
    """Plot the confidence intervals of a study's first replications, marking those that miss.

    The intervals are sorted by run length, with the shortest run on the left.

    Args:
        row: A row of a `CoverageTable`, or a table, which gets one panel for each row.
        count: The number of replications to draw.
        ax: The Matplotlib Axes on which to draw a single row. By default, a new figure is made.

    Returns:
        The Axes of the first panel. Its `figure` attribute is the whole figure.

    Examples:
        >>> import jaxstop as js
        >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
        >>> js.plots.intervals(table[0]).get_ylabel()
        'interval'
    """
    rows = rows_of("row", row, CoverageRow, "jaxstop.coverage")
    count = checks.whole("count", count, 1, 10_000)
    if any(np.ndim(one.truth) for one in rows):
        raise ValueError(
            "plots.intervals draws intervals for a single number, but this study estimates a "
            "vector. If the vector has two components, use plots.ellipse instead."
        )
    shown = panel_for_each(ax, rows)
    for panel, one in zip(shown, rows, strict=True):
        _draw_intervals(panel, one, count, alone=len(rows) == 1)
    legend(shown)
    return shown[0]


def _outline(centre: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, 200)
    return centre[:, None] + matrix_root(matrix) @ [np.cos(angles), np.sin(angles)]


def _ellipses(result: Any, count: int) -> list[Any]:
    """Return the centre, matrix and legend label of each confidence ellipse in a result.

    Of a table row, only the first `count` replications are used. Ellipses whose matrix is zero or
    not finite are left out.
    """
    if np.shape(result.value if isinstance(result, Estimate) else result.truth) != (2,):
        raise TypeError(
            "plots.ellipse needs an estimate of a vector with exactly two components, and this "
            "result has another number. For a study that estimates a single number, use "
            "plots.intervals instead."
        )
    if isinstance(result, Estimate):
        found: list[Any] = [
            (result.value, result.ellipsoid, f"{100 * result.confidence:g}% region")
        ]
    else:
        shapes = result._row_data.columns["shapes"] * result.half_widths[:, None, None] ** 2
        labels = np.where(result.covered, "covers", "misses")
        found = list(zip(result.estimates, shapes, labels, strict=True))[:count]
    found = [region for region in found if np.isfinite(region[1]).all() and region[1].any()]
    if not found:
        raise ValueError(
            "There is no ellipse to draw, because the estimated covariance matrix is singular or "
            "not finite. Check that both outputs vary, are finite, and are not linear functions "
            "of each other."
        )
    return found


def _draw_ellipses(ax: "Axes", result: Estimate | CoverageRow, found: list[Any]) -> None:
    labelled = set()
    for centre, matrix, label in found:
        colour = "C3" if label == "misses" else "C0"
        faint = 0.35 if label == "covers" else 1
        ax.plot(
            *_outline(centre, matrix),
            color=colour,
            alpha=faint,
            linewidth=1,
            label=None if label in labelled else label,
        )
        labelled.add(label)
    if isinstance(result, Estimate):
        ax.plot(*np.asarray(result.value), "o", color="C0", label="estimate")
    else:
        ax.plot(*np.asarray(result.truth), "k+", markersize=14, markeredgewidth=2, label="truth")
    ax.set(xlabel="first component", ylabel="second component")


def ellipse(
    result: Estimate | CoverageRow | CoverageTable, *, count: int = 30, ax: "Axes | None" = None
) -> "Axes":
    """Plot the confidence ellipse of an estimate with two components, or the ellipses of a study.

    Args:
        result: An `Estimate`, a row of a `CoverageTable`, or a table, which gets one panel for each
            row.
        count: The number of replications to draw from each row, starting with the first.
        ax: The Matplotlib Axes on which to draw a single result. By default, a new figure is made.

    Returns:
        The Axes of the first panel. Its `figure` attribute is the whole figure.

    Examples:
        >>> import jaxstop as js
        >>> model = js.BrownianMotion(drift=[1, 2], correlation=0.5)
        >>> ax = js.plots.ellipse(js.run(model, js.FixedSample(1000), eps=0.1))
        >>> ax.has_data()
        True
    """
    is_estimate, count = isinstance(result, Estimate), checks.whole("count", count, 1)
    source = "jaxstop.run or jaxstop.coverage"
    results: list[Any] = [result] if is_estimate else rows_of("result", result, CoverageRow, source)
    found = [_ellipses(one, count) for one in results]
    shown = [axes(ax)] if is_estimate else panel_for_each(ax, results, ("model", "eps"))
    for drawing in zip(shown, results, found, strict=True):
        _draw_ellipses(*drawing)
    legend(shown)
    return shown[0]
