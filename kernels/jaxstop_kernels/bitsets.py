"""Sets of array positions, stored as bits so that a GPU can count and search them quickly.

A set is an array of 32-bit words. Position i is a member if bit i % 32 of word i // 32 is 1. Each
function handles one set, and is meant to be used under `vmap`.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from .loops import unshared

WORD, _BYTE = 32, 8
# A sum of at most this many terms is unrolled, so that XLA fuses it into the GPU kernel that uses
# it.
_FEW_WORDS = 16


@jax.custom_batching.custom_vmap
def entries(array: Array, index: Array) -> Array:
    """Return `array[index]`, clipping indices that are out of range.

    Under `vmap` this becomes one look-up in a flattened array, which XLA can fuse with other work.
    """
    return array.at[index].get(mode="clip")


@entries.def_vmap
def _entries_of_rows(count: int, batched: list[bool], *given: Array) -> tuple[Array, bool]:
    pairs = zip(given, batched, strict=True)
    rows, index = (x if is_batched else lax.broadcast(x, (count,)) for x, is_batched in pairs)
    kind = jnp.int32 if rows.size < 2**31 else jnp.int64
    first = rows.shape[1] * lax.broadcasted_iota(kind, index.shape, 0)
    flat = first + jnp.clip(index, 0, rows.shape[1] - 1)
    return rows.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False), True


def _words(parts: Array, bits: int) -> Array:
    """Pack consecutive integers of `bits` bits each into 32-bit words, lowest bits first."""
    shifts = jnp.arange(0, WORD, bits, dtype=jnp.uint32)
    return (parts.astype(jnp.uint32).reshape(-1, len(shifts)) << shifts).sum(1, dtype=jnp.uint32)


def packed(flags: Array) -> Array:
    """Pack a Boolean array, whose length is a multiple of 32, into the bits of 32-bit words."""
    return _words(flags, 1)


def two_sets(tests: Callable[[Array], Sequence[Array]], length: int) -> tuple[Array, Array]:
    """Return two bit sets, of the positions below `length` that pass each of two tests.

    `tests(positions)` returns two Boolean arrays, one for each test. Each GPU thread tests eight
    positions and packs the results, so that only bits are written to memory.
    """
    firsts, tests = jnp.arange(0, length, _BYTE, dtype=jnp.int32), jax.jit(tests)
    bits = (
        passes.astype(jnp.uint16) << (_BYTE * which + place)
        for place in range(_BYTE)
        for which, passes in enumerate(tests(firsts + place))
    )
    both = unshared(functools.reduce(jnp.bitwise_or, bits))
    return _words(both & 255, _BYTE), _words(both >> _BYTE, _BYTE)


def _members(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def _total(terms: Array) -> Array:
    if terms.shape[-1] > _FEW_WORDS:
        return terms.sum(-1, dtype=jnp.int32)
    return sum(jnp.unstack(terms.astype(jnp.int32), axis=-1), jnp.int32(0))


def running_sizes(words: Array) -> Array:
    """Return the cumulative number of set bits, up to the end of each word of a bit set."""
    return lax.cumsum(_members(words))


def size_below(words: Array, sizes: Array, end: Array) -> Array:
    """Return how many members of the bit set `words` are less than `end`.

    `sizes` is the cumulative count of set bits, from `running_sizes(words)`.
    """
    place = jnp.minimum(end // WORD, len(words) - 1)
    beyond = entries(words, place).astype(jnp.uint64) >> (end - WORD * place).astype(jnp.uint64)
    return entries(sizes, place) - _members(beyond)


def member(words: Array, sizes: Array, index: Array) -> Array:
    """Return the position of the `index`-th set bit in `words`, counting from 0.

    `sizes` is the cumulative count of set bits, from `running_sizes(words)`. `index` may be an
    array. The result is arbitrary for an index beyond the last set bit.
    """
    place = _total(sizes[:-1] <= index[..., None])
    word = entries(words, place)
    index, place = index - entries(sizes, place) + _members(word), place * WORD
    for half in (16, 8, 4, 2, 1):
        lower = _members(word & jnp.uint32((1 << half) - 1))
        is_above = index >= lower
        word = jnp.where(is_above, word >> half, word)
        index, place = index - lower * is_above, place + half * is_above.astype(jnp.int32)
    return place
