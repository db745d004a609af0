"""Reductions and cumulative sums that always combine their elements in the same order.

They replace JAX's own in users' functions, so that rounding does not change with the number of
paths that run side by side.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ..loops import at, scan_rows, stored
from ..structs import PyTree

_FOLDS: dict[str, Callable[[Array, Array], Array]] = {
    "sum": lax.add,
    "prod": lax.mul,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}
# A longer reduction is left to XLA, since it has enough work to vectorise within one path.
_LONGEST_FOLD = 1024
_TOGETHER = 8


def along_an_axis(equation: core.JaxprEqn, x: Array) -> list[Array] | None:
    """Evaluate a reduction, `argmax`, `argmin` or cumulative operation for all paths.

    `x` has a last axis of paths, and the reduced elements are combined in order. The result is None
    for any other operation, for an unsupported dtype, or for more than 1,024 elements.
    """
    name, params = equation.primitive.name, equation.params
    kind = name.removeprefix("reduce_").removeprefix("cum")
    if not (name in ("argmax", "argmin") or (kind in _FOLDS and kind != name)):
        return None
    axes = (params["axis"],) if "axis" in params else params["axes"]
    length = math.prod(x.shape[axis] for axis in axes)
    if (
        not 0 < length <= _LONGEST_FOLD
        or not x.size
        or x.dtype.itemsize == 2
        or x.dtype.kind not in "fiub"
    ):
        return None
    rows = jnp.moveaxis(x, axes, range(len(axes)))
    rows = rows.reshape(length, *rows.shape[len(axes) :])
    if name.startswith("arg"):
        return [
            _index_of_best(rows, lax.gt if name == "argmax" else lax.lt).astype(
                params["index_dtype"]
            )
        ]
    if name.startswith("reduce_"):
        return [_folded(_FOLDS[kind], rows)]
    rows = rows[::-1] if params["reverse"] else rows
    start = (jnp.bool_(True), jnp.zeros_like(rows[0]))

    def step(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        total = jnp.where(carry[0], row, _FOLDS[kind](carry[1], row))
        return (jnp.bool_(False), total), total

    totals = scan_rows(step, start, rows)[1]
    return [jnp.moveaxis(totals[::-1] if params["reverse"] else totals, 0, axes[0])]


def _folded(step: Callable[[PyTree, PyTree], PyTree], rows: PyTree) -> PyTree:
    length = len(jax.tree.leaves(rows)[0])

    def row(index: Array | int) -> PyTree:
        return jax.tree.map(lambda x: at(x, index), rows)

    def group(index: Array, total: PyTree) -> PyTree:
        return functools.reduce(
            step, (row(lead + _TOGETHER * index + i) for i in range(_TOGETHER)), total
        )

    groups = (length - 1) // _TOGETHER if length > 2 * _TOGETHER else 0
    lead = length - _TOGETHER * groups
    total = functools.reduce(step, map(row, range(lead)))
    return lax.fori_loop(0, groups, group, total) if groups else total


def _index_of_best(rows: Array, better: Callable[[Array, Array], Array]) -> Array:
    """Return the index of the first best element along axis 0, or of the first NaN if any.

    `better(a, b)` says whether a beats b, so `lax.gt` gives `argmax` and `lax.lt` gives `argmin`.
    """
    best, count = stored(_folded(lambda a, b: jnp.where(better(b, a), b, a), rows)), len(rows)
    index = lax.broadcasted_iota(jnp.int64, rows.shape, 0)
    places = jnp.where(rows != rows, index - count, jnp.where(rows == best, index, count))
    first = stored(_folded(lax.min, places))
    return jnp.where(first < 0, first + count, first)
