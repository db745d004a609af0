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

# The relative tolerance for matching numbers. It allows for rounding, as in 0.1 * 3 or in a value
# that was printed and read back.
_ROUNDING = 1e-12


def positions(index: Any, count: int) -> list[int]:
    """Convert a boolean mask or a list of indices to positions in a table of `count` rows."""
    chosen = np.asarray(list(index) if np.ndim(index) == 1 else None)
    if (
        isinstance(index, tuple)
        or chosen.ndim != 1
        or (chosen.size and chosen.dtype.kind not in "biu")
    ):
        raise TypeError(
            f"A table cannot be indexed with {index!r:.80}. The index must be a position, a "
            "slice, a list of positions, or a list with True or False for each row. To choose "
            "rows by their settings, use table.where(...). To get a column, use "
            "table.to_pandas()."
        )
    if chosen.dtype.kind == "b":
        if len(chosen) != count:
            raise IndexError(
                f"The boolean mask has {len(chosen)} entries, but the table has {count} rows. "
                "Give one True or False for each row."
            )
        # If the mask comes from a sorted data frame, its pandas index still gives each row's
        # position in the table.
        order = index.index if hasattr(index, "iloc") else ()
        if set(order) == set(range(count)):
            chosen = chosen[np.argsort(order)]
        return np.flatnonzero(chosen).tolist()
    if outside := [place for place in chosen.tolist() if not -count <= place < count]:
        raise IndexError(
            f"There is no row {outside[0]}. The table has {count} rows, numbered from 0."
        )
    return chosen.tolist()


def same(value: Any, wanted: Any) -> bool:
    """Return whether a row's stored setting equals the value `wanted`, allowing for rounding."""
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


def rows_of_component(rows: Sequence[R], name: str, component: object) -> list[R]:
    """Return the rows that were run with a given model, rule, target or variance estimator.

    `name` says which of these to match, such as "rule". `component` is the object or its label.
    An object matches only the rows that were made with the same code and parameters.
    """
    if isinstance(component, str):
        return [row for row in rows if getattr(row, name) == component]
    if not isinstance(component, Component):
        raise TypeError(
            f"{name} must be an object that was passed to the study, or its label as a string, "
            f"but got {component!r:.80}. Pass one of the table's labels: "
            f"{', '.join(_quoted(rows, name)[:10])}."
        )
    text, identity = label(component), identity_of(component)
    alike = [r for r in rows if getattr(r, name) == text or is_tagged(getattr(r, name), text)]
    if unsure := [row for row in alike if not row._component(name) and getattr(row, name) != text]:
        raise ValueError(
            f"More than one {name} in the table prints as {text}. An earlier release of jaxstop "
            "saved only their labels, so the object that you passed cannot be matched to one of "
            f"them. Pass one of these labels instead: {', '.join(_quoted(unsure, name))}."
        )
    found = [row for row in alike if row._component(name).get("identity", identity) == identity]
    numbered = [row for row in found if re.search(r" \[#\d+\]$", getattr(row, name))]
    if len(labels := _quoted(numbered, name)) > 1:
        warn(
            f"The {name} that you passed matches the rows of several labels "
            f"({', '.join(labels)}), because jaxstop finds no difference in their code or "
            f"parameters. All of those rows are returned. To choose one {name}, pass its label as "
            "a string."
        )
    parameters = parameters_of(component) if alike and not found else None
    if near := [row for row in alike if row._component(name).get("parameters", ()) == parameters]:
        warn(
            f"The {name} that you passed matches no row. It has the same parameters as "
            f"{_quoted(near, name)[0]} in the table, but either it uses other code or data, or "
            "the table was made with another version of Python. To get those rows anyway, pass "
            "that label as a string."
        )
    return found


def _rows_with(rows: Sequence[Row], name: str, wanted: Any) -> list[Row]:
    if inspect.isroutine(wanted):
        raise TypeError(
            f"{name} must be a value or a list of values, but got a function. To choose rows by a "
            "condition, index the table with a mask, as in table[[row.eps < 0.2 for row in "
            "table]]."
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
    """Return the rows that meet all `conditions`, the keyword arguments given to `Table.where`.

    The rows keep their order.
    """
    names = [*row_type._SETTINGS, *dict.fromkeys(n for row in rows for n in row._parameters())]
    kept = list(rows)
    for name, wanted in conditions.items():
        component, dot, _ = name.partition(".")
        is_parameter = bool(dot) and component in row_type._COMPONENTS
        if is_parameter and not all(row._component(component) for row in rows):
            raise ValueError(
                f"Rows cannot be chosen by {name}, because some were saved by an earlier release "
                "of jaxstop, which stored no parameters. Choose rows by their label instead, "
                f"with table.where({component}=label), or run the study again."
            )
        if name not in names and (rows or not is_parameter):
            raise ValueError(
                f"The table has no setting {name!r}. Choose rows by one of these settings: "
                f"{', '.join(names)}."
            )
        if name in row_type._COMPONENTS:
            found = {
                row for one in _alternatives(wanted) for row in rows_of_component(rows, name, one)
            }
        else:
            found = set(_rows_with(rows, name, wanted))
        kept = [row for row in kept if row in found]
    return kept
