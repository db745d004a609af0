"""Replacements for sorting and searching short arrays in users' functions.

They use elementwise comparisons, which vectorise across the simulated paths.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .. import jaxprs
from ..loops import apart
from .values import Known, Row, Value, lanewise, read

# The longest arrays that we handle. A sort of n values takes n² comparisons, and a search among a
# path's own values takes n.
LONGEST_SORT, _LONGEST_SCAN = 64, 256
# XLA computes each output of a sorting network separately, so only a short network is fast.
_LONGEST_NETWORK = 4
# For a table of up to this length, comparing with every entry is faster than bisection.
_SHORT_TABLE = 16
_LAST = np.iinfo(np.int64).max


def _in_total_order(x: Array) -> Array:
    """Map floats to integers that sort in the order that `lax.top_k` uses.

    In that order −0 is below +0, and a NaN is first or last according to its sign. An array that is
    not of floats is returned unchanged.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    bits = lax.bitcast_convert_type(x.astype(jnp.float64), jnp.int64)
    return jnp.where(bits < 0, bits ^ _LAST, bits)


def _in_order(x: Array) -> Array:
    """Map floats to integers that sort as `jnp.sort` does, with −0 equal to +0 and NaN last."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    return jnp.where(jnp.isnan(x), _LAST, jnp.where(x == 0, 0, _in_total_order(x)))


def _sorted_rows(*operands: Array, keys: int) -> list[Array]:
    """Sort arrays stably along their first axis, using the first `keys` of them as sort keys.

    Each element's new position is found by counting the elements that must come before it.
    """
    n = len(operands[0])
    index = lax.broadcasted_iota(jnp.int64, operands[0].shape, 0)

    def places(*columns: Array) -> Array:
        def before(j: int) -> Array:
            found = j < index
            for column in reversed(columns):
                found = (column[j] < column) | (column[j] == column) & found
            return found.astype(jnp.int64)

        return functools.reduce(jnp.add, map(before, range(n)))

    def arranged(place: Array, x: Array) -> Array:
        start = jnp.broadcast_to(x[0], x.shape)
        return functools.reduce(
            lambda y, j: jnp.where(place[j] == index, x[j], y), range(1, n), start
        )

    place = apart(places, *(apart(_in_order, x) for x in operands[:keys]))
    return [apart(arranged, place, x) for x in operands]


def _sorted_by_swaps(x: Array) -> list[Array]:
    """Sort a short array stably along its first axis, by a fixed sequence of neighbour swaps."""

    def network(x: Array) -> list[Array]:
        rows = list(x)
        for sweep in range(len(x)):
            for i in range(sweep % 2, len(x) - 1, 2):
                a, b = rows[i : i + 2]
                stay = (a <= b) | (b != b)
                rows[i : i + 2] = jnp.where(stay, a, b), jnp.where(stay, b, a)
        return rows

    return [jnp.stack(apart(network, x))]


def _sorted_along(axis: int, keys: int, *operands: Array) -> list[Array]:
    moved, dtypes = (jnp.moveaxis(x, axis, 0) for x in operands), tuple(x.dtype for x in operands)
    if len(operands) == 1 and operands[0].shape[axis] <= _LONGEST_NETWORK:
        return [jnp.moveaxis(lanewise(_sorted_by_swaps, *moved, dtypes=dtypes)[0], 0, axis)]
    return [
        jnp.moveaxis(x, 0, axis) for x in lanewise(_sorted_rows, *moved, dtypes=dtypes, keys=keys)
    ]


def _is_sortable(x: Array, axis: int) -> bool:
    return x.size > 0 and x.shape[axis] <= LONGEST_SORT and not jnp.iscomplexobj(x)


def sort(equation: core.JaxprEqn, *operands: Array) -> list[Array] | None:
    axis = equation.params["dimension"]
    if not all(_is_sortable(x, axis) for x in operands):
        return None
    return _sorted_along(axis, equation.params["num_keys"], *operands)


def top_k(equation: core.JaxprEqn, x: Array) -> list[Array] | None:
    axis = equation.params.get("axis", -1) % x.ndim
    if not _is_sortable(x, axis):
        return None
    index = lax.broadcasted_iota(jnp.int32, x.shape, axis)
    found = _sorted_along(axis, 1, ~_in_total_order(x), x, index)[1:]
    return [lax.slice_in_dim(part, 0, equation.params["k"], axis=axis) for part in found]


def _precedes(entry: Array, value: Array, inclusive: bool) -> Array:
    """Return whether `entry` < `value`, or ≤ if `inclusive`, with NaN as the largest number."""
    if inclusive:
        return (entry <= value) | (value != value)
    return (entry < value) | (value != value) & (entry == entry)


def _bisected(flat: Array, start: Array, value: Array, *, length: int, inclusive: bool) -> Array:
    def halve(flat: Array, low: Array, value: Array, stride: int, ahead: int) -> Array:
        entry = flat.at[low + ahead].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(_precedes(entry, value, inclusive), low + stride, low)

    # The answer lies between low and low + left. Each step shrinks `left` equally for all paths.
    low, left = start, length
    while left:
        stride = (left + 1) // 2
        low = apart(functools.partial(halve, stride=stride, ahead=stride - 1), flat, low, value)
        left -= stride
    return low - start


def count_before(entries: Value, value: Array, *, inclusive: bool = False) -> Array | None:
    """Return how many of the sorted `entries` are < each value, or ≤ it if `inclusive`.

    Return None if there are more than 256 entries and they are not constants.
    """
    if isinstance(entries, Row):
        table, start = entries.table, entries.index * entries.table.shape[1]
    elif isinstance(entries, Known) and len(entries.value) > _SHORT_TABLE:
        table, start = entries.value[None], jnp.int32(0)
    else:
        array = read(entries)
        if len(array) > _LONGEST_SCAN:
            return None
        return _precedes(array, value[..., None], inclusive).sum(-1)
    options = {"length": table.shape[1], "inclusive": inclusive}
    return lanewise(
        _bisected, start, value, dtypes=(np.int32,), tables=(table.ravel(),), **options
    )[0]


def searchsorted(equation: core.JaxprEqn, entries: Value, value: Value) -> list[Array] | None:
    """Replace `jnp.searchsorted` on a vector by a search that vectorises across paths.

    Return None to leave the call to JAX. The `side` argument does not appear in the trace, so we
    infer it from the comparison that JAX's own loop makes.
    """
    (among, sought), (found,) = equation.invars, equation.outvars
    loop = next(e for e in jaxprs.equations(equation.params["jaxpr"]) if e.primitive.name == "scan")
    names = (e.primitive.name.removesuffix("_to") for e in loop.params["jaxpr"].eqns)
    tests = [name for name in names if name in ("le", "lt")]
    plain = among.aval.ndim == 1 and sought.aval.shape == found.aval.shape
    # Under a user's `vmap` the results' axes may be in another order than the values'.
    plain &= not jaxprs.contains(equation, "transpose")
    if not plain or not tests or among.aval.dtype.kind not in "fiu":
        return None
    count = count_before(entries, read(value), inclusive=tests[-1] == "lt")
    return None if count is None else [count]
