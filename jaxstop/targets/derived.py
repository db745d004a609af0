"""Rows that are functions of the means of named outputs: the argument `derived=`."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..console.messages import listed
from ..inputs import checks
from .smooth import NumericalSmooth, is_out_of_domain

DerivedFunctions = Mapping[str, Callable[[Mapping[str, Any]], Any]]
# The look keeps a covariance for each pair of them, and calls the function 20 times for each.
MOST_INPUTS = 1000


class NoSuchOutputError(KeyError):
    pass


def places_of(names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the place of each output, and of each array's elements in the array's shape."""
    arrays: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        if name.endswith("]") and "[" in name:
            arrays.setdefault(name.partition("[")[0], []).append(place)
    found = {}
    for array, places in arrays.items():
        indices = (names[place].partition("[")[2][:-1].split(", ") for place in places)
        shape = [len(set(axis)) for axis in zip(*indices, strict=False)]
        found[array] = np.reshape(places, shape if math.prod(shape) == len(places) else -1)
    return found | {name: np.array(place) for place, name in enumerate(names)}


class _Means(Mapping[str, Any]):
    """What the user's function gets. It notes which outputs are read."""

    def __init__(self, places: Mapping[str, np.ndarray], means: np.ndarray) -> None:
        self._places, self.means, self.read = places, means, set[str]()

    def __getitem__(self, name: str) -> Any:
        if str(name) not in self._places:
            raise NoSuchOutputError(name)
        self.read.add(str(name))
        return self.means[self._places[str(name)]]

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._places if "[" not in name)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Derived:
    def __init__(self, name: str, function: Callable[[Mapping[str, Any]], Any]) -> None:
        checks.function(f"derived[{name!r}]", function, "of the means: lambda m: m['a'] / m['b']")
        self.name, self.function = name, function

    def _value(self, means: _Means) -> float:
        subject = f"derived[{self.name!r}]"
        try:
            found = self.function(means)
        except NoSuchOutputError as error:
            raise ValueError(
                f"{subject} reads {error}, but the outputs are {listed(list(means))}."
            ) from None
        except Exception as error:
            if means.read and is_out_of_domain(error):
                return math.nan
            raise ValueError(
                f"{subject} failed with {type(error).__name__}: {error}. It gets a dict that holds "
                "each output's mean by its name."
            ) from error
        if isinstance(found, float):
            return found
        if (array := np.asarray(found)).size != 1 or array.dtype.kind not in "biuf":
            raise ValueError(
                f"{subject} must give one real number, and gave {found!r:.80}. For several, put a "
                "function for each in derived."
            )
        return float(array.item())

    def statistic(
        self, places: Mapping[str, np.ndarray], means: np.ndarray
    ) -> tuple[NumericalSmooth, list[int]]:
        """Return it, and the places of the outputs that the function reads at these means."""
        with np.errstate(all="ignore"):
            self._value(given := _Means(places, means.copy()))
        inputs = sorted({int(place) for name in given.read for place in places[name].flat})
        if not 1 <= len(inputs) <= MOST_INPUTS:
            raise ValueError(
                f"derived[{self.name!r}] must read 1 to {MOST_INPUTS:,} means, as in "
                f"lambda m: m['a'] / m['b'], and reads {len(inputs):,}."
            )

        def function(point: np.ndarray) -> float:
            given.means[inputs] = point
            return self._value(given)

        return NumericalSmooth(function), inputs


def checked_derived(derived: object) -> list[Derived]:
    if not isinstance(derived, Mapping | None):
        raise TypeError(
            "derived must be a dict of functions by name, such as "
            f"{{'rate': lambda m: m['late'] / m['calls']}}, not {derived!r}."
        )
    return [Derived(str(name), function) for name, function in (derived or {}).items()]
