"""The parameters of a model, rule, target or estimator, as plain values that a table can store."""

import contextlib
import dataclasses
import functools
import inspect
import numbers
import types
from collections.abc import Iterator
from typing import Any

from ..user_code.references import is_users
from .labels import LIBRARIES, is_plain, parts_of
from .names import Component, Named, describe
from .subclassing import is_built_in

_DEEPEST, _MOST_PARTS, _MOST_PARAMETERS, _LONGEST_TEXT = 6, 50, 200, 200
_FUNCTIONS = (types.FunctionType, types.MethodType, functools.partial)


def is_frozen_distribution(value: object) -> bool:
    """Return whether the value is a SciPy distribution whose parameters are set."""
    marks = ("kwds", "icdf", "cov_object")
    return not isinstance(value, type) and any(hasattr(value, mark) for mark in marks)


def is_from_library(thing: object) -> bool:
    """Return whether a class or function belongs to jaxstop or to a package that it builds on."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] in LIBRARIES


def distribution_parameters(distribution: Any) -> dict[str, object]:
    """Return a SciPy distribution's parameters by name, including those left at their defaults."""
    if hasattr(distribution, "cov_object"):
        return {"mean": distribution.mean, "cov": distribution.cov}
    if hasattr(distribution, "icdf"):
        standard = {
            name: getattr(distribution, name)
            for name in ("mu", "sigma")
            if hasattr(distribution, name)
        }
        return standard | getattr(distribution, "_original_parameters", {})
    defaults = {"loc": 0} if hasattr(distribution.dist, "pmf") else {"loc": 0, "scale": 1}
    names = [*(distribution.dist.shapes or "").replace(",", " ").split(), *defaults]
    given = defaults | dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    return {name: given.get(name) for name in names}


def attributes_of(thing: Any) -> dict[str, object]:
    """Return an object's attributes by name, including those set on classes that the user wrote.

    For a built-in dataclass only the fields are returned.
    """
    cls, found = type(thing), dict[str, object]()
    if dataclasses.is_dataclass(cls):
        found = {field.name: getattr(thing, field.name, None) for field in dataclasses.fields(cls)}
        if is_built_in(cls):
            # Any other attribute is computed from the fields.
            return found
    scopes = [vars(base) for base in cls.__mro__ if not is_from_library(base)]
    for scope in (getattr(thing, "__dict__", {}), *scopes):
        for name, value in scope.items():
            is_cache = isinstance(getattr(cls, name, None), functools.cached_property)
            if isinstance(value, types.MemberDescriptorType):
                value = getattr(thing, name, None)
            if not (is_cache or name.startswith(("__", "_abc_"))):
                is_wrapped = isinstance(value, staticmethod | classmethod)
                found.setdefault(name, value.__func__ if is_wrapped else value)
    return found


def _is_function(value: object) -> bool:
    return isinstance(value, _FUNCTIONS) or "__wrapped__" in getattr(value, "__dict__", ())


def _component_parts(component: Component) -> dict[str, object]:
    """Return the attributes of a model, rule, target or estimator that count as its parameters."""
    parts = attributes_of(component)
    if isinstance(component, Named) or is_built_in(type(component)) or "_given_name" in parts:
        parts.pop("name", None)
    if isinstance(call := getattr(component, "_parameters", None), dict):
        # A model from `jaxstop.problems` records the arguments with which it was made. Use those,
        # because its functions hold the same numbers only in unnamed arrays.
        parts = call | {k: v for k, v in parts.items() if k not in call and is_plain(v)}
    if levels := getattr(component, "_levels", None):
        parts.setdefault("level", levels[1])
    return parts


def _parts(value: Any) -> dict[str, object]:
    """Return, by name, the contents of an object that are to be searched for parameters.

    The contents are, for example, a model's attributes or the variables that a function captured.
    """
    if isinstance(value, Component):
        return _component_parts(value)
    if is_frozen_distribution(value):
        return distribution_parameters(value)
    if isinstance(value, functools.partial):
        with contextlib.suppress(TypeError, ValueError):
            bound = inspect.signature(value.func).bind_partial(*value.args, **value.keywords)
            return {**bound.arguments, **value.keywords, "func": value.func}
    if isinstance(value, types.FunctionType):
        wrapped = {"func": value.__wrapped__} if hasattr(value, "__wrapped__") else {}
        return wrapped if is_from_library(value) else parts_of(value)
    if _is_function(value) or isinstance(value, dict | tuple):
        return parts_of(value)
    is_record = dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace)
    readable = not isinstance(value, type) and (is_record or is_users(type(value).__module__))
    return attributes_of(value) if readable else {}


def _stored(value: Any) -> object:
    """Convert a simple value to a type that JSON can store, and shorten long strings."""
    if isinstance(value, list | tuple):
        return [_stored(item) for item in value]
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str):
        return value[:_LONGEST_TEXT]
    if value is None or isinstance(value, list | int | float):
        return value
    return float(value) if isinstance(value, numbers.Real) else str(value)


def _has_text(value: object) -> bool:
    return any(map(_has_text, value)) if isinstance(value, list) else isinstance(value, str)


def _found(
    value: object, short: tuple[str, ...], full: tuple[str, ...], above: tuple[int, ...]
) -> Iterator[tuple[str, str, object]]:
    """Yield the short name, the full name and the value of each parameter inside `value`.

    A full name is a dotted path such as "step.phi". The short name leaves out the functions on the
    path, which gives "phi". `short` and `full` are the paths to `value`, and `above` has the ids of
    the objects that contain it, to prevent cycles.
    """
    if id(value) in above or len(full) >= _DEEPEST:
        return
    public = [(name, part) for name, part in _parts(value).items() if not name.startswith("_")]
    for name, part in public[:_MOST_PARTS]:
        names = ".".join((*short, name)), ".".join((*full, name))
        # Reading an attribute can run a user's code, and an error there must not end a study.
        with contextlib.suppress(Exception):
            if is_plain(part) and not hasattr(part, "_fields"):
                yield *names, _stored(part)
                continue
            if isinstance(part, Component) or is_frozen_distribution(part):
                yield *names, _stored(describe(part))
            is_code = not isinstance(part, Component) and (callable(part) or name == "self")
            inner = short if is_code else (*short, name)
            yield from _found(part, inner, (*full, name), (*above, id(value)))


def parameters_of(component: object) -> dict[str, object]:
    """Return the parameters of a model, rule, target or estimator, by name.

    Names look like "sections" or "variance.batches". A value that one of the object's functions has
    captured has the name of its variable, such as "phi". If a different value already has that
    name, the function's name is put in front, as in "step.phi".
    """
    found: dict[str, object] = {}
    for short, full, value in _found(component, (), (), ()):
        # A simulator in plain Python may hold a password, which must not reach a stored file.
        if full.startswith("make_stream.") and _has_text(value):
            continue
        if found.get(short) is None:
            found[short] = value
        elif value is not None and found[short] != value:
            found.setdefault(full, value)
        if len(found) >= _MOST_PARAMETERS:
            break
    return found
