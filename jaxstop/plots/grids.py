"""Arranging a table's rows on grids over two settings or parameters, one for each contour panel."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..components.names import describe
from .parts import setting_text

# These are not offered as axes, because they describe or follow from the other settings.
_DERIVED = ("relative", "sections", "truth", "variance")
_ALWAYS_SHOWN = ("eps", "confidence", "cost", "time")


class Grid(NamedTuple):
    title: list[str]
    x: np.ndarray
    y: np.ndarray
    # The table row at each grid point, keyed by (index in `y`, index in `x`).
    cells: dict[tuple[int, int], Any]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _coordinates(rows: Sequence[Any], argument: str, name: str) -> list[float]:
    factors = [row._factors() for row in rows]
    usable = dict.fromkeys(
        key for one in factors for key, value in one.items() if _is_number(value)
    )
    names = [key for key in usable if key not in _DERIVED]
    if name not in names:
        raise ValueError(
            f"{argument}={name!r} cannot be an axis of the plot, because the table has no numeric "
            f"setting or parameter of that name. Choose from {', '.join(names)}."
        )
    for row, one in zip(rows, factors, strict=True):
        if not _is_number(one.get(name)):
            which = ", ".join(setting_text(row, component) for component in row._COMPONENTS)
            raise ValueError(
                f"{argument}={name!r} cannot be an axis of the plot, because it has no numeric "
                f"value in the row for {which}. Plot only the rows that have a value, by choosing "
                "them with table.where(...)."
            )
    # Round the values, so that those that differ only by rounding error share one line of the grid.
    return [float(f"{one[name]:.12g}") for one in factors]


def _swept_component(rows: Sequence[Any], component: str, swept: list[str]) -> list[list[str]]:
    """Return, for each row, the words that name its model or rule in a contour panel's title.

    `component` is a setting such as "model" or "rule", and `swept` lists its parameters that
    are axes of the plot. The full label cannot serve as the title, because it changes along those
    axes. The title is instead the name of the class, followed by any other parameters that are
    needed to tell the panels apart. A parameter that is determined by earlier ones is left out.
    """
    titles: list[list[str]] = [[] for _ in rows]
    families = list(dict.fromkeys(row._component(component)["family"] for row in rows))
    heads: list[str] = []
    for family in families:
        places = [i for i, row in enumerate(rows) if row._component(component)["family"] == family]
        found = [rows[i]._parameters() for i in places]
        stems = {getattr(rows[i], component).partition("(")[0] for i in places}
        head = stems.pop() if len(stems) == 1 else family.split()[0]
        heads.append(f"{head} [#{len(heads) + 1}]" if head in heads else head)
        keys = [tuple(describe(one[name]) for name in swept) for one in found]
        for i in places:
            titles[i].append(heads[-1])
        for name in dict.fromkeys(n for one in found for n in one if n.startswith(f"{component}.")):
            values = [one.get(name) for one in found]
            texts = [value if isinstance(value, str) else describe(value) for value in values]
            if any(axis.startswith(f"{name}.") for axis in swept):
                texts = [text.partition("(")[0] for text in texts]
            longer = [(*key, text) for key, text in zip(keys, texts, strict=True)]
            if len(set(longer)) > len(set(keys)):
                keys = longer
                for i, text in zip(places, texts, strict=True):
                    titles[i].append(f"{name.partition('.')[2]} = {text}")
    return titles


def _titles(rows: Sequence[Any], axes: tuple[str, str]) -> list[tuple[str, ...]]:
    """Return the title of each row's panel, which lists the settings that are not on an axis."""
    titles: list[list[str]] = [[] for _ in rows]
    for name in rows[0]._SETTINGS:
        if swept := [axis for axis in axes if axis.startswith(f"{name}.")]:
            parts = _swept_component(rows, name, swept)
        elif name in axes or (name in _DERIVED and (name != "relative" or "eps" not in axes)):
            continue
        else:
            parts = [[setting_text(row, name)] for row in rows]
            is_shown = name in _ALWAYS_SHOWN or (name in rows[0]._COMPONENTS and name != "target")
            if not is_shown and all(part == parts[0] for part in parts):
                continue
        titles = [title + part for title, part in zip(titles, parts, strict=True)]
    return list(map(tuple, titles))


def grids_of(rows: Sequence[Any], x: str, y: str) -> list[Grid]:
    if x == y:
        raise ValueError(
            f"x and y are both {x!r}, but a contour plot needs two different axes. Pass another "
            "setting or parameter as x or as y."
        )
    points = zip(_coordinates(rows, "x", x), _coordinates(rows, "y", y), strict=True)
    panels: dict[tuple[str, ...], dict[tuple[float, float], Any]] = {}
    for row, title, point in zip(rows, _titles(rows, (x, y)), points, strict=True):
        if point in panels.setdefault(title, {}):
            raise ValueError(
                f"The point {x} = {point[0]:g}, {y} = {point[1]:g} is given twice in the panel "
                f"for {', '.join(title)}, and a contour plot can show only one value there. "
                "Remove one of the two rows, with table.where(...) or by indexing the table."
            )
        panels[title][point] = row
    grids = []
    for title, found in panels.items():
        across, up = (sorted(set(values)) for values in zip(*found, strict=True))
        cells = {(up.index(b), across.index(a)): row for (a, b), row in found.items()}
        if not any({(i + 1, j), (i, j + 1), (i + 1, j + 1)} <= cells.keys() for i, j in cells):
            raise ValueError(
                "A contour plot needs a full grid of at least 2 by 2 points. The panel for "
                f"{', '.join(title)} has {len(cells)} point(s), at {len(across)} value(s) of {x} "
                f"and {len(up)} of {y}. Run the study with every combination of at least two "
                "values of each, or pass other settings as x and y."
            )
        grids.append(Grid(list(title), np.array(across), np.array(up), cells))
    return grids
