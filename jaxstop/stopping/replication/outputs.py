"""Converting what a model returns into a flat dict of named numbers.

This module is pickled by value and sent to workers, so it must import nothing from jaxstop. Its
error messages contain `{subject}`, which the caller replaces by the scenario and the seed.
"""

import contextlib
import dataclasses
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

# The name that the output gets when a model returns a single number or array, and not a dict.
LONE = "value"
# Outputs with these names get no row, because `SummaryTable.data` uses the names for its own
# columns.
RESERVED = ("seed", "scenario")

# Stands for an output that a run returned as None.
UNDEFINED = "undefined"
# A longer array is taken to be a log of events, and does not get a row for each element.
MOST_ELEMENTS = 1000

# One run's outputs by name. Each is a number, True or False, UNDEFINED, or None for anything that
# cannot be estimated, such as text. A pooled output is kept as the bytes of its 64-bit floats,
# which are compact and can be compared with ==.
Outputs = dict[str, Any]


def number_in(outputs: Outputs, name: str) -> float | None:
    """Return the output `name` of a run as one number, or None if it is missing or undefined.

    An output named in `pooled`, which has a list of values in each run, gives their sum.
    """
    value = outputs.get(name)
    if isinstance(value, bytes):
        return float(values_in(value).sum())
    return None if isinstance(value, str) else value


def values_in(pooled: bytes) -> np.ndarray:
    """Decode the bytes that store one run's values of a `pooled` output into an array of floats."""
    return np.frombuffer(pooled, "<f8")


def pooled_in(outputs: Outputs) -> list[str]:
    """Return the names of a run's pooled outputs, which are lists of values of any length."""
    return [name for name, value in outputs.items() if isinstance(value, bytes)]


def shown(value: Any) -> str:
    """Return an output's value as text for a message. Pooled values give their count and total."""
    if not isinstance(value, bytes):
        return str(value)
    return f"{len(values_in(value)):,} values with the total {values_in(value).sum()}"


def _pooled(name: str, value: Any) -> bytes:
    """Return a pooled output's values as the bytes of 64-bit floats, without any masked values."""
    with contextlib.suppress(ValueError, TypeError):
        array = np.ma.asarray([] if value is None else value)
        if array.dtype.kind in "biuf":
            return array.compressed().astype("<f8").tobytes()
    raise TypeError(
        f"{{subject}} returned something other than numbers in {name!r}, such as None or text. "
        "That output is named in pooled=, so it must be a list or an array of numbers. Leave the "
        "other values out of it."
    )


def array_of(name: str) -> str | None:
    """Return "x" for the name of an array's element such as "x[3]", and None for any other name."""
    whole, bracket, place = name.rpartition("[")
    return whole if bracket and place.endswith("]") and place[0].isdecimal() else None


def whole_names(names: Iterable[str]) -> list[str]:
    """Return the names with an array's elements, such as "x[0]" and "x[1]", merged into "x"."""
    return list(dict.fromkeys(array_of(name) or name for name in names))


def _number(value: Any) -> Any:
    """Convert a scalar to a float or a bool. None gives UNDEFINED, and a non-number gives None."""
    if value is None:
        return UNDEFINED
    if type(value).__name__ == "NAType":
        return math.nan
    if getattr(value, "shape", None) in ((), (1,)) and hasattr(value, "item"):
        value = math.nan if np.ma.is_masked(value) else value.item()
    if isinstance(value, bool):
        return value
    plain = isinstance(value, numbers.Number) and not isinstance(value, complex)
    return float(value) if plain else None  # type: ignore[arg-type]


def _elements(name: str, value: Any) -> Outputs:
    """Return an output as named numbers: one for a scalar, or one for each element of an array.

    An array that is empty, too long or not numeric gives `{name: None}`.
    """
    sized = isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0
    if not sized or hasattr(value, "columns") or (getattr(value, "shape", None) == (1,)):
        return {name: _number(value)}
    with contextlib.suppress(ValueError, TypeError):
        if (
            0 < len(value) <= MOST_ELEMENTS
            and (array := np.ma.asarray(value)).size <= MOST_ELEMENTS
        ):
            places = (f"{name}[{', '.join(map(str, i))}]" for i in np.ndindex(array.shape))
            found = dict(zip(places, map(_number, array.ravel()), strict=True))
            if None not in found.values():
                return found
    return {name: None}


def _has_labels(value: Any) -> bool:
    """Return whether a value is a pandas Series with labels, which is then read like a dict.

    Its elements are matched by label, because their order may differ from run to run.
    """
    is_series = hasattr(value, "iloc") and value.ndim == 1 and 1 < len(value) <= MOST_ELEMENTS
    return is_series and type(value.index).__name__ != "RangeIndex"


def outputs_of(result: Any, pooled: Collection[str] = ()) -> Outputs:
    """Convert the result of one run into a flat dict of named numbers.

    The result may be a number, an array, a dict, a dataclass, a named tuple or a pandas Series.
    Array elements get names such as "x[0]", and the entries of a nested dict get names such as
    "x.a". The outputs named in `pooled` keep all their values together.
    """
    if LONE in pooled and not isinstance(result, Mapping) and not hasattr(result, LONE):
        return {LONE: _pooled(LONE, result)}
    if dataclasses.is_dataclass(result):
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        result = fields | getattr(result, "__dict__", {})
    elif hasattr(result, "_asdict"):
        result = result._asdict()
    elif hasattr(result, "to_dict") and np.ndim(result) == 1:
        if len(result) > len(result := result.to_dict()):
            raise TypeError(
                "{subject} returned a Series in which two values have the same label. The labels "
                "name the rows of the table, so give each value a different label."
            )
    elif not isinstance(result, Mapping) and None not in (lone := _elements(LONE, result)).values():
        return lone
    if not isinstance(result, Mapping):
        raise TypeError(
            f"{{subject}} returned {reprlib.repr(result)}, which cannot be estimated. A model must "
            f"return a number, a dict of numbers, or an array of at most {MOST_ELEMENTS:,} "
            "numbers. If this is a list of values, such as every customer's wait, pass "
            f"pooled=[{LONE!r}] to replicate to estimate a statistic of them all."
        )
    found: Outputs = {}
    for key, value in result.items():
        if str(key) in pooled:
            new: Outputs = {str(key): _pooled(str(key), value)}
        elif isinstance(value, Mapping) or _has_labels(value):
            inner = [name.removeprefix(f"{key}.") for name in pooled if name.startswith(f"{key}.")]
            new = {f"{key}.{name}": part for name, part in outputs_of(value, inner).items()}
        else:
            new = _elements(str(key), value)
        if twice := new.keys() & found.keys():
            raise TypeError(
                f"{{subject}} returned two outputs named {min(twice)!r}, and each row of the table "
                "needs its own name. Rename one of them. The entries of a nested dict get names "
                "such as 'a.b', and the elements of an array get names such as 'a[0]'."
            )
        found |= new
    return found
