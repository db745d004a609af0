"""Choosing rows of a table: by their settings, by a mask, or by their positions."""

import inspect
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ..components.identity import identity_of
from ..components.labels import is_tagged, label
from ..components.names import Component, describe
from ..components.parameters import parameters_of
from ..console.messages import warn
from .export.formats import precision
from .rows import Row

R = TypeVar("R", bound=Row)

# Enough for the rounding of arithmetic, as in 0.1 * 3, and of values that passed through text.
_ROUNDING = 1e-12


def positions(index: Any, count: int) -> list[int]:
    """Return the positions that a mask or a list of indices names, in a table of `count` rows."""
    chosen = np.asarray(list(index) if np.ndim(index) == 1 else None)
    if (
        isinstance(index, tuple)
        or chosen.ndim != 1
        or (chosen.size and chosen.dtype.kind not in "biu")
    ):
        raise TypeError(
            "A table's index must be a position, a slice, a list of positions, or a True or False "
            f"for each row, not {index!r:.80}. To choose rows by their settings, use "
            "table.where(...). For a column, use table.to_pandas()."
        )
    if chosen.dtype.kind == "b":
        if len(chosen) != count:
            raise IndexError(
                f"The mask has {len(chosen)} entries, but the table has {count} rows. Give a True "
                "or False for each row."
            )
        # A mask from a sorted data frame still has each row's position in its index.
        order = index.index if hasattr(index, "iloc") else ()
        if set(order) == set(range(count)):
            chosen = chosen[np.argsort(order)]
        return np.flatnonzero(chosen).tolist()
    if outside := [place for place in chosen.tolist() if not -count <= place < count]:
        raise IndexError(f"There is no row {outside[0]}: the table has {count} rows.")
    return chosen.tolist()


def same(value: Any, wanted: Any) -> bool:
    """Return whether a stored value is the one that is wanted, up to rounding."""
    wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
    if isinstance(value, list) and isinstance(wanted, list | tuple):
        return len(value) == len(wanted) and all(map(same, value, wanted))
    if isinstance(value, numbers.Real) and isinstance(wanted, numbers.Real):
        whole = isinstance(value, int) and isinstance(wanted, int)  # Seeds may have 19 digits.
        return value == wanted if whole else math.isclose(value, wanted, rel_tol=_ROUNDING)
    if isinstance(value, str):
        return value == (wanted if isinstance(wanted, str) else describe(wanted))
    return (value is None and wanted is None) or describe(value) == wanted


def _alternatives(wanted: Any) -> list[Any]:
    return [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)


def _quoted(rows: Sequence[Row], name: str) -> list[str]:
    return list(dict.fromkeys(repr(getattr(row, name)) for row in rows))


def rows_of_piece(rows: Sequence[R], name: str, piece: object) -> list[R]:
    """Return the rows whose model, rule or other piece `name` is this object, or has this label."""
    if isinstance(piece, str):
        return [row for row in rows if getattr(row, name) == piece]
    if not isinstance(piece, Component):
        raise TypeError(
            f"{name} must be an object that the study was given, or its label, not {piece!r:.80}. "
            f"The labels are {', '.join(_quoted(rows, name)[:10])}."
        )
    text, identity = label(piece), identity_of(piece)
    alike = [r for r in rows if getattr(r, name) == text or is_tagged(getattr(r, name), text)]
    if unsure := [row for row in alike if not row._piece(name) and getattr(row, name) != text]:
        raise ValueError(
            f"Several pieces print as {text}, and an earlier release of jaxstop stored only their "
            f"labels. Pass one of these labels as the {name}: {', '.join(_quoted(unsure, name))}."
        )
    found = [row for row in alike if row._piece(name).get("identity", identity) == identity]
    numbered = [row for row in found if re.search(r" \[#\d+\]$", getattr(row, name))]
    if len(labels := _quoted(numbered, name)) > 1:
        warn(
            f"This {name} is equal to each of {', '.join(labels)}, as far as jaxstop can tell, so "
            "it matches the rows of all of them. To choose one, pass its label."
        )
    parameters = parameters_of(piece) if alike and not found else None
    if near := [row for row in alike if row._piece(name).get("parameters", ()) == parameters]:
        warn(
            f"This {name} matches no row. It has the parameters of {_quoted(near, name)[0]}, but "
            "other code or data, or the table was made by another version of Python. If you mean "
            "those rows, pass that label."
        )
    return found


def _rows_with(rows: Sequence[Row], name: str, wanted: Any) -> list[Row]:
    if inspect.isroutine(wanted):
        raise TypeError(
            f"{name} must be a value or a list of values, not a function. To choose rows by a "
            "condition, index the table with a mask, as in table[[row.eps < 0.2 for row in table]]."
        )
    # A list may also be one value, such as the drift of a vector model.
    options = [wanted, *_alternatives(wanted)]
    found = []
    for row in rows:
        factors = row._factors()
        if name in factors:
            printed = [precision(factors[name], factors["relative"])] if name == "eps" else []
            if any(same(value, one) for value in (factors[name], *printed) for one in options):
                found.append(row)
    return found


def matching(rows: Sequence[Row], row_type: type[Row], conditions: dict[str, Any]) -> list[Row]:
    """Return the rows that meet all the conditions of `where`, in their own order."""
    names = [*row_type._SETTINGS, *dict.fromkeys(n for row in rows for n in row._parameters())]
    kept = list(rows)
    for name, wanted in conditions.items():
        piece, dot, _ = name.partition(".")
        is_parameter = bool(dot) and piece in row_type._PIECES
        if is_parameter and not all(row._piece(piece) for row in rows):
            raise ValueError(
                f"{name} is not known for every row, because an earlier release of jaxstop stored "
                f"no parameters. Choose those rows by their label, with {piece}=, or run the "
                "study again."
            )
        if name not in names and (rows or not is_parameter):
            raise ValueError(f"The table has no setting {name!r}. It has {', '.join(names)}.")
        if name in row_type._PIECES:
            found = {row for one in _alternatives(wanted) for row in rows_of_piece(rows, name, one)}
        else:
            found = set(_rows_with(rows, name, wanted))
        kept = [row for row in kept if row in found]
    return kept
