"""What a table stores of a model, rule, target or estimator, so that the object finds its rows.

A label is not enough, because different pieces may print alike. A checkpoint's fingerprint is too
much, because it takes in caches and files, and so differs between objects that are equal.
"""

import contextlib
import dataclasses
import functools
import hashlib
import numbers
import types
from typing import Any

import jax
import numpy as np

from ..user_code.references import PLAIN, globals_of, is_array, is_users
from .labels import label, parts_of
from .names import Component, describe
from .parameters import attributes_of, is_from_library, is_law, law_parameters, parameters_of
from .subclassing import is_built_in

_MOST_OBJECTS, _DEEPEST = 5000, 40
# Its text, and the objects that it holds.
_Outline = tuple[str, list[object]]


def _numbers(value: Any) -> str | None:
    """Return a digest of an array or a list of numbers, which does not depend on their type."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if not (is_array(value) or all(isinstance(item, numbers.Real) for item in value)):
        return None
    array = np.asarray(value)
    if array.ndim == 0 or array.dtype.kind not in "biuf":
        return describe(array)
    return f"{array.shape}{hashlib.sha256(np.ascontiguousarray(array, float).data).hexdigest()}"


def _by_name(title: str, parts: dict[Any, object]) -> _Outline:
    names = sorted(parts, key=label)
    return title + label(names), [parts[name] for name in names]


def _function(function: types.FunctionType) -> _Outline:
    if is_from_library(function):
        cells = {name: parts_of(function).get(name) for name in function.__code__.co_freevars}
        return _by_name(function.__qualname__, cells)
    parts = parts_of(function)
    if is_users(function.__globals__.get("__name__")):
        parts |= globals_of(function)
    return _by_name("function", parts | {"its code": function.__code__})


def _piece(piece: Component) -> _Outline:
    parts = attributes_of(piece)
    if is_built_in(type(piece)) and dataclasses.is_dataclass(piece):
        # Defaults are left out, so that a later release can add an option.
        for field in dataclasses.fields(piece):
            if isinstance(field.default, PLAIN) and describe(parts[field.name]) == describe(
                field.default
            ):
                del parts[field.name]
    return _by_name(f"{type(piece).__name__} {label(piece)}", parts)


def _law(law: Any) -> _Outline:
    if not hasattr(law, "kwds"):
        return describe(law), [law_parameters(law)]
    data = [getattr(law.dist, name, None) for name in ("a", "b", "xk", "pk", "_histogram")]
    return law.dist.name, [law_parameters(law), type(law.dist), *data]


def _outline(thing: Any) -> _Outline:
    if isinstance(thing, PLAIN):
        return label(thing) if isinstance(thing, bytes) else describe(thing), []
    if isinstance(thing, Component):
        return _piece(thing)
    if is_array(thing) or isinstance(thing, list | tuple):
        return (text, []) if (text := _numbers(thing)) else ("list", list(thing))
    if isinstance(thing, dict):
        return _by_name("dict", thing)
    if isinstance(thing, set | frozenset):
        return str(sorted(map(label, thing))), []
    if isinstance(thing, types.CodeType):
        return f"{thing.co_code.hex()}{thing.co_names}", list(thing.co_consts)
    if isinstance(thing, types.FunctionType):
        return _function(thing)
    if isinstance(thing, property):
        return "property", [thing.fget]
    if isinstance(thing, types.ModuleType):
        return thing.__name__, []
    if isinstance(thing, type):
        own = vars(thing) if is_users(thing.__module__) else {}
        return _by_name(thing.__name__, {k: own[k] for k in own if not k.startswith("__")})
    if is_law(thing):
        return _law(thing)
    held = getattr(thing, "__dict__", {})
    if isinstance(thing, functools.partial | types.MethodType) or "__wrapped__" in held:
        return _by_name("call", parts_of(thing))
    title = str(getattr(thing, "__name__", type(thing).__name__))
    if is_users(type(thing).__module__) or isinstance(thing, types.SimpleNamespace):
        return _by_name(title, attributes_of(thing) | {"()": type(thing).__call__})
    # Of another package's object, such as an interpolator, only the data is read.
    return _by_name(title, {k: v for k, v in held.items() if is_array(v) or isinstance(v, PLAIN)})


def identity_of(piece: object) -> str:
    """Return a digest of a piece's values, arrays and code. Equal pieces have the same digest."""
    digest = hashlib.sha256()
    waiting: list[tuple[object, tuple[object, ...]]] = [(piece, ())]
    for place, (thing, above) in enumerate(waiting):
        text, parts = type(thing).__name__, list[object]()
        if place < _MOST_OBJECTS and len(above) < _DEEPEST and not any(thing is x for x in above):
            # An object may do anything when it is looked at, and that must not end a study.
            with contextlib.suppress(Exception):
                text, parts = _outline(thing)
        digest.update(f"{text}|{len(parts)}|".encode(errors="replace"))
        waiting += [(part, (*above, thing)) for part in parts]
    return digest.hexdigest()[:24]


def _family(piece: object) -> str:
    """Return the name of a piece's class and of its functions, which no parameter changes."""
    fields = attributes_of(piece).values() if is_built_in(type(piece)) else ()
    functions = [getattr(value, "func", value) for value in fields if callable(value)]
    names = [getattr(function, "__qualname__", "") for function in functions]
    # A test problem may have a private subclass, whose name would mean nothing in a title.
    public = (c for c in type(piece).__mro__ if c.__module__ == "jaxstop" or not is_built_in(c))
    return " ".join([next(public).__name__, *filter(None, names)])


def record_of(piece: object) -> dict[str, Any]:
    """Return the plain data that a row keeps about one of its pieces."""
    return {
        "family": _family(piece),
        "identity": identity_of(piece),
        "parameters": parameters_of(piece),
    }
