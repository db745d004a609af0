"""Helpers that validate the table rows given to a plot, and create a titled panel for each row."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..results.export.formats import precision
from ..results.rows import Row
from ..results.study_table import Table
from .canvas import MOST_PANELS, literal, panels, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The settings that a title gives only if they differ between panels.
_MINOR = ("target", "confidence", "seed", "replications", "warmup", "max_time", "truth")


def rows_of(name: str, part: object, kind: type[Row], source: str) -> list[Any]:
    """Return a list of the rows in a plot's argument: a table, a list of rows or a single row.

    Raise an error if there are no rows, or if they are not of the class `kind`. The message calls
    the argument `name`, and names `source` as the function that returns suitable tables.
    """
    rows = list(part) if isinstance(part, Table | list | tuple) else [part]
    if not all(isinstance(row, kind) for row in rows):
        raise TypeError(
            f"This plot cannot draw the {type(part).__name__} that was passed as {name}. Pass the "
            f"result of {source}. If that is a table, you can also pass some of its rows."
        )
    if not rows:
        raise ValueError(
            "The table has no rows, so there is nothing to draw. If it came from "
            "table.where(...), check that those settings occur in the study."
        )
    return rows


def setting_text(row: Any, name: str) -> str:
    """Return the text for one of a row's settings in a plot's title, such as "eps = 0.1"."""
    value = row._setting(name)
    if name in row._COMPONENTS:
        return f"against {value}" if name == "baseline" else value
    if name == "eps":
        return f"eps = {precision(value, row.relative)}"
    if name == "confidence":
        return f"nominal {value:g}"
    return f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"


def titled_panels(
    ax: "Axes | None", titles: Sequence[Sequence[str]], size: tuple[float, float] | None = None
) -> list["Axes"]:
    """Create one panel for each title, and return the panels' Axes.

    Each title is a list of phrases. Phrases that all titles share become the title of the figure.
    """
    if ax is not None and len(titles) > 1:
        raise ValueError(
            f"Plotting this table needs {len(titles)} panels, but ax is only one panel. Leave out "
            "ax to get a new figure, or choose the rows for one panel with table.where(...)."
        )
    if len(titles) > MOST_PANELS:
        raise ValueError(
            f"Plotting this table needs {len(titles)} panels, but a figure can have at most "
            f"{MOST_PANELS}. Plot fewer rows, by choosing them with table.where(...)."
        )
    shown = panels(ax, len(titles), size=size)
    shared = [part for part in titles[0] if len(shown) > 1 and all(part in t for t in titles)]
    if shared:
        shown[0].figure.suptitle(literal(", ".join(shared)), fontsize="medium", wrap=True)
    for panel, parts in zip(shown, titles, strict=True):
        title(panel, [part for part in parts if part not in shared], len(shown))
    return shown


def panel_for_each(
    ax: "Axes | None", rows: Sequence[Any], always: tuple[str, ...] = ("model", "rule", "eps")
) -> list["Axes"]:
    """Create one titled panel for each table row, and return the panels' Axes.

    A title gives the settings named in `always`, and any others needed to tell the rows apart.
    """
    names = list(always)

    def distinct(names: list[str]) -> int:
        return len({tuple(setting_text(row, name) for name in names) for row in rows})

    for name in ("rule", *_MINOR):
        if distinct([*names, name]) > distinct(names):
            names.append(name)
    titles = [[setting_text(row, name) for name in names] for row in rows]
    return titled_panels(ax, titles, (3.9, 2.9))
