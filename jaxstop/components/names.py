"""What models, targets, variance estimators and rules share: a readable repr, and warnings."""

import dataclasses
from typing import Any

import numpy as np

from ..jax_support.tracers import is_traced

_SCHEDULE = ("min_time", "check_every")


def describe(value: Any) -> str:
    """A short text for an argument that is the same in every process: no addresses."""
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


def _positional(piece: object, place: int, value: object, default: object) -> bool:
    required = default is dataclasses.MISSING and dataclasses.is_dataclass(piece)
    return required or (place == 0 and isinstance(value, Component))


class Component:
    _always_shown: tuple[str, ...] = ()

    def __repr__(self) -> str:
        """Its name; or else required arguments, and options that differ from their defaults."""
        # A user's own attribute `name` is an argument like any other.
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
    """What gives a built-in model or rule its `name=`."""

    name: str | None = None

    def __post_init__(self) -> None:
        if checked_name(self.name) is None:
            vars(self).pop("name", None)  # a subclass may set its own


def checked_name(value: object) -> str | None:
    if value is not None and not isinstance(value, str):
        raise TypeError(f"name must be text, not {value!r}.")
    if value is not None and (not value.strip() or value.splitlines() != [value]):
        raise ValueError(f"name must be one line of text that is not blank, not {value!r}.")
    return value
