"""The record that a table stores about each model, rule, target and variance estimator.

The record lets a user select a table's rows by passing the object that produced them. A label would
not be enough for this, because different objects may print alike. A checkpoint's fingerprint would
be too strict, because it includes caches and files, and so can differ between equal objects.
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
from .parameters import (
    attributes_of,
    distribution_parameters,
    is_from_library,
    is_frozen_distribution,
    parameters_of,
)
from .subclassing import is_built_in

_MOST_OBJECTS, _DEEPEST = 5000, 40
# One object's contribution to a digest: a text that describes it, and the objects that it contains.
_Outline = tuple[str, list[object]]


def _numbers(value: Any) -> str | None:
    """Return a digest of an array or a list of numbers, or None if `value` holds other things.

    The numbers are converted to floats first, so [1, 2] and [1.0, 2.0] have the same digest.
    """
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


def _component(component: Component) -> _Outline:
    parts = attributes_of(component)
    if is_built_in(type(component)) and dataclasses.is_dataclass(component):
        # Defaults are left out, so that a later release can add an option.
        for field in dataclasses.fields(component):
            if isinstance(field.default, PLAIN) and describe(parts[field.name]) == describe(
                field.default
            ):
                del parts[field.name]
    return _by_name(f"{type(component).__name__} {label(component)}", parts)


def _distribution(distribution: Any) -> _Outline:
    if not hasattr(distribution, "kwds"):
        return describe(distribution), [distribution_parameters(distribution)]
    data = [getattr(distribution.dist, name, None) for name in ("a", "b", "xk", "pk", "_histogram")]
    return distribution.dist.name, [
        distribution_parameters(distribution),
        type(distribution.dist),
        *data,
    ]


def _outline(thing: Any) -> _Outline:
    """Return a text that describes `thing`, and a list of the objects that it contains.

    `identity_of` hashes the text, and then visits the contained objects in turn.
    """
    if isinstance(thing, PLAIN):
        return label(thing) if isinstance(thing, bytes) else describe(thing), []
    if isinstance(thing, Component):
        return _component(thing)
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
    if is_frozen_distribution(thing):
        return _distribution(thing)
    held = getattr(thing, "__dict__", {})
    if isinstance(thing, functools.partial | types.MethodType) or "__wrapped__" in held:
        return _by_name("call", parts_of(thing))
    title = str(getattr(thing, "__name__", type(thing).__name__))
    if is_users(type(thing).__module__) or isinstance(thing, types.SimpleNamespace):
        return _by_name(title, attributes_of(thing) | {"()": type(thing).__call__})
    # For an object from another package, such as an interpolator, read only its arrays and numbers.
    return _by_name(title, {k: v for k, v in held.items() if is_array(v) or isinstance(v, PLAIN)})


def identity_of(component: object) -> str:
    """Return a digest of the values, arrays and code in a model, rule, target or estimator.

    Equal objects have the same digest. The contents are visited breadth first, with limits on their
    number and depth.
    """
    digest = hashlib.sha256()
    waiting: list[tuple[object, tuple[object, ...]]] = [(component, ())]
    for place, (thing, above) in enumerate(waiting):
        text, parts = type(thing).__name__, list[object]()
        if place < _MOST_OBJECTS and len(above) < _DEEPEST and not any(thing is x for x in above):
            # Reading an attribute can run a user's code, and an error there must not end a study.
            with contextlib.suppress(Exception):
                text, parts = _outline(thing)
        digest.update(f"{text}|{len(parts)}|".encode(errors="replace"))
        waiting += [(part, (*above, thing)) for part in parts]
    return digest.hexdigest()[:24]


def _family(component: object) -> str:
    """Return a name for a component that stays the same when only its parameters change.

    The name consists of the names of the component's class and of the functions that it holds.
    """
    fields = attributes_of(component).values() if is_built_in(type(component)) else ()
    functions = [getattr(value, "func", value) for value in fields if callable(value)]
    names = [getattr(function, "__qualname__", "") for function in functions]
    # A test problem may have a private subclass, whose name would mean nothing in a title.
    public = (c for c in type(component).__mro__ if c.__module__ == "jaxstop" or not is_built_in(c))
    return " ".join([next(public).__name__, *filter(None, names)])


def record_of(component: object) -> dict[str, Any]:
    """Return what a table's row stores about its model, rule, target or variance estimator."""
    return {
        "family": _family(component),
        "identity": identity_of(component),
        "parameters": parameters_of(component),
    }
