"""Small sorted tables of distinct values (keys) with cumulative sums, one table for each path.

Tables of W keys with C kinds of sum have the shape [paths, 1 + C, W + 2]. Row 0 holds the keys, the
other rows hold the sums up to each key, and there is a spare slot at each end. Because the sums
carry the weights, ties and durations need no special treatment.

The first and last keys are bounds. Nothing is kept of the values beyond them, except for the sums
at or below the first key. A slot that repeats a bound is free.
"""

import jax.numpy as jnp
from jax import Array

from ..loops import apart, cut, paste


def _size(table: Array) -> int:
    return table.shape[-1] - 2


def empty(size: int, channels: int, low: Array | float, high: Array | float) -> Array:
    """Return an empty table for up to `size` sorted values strictly between `low` and `high`.

    The table is for one path. Its first row is for the values, and `channels` further rows are for
    cumulative sums over them, such as the cumulative weight.
    """
    keys = jnp.where(jnp.arange(size + 2) <= size // 2, low, high)
    return jnp.stack([keys, *[jnp.zeros_like(keys)] * channels])


def entry(table: Array, path: Array, row: int, slot: Array | int) -> Array:
    return cut(table, (path, row, slot + 1), (1, 1, 1)).reshape(())


def column(table: Array, path: Array, slot: Array) -> Array:
    return cut(table, (path, 0, slot + 1), (1, table.shape[1], 1)).ravel()


def bounds(
    table: Array, first: Array | int, paths: int, size: int | None = None
) -> tuple[Array, Array]:
    # The read is a separate call. If XLA fused it into code that runs after an insertion, it would
    # copy the table.
    def read(table: Array, first: Array) -> tuple[Array, Array]:
        low, high = (
            cut(table, (first, 0, end), (paths, 1, 1)) for end in (1, size or _size(table))
        )
        return low.ravel(), high.ravel()

    return apart(read, table, first)


def search(table: Array, path: Array, row: int, value: Array) -> Array:
    """Return how many entries in one row of a path's sorted table are less than `value`."""
    return (cut(table, (path, row, 1), (1, 1, _size(table))) < value).sum()


def insert(table: Array, path: Array, key: Array, sums: Array, drop_low: Array) -> Array:
    """Insert the value `key` into one path's table of sorted values and their cumulative sums.

    `sums` holds the value's contributions, such as its weight. They are added to the cumulative
    sums of this value and of all larger ones. A value that is already there needs no new slot. If a
    slot is needed and none is free, the lowest value is dropped if `drop_low` is True, and
    otherwise the highest.
    """
    size = _size(table)

    def locate(table: Array, path: Array, key: Array, drop_low: Array) -> tuple[Array, ...]:
        place = search(table, path, 0, key)
        tie = (entry(table, path, 0, place) == key) | (place == 0) | (place == size)
        spare_low, spare_high = (
            entry(table, path, 0, slot) == entry(table, path, 0, slot + 1) for slot in (0, size - 2)
        )
        return (~tie & (spare_low | (~spare_high & drop_low))).astype(jnp.int64), tie, place

    def splice(
        table: Array, path: Array, shift: Array, tie: Array, place: Array, added: Array
    ) -> Array:
        before, after = (
            cut(table, (path, 0, start + 1), (1, table.shape[1], size))[0]
            for start in (shift, shift - 1 + tie)
        )
        return jnp.where(jnp.arange(size) < place - shift, before, after + added[:, None])

    shift, tie, place = apart(locate, table, path, key, drop_low)
    added = jnp.concatenate([jnp.zeros(1), sums])
    table = paste(table, (path, 0, 1), apart(splice, table, path, shift, tie, place, added))
    # A tie writes its key to the spare slot, where it does no harm.
    return paste(table, (path, 0, jnp.where(tie, 0, place - shift + 1)), key)
