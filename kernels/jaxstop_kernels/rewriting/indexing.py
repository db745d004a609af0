"""Replacements for gathers, scatters and dynamic slices whose indices differ by path.

Each is turned into reads (`take`) and writes (`put`) of single elements of a flattened array, which
the second pass, `layout`, runs efficiently for all paths.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .edits import SMALLEST, index_type
from .values import Known, Row, Value, put, read, take

# Larger scatters are left to JAX, since each updated element adds a few operations to the program.
_MOST_UPDATES = 64
_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda _, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}
SCATTERS = tuple(_COMBINATIONS)


def _places(
    shape: Sequence[int], sizes: Sequence[int], starts: dict[int, Array]
) -> tuple[Array, Array]:
    """Return the flat indices of slices of an array of this `shape`, and a mask of those that fit.

    Each slice has the shape `sizes`, and its axes come last in both results. `starts` maps an axis
    to the slices' first indices along it, which are 0 for the other axes. A slice that does not fit
    is shifted to lie inside the array.
    """
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    kind = index_type(math.prod(shape))
    corner, fits = jnp.zeros((), kind), jnp.bool_(True)
    for axis, start in starts.items():
        last = min(shape[axis] - sizes[axis], np.iinfo(start.dtype).max)
        inside = jnp.clip(start, *np.array([0, last], start.dtype))
        corner, fits = corner + inside.astype(kind) * strides[axis], fits & (inside == start)
    offsets: np.ndarray = np.tensordot(np.array(strides, int), np.indices(sizes), 1).astype(kind)
    window = (..., *[None] * len(shape))
    places = corner[window] + offsets
    return places, jnp.broadcast_to(fits[window], places.shape)


def _windows(
    shape: Sequence[int], sizes: Sequence[int], indices: Array, numbers: Sequence[Sequence[int]]
) -> tuple[Array, Array]:
    """Return the flat indices that a gather or scatter touches, and a mask of those in bounds.

    Both have the shape of the gather's result, or of the scatter's updates. `shape` is the shape of
    the indexed array, `sizes` that of each slice, and `numbers` holds XLA's dimension numbers.
    """
    window_axes, dropped, indexed, batched, index_batches = numbers
    starts = {axis: indices[..., i] for i, axis in enumerate(indexed)}
    for axis, along in zip(batched, index_batches, strict=True):
        starts[axis] = lax.broadcasted_iota(jnp.int32, indices.shape[:-1], along)
    lead = indices.ndim - 1

    def laid_out(x: Array) -> Array:
        x = jnp.broadcast_to(x, (*indices.shape[:-1], *sizes))
        x = x.squeeze([lead + axis for axis in (*dropped, *batched)])
        return jnp.moveaxis(x, range(lead, x.ndim), window_axes)

    places, fits = _places(shape, sizes, starts)
    return laid_out(places), laid_out(fits)


def gather(equation: core.JaxprEqn, operand: Array, indices: Array) -> list[Array] | None:
    sizes, numbers = equation.params["slice_sizes"], equation.params["dimension_numbers"]
    if not (operand.size and equation.outvars[0].aval.size):
        return None
    places, fits = _windows(operand.shape, sizes, indices, numbers)
    found = take(operand.ravel(), places)
    if equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        found = jnp.where(fits, found, jnp.asarray(equation.params["fill_value"], found.dtype))
    return [found]


def dynamic_slice(equation: core.JaxprEqn, operand: Array, *starts: Array) -> list[Array] | None:
    if not equation.outvars[0].aval.size:
        return None
    places, _ = _places(operand.shape, equation.params["slice_sizes"], dict(enumerate(starts)))
    return [take(operand.ravel(), places)]


def _updated(
    name: str, operand: Array, places: Array, updates: Array, *, distinct: bool
) -> list[Array] | None:
    if updates.size > _MOST_UPDATES:
        return None
    flat, combine = operand.ravel(), _COMBINATIONS[name]
    for place, new in zip(places.ravel(), updates.ravel(), strict=True):
        if operand.size < SMALLEST:
            flat = jnp.where(
                lax.iota(jnp.int64, flat.size) == jnp.int64(place), combine(flat, new), flat
            )
        else:
            old = take(operand.ravel() if distinct else flat, jnp.maximum(place, 0))
            flat = put(flat, place, combine(old, new))
    return [flat.reshape(operand.shape)]


def scatter(
    equation: core.JaxprEqn, operand: Array, indices: Array, updates: Array
) -> list[Array] | None:
    name, numbers = equation.primitive.name.replace("_", "-"), equation.params["dimension_numbers"]
    if not updates.size or (name == "scatter" and equation.params["update_jaxpr"] is not None):
        return None
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = (updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in single else next(lengths) for axis in range(operand.ndim)]
    places, fits = _windows(operand.shape, sizes, indices, numbers)
    clips = equation.params["mode"] == lax.GatherScatterMode.CLIP
    places = places if clips else jnp.where(fits, places, -1)
    return _updated(name, operand, places, updates, distinct=math.prod(indices.shape[:-1]) == 1)


def dynamic_update_slice(
    equation: core.JaxprEqn, operand: Array, updates: Array, *starts: Array
) -> list[Array] | None:
    places, _ = _places(operand.shape, updates.shape, dict(enumerate(starts)))
    return _updated("scatter", operand, places, updates, distinct=True)


def table_row(equation: core.JaxprEqn, table: Value, *starts: Value) -> list[Value] | None:
    """Represent a `dynamic_slice` that selects one row of a constant array as a `Row`.

    Later work on the row can then be done in advance, for the whole table. The result is None
    unless the slice fixes the leading axes and takes the others whole.
    """
    if not isinstance(table, Known) or not isinstance(table.value, np.ndarray):
        return None
    shape, sizes = table.value.shape, equation.params["slice_sizes"]
    lead = next((axis for axis, size in enumerate(sizes) if size != 1), len(sizes))
    if math.prod(sizes) < 2 or tuple(sizes[lead:]) != shape[lead:]:
        return None
    row, _ = _places(shape[:lead], sizes[:lead], dict(enumerate(map(read, starts[:lead]))))
    return [Row(table.value.reshape(-1, *sizes), row.reshape(()).astype(jnp.int32))]
