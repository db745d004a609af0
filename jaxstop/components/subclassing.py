"""What a user's subclass must define, and what it would define in vain."""

import collections
import contextlib
import dataclasses
import difflib
import inspect
from collections.abc import Callable, Iterator
from typing import cast

from ..jax_support.tracers import is_traced
from ..user_code.syntax import codes_in

# How alike a misspelt name and the right one must be, on difflib's scale from 0 to 1.
_LEAST_LIKENESS = 0.8
# A rule sees each observation in `observe`, where a target or an estimator has `update`.
_SYNONYMS = {"update": "observe", "observe": "update"}
_OF_A_STUDY = ("confidence", "eps", "max_time", "relative", "warmup")


def is_built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "jaxstop"


def built_in_class(piece: object) -> type:
    """Return the nearest of the piece's classes that is jaxstop's own."""
    return next(cls for cls in type(piece).__mro__ if is_built_in(cls))


def defines(piece: object, base: type, name: str) -> bool:
    return getattr(type(piece), name) is not getattr(base, name)


def takes(method: object, count: int) -> bool:
    """Whether it can be called with this many arguments."""
    try:
        inspect.signature(cast(Callable[..., object], method)).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True


def require_methods(piece: object, base: type, *names: str) -> None:
    if missing := [name for name in names if not defines(piece, base, name)]:
        raise TypeError(f"{type(piece).__name__} must define {' and '.join(missing)}.")


def own_members(piece: object) -> dict[str, object]:
    """Return the attributes and methods that the user gave a piece, or its classes."""
    scopes = [vars(cls) for cls in reversed(type(piece).__mro__) if not is_built_in(cls)]
    return {k: v for scope in (*scopes, vars(piece)) for k, v in scope.items() if k[:2] != "__"}


def mentioned_names(piece: object) -> set[str]:
    """Return the names that a piece's own methods use, apart from its constructor."""
    members = own_members(piece).values()
    functions = (getattr(x, "fget", None) or getattr(x, "func", x) for x in members)
    codes = (getattr(inspect.unwrap(x), "__code__", None) for x in functions if callable(x))
    return {name for code in codes if code for inner in codes_in(code) for name in inner.co_names}


def misspellings(piece: object) -> list[str]:
    """Return a warning for each attribute that nothing reads, and that resembles one we read."""
    parent, own = built_in_class(piece), own_members(piece)
    if type(piece) is parent:
        return []
    names = {*dir(parent), *(x for cls in parent.__mro__ for x in inspect.get_annotations(cls))}
    given = own.keys() - getattr(parent, "__dataclass_fields__", {}).keys()
    unset = [name for name in names - given if name[0] != "_"]
    unread = [name for name in own.keys() - names - mentioned_names(piece) if name[0] != "_"]

    def remedy(name: str) -> str | None:
        if name in _OF_A_STUDY:
            return f"Pass {name}= to coverage, run or Monitor instead."
        near = difflib.get_close_matches(
            _SYNONYMS.get(name, name.lower()), unset, 1, _LEAST_LIKENESS
        )
        return f"Did you mean {near[0]}?" if near else None

    return [
        f"{type(piece).__name__} sets {name}, which neither jaxstop nor its own methods read, so "
        f"it has no effect. {advice}"
        for name in sorted(unread)
        if (advice := remedy(name))
    ]


def refuse_idle_overrides(piece: object) -> None:
    """A built-in runs its own array code, which reads neither the base's methods nor defaults
    that a subclass sets beside its arguments."""
    own = [cls for cls in type(piece).__mro__ if not is_built_in(cls)]
    parent = built_in_class(piece)
    if not dataclasses.is_dataclass(parent) or type(piece) is parent:
        return
    base = next(cls for cls in parent.__mro__ if not dataclasses.is_dataclass(cls))
    arguments = {field.name for field in dataclasses.fields(parent)} - {"name"}
    unread = {name for name in vars(base) if not name.startswith("_")}
    if getattr(parent, "step", None) is not getattr(base, "step", None):
        unread = {"decide"}  # it is written on the public protocol, and has its own `step`
    for cls in own:
        for name, value in vars(cls).items():
            if name in arguments:
                declared = name in vars(cls).get("__dataclass_fields__", ())
                if not (declared or "__init__" in vars(cls) or getattr(piece, name) is value):
                    raise TypeError(
                        f"{cls.__name__} sets {name}, which {parent.__name__}'s own default "
                        f"replaces. Pass it as an argument: {cls.__name__}({name}=...)."
                    )
            elif name in unread:
                raise TypeError(
                    f"{cls.__name__} overrides {name}, which the built-in {parent.__name__} "
                    f"never reads. Subclass jaxstop.{base.__name__} itself."
                )


def _attributes(piece: object) -> dict[str, list[object]]:
    """Each attribute's contents, looking inside containers."""
    return {name: _contents(value) for name, value in own_members(piece).items()}


def _contents(value: object, depth: int = 3) -> list[object]:
    if isinstance(value, dict | list | tuple | set | collections.deque) and depth:
        parts = value.values() if isinstance(value, dict) else value
        return [leaf for part in parts for leaf in _contents(part, depth - 1)]
    return [] if value is None else [value]


@contextlib.contextmanager
def keeping_no_memory(piece: object, method: str) -> Iterator[None]:
    """A method is traced once for all replications, so what it assigns to `self` is lost.

    Filling an empty attribute with a constant, as a cache does, is harmless.
    """
    refusal = (
        f"{type(piece).__name__}.{method} assigns to self, but it is traced once for all "
        "replications, so self cannot remember anything. Return the first state from init, and "
        f"carry it through {'step(state, look)' if method in ('step', 'decide') else method}."
    )
    before, own = _attributes(piece), dict(vars(piece))
    try:
        yield
    except dataclasses.FrozenInstanceError:
        raise TypeError(refusal) from None
    for name, now in _attributes(piece).items():
        changed = before.get(name) and list(map(id, now)) != list(map(id, before[name]))
        if changed or (not before.get(name) and any(map(is_traced, now))):
            vars(piece).clear()
            vars(piece).update(own)
            raise TypeError(refusal)
