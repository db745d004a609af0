"""Checks for mistakes in a user's subclass of a rule, a target or a variance estimator.

They find missing methods, misspelt attributes, overrides that would have no effect, and methods
that try to keep state in `self`.
"""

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
# These two are easily confused: a rule receives each observation in `observe`, but a target or a
# variance estimator receives it in `update`.
_SYNONYMS = {"update": "observe", "observe": "update"}
_OF_A_STUDY = ("confidence", "eps", "max_time", "relative", "warmup")


def is_built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "jaxstop"


def built_in_class(component: object) -> type:
    """Return the first class in the object's method resolution order that jaxstop defines."""
    return next(cls for cls in type(component).__mro__ if is_built_in(cls))


def defines(component: object, base: type, name: str) -> bool:
    """Return whether the object's class overrides the attribute `name` of the class `base`."""
    return getattr(type(component), name) is not getattr(base, name)


def takes(method: object, count: int) -> bool:
    """Return whether `method` can be called with `count` positional arguments."""
    try:
        inspect.signature(cast(Callable[..., object], method)).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True


def require_methods(component: object, base: type, *names: str) -> None:
    """Raise an error unless the object's class overrides all the named methods of `base`."""
    if missing := [name for name in names if not defines(component, base, name)]:
        raise TypeError(
            f"{type(component).__name__} must define {' and '.join(missing)}, which jaxstop calls "
            f"on every subclass of {base.__name__}."
        )


def own_members(component: object) -> dict[str, object]:
    """Return the object's attributes and methods that come from the user and not from jaxstop."""
    scopes = [vars(cls) for cls in reversed(type(component).__mro__) if not is_built_in(cls)]
    return {k: v for scope in (*scopes, vars(component)) for k, v in scope.items() if k[:2] != "__"}


def mentioned_names(component: object) -> set[str]:
    """Return the attribute and global names that appear in the methods that the user wrote.

    Special methods such as `__init__` are left out, so an attribute that is only set does not
    count.
    """
    members = own_members(component).values()
    functions = (getattr(x, "fget", None) or getattr(x, "func", x) for x in members)
    codes = (getattr(inspect.unwrap(x), "__code__", None) for x in functions if callable(x))
    return {name for code in codes if code for inner in codes_in(code) for name in inner.co_names}


def misspellings(component: object) -> list[str]:
    """Return a warning for each attribute of a user's subclass that looks like a mistake.

    An attribute is suspect if neither jaxstop nor the subclass's methods read it, and its name
    either resembles one that jaxstop does read, or is an argument of a study, such as `eps`.
    """
    parent, own = built_in_class(component), own_members(component)
    if type(component) is parent:
        return []
    names = {*dir(parent), *(x for cls in parent.__mro__ for x in inspect.get_annotations(cls))}
    given = own.keys() - getattr(parent, "__dataclass_fields__", {}).keys()
    unset = [name for name in names - given if name[0] != "_"]
    unread = [name for name in own.keys() - names - mentioned_names(component) if name[0] != "_"]

    def remedy(name: str) -> str | None:
        if name in _OF_A_STUDY:
            return f"Pass {name}= to coverage, run or Monitor instead."
        near = difflib.get_close_matches(
            _SYNONYMS.get(name, name.lower()), unset, 1, _LEAST_LIKENESS
        )
        return f"Did you mean {near[0]}?" if near else None

    return [
        (
            f"{type(component).__name__} sets {name}, but neither jaxstop nor the methods of "
            f"{type(component).__name__} read that attribute, so it has no effect. {advice}"
        )
        for name in sorted(unread)
        if (advice := remedy(name))
    ]


def refuse_idle_overrides(component: object) -> None:
    """Raise an error if a subclass of a built-in component overrides something to no effect.

    Most built-in rules, targets and estimators run their own array code, and never call the public
    methods of their base class. Also, a class attribute with the name of a constructor argument is
    hidden by that argument's default.
    """
    own = [cls for cls in type(component).__mro__ if not is_built_in(cls)]
    parent = built_in_class(component)
    if not dataclasses.is_dataclass(parent) or type(component) is parent:
        return
    base = next(cls for cls in parent.__mro__ if not dataclasses.is_dataclass(cls))
    arguments = {field.name for field in dataclasses.fields(parent)} - {"name"}
    unread = {name for name in vars(base) if not name.startswith("_")}
    if getattr(parent, "step", None) is not getattr(base, "step", None):
        # This built-in rule uses the public protocol. It defines `step`, so only `decide` is
        # unused.
        unread = {"decide"}
    for cls in own:
        for name, value in vars(cls).items():
            if name in arguments:
                declared = name in vars(cls).get("__dataclass_fields__", ())
                if not (declared or "__init__" in vars(cls) or getattr(component, name) is value):
                    raise TypeError(
                        f"{cls.__name__} sets {name} as a class attribute, which has no effect, "
                        f"because the constructor of {parent.__name__} replaces it with the "
                        f"default. Remove {name} from the class, and pass the value as an "
                        f"argument: {cls.__name__}({name}=...)."
                    )
            elif name in unread:
                raise TypeError(
                    f"{cls.__name__} overrides {name}, but the built-in {parent.__name__} never "
                    f"uses {name}, so the override would have no effect. Subclass "
                    f"jaxstop.{base.__name__} instead of {parent.__name__}."
                )


def _attributes(component: object) -> dict[str, list[object]]:
    """Return the contents of each attribute that the user defined on a component, as a flat list.

    Comparing the lists before and after a call shows whether a method has changed `self`.
    """
    return {name: _contents(value) for name, value in own_members(component).items()}


def _contents(value: object, depth: int = 3) -> list[object]:
    if isinstance(value, dict | list | tuple | set | collections.deque) and depth:
        parts = value.values() if isinstance(value, dict) else value
        return [leaf for part in parts for leaf in _contents(part, depth - 1)]
    return [] if value is None else [value]


@contextlib.contextmanager
def keeping_no_memory(component: object, method: str) -> Iterator[None]:
    """Raise an error if a user's method changes `self` while JAX traces it in this `with` block.

    The method's Python runs only once, for all replications, so a value that it assigns to `self`
    would not carry over to the next call. One change is allowed: filling an empty attribute with a
    constant, as a cache does.
    """
    refusal = (
        f"{type(component).__name__}.{method} assigns to self. JAX runs the method's Python only "
        "once, to compile it for all replications, so self cannot carry a value from one call to "
        "the next. Keep the value in the state instead: return the first state from init, and "
        "return the updated state from "
        f"{'step(state, look)' if method in ('step', 'decide') else method}."
    )
    before, own = _attributes(component), dict(vars(component))
    try:
        yield
    except dataclasses.FrozenInstanceError:
        raise TypeError(refusal) from None
    for name, now in _attributes(component).items():
        changed = before.get(name) and list(map(id, now)) != list(map(id, before[name]))
        if changed or (not before.get(name) and any(map(is_traced, now))):
            vars(component).clear()
            vars(component).update(own)
            raise TypeError(refusal)
