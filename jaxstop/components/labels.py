"""Telling apart the pieces of one study that print alike, such as two models from one factory."""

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

# Plain values as text, by the names that lead to them.
Values = dict[tuple[str, ...], str]


def label(piece: object) -> str:
    """A user's own repr may hold addresses, which would differ when a checkpoint is resumed."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(piece))


def tagged(text: str, tag: str | int) -> str:
    return f"{text} [{'#' if isinstance(tag, int) else ''}{tag}]"


def is_tagged(text: str, plain: str) -> bool:
    return text.startswith(f"{plain} [") and text.endswith("]")


def is_plain(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.size <= 8 and isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf"
    if type(value) in (list, tuple):
        return len(value) <= 8 and all(isinstance(item, numbers.Number | str) for item in value)
    return value is None or isinstance(value, numbers.Number | str | np.bool_)


def parts_of(value: object) -> dict[str, object]:
    """What a function has captured, or an object holds."""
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
            with contextlib.suppress(ValueError):  # not yet assigned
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
        held = dict(vars(type(value))) | held  # a factory may make the class itself
    elif not type(value).__module__.startswith("jaxstop"):
        return {}
    return {name: item for name, item in held.items() if not name.startswith("_")}


def _plain_values(
    value: object, path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], str]]:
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
    except (ValueError, TypeError):  # they hold arrays
        return False


def _tags(values: list[Values]) -> Sequence[str | int]:
    """The first few values that separate the pieces, or else their numbers."""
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


def distinct_labels(pieces: Sequence[object]) -> list[str]:
    """A label for each piece. Pieces share one only if they are equal."""
    alike: dict[str, dict[int, object]] = {}
    for piece in pieces:
        alike.setdefault(label(piece), {})[id(piece)] = piece
    labels = {}
    for text, group in alike.items():
        kinds: list[tuple[object, Values]] = []
        places = {}
        for key, piece in group.items():
            values = dict(_plain_values(piece)) if len(group) > 1 else {}
            same = (
                i for i, kind in enumerate(kinds) if kind[1] == values and _equal(kind[0], piece)
            )
            places[key] = next(same, len(kinds))
            if places[key] == len(kinds):
                kinds.append((piece, values))
        tags = _tags([values for _, values in kinds])
        for key, place in places.items():
            labels[key] = tagged(text, tags[place]) if len(kinds) > 1 else text
    return [labels[id(piece)] for piece in pieces]
