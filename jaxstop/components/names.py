"""The base class that gives models, targets, rules and estimators a readable repr and a name."""

import dataclasses
from typing import Any

import numpy as np

from ..jax_support.tracers import is_traced

_SCHEDULE = ("min_time", "check_every")


def describe(value: Any) -> str:
    """Return a short text for an argument's value, for use in a repr or a message.

    The text contains no memory address, so it is the same in every process.
    """
    if isinstance(value, Component | str) or value is None:
        return repr(value)
    if is_traced(value):
        return "traced"
    if isinstance(value, np.generic | np.ndarray) or hasattr(value, "__jax_array__"):
        return describe(np.asarray(value).tolist())
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        arguments = [
            *map(describe, value.args),
            *(f"{k}={describe(v)}" for k, v in value.kwds.items()),
        ]
        return f"{value.dist.name}({', '.join(arguments)})"
    if hasattr(value, "cov_object"):
        return f"multivariate_normal({describe(value.mean)}, {describe(value.cov)})"
    if hasattr(value, "icdf"):
        return " ".join(str(value).split())
    text = getattr(value, "__name__", None) or getattr(value, "name", None) or repr(value)
    return type(value).__name__.removesuffix("_frozen") if " at 0x" in str(text) else str(text)


def _positional(component: object, place: int, value: object, default: object) -> bool:
    """Return whether a repr should show this argument without its keyword."""
    required = default is dataclasses.MISSING and dataclasses.is_dataclass(component)
    return required or (place == 0 and isinstance(value, Component))


class Component:
    """The base class of models, targets, variance estimators and stopping rules."""

    _always_shown: tuple[str, ...] = ()

    def __repr__(self) -> str:
        """Return the name that the user gave, or else a call with the non-default arguments."""
        # If a user's subclass has an attribute called `name`, it is shown as an ordinary argument.
        named = self.name if isinstance(self, Named) else vars(self).get("_given_name")
        if named is not None:
            return named
        if dataclasses.is_dataclass(self):
            fields = sorted(dataclasses.fields(self), key=lambda f: f.name in _SCHEDULE)
            given = [(f.name, getattr(self, f.name), f.default) for f in fields]
        else:
            given = [(k, v, dataclasses.MISSING) for k, v in vars(self).items() if k[0] != "_"]
        if isinstance(self, Named):
            given = [argument for argument in given if argument[0] != "name"]
        shown = [
            describe(value)
            if _positional(self, place, value, default)
            else f"{name}={describe(value)}"
            for place, (name, value, default) in enumerate(given)
            if name in self._always_shown or describe(value) != describe(default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Named:
    """A mixin that adds the optional argument `name=` to a built-in model or rule."""

    name: str | None = None

    def __post_init__(self) -> None:
        if checked_name(self.name) is None:
            # Remove the instance's None, so that it does not hide a name that a subclass defines.
            vars(self).pop("name", None)


def checked_name(value: object) -> str | None:
    """Return a valid `name=` argument, or raise an error. It must be None or one line of text."""
    if value is not None and not isinstance(value, str):
        raise TypeError(
            f"name must be a string, not {value!r}. It labels the rows of tables and plots."
        )
    if value is not None and (not value.strip() or value.splitlines() != [value]):
        raise ValueError(
            f"name must be one line of text that is not blank, not {value!r}. It labels the rows "
            "of tables and plots."
        )
    return value
