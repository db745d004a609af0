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


def is_law(value: object) -> bool:
    """Return whether the value is a SciPy distribution whose parameters are set."""
    marks = ("kwds", "icdf", "cov_object")
    return not isinstance(value, type) and any(hasattr(value, mark) for mark in marks)


def is_from_library(thing: object) -> bool:
    """Return whether a class or function belongs to jaxstop or to a package that it builds on."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] in LIBRARIES


def law_parameters(law: Any) -> dict[str, object]:
    """Return a SciPy distribution's parameters by name, with the defaults."""
    if hasattr(law, "cov_object"):
        return {"mean": law.mean, "cov": law.cov}
    if hasattr(law, "icdf"):
        standard = {name: getattr(law, name) for name in ("mu", "sigma") if hasattr(law, name)}
        return standard | getattr(law, "_original_parameters", {})
    defaults = {"loc": 0} if hasattr(law.dist, "pmf") else {"loc": 0, "scale": 1}
    names = [*(law.dist.shapes or "").replace(",", " ").split(), *defaults]
    given = defaults | dict(zip(names, law.args, strict=False)) | law.kwds
    return {name: given.get(name) for name in names}


def attributes_of(thing: Any) -> dict[str, object]:
    """Return an object's fields, its own attributes, and those of the classes that a user wrote."""
    cls, found = type(thing), dict[str, object]()
    if dataclasses.is_dataclass(cls):
        found = {field.name: getattr(thing, field.name, None) for field in dataclasses.fields(cls)}
        if is_built_in(cls):
            return found  # The rest follows from the fields.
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


def _piece_parts(piece: Component) -> dict[str, object]:
    parts = attributes_of(piece)
    if isinstance(piece, Named) or is_built_in(type(piece)) or "_given_name" in parts:
        parts.pop("name", None)
    if isinstance(call := getattr(piece, "_parameters", None), dict):
        # A test problem gives the arguments of its call, which its functions hold only in arrays.
        parts = call | {k: v for k, v in parts.items() if k not in call and is_plain(v)}
    if levels := getattr(piece, "_levels", None):
        parts.setdefault("level", levels[1])
    return parts


def _parts(value: Any) -> dict[str, object]:
    if isinstance(value, Component):
        return _piece_parts(value)
    if is_law(value):
        return law_parameters(value)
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
    """Return a plain value as JSON holds it."""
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
    """Yield each parameter's short name, full name and value. Short names skip over functions."""
    if id(value) in above or len(full) >= _DEEPEST:
        return
    public = [(name, part) for name, part in _parts(value).items() if not name.startswith("_")]
    for name, part in public[:_MOST_PARTS]:
        names = ".".join((*short, name)), ".".join((*full, name))
        # An object may do anything when it is looked at, and that must not end a study.
        with contextlib.suppress(Exception):
            if is_plain(part) and not hasattr(part, "_fields"):
                yield *names, _stored(part)
                continue
            if isinstance(part, Component) or is_law(part):
                yield *names, _stored(describe(part))
            is_code = not isinstance(part, Component) and (callable(part) or name == "self")
            inner = short if is_code else (*short, name)
            yield from _found(part, inner, (*full, name), (*above, id(value)))


def parameters_of(piece: object) -> dict[str, object]:
    """Return a piece's parameters by name, such as "sections" or "variance.batches".

    A value that one of its functions has captured goes by its own name, such as "phi". If another
    value has that name, the function's name comes first, as in "step.phi".
    """
    found: dict[str, object] = {}
    for short, full, value in _found(piece, (), (), ()):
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
