"""What models, targets, variance estimators and rules share: a readable repr, and warnings."""

import dataclasses
import inspect
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from . import checks

_SCHEDULE = ("min_time", "check_every")
_MOST_NAMED = 5


class JaxstopWarning(UserWarning):
    """A result may not mean what it seems to, or a job will take very long.

    Examples:
        >>> import warnings
        >>> import jaxstop as js
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", js.JaxstopWarning)
        ...     estimate = js.run(js.MM1(0.5), js.Sectioning(), eps=0.01, max_time=1000)
        >>> estimate.status, caught[-1].category.__name__
        ('max_time', 'JaxstopWarning')
    """


def warn(message: str) -> None:
    """Warn at the user's line, however deep the call."""
    package, level, frame = str(Path(__file__).parent), 1, inspect.currentframe()
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxstopWarning, stacklevel=level)


def listed(names: list[str]) -> str:
    """The first few, for a message."""
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def describe(value: Any) -> str:
    """A short text for an argument that is the same in every process: no addresses."""
    if isinstance(value, Piece | str) or value is None:
        return repr(value)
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
    return required or (place == 0 and isinstance(value, Piece))


class Piece:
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
        if checks.name(self.name) is None:
            vars(self).pop("name", None)  # a subclass may set its own
