"""What a model returns, as named numbers. Workers get this module by value."""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

# The name of a lone number.
LONE = "value"
# `SummaryTable.data` has columns of its own by these names.
RESERVED = ("seed", "scenario")

# What a run gave as None.
UNDEFINED = "undefined"
# A longer array is a log, and not a profile.
MOST_ELEMENTS = 1000

# A number, True or False, UNDEFINED, or None for anything else. The values of a pooled output are
# the bytes of 64-bit numbers, which are compact and compare as one.
Outputs = dict[str, Any]


def number_in(outputs: Outputs, name: str) -> float | None:
    """A pooled output's values stand in as their total."""
    value = outputs.get(name)
    if isinstance(value, bytes):
        return float(values_in(value).sum())
    return None if isinstance(value, str) else value


def values_in(pooled: bytes) -> np.ndarray:
    return np.frombuffer(pooled, "<f8")


def pooled_in(outputs: Outputs) -> list[str]:
    return [name for name, value in outputs.items() if isinstance(value, bytes)]


def shown(value: Any) -> str:
    if not isinstance(value, bytes):
        return str(value)
    return f"{len(values_in(value)):,} values with the total {values_in(value).sum()}"


def _pooled(name: str, value: Any) -> bytes:
    with contextlib.suppress(ValueError, TypeError):
        array = np.ma.asarray([] if value is None else value)
        if array.dtype.kind in "biuf":
            return array.compressed().astype("<f8").tobytes()
    raise TypeError(
        f"returned something else than numbers in {name!r}, such as None or text. It is pooled, "
        "and so must be a list or an array of numbers"
    )


def array_of(name: str) -> str | None:
    """The name of the array that this is an element of."""
    whole, bracket, place = name.rpartition("[")
    return whole if bracket and place.endswith("]") and place[0].isdecimal() else None


def whole_names(names: Iterable[str]) -> list[str]:
    """Return them with each array's name in place of its elements'."""
    return list(dict.fromkeys(array_of(name) or name for name in names))


def _number(value: Any) -> Any:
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
    """Of an array of numbers; or else of the value by itself."""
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
    """A pandas Series, whose labels may come in another order in each run."""
    is_series = hasattr(value, "iloc") and value.ndim == 1 and 1 < len(value) <= MOST_ELEMENTS
    return is_series and type(value.index).__name__ != "RangeIndex"


def outputs_of(result: Any, pooled: Collection[str] = ()) -> Outputs:
    if LONE in pooled and not isinstance(result, Mapping) and not hasattr(result, LONE):
        return {LONE: _pooled(LONE, result)}
    if dataclasses.is_dataclass(result):
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        result = fields | getattr(result, "__dict__", {})
    elif hasattr(result, "_asdict"):
        result = result._asdict()
    elif hasattr(result, "to_dict") and np.ndim(result) == 1:
        if len(result) > len(result := result.to_dict()):
            raise TypeError("returned two outputs of one name")
    elif not isinstance(result, Mapping) and None not in (lone := _elements(LONE, result)).values():
        return lone
    if not isinstance(result, Mapping):
        raise TypeError(
            f"returned {result!r:.80}, and must return a number or a dict of numbers; or an "
            f"array of at most {MOST_ELEMENTS:,}. For all its customers' values, pass "
            f"pooled=[{LONE!r}]"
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
            raise TypeError(f"returned two outputs named {min(twice)!r}")
        found |= new
    return found
