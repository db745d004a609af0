"""A faster version of `sorted_table`, for values that all have weight 1 and are seldom tied.

A value's rank then follows from its position, so no cumulative sums need to be stored. A table of W
keys (sorted values) has the shape [paths, 1, W + 3]. Each row holds −inf, the keys, inf, and the
cumulative weight of the first key. Inserting a key needs no search: it is one elementwise clamp of
the row. Tied values take a slot each, so many ties would force a rebuild at every check.
"""

import jax.numpy as jnp
from jax import Array

from ..loops import apart, cut, paste
from . import sorted_table


def _size(table: Array) -> int:
    return table.shape[-1] - 3


def empty(size: int, channels: int, low: Array | float, high: Array | float) -> Array:
    keys = sorted_table.empty(size, 0, low, high)[0, 1:-1]
    return jnp.concatenate([jnp.array([-jnp.inf]), keys, jnp.array([jnp.inf, 1 - size // 2])])[None]


def entry(table: Array, path: Array, row: int, slot: Array | int) -> Array:
    if row == 0:
        return sorted_table.entry(table, path, 0, slot)
    return sorted_table.entry(table, path, 0, _size(table) + 1) + slot


def column(table: Array, path: Array, slot: Array) -> Array:
    return jnp.stack([entry(table, path, row, slot) for row in (0, 1)])


def bounds(table: Array, first: Array | int, paths: int) -> tuple[Array, Array]:
    return sorted_table.bounds(table, first, paths, _size(table))


def search(table: Array, path: Array, row: int, value: Array) -> Array:
    """Return the position of a value, or of a rank, in one path's table of sorted values.

    If `row` is 0, the result is the number of entries less than `value`. If `row` is 1, `value` is
    a rank among all the path's values, and the result is the index of the entry with that rank. The
    table's first and last entries are only bounds. A rank whose entry equals the lower bound gives
    0, and one whose entry equals the upper bound gives the table's size.
    """
    size = _size(table)
    if row == 0:
        return (cut(table, (path, 0, 1), (1, 1, size)) < value).sum()
    slot = jnp.clip(jnp.ceil(value - entry(table, path, 1, 0)), 0, size - 1).astype(jnp.int64)
    key, floor, ceiling = (entry(table, path, 0, place) for place in (slot, 0, size - 1))
    return jnp.where(key == floor, 0, jnp.where(key == ceiling, size, slot))


def insert(table: Array, path: Array, key: Array, sums: Array, drop_low: Array) -> Array:
    size = _size(table)

    def choose_end(table: Array, path: Array, key: Array, drop_low: Array) -> tuple[Array, Array]:
        floor, second, second_last, ceiling = (
            entry(table, path, 0, slot) for slot in (0, 1, size - 2, size - 1)
        )
        drop_low = (floor == second) | ((ceiling != second_last) & drop_low)
        # An earlier insertion may have moved a bound past this key. The key itself is then dropped.
        shift = ((key <= floor) | (drop_low & (key < ceiling))).astype(jnp.int64)
        return shift, entry(table, path, 1, shift)

    def clamp(table: Array, path: Array, key: Array, shift: Array) -> Array:
        below, above = (cut(table, (path, 0, shift + i), (1, 1, size)) for i in (0, 1))
        return jnp.where(key < below, below, jnp.where(key > above, above, key))

    shift, base = apart(choose_end, table, path, key, drop_low)
    table = paste(table, (path, 0, 1), apart(clamp, table, path, key, shift))
    return paste(table, (path, 0, size + 2), base)
