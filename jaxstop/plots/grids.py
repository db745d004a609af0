"""Laying out a table's rows as grids over two settings or parameters, one grid for each panel."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..components.names import describe
from .parts import setting_text

# These follow from the other settings.
_DERIVED = ("relative", "sections", "truth", "variance")
_ALWAYS_SHOWN = ("eps", "confidence", "cost", "time")


class Grid(NamedTuple):
    title: list[str]
    x: np.ndarray
    y: np.ndarray
    # Each row, by its place in `y` and its place in `x`.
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
            f"{argument}={name!r} is not a numeric setting or parameter of the table. Choose from "
            f"{', '.join(names)}."
        )
    for row, one in zip(rows, factors, strict=True):
        if not _is_number(one.get(name)):
            which = ", ".join(setting_text(row, piece) for piece in row._PIECES)
            raise ValueError(
                f"{argument}={name!r} is not a number in the row of {which}. Leave such rows out "
                "with table.where(...)."
            )
    # Values that differ only by rounding lie on one line of the grid.
    return [float(f"{one[name]:.12g}") for one in factors]


def _swept_piece(rows: Sequence[Any], piece: str, swept: list[str]) -> list[list[str]]:
    """Return each row's title for a piece whose parameters `swept` lie along the axes.

    Its label changes along those axes, so the title is its family and the other parameters that
    tell its rows apart. One that follows from those before it, as a truth may, is left out.
    """
    titles: list[list[str]] = [[] for _ in rows]
    families = list(dict.fromkeys(row._piece(piece)["family"] for row in rows))
    heads: list[str] = []
    for family in families:
        places = [i for i, row in enumerate(rows) if row._piece(piece)["family"] == family]
        found = [rows[i]._parameters() for i in places]
        stems = {getattr(rows[i], piece).partition("(")[0] for i in places}
        head = stems.pop() if len(stems) == 1 else family.split()[0]
        heads.append(f"{head} [#{len(heads) + 1}]" if head in heads else head)
        keys = [tuple(describe(one[name]) for name in swept) for one in found]
        for i in places:
            titles[i].append(heads[-1])
        for name in dict.fromkeys(n for one in found for n in one if n.startswith(f"{piece}.")):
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
    """Return the title of each row's panel: the settings that are not along an axis."""
    titles: list[list[str]] = [[] for _ in rows]
    for name in rows[0]._SETTINGS:
        if swept := [axis for axis in axes if axis.startswith(f"{name}.")]:
            parts = _swept_piece(rows, name, swept)
        elif name in axes or (name in _DERIVED and (name != "relative" or "eps" not in axes)):
            continue
        else:
            parts = [[setting_text(row, name)] for row in rows]
            is_shown = name in _ALWAYS_SHOWN or (name in rows[0]._PIECES and name != "target")
            if not is_shown and all(part == parts[0] for part in parts):
                continue
        titles = [title + part for title, part in zip(titles, parts, strict=True)]
    return list(map(tuple, titles))


def grids_of(rows: Sequence[Any], x: str, y: str) -> list[Grid]:
    if x == y:
        raise ValueError(f"x and y are both {x!r}. Give two different settings or parameters.")
    points = zip(_coordinates(rows, "x", x), _coordinates(rows, "y", y), strict=True)
    panels: dict[tuple[str, ...], dict[tuple[float, float], Any]] = {}
    for row, title, point in zip(rows, _titles(rows, (x, y)), points, strict=True):
        if point in panels.setdefault(title, {}):
            raise ValueError(
                f"The cell {x} = {point[0]:g}, {y} = {point[1]:g} is given twice for "
                f"{', '.join(title)}. Keep one of the two rows, with table.where(...) or a mask."
            )
        panels[title][point] = row
    grids = []
    for title, found in panels.items():
        across, up = (sorted(set(values)) for values in zip(*found, strict=True))
        cells = {(up.index(b), across.index(a)): row for (a, b), row in found.items()}
        if not any({(i + 1, j), (i, j + 1), (i + 1, j + 1)} <= cells.keys() for i, j in cells):
            raise ValueError(
                f"A contour plot needs a full grid of at least 2 by 2 cells, but the panel of "
                f"{', '.join(title)} has {len(cells)} cell(s), at {len(across)} value(s) of {x} "
                f"and {len(up)} of {y}. Run the study with lists of both, or choose other "
                "settings as x and y."
            )
        grids.append(Grid(list(title), np.array(across), np.array(up), cells))
    return grids
