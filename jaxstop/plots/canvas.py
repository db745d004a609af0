"""What the plots share. Matplotlib is imported only when one is drawn."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

R = TypeVar("R")

REFERENCE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1}


def panels(
    ax: "Axes | None", count: int, across: int | None = None, **sharing: Any
) -> list["Axes"]:
    """So many Axes of a new figure; or else the one that was given."""
    if ax is not None:
        return [ax]
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from None
    across = across or (min(count, 2) if count <= 4 else 3)
    down = math.ceil(count / across)
    size = None if count == 1 else (max(2.6 * across, 6.4), 2.3 * down + 0.9)
    figure, grid = pyplot.subplots(
        down, across, figsize=size, squeeze=False, layout="constrained", **sharing
    )
    if count > 1:
        figure.get_layout_engine().set(wspace=0.05)  # type: ignore[union-attr, call-arg]
    for place in range(count, grid.size):
        grid.flat[place].remove()
        grid.flat[place - across].tick_params(labelbottom=True)
    return list(grid.flat[:count])


def axes(ax: "Axes | None") -> "Axes":
    return panels(ax, 1)[0]


def legend(shown: Sequence["Axes"]) -> None:
    """One for all the panels, below them, where it hides no data."""
    entries: dict[str, Any] = {}
    for ax in shown:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure: Any = shown[0].figure
    inches = shown[0].get_position().width * figure.bbox.width / figure.dpi * min(len(shown), 2)
    # At this font size an inch holds about 15 letters, and a handle takes the room of 7.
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
    """Matplotlib reads dollars as mathematics, and hides labels that begin with an underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def title(ax: "Axes", parts: Iterable[str]) -> None:
    ax.set_title(literal(", ".join(parts)), fontsize="medium", wrap=True)


def by_settings(ax: "Axes", rows: Sequence[R], names: tuple[str, ...]) -> dict[str, list[R]]:
    """Rows grouped into lines. Settings that all lines share become the title."""
    varying = [name for name in names if len({getattr(row, name) for row in rows}) > 1]
    varying = varying or [names[-1]]
    title(ax, (getattr(rows[0], name) for name in names if name not in varying))
    lines: dict[str, list[R]] = {}
    for row in rows:
        lines.setdefault(literal(", ".join(getattr(row, name) for name in varying)), []).append(row)
    return lines


def plain_log_ticks(axis: "Axis") -> None:
    """Matplotlib's own labels collide on an axis of about one decade."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(lambda value, _: f"{value:,g}")
    axis.set_minor_formatter(ticker.NullFormatter())
