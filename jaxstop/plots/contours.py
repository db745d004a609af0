"""Contour plots of a study's coverage, or another statistic, over two settings or parameters."""

import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ..results.rows import CoverageRow, Row
from ..results.study_table import Table
from .canvas import legend, literal, plain_log_ticks
from .grids import Grid, grids_of
from .parts import rows_of, titled_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Matplotlib interpolates linearly in the data's units, which looks wrong on a logarithmic axis.
# Each grid cell is therefore first divided into `_DIVISIONS` parts on the axis's own scale.
_DIVISIONS, _MOST_TICKS = 12, 7
_SCALES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "linear": (np.asarray, np.asarray),
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
}
_NOMINAL: dict[str, Any] = {"color": "C3", "linestyle": "--", "linewidth": 1.8}


def _figure(row: Row, name: str) -> float | None:
    """Return the row's statistic called `name`, such as "coverage", or None if it is no number."""
    is_public = isinstance(name, str) and not name.startswith("_")
    value = row._figure(name) if is_public and (name in row._EXPORTED or hasattr(row, name)) else ""
    return float(value) if isinstance(value, numbers.Real) else None


def _scale(name: str, values: np.ndarray) -> str:
    """Return the axis scale on which these sorted values are most evenly spaced.

    The choice is between "linear" and "logit" for confidence levels, and otherwise between "linear"
    and "log".
    """
    if name == "confidence":
        other = "logit"
    elif values[0] > 0 and values[-1] >= 4 * values[0]:
        other = "log"
    else:
        return "linear"
    straight, bent = (np.diff(_SCALES[scale][0](values)) for scale in ("linear", other))
    return other if bent.max() / bent.min() <= straight.max() / straight.min() else "linear"


def _divided(values: np.ndarray) -> np.ndarray:
    """Refine an array along its first axis, by linear interpolation between neighbouring entries.

    The original entries are kept exactly, even next to a NaN.
    """
    shares = np.arange(_DIVISIONS).reshape(-1, *[1] * values.ndim) / _DIVISIONS
    between = values[:-1] + np.where(shares > 0, shares * np.diff(values, axis=0), 0)
    return np.concatenate([*between.swapaxes(0, 1), values[-1:]])


def _surface(grid: Grid, figure: Callable[[Any], Any], scale: str = "linear") -> np.ndarray:
    values, (forward, back) = np.full((len(grid.y), len(grid.x)), np.nan), _SCALES[scale]
    for place, row in grid.cells.items():
        values[place] = figure(row)
    values[~np.isfinite(values)] = np.nan
    return np.ma.masked_invalid(back(_divided(_divided(forward(values)).T).T))


def _colouring(values: np.ndarray) -> tuple[str, dict[str, Any]]:
    """Choose the colour scale of a contour plot that must show these values.

    Return "log" or "linear", and the keyword arguments for `contourf` that set the contour levels.
    """
    from matplotlib import colors, ticker

    low, high = values.min(), values.max()
    if low > 0 and high > 20 * low and high > 1:
        steps = np.array([1, 2, 5] if high < 1e4 * low else [1])
        decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        levels = np.outer(10**decades, steps).ravel()
        levels = levels[max(levels.searchsorted(low) - 1, 0) : levels.searchsorted(high) + 1]
        return "log", {"levels": levels, "norm": colors.LogNorm(levels[0], levels[-1])}
    room = 0 if high - low > 1e-9 * abs(high) else 0.01 * abs(high) or 0.01
    locator = ticker.MaxNLocator(10, steps=[1, 2, 5, 10])
    return "linear", {"levels": locator.tick_values(low - room, high + room)}


def _lay_axis(ax: "Axes", letter: str, name: str, values: np.ndarray, label: str) -> np.ndarray:
    """Set the scale, ticks and label of a contour plot's x or y axis, as `letter` chooses.

    Return the coordinates along that axis of the finer grid on which the contours are drawn.
    """
    scale, axis = _scale(name, values), getattr(ax, f"{letter}axis")
    forward, back = _SCALES[scale]
    spaced = forward(values)
    limits = back(spaced[[0, -1]] + np.array([-0.03, 0.03]) * np.ptp(spaced))
    ax.set(**{f"{letter}scale": scale, f"{letter}lim": limits, f"{letter}label": literal(label)})
    if len(values) <= _MOST_TICKS or scale == "logit":
        ticks = values[:: -(-len(values) // _MOST_TICKS)]
        axis.set_ticks(ticks, [f"{tick:.4g}" if tick < 1e3 else f"{tick:,.0f}" for tick in ticks])
        axis.set_ticks([], minor=True)
    elif scale == "log":
        plain_log_ticks(axis, few=True)
    return back(_divided(spaced))


def _mark_cells(ax: "Axes", grid: Grid, mesh: Sequence[np.ndarray]) -> None:
    """Mark the grid points that were simulated, and draw the contour where coverage is nominal."""
    kinds: dict[bool, list[tuple[float, float]]] = {}
    for (i, j), row in grid.cells.items():
        kinds.setdefault(getattr(row, "undercovers", False), []).append((grid.x[j], grid.y[i]))
    for is_below, points in sorted(kinds.items()):
        label = "simulated, significantly below nominal" if is_below else "simulated point"
        style: dict[str, Any] = {"markeredgecolor": "k", "markeredgewidth": 0.6, "color": "w"}
        marker, size = ("X", 7) if is_below else ("o", 4)
        ax.plot(*np.array(points).T, marker, markersize=size, label=label, **style)
    if all(isinstance(row, CoverageRow) for row in grid.cells.values()):
        excess = _surface(grid, lambda row: row.coverage - row.confidence)
        if excess.min() < 0 <= excess.max():
            style = {f"{name}s": value for name, value in _NOMINAL.items()}
            ax.contour(*mesh, excess, levels=[-1e-12], **style)
            ax.plot([], [], label="coverage equals the nominal level", **_NOMINAL)


def contour(
    table: Table[Any],
    *,
    x: str = "eps",
    y: str = "confidence",
    z: str = "coverage",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a contour plot of the coverage, or another statistic, over two settings or parameters.

    There is one panel for each combination of the other settings, and all panels share one colour
    scale. Markers show the points that were simulated, and the values between them are
    interpolated. A dashed line shows where the coverage crosses its nominal level. An axis is
    logarithmic if that spaces its values more evenly.

    Args:
        table: The table that a study or `compare` returned, or a part of it. Each panel needs a
            full grid of at least two values of `x` by two values of `y`.
        x: The name of the setting on the horizontal axis, such as "eps", or of a parameter, such as
            "rule.sections". `table.to_pandas(parameters=True)` shows the parameters.
        y: The name of the setting or parameter on the vertical axis.
        z: The numeric attribute of the rows to show in colour, such as "coverage", "mean_cost",
            "too_low" or "cost_ratio".
        ax: The Matplotlib Axes to draw on, if one panel is enough. By default, a new figure is
            made.

    Returns:
        The Axes of the first panel. Its `figure` attribute is the whole figure.

    Examples:
        >>> import jaxstop as js
        >>> grid = {"eps": [0.1, 0.05], "confidence": [0.9, 0.95]}
        >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), **grid, replications=100)
        >>> js.plots.contour(table, x="eps", y="confidence", z="mean_cost").get_ylabel()
        'confidence'
    """
    rows = rows_of("table", table, Row, "a study such as jaxstop.coverage")
    if None in (found := [_figure(row, z) for row in rows]):
        row = rows[found.index(None)]
        names = [n for n in row._EXPORTED if n not in row._SETTINGS and _figure(row, n) is not None]
        raise ValueError(
            f"z={z!r} cannot be plotted, because it is not the name of a single number in every "
            f"row of the table. Choose from {', '.join(names)}."
        )
    values = np.array(found, float)
    if not np.isfinite(values).any():
        raise ValueError(
            f"z={z!r} is NaN or infinite in every row of the table, so there is nothing to draw. "
            "Pass another statistic as z."
        )
    grids = grids_of(rows, x, y)
    shown = titled_panels(ax, [grid.title for grid in grids], (3.5, 2.8))
    # A nominal coverage that all rows share is marked on the colour bar, so the bar must reach it.
    levels = {row.confidence for row in rows} if z == "coverage" else set()
    marked = list(levels) if len(levels) == 1 else []
    scale, colouring = _colouring(np.append(values[np.isfinite(values)], marked))
    for panel, grid in zip(shown, grids, strict=True):
        is_relative = getattr(next(iter(grid.cells.values())), "relative", False)
        labels = {"eps": "relative eps"} if is_relative else {}
        mesh = [
            _lay_axis(panel, letter, name, ticks, labels.get(name, name))
            for letter, name, ticks in (("x", x, grid.x), ("y", y, grid.y))
        ]
        surface = _surface(grid, lambda row: _figure(row, z), scale)
        # Rounding in the interpolation must not carry a value past the outermost level.
        surface = surface.clip(*colouring["levels"][[0, -1]])
        filled = panel.contourf(*mesh, surface, **colouring)
        _mark_cells(panel, grid, mesh)
    bar = shown[0].figure.colorbar(
        filled, ax=shown, label=z.replace("_", " "), format="{x:,g}", aspect=30
    )
    if marked:
        bar.ax.plot([0, 1], marked * 2, scalex=False, scaley=False, **_NOMINAL)
    legend(shown)
    return shown[0]
