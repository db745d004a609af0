"""Helpers for the panels, titles, legends and axis ticks of all plots.

Matplotlib is imported only when a plot is drawn.
"""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MARKERS, MOST_PANELS = "os^Dv<>PX*hp8", 36
REFERENCE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1}


def panels(
    ax: "Axes | None",
    count: int,
    across: int | None = None,
    size: tuple[float, float] | None = None,
) -> list["Axes"]:
    """Return a list of `count` Axes in a new figure, or just `[ax]` if `ax` is given.

    `across` is the number of panels side by side, and `size` is each panel's size in inches.
    """
    if ax is not None:
        return [ax]
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need the package Matplotlib, which is not installed. Run: pip install matplotlib"
        ) from None
    across = across or (min(count, 2) if count <= 4 else 3)
    down = math.ceil(count / across)
    width, height = size or (2.6, 2.3)
    size = None if count == 1 else (max(width * across, 6.4), height * down + 0.9)
    figure, grid = pyplot.subplots(down, across, figsize=size, squeeze=False, layout="constrained")
    if count > 1:
        figure.get_layout_engine().set(wspace=0.05)  # type: ignore[union-attr, call-arg]
    for place in range(count, grid.size):
        grid.flat[place].remove()
        grid.flat[place - across].tick_params(labelbottom=True)
    return list(grid.flat[:count])


def axes(ax: "Axes | None") -> "Axes":
    return panels(ax, 1)[0]


def legend(shown: Sequence["Axes"], twins: Sequence["Axes"] = ()) -> None:
    """Draw one legend for all the panels, below them so that it hides no data.

    `twins` are further Axes, such as second y axes, whose labels the legend also includes.
    """
    entries: dict[str, Any] = {}
    for ax in (*shown, *twins):
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure: Any = shown[0].figure
    inches = shown[0].get_position().width * figure.bbox.width / figure.dpi * min(len(shown), 2)
    # At this font size an inch holds about 15 letters, and an entry's symbol is about 7 letters
    # wide.
    columns = max(min(int(15 * inches / (max(map(len, entries)) + 7)), len(entries)), 1)
    style: dict[str, Any] = {"fontsize": "small", "ncols": columns, "frameon": False}
    if len(shown) > 1:
        figure.legend(entries.values(), entries, loc="outside lower center", **style)
        return
    from matplotlib.transforms import offset_copy

    below = offset_copy(shown[0].transAxes, figure, y=-32, units="points")
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": below,
    }
    shown[0].legend(entries.values(), entries, **place, **style)


def literal(text: str) -> str:
    """Escape a label so that Matplotlib shows it exactly as written.

    Matplotlib would read dollar signs as mathematics, and would leave a label that begins with an
    underscore out of the legend.
    """
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def title(ax: "Axes", parts: Iterable[str], panels: int = 1) -> None:
    letters = 70 if panels == 1 else 34 if panels <= 4 else 28
    # Protect the spaces in "name = value", so that the title does not wrap there.
    joined = ", ".join(parts).replace(" = ", "\0=\0")
    text = textwrap.fill(joined, letters).replace("\0", " ")
    ax.set_title(literal(text), fontsize="medium" if panels == 1 else "small")


def _text(row: object, name: str) -> str:
    value = getattr(row, name)
    return value if isinstance(value, str) else f"nominal {value:g}"


class Line(NamedTuple):
    ax: "Axes"
    rows: list[Any]
    # The line's label, colour and marker. A label has the same colour and marker in every panel.
    style: dict[str, Any]


def lines_in_panels(
    ax: "Axes | None", rows: Sequence[Any], apart: tuple[str, ...], method: str
) -> list[Line]:
    """Group a table's rows into panels and lines, create the panels, and return the lines to draw.

    There is one panel for each combination of the settings named in `apart`, such as the model.
    Each panel has one line for each value of the setting named by `method`, such as the rule. If
    `ax` is given, all lines go on that one Axes. Settings that all rows share become the title.
    """
    varying = [name for name in apart if len({getattr(row, name) for row in rows}) > 1]
    by_panel, by_line = (varying, [method]) if ax is None else ([], [*varying, method])
    groups: dict[tuple[str, ...], dict[str, list[Any]]] = {}
    for row in rows:
        panel = groups.setdefault(tuple(_text(row, name) for name in by_panel), {})
        panel.setdefault(literal(", ".join(_text(row, name) for name in by_line)), []).append(row)
    if len(groups) > MOST_PANELS:
        raise ValueError(
            f"Plotting this table needs {len(groups)} panels, but a figure can have at most "
            f"{MOST_PANELS}. Plot fewer rows, for example those of one model, with "
            "table.where(model=...)."
        )
    shown = panels(ax, len(groups))
    shared = [_text(rows[0], name) for name in apart if name not in (*varying, "confidence")]
    if len(shown) > 1:
        shown[0].figure.suptitle(literal(", ".join(shared)), fontsize="medium")
    labels, lines = list(dict.fromkeys(label for group in groups.values() for label in group)), []
    for one, (names, group) in zip(shown, groups.items(), strict=True):
        title(one, names or shared, len(shown))
        for label, members in group.items():
            i = labels.index(label)
            style = {"label": label, "color": f"C{i % 10}", "marker": _MARKERS[i % len(_MARKERS)]}
            # There are only ten colours, so later lines are dashed to tell them apart.
            style["linestyle"] = "-" if i < 10 else "--"
            lines.append(
                Line(one, members, style | {"markersize": 5, "linewidth": 1.2, "capsize": 2})
            )
    return lines


def log_x(ax: "Axes") -> None:
    """Make the x axis logarithmic, and widen its range if all points have the same x.

    Matplotlib might otherwise put that single value at the edge of the plot.
    """
    ax.set_xscale("log")
    low, high = ax.dataLim.intervalx
    if math.isclose(low, high):
        ax.update_datalim([(low / 2, 1), (high * 2, 1)], updatey=False)
        ax.autoscale_view()


def side_by_side(lines: list[Line]) -> None:
    """Shift a panel's error bars apart if they all have the same x and would overlap."""
    from matplotlib.transforms import offset_copy

    for ax in dict.fromkeys(line.ax for line in lines):
        bars: list[Any] = ax.containers[-sum(line.ax is ax for line in lines) :]
        if len({x for bar in bars for x in bar.lines[0].get_xdata()}) > 1:
            continue
        ax.autoscale_view()
        figure: Any = ax.figure
        gap = min(0.8 * ax.bbox.width / figure.dpi / len(bars), 0.5)
        for place, bar in enumerate(bars):
            moved = offset_copy(ax.transData, figure, x=gap * (place - (len(bars) - 1) / 2))
            for artist in bar.get_children():
                artist.set_transform(moved)


def finished(lines: list[Line], **labels: str) -> "Axes":
    """Finish a plot: label every panel's axes, add the legend, and return the first panel."""
    shown = list(dict.fromkeys(line.ax for line in lines))
    for ax in shown:
        ax.set(**labels)
    legend(shown)
    return shown[0]


def _short(value: float, _: object) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= value < 1e12:
            return f"{value / size:g}{letter}"
    return f"{value:,g}"


def plain_log_ticks(axis: "Axis", *, few: bool = False) -> None:
    """Give a logarithmic axis a few ticks with short labels, such as 200, 5k and 1M.

    Matplotlib's default labels overlap on an axis that spans about one power of ten.
    """
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    span = high / low
    if span < 4:
        axis.set_major_locator(ticker.MaxNLocator(4))
    else:
        between = span < (30 if few else 300)
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if between else (1,), numticks=7))
    axis.set_major_formatter(_short)
    axis.set_minor_formatter(ticker.NullFormatter())
