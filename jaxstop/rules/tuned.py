"""Functions that copy a rule with one setting changed, which `calibrate` uses to tune rules."""

import dataclasses
import functools
import inspect
import numbers
import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from ..components.names import describe
from ..components.subclassing import built_in_class, own_members

R = TypeVar("R")


def _annotation(rule: object, name: str) -> str | None:
    found = (inspect.get_annotations(cls).get(name) for cls in type(rule).__mro__)
    return next((str(annotation) for annotation in found if annotation is not None), None)


def numeric_fields(rule: object) -> list[str]:
    """Return the names of the rule's settings that hold a number, or that may be set to one."""
    names = [*own_members(rule), *getattr(rule, "__dataclass_fields__", ())]
    if not dataclasses.is_dataclass(built_in_class(rule)):
        names += ["min_time", "check_every"]

    def is_numeric(name: str) -> bool:
        if isinstance(getattr(type(rule), name, None), property):
            return False
        if (value := getattr(rule, name, "")) is None:
            return bool(re.search(r"\b(int|float)\b", _annotation(rule, name) or ""))
        return isinstance(value, numbers.Real) and not isinstance(value, bool)

    return [name for name in dict.fromkeys(names) if name[0] != "_" and is_numeric(name)]


def is_whole(rule: object, name: str, bounds: Sequence[object]) -> bool:
    """Return whether the rule's setting `name` takes only whole numbers.

    The setting's type annotation decides. If there is none, the setting counts as whole if its
    current value and the search's `bounds` are all integers.
    """
    if (annotation := _annotation(rule, name)) is not None:
        return bool(re.search(r"\bint\b", annotation)) and "float" not in annotation
    return all(isinstance(x, numbers.Integral) for x in (getattr(rule, name), *bounds))


def with_field(rule: Any, name: str, value: float) -> Any:
    """Return a copy of the rule in which the attribute `name` has this value.

    If the attribute is an argument of the constructor, the constructor is called again, so that it
    checks the value and computes whatever depends on it.
    """
    fields = getattr(rule, "__dataclass_fields__", None)
    if fields is not None and name not in fields:
        return rule._tuned({name: value})
    state, changes = _state(rule), {}
    signature = inspect.signature(type(rule))
    arguments = {x: state[x] for x in signature.parameters if x in state}
    if name in signature.parameters and _fits(signature, arguments):
        old, new = (_state(type(rule)(**arguments | x)) for x in ({}, {name: value}))
        changes = {x: new[x] for x in new if x not in old or not _same(old[x], new[x])}
    return _instance(type(rule), state | changes | {name: value})


def _fits(signature: inspect.Signature, arguments: Mapping[str, object]) -> bool:
    try:
        signature.bind(**arguments)
    except TypeError:
        return False
    return True


def _same(one: Any, other: Any) -> bool:
    return one is other or (isinstance(one, numbers.Number | str) and one == other)


def _state(rule: object) -> dict[str, Any]:
    """Return the rule's instance attributes by name, including any that are kept in `__slots__`."""
    state = object.__getstate__(rule)
    parts = state if isinstance(state, tuple) else (state,)
    return {name: value for part in parts for name, value in (part or {}).items()}  # type: ignore[attr-defined]


def _instance(cls: type, state: Mapping[str, object]) -> Any:
    made: Any = object.__new__(cls)
    for name, value in state.items():
        object.__setattr__(made, name, value)
    return made


def with_class_attributes(rule: R, attributes: Mapping[str, object]) -> R:
    """Return a copy of the rule, as an instance of a new subclass that has these attributes.

    This is the way to change a setting that is not a dataclass field. A dataclass ignores other
    instance attributes when it is printed or compared, and `dataclasses.replace` drops them. An
    attribute of the class survives `replace`, and the new class makes the copy compare unequal to
    the original.
    """
    plain, earlier = vars(type(rule)).get("_tuned_from", (type(rule), ()))
    state = {name: value for name, value in _state(rule).items() if name not in attributes}
    return _instance(_subclass(plain, tuple({**dict(earlier), **attributes}.items())), state)


def _in_words(name: str, value: Any) -> str:
    return f" at level {value[1]:.12g}" if name == "_levels" else f" with {name}={describe(value)}"


@functools.cache
def _subclass(plain: type, attributes: tuple[tuple[str, object], ...]) -> type:
    def __repr__(self: object) -> str:
        return repr(_instance(plain, _state(self))) + "".join(_in_words(*x) for x in attributes)

    def __reduce_ex__(self: object, protocol: int) -> tuple[object, ...]:
        return operator.methodcaller("_tuned", dict(attributes)), (_instance(plain, _state(self)),)

    members = {
        **dict(attributes),
        "_tuned_from": (plain, attributes),
        "__module__": plain.__module__,
        "__qualname__": plain.__qualname__,
        "__repr__": __repr__,
        "__reduce_ex__": __reduce_ex__,
    }
    return type(plain.__name__, (plain,), members)
