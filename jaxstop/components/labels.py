"""Distinct labels for a study's models, rules and targets, even when their reprs are the same.

For example, two models from one factory function print alike. Their labels get a suffix, such as
"[phi=0.5]", that shows a value in which they differ.
"""

import contextlib
import functools
import numbers
import re
import types
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .names import describe

_DEEPEST, _MOST_PARTS, _MOST_SHOWN, _LONGEST_VALUE = 6, 50, 3, 30
LIBRARIES = ("builtins", "jax", "jaxlib", "jaxstop", "numpy", "scipy")

# The simple values inside an object, as text. Each key is the chain of attribute names that leads
# to the value.
Values = dict[tuple[str, ...], str]


def label(component: object) -> str:
    """Return the object's repr without memory addresses.

    Addresses differ between processes, so they would stop a checkpoint from being resumed.
    """
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(component))


def tagged(text: str, tag: str | int) -> str:
    """Return the label `text` with a suffix such as "[phi=0.5]" or "[#2]"."""
    return f"{text} [{'#' if isinstance(tag, int) else ''}{tag}]"


def is_tagged(text: str, plain: str) -> bool:
    """Return whether `text` is the label `plain` followed by a suffix in square brackets."""
    return text.startswith(f"{plain} [") and text.endswith("]")


def is_plain(value: Any) -> bool:
    """Return whether the value is None, a number, a string, or a sequence of up to 8 of them."""
    if isinstance(value, np.ndarray | jax.Array):
        return value.size <= 8 and isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf"
    if type(value) in (list, tuple):
        return len(value) <= 8 and all(isinstance(item, numbers.Number | str) for item in value)
    return value is None or isinstance(value, numbers.Number | str | np.bool_)


def parts_of(value: object) -> dict[str, object]:
    """Return, by name, the values that a function has captured or that an object contains."""
    if isinstance(value, functools.partial):
        positional = {f"arg{place}": item for place, item in enumerate(value.args)}
        return {"func": value.func, **positional, **value.keywords}
    if isinstance(value, types.MethodType):
        return {"self": value.__self__, "func": value.__func__}
    if isinstance(value, types.FunctionType):
        code = value.__code__
        names = code.co_varnames[: code.co_argcount]
        parts = dict(zip(names[::-1], (value.__defaults__ or ())[::-1], strict=False))
        for name, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
            # Reading a closure's variable raises ValueError if it has not been assigned yet.
            with contextlib.suppress(ValueError):
                parts[name] = cell.cell_contents
        return parts | (value.__kwdefaults__ or {})
    if isinstance(value, dict):
        return {key: item for key, item in value.items() if isinstance(key, str)}
    if isinstance(value, tuple):
        return dict(zip(getattr(value, "_fields", ()), value, strict=False))
    if isinstance(value, type | types.ModuleType):
        return {}
    held = dict(getattr(value, "__dict__", {}))
    if "__wrapped__" in held:
        return {"func": held["__wrapped__"]}
    if type(value).__module__.partition(".")[0] not in LIBRARIES:
        # Include class attributes, since a factory function may create a new class for each value.
        held = dict(vars(type(value))) | held
    elif not type(value).__module__.startswith("jaxstop"):
        return {}
    return {name: item for name, item in held.items() if not name.startswith("_")}


def _plain_values(
    value: object, path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield each short, simple value inside an object, as text, with the names that lead to it."""
    if is_plain(value) or hasattr(value, "kwds") or hasattr(value, "icdf"):
        text = describe(np.asarray(value) if isinstance(value, jax.Array) else value)
        if len(text) <= _LONGEST_VALUE:
            yield path, text
    elif len(path) < _DEEPEST:
        for name, part in list(parts_of(value).items())[:_MOST_PARTS]:
            yield from _plain_values(part, (*path, name))


def _equal(one: object, other: object) -> bool:
    try:
        return one is other or bool(one == other)
    # Objects that contain arrays cannot be compared with ==.
    except (ValueError, TypeError):
        return False


def _tags(values: list[Values]) -> Sequence[str | int]:
    """Return a suffix for each of several objects that print alike, to tell them apart.

    `values` has the simple values inside each object. A suffix shows up to three values that
    differ, such as "phi=0.5". If that is not enough to tell the objects apart, they are numbered
    from 1.
    """
    shown: list[list[str]] = [[] for _ in values]
    for path in dict.fromkeys(path for found in values for path in found):
        more = [
            [*texts, f"{path[-1]}={found[path]}"] if path in found else texts
            for texts, found in zip(shown, values, strict=True)
        ]
        if len(set(map(tuple, more))) > len(set(map(tuple, shown))):
            shown = more
    tags = [", ".join(texts) for texts in shown]
    readable = all(0 < len(texts) <= _MOST_SHOWN for texts in shown)
    return tags if readable and len(set(tags)) == len(tags) else range(1, len(tags) + 1)


def distinct_labels(components: Sequence[object]) -> list[str]:
    """Return a label for each model, rule or target, such that only equal objects share a label."""
    alike: dict[str, dict[int, object]] = {}
    for component in components:
        alike.setdefault(label(component), {})[id(component)] = component
    labels = {}
    for text, group in alike.items():
        kinds: list[tuple[object, Values]] = []
        places = {}
        for key, component in group.items():
            values = dict(_plain_values(component)) if len(group) > 1 else {}
            same = (
                i
                for i, kind in enumerate(kinds)
                if kind[1] == values and _equal(kind[0], component)
            )
            places[key] = next(same, len(kinds))
            if places[key] == len(kinds):
                kinds.append((component, values))
        tags = _tags([values for _, values in kinds])
        for key, place in places.items():
            labels[key] = tagged(text, tags[place]) if len(kinds) > 1 else text
    return [labels[id(component)] for component in components]
