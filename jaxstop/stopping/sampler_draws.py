"""Splitting an MCMC sampler's dict of arrays into the scalar outputs that a `Monitor` watches."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ..console.messages import listed
from ..inputs.draws import fields_of
from ..inputs.observations import real_array

# The elements are limited because each gets a separate stopping rule, which costs memory and time.
MOST_ELEMENTS = 10_000
_ROUNDING = 1e-12

Shapes = dict[Any, tuple[int, ...]]


class ByName(dict[Any, Any]):
    """A dict of results by output name, in which an array's name gives a list of its elements."""

    def __missing__(self, array: object) -> list[Any]:
        if found := [item for name, item in self.items() if str(name).startswith(f"{array}[")]:
            return found
        raise KeyError(array)


def named_arrays(values: Any, prefix: str = "") -> Iterator[tuple[Any, Any]]:
    """Yield the (name, array) pairs of a dict or a named tuple, descending into nested ones.

    A nested array gets a dotted name, such as "state.mu".
    """
    for key, item in (fields_of(values) or {}).items():
        name = f"{prefix}{key}" if prefix else key
        if fields_of(item) is None:
            yield name, item
        else:
            yield from named_arrays(item, f"{name}.")


def elements_of(name: Any, shape: tuple[int, ...]) -> list[Any]:
    """Return the names of an array's elements, such as "theta[0, 1]", as `summary` spells them."""
    places = np.ndindex(shape)
    return [f"{name}[{', '.join(map(str, place))}]" for place in places] if shape else [name]


def _wrong_shape(name: Any, shape: tuple[int, ...], axis: int, chains: int | None) -> ValueError:
    """Return the error for a sampler's array whose shape does not fit the monitor's chains."""
    layouts = "(chains, steps, ...)", "(steps, chains, ...)"
    count = f"{chains} chains" if chains else "the same chains"
    return ValueError(
        f"values[{name!r}] has shape {shape}, but the Monitor expects {layouts[axis]}. All the "
        f"arrays must have {count} and the same steps, and each must keep its remaining axes from "
        f"one update to the next. If your arrays are {layouts[1 - axis]}, pass "
        f"chain_axis={1 - axis} to a new Monitor. With NumPyro, call "
        "get_samples(group_by_chain=True), since it otherwise merges the chains."
    )


@dataclasses.dataclass
class SamplerDraws:
    """The shapes of the arrays that a sampler passes to a monitor, and which elements are constant.

    `axis` is the axis of the chains, and `chains` is their number. Pickled monitors store these
    fields by name, so they must stay plain data and keep their names.
    """

    axis: int
    chains: int
    # The shape of one draw of each array.
    shapes: Shapes
    # The elements that eps names one by one, which are waited for even if they are constant.
    named: list[Any] = dataclasses.field(default_factory=list)
    # The value of each element that has so far been constant over all steps and chains.
    constants: dict[Any, float] | None = None

    @classmethod
    def like(
        cls, values: Any, axis: int, chains: int | None, wanted: Collection[Any] | None
    ) -> "SamplerDraws":
        """Infer the number of chains and each array's shape from a monitor's first update.

        Only the arrays that `wanted` names are used, or all of them if `wanted` is None.
        """
        found = dict(named_arrays(values))
        if wanted is not None:
            arrays = {x if x in found else str(x).partition("[")[0] for x in wanted}
            if missing := [name for name in arrays if name not in found]:
                raise ValueError(
                    f"values has no entry for {missing}, which eps or Controlled names. Its "
                    f"entries are {listed(list(map(str, found)))}. Correct the name, or add that "
                    "array to values."
                )
            used = {name: item for name, item in found.items() if name in arrays}
        else:
            used = {name: item for name, item in found.items() if item is not None}
        shapes = {name: real_array(f"values[{name!r}]", x).shape for name, x in used.items()}
        if not shapes:
            raise ValueError("values is empty. Pass a dict with an array for each parameter.")
        name, first = min(shapes.items(), key=lambda item: len(item[1]))
        # An array with no axis but that of the chains shows that this update is a single step.
        is_step = len(first) == 1
        if not first or (is_step and chains is None):
            raise _wrong_shape(name, first, axis, chains)
        leading = 1 if is_step else 2
        layout = cls(axis, chains or first[axis], {k: x[leading:] for k, x in shapes.items()})
        if (count := sum(int(np.prod(x)) for x in layout.shapes.values())) > MOST_ELEMENTS:
            raise ValueError(
                f"values has {count:,} elements in each draw, and the limit is {MOST_ELEMENTS:,}. "
                "Pass only the parameters that matter, or call summary on the finished draws."
            )
        return layout

    def _steps(self, name: Any, item: Any) -> np.ndarray:
        """Return one of an update's arrays as [steps, chains, ...], or raise ValueError."""
        array, shape = real_array(f"values[{name!r}]", item), self.shapes[name]
        if array.shape == (self.chains, *shape):
            return array[None]
        steps = array.swapaxes(0, 1) if self.axis == 0 and array.ndim > 1 else array
        if steps.shape[1:] != (self.chains, *shape):
            raise _wrong_shape(name, array.shape, self.axis, self.chains)
        return steps

    def split(self, values: Any) -> dict[Any, np.ndarray]:
        """Return a dict from each element's name to its values in this update, as [steps, chains].

        The dict also holds each whole array as [steps, chains, elements], since an array may serve
        as control variates.
        """
        given, found = dict(named_arrays(values)), dict[Any, np.ndarray]()
        if missing := [name for name in self.shapes if name not in given]:
            raise ValueError(
                f"values has no entry for {missing}, which the first update had. Give the same "
                "arrays in every update."
            )
        for name, shape in self.shapes.items():
            steps = self._steps(name, given[name])
            if found and len(steps) != len(next(iter(found.values()))):
                raise _wrong_shape(name, np.shape(given[name]), self.axis, self.chains)
            flat = steps.reshape(len(steps), self.chains, int(np.prod(shape)))
            found |= {name: flat} | dict(
                zip(elements_of(name, shape), np.moveaxis(flat, 2, 0), strict=True)
            )
        return found

    def for_each_element(self, setting: Mapping[Any, Any]) -> dict[Any, Any]:
        """Expand a dict of settings by array name into a dict by element name.

        An element's own entry, such as "theta[0]", takes precedence over that of its array,
        "theta".
        """
        return {
            element: setting.get(element, item)
            for name, item in setting.items()
            for element in elements_of(name, self.shapes.get(name, ()))
        }

    def after(self, split: dict[Any, np.ndarray]) -> "SamplerDraws":
        """Return a copy that records which array elements have still never changed their value.

        `split` holds the new draws of each element, by name.
        """
        if not len(next(iter(split.values()))):
            return self
        constants = self.constants
        if constants is None:
            arrays = (elements_of(name, shape) for name, shape in self.shapes.items() if shape)
            constants = {x: float(split[x].flat[0]) for names in arrays for x in names}
        # The diagonal of a product of matrices is constant only up to rounding.
        still = {x: one for x, one in constants.items() if np.allclose(split[x], one, _ROUNDING, 0)}
        return dataclasses.replace(self, constants=still)

    def structural_constants(self) -> set[Any]:
        """Return the names of the constant elements in arrays whose other elements vary.

        An example is the diagonal of a correlation matrix. The monitor does not wait for these
        elements. An element that `eps` names individually is never included.
        """
        found: set[Any] = set()
        for name, shape in self.shapes.items() if self.constants else ():
            elements = set(elements_of(name, shape))
            if not elements <= (self.constants or {}).keys():
                found |= elements.intersection(self.constants or ())
        return found.difference(self.named)


def by_element(
    values: Any, arguments: dict[str, Any], axis: int | None, controls: Mapping[Any, list[str]]
) -> tuple[SamplerDraws, dict[str, Any]]:
    """Read a sampler's first update, and return its layout and the Monitor arguments to change.

    The changed arguments give the number of chains, and give `eps`, `relative` and `target` for
    each element of each array.
    """
    eps, derived = arguments["eps"], arguments["derived"]
    if not isinstance(eps, Mapping) and np.ndim(eps):
        raise TypeError(
            "values holds arrays by name, so a list of eps cannot be matched to them. Create the "
            "Monitor with one number as eps, or with a dict by name."
        )
    wanted = None
    if isinstance(eps, Mapping) and not derived:
        wanted = [*eps, *(name for names in controls.values() for name in names)]
    draws = SamplerDraws.like(values, 1 if axis is None else axis, arguments["chains"], wanted)
    if not isinstance(eps, Mapping) and not derived:
        eps = dict.fromkeys(draws.shapes, eps)
    draws.named = list(eps) if isinstance(eps, Mapping) else []
    settings = {"eps": eps, "relative": arguments["relative"], "target": arguments["target"]}
    changes = {k: draws.for_each_element(x) for k, x in settings.items() if isinstance(x, Mapping)}
    return draws, changes | {"chains": draws.chains}


def chains_in(values: Any, axis: int | None) -> int:
    """Return the number of chains in an array of several steps, whose chains lie along `axis`."""
    shape = real_array("values", values).shape
    if len(shape) < 2:
        raise ValueError(
            f"values has shape {shape}, which does not show the number of chains. Pass chains= to "
            "the Monitor, or give it several steps at once."
        )
    return shape[axis or 0]


def chains_second(values: Any) -> np.ndarray:
    """Turn a chunk of (chains, steps, ...) into (steps, chains, ...). A 1-D array is unchanged."""
    array = real_array("values", values)
    return array.swapaxes(0, 1) if array.ndim > 1 else array
