"""The argument `derived=`, which adds table rows that are functions of the outputs' means."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..console.messages import listed
from ..inputs import checks
from .smooth import NumericalSmooth, is_out_of_domain

DerivedFunctions = Mapping[str, Callable[[Mapping[str, Any]], Any]]
# A derived function may read at most this many means. Its interval needs a covariance for each pair
# of means, and calls the function 20 times for each mean.
MOST_INPUTS = 1000


class NoSuchOutputError(KeyError):
    pass


def places_of(names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return a dict from each output's name to its position in `names`.

    An array output appears in `names` as its elements, such as "x[0]" and "x[1]". The dict then
    also has the array's own name, "x", with the elements' positions in the shape of the array.
    """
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
    """The mapping from output names to means that a function in `derived=` receives.

    It records the names that the function reads, so that only those outputs enter the interval.
    """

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
    """One entry of the argument `derived=`: a named function of the outputs' means."""

    def __init__(self, name: str, function: Callable[[Mapping[str, Any]], Any]) -> None:
        checks.function(
            f"derived[{name!r}]", function, "of the means (such as lambda m: m['a'] / m['b'])"
        )
        self.name, self.function = name, function

    def _value(self, means: _Means) -> float:
        """Call the user's function, and return its result, or NaN where it is undefined."""
        subject = f"derived[{self.name!r}]"
        try:
            found = self.function(means)
        except NoSuchOutputError as error:
            raise ValueError(
                f"The function {subject} reads {error}, but the outputs are "
                f"{listed(list(means))}. Use one of those names."
            ) from None
        except Exception as error:
            if means.read and is_out_of_domain(error):
                return math.nan
            raise ValueError(
                f"The function {subject} failed with {type(error).__name__}: {error}. It is "
                "called with one argument, a dict from each output's name to its mean, as in "
                "lambda m: m['a'] / m['b']."
            ) from error
        if isinstance(found, float):
            return found
        if (array := np.asarray(found)).size != 1 or array.dtype.kind not in "biuf":
            raise ValueError(
                f"The function {subject} must give one real number, but it gave {found!r:.80}. To "
                "estimate several numbers, put a separate function for each of them in derived."
            )
        return float(array.item())

    def statistic(
        self, places: Mapping[str, np.ndarray], means: np.ndarray
    ) -> tuple[NumericalSmooth, list[int]]:
        """Return the statistic for this function, and the positions of the outputs that it reads.

        The function is called once at `means`, to find which outputs those are. `places` maps each
        output's name to its position in `means`.
        """
        with np.errstate(all="ignore"):
            self._value(given := _Means(places, means.copy()))
        inputs = sorted({int(place) for name in given.read for place in places[name].flat})
        if not 1 <= len(inputs) <= MOST_INPUTS:
            raise ValueError(
                f"The function derived[{self.name!r}] must read 1 to {MOST_INPUTS:,} of the "
                f"outputs' means, but it reads {len(inputs):,}. Its interval is computed from the "
                "errors of the means that it reads from its argument, as in lambda m: m['a'] / "
                "m['b']."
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
