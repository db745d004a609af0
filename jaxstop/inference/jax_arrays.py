"""The JAX versions of the operations in `arrays.py`, each in the form that XLA compiles best."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstop_kernels import elementary, loops, trigonometry
from jaxstop_kernels.structs import PyTree, Traced, select

T = TypeVar("T")

_FEW_FREQUENCIES, _CHUNK = 16, 32

namespace, stored, log = jnp, loops.stored, elementary.log


def erfc(x: Traced) -> Traced:
    return elementary.erfc(x) if x.dtype == np.float64 else lax.erfc(x)


def sums_to_the_end(rows: Traced) -> Traced:
    return loops.running_totals(rows.T[::-1])[::-1].T


def largest(x: Traced) -> Traced:
    """Return the largest element of a float64 array, by comparing the elements' bits as integers.

    XLA vectorises the maximum of the result of a `where` for integers, but not for floats.
    """

    def flipped(bits: Traced) -> Traced:
        return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)

    return elementary.float_of(flipped(flipped(elementary.bits_of(x.ravel())).max()))


def sums_between(rows: Traced, edges: np.ndarray) -> Traced:
    width = int(np.diff(edges).max())

    def one(ends: Traced) -> Traced:
        part = lax.dynamic_slice_in_dim(padded, ends[0], width, -1, allow_negative_indices=False)
        return jnp.where(jnp.arange(width) < ends[1] - ends[0], part, 0).sum(-1)

    padded = stored(jnp.pad(rows, ((0, 0), (0, width))))
    return loops.map_few(one, np.stack([edges[:-1], edges[1:]], 1)).T


def two_sums(one: Traced, other: Traced) -> tuple[Traced, Traced]:
    """Return the sum of each of two vectors.

    On a GPU they are summed as the two parts of one complex vector, so that one kernel does both
    and reads their inputs once.
    """
    if not loops.accelerated.value:
        return one.sum(), other.sum()
    both = lax.complex(one, other).sum()
    return both.real, both.imag


def only_if(condition: Traced, compute: Callable[[], Traced]) -> Traced:
    """Return `compute()` if the condition holds, and otherwise 0.

    A CPU skips the computation if the condition is false. A GPU always does it.
    """
    if loops.accelerated.value:
        return jnp.where(condition, compute(), 0)
    compute = jax.jit(compute)
    like = jax.eval_shape(compute)
    return lax.cond(condition, compute, lambda: jnp.zeros(like.shape, like.dtype))


def weighted_sums(weights: Traced, table: np.ndarray) -> Traced:
    """Return `weights @ table`, without the BLAS call that natively compiled code cannot make."""
    if loops.accelerated.value:
        return (weights[:, None] * table).sum(0)
    start, rows = jnp.zeros(table.shape[1]), (weights, table)
    return lax.scan(lambda total, row: (total + row[0] * row[1], None), start, rows)[0]


def matrix_product(left: Traced, right: Traced) -> Traced:
    """Return `left @ right`, without the BLAS call that natively compiled code cannot make."""
    return stored((left[:, None] * right.T).sum(2))


def iterate(going: Callable[[T], Traced], step: Callable[[T], T], state: Any, most: int) -> T:
    """Replace `state` by `step(state)` while `going(state)` is true, at most `most` times.

    A GPU takes all `most` steps and discards the needless ones, since ending the loop early would
    mean waiting for the host at each step.
    """
    if loops.accelerated.value:
        return lax.fori_loop(0, most, lambda _, old: select(going(old), step(old), old), state)
    return lax.while_loop(
        lambda c: going(c[1]) & (c[0] < most), lambda c: (c[0] + 1, step(c[1])), (0, state)
    )[1]


def for_both(
    function: Callable[..., T], one: tuple, other: tuple, needs_other: Traced
) -> tuple[T, T]:
    pairs = [jnp.stack(pair) for pair in zip(one, other, strict=True)]
    both: PyTree = (
        loops.map_where(
            jnp.array([True, needs_other]), lambda i: function(*(loops.at(x, i) for x in pairs))
        )
        if not loops.accelerated.value
        else jax.vmap(function, out_axes=-1)(*pairs)
    )
    return jax.tree.map(lambda x: x[..., 0], both), jax.tree.map(lambda x: x[..., 1], both)


def cosine_transform(x: Traced, angles: Traced, count: int) -> Traced:
    cosines = loops.apart(trigonometry.near_cos, jnp.arange(1, count + 1)[:, None] * angles)
    return jnp.moveaxis((stored(x)[..., None, :] * cosines).sum(-1), -1, 0)


def _cosines_by_chunks(rows: Traced, speeds: Traced, first: Traced) -> Traced:
    """Return Σᵢ rows[:, i]·cos(speed·(i − first + ½)) for each speed, in a form that suits a GPU.

    Each thread runs Clenshaw's recurrence over one chunk of 32 entries, and so needs only two
    cosines.
    """
    chunks, speeds = rows.reshape(len(rows), 1, -1, _CHUNK), speeds[:, None]
    twice = loops.unshared(2 * trigonometry.near_cos(speeds))
    latest = before = 0.0
    for place in reversed(range(_CHUNK)):
        latest, before = chunks[..., place] - before + twice * latest, latest
    phases = speeds * (jnp.arange(0, rows.shape[1], _CHUNK) - first + 0.5)
    cosines = trigonometry.near_cos(phases), trigonometry.near_cos(phases - speeds)
    return (latest * cosines[0] - before * cosines[1]).sum(-1)


def cosines_over(x: Traced, span: Traced, first: Traced, count: int) -> Traced:
    whole = span.sum()
    if count <= _FEW_FREQUENCIES:
        return cosine_transform(
            x, jnp.pi * (jnp.arange(len(span)) - first + span / 2) / whole, count
        )
    # Run Clenshaw's recurrence over the whole batches, for all frequencies at once. In the engine
    # only the last batch can be unfinished, and its term is added separately.
    end, speeds = first + (span >= 1).sum(), jnp.arange(1, count + count % 2 + 1) * (jnp.pi / whole)
    angles = speeds * jnp.stack([1, 0.5, (end - first + whole) / 2])[:, None]
    once, half, at_last = loops.apart(trigonometry.near_cos, angles)
    rows = x.reshape(-1, len(span))
    last = loops.at(jnp.where(end < len(span), rows, 0), end, 1)[:, None]
    if loops.accelerated.value:
        sums = _cosines_by_chunks(jnp.where(span >= 1, rows, 0), speeds, first) + last * at_last
        return sums[:, :count].T.reshape(count, *x.shape[:-1])
    rows = stored(jnp.pad(jnp.where(span >= 1, rows, 0), ((0, 0), (0, 1))))
    pairs, twice = (end - first + 1) // 2, stored(2 * once)

    def step(i: Traced, sums: tuple[Traced, Traced]) -> tuple[Traced, Traced]:
        place, (even, odd) = first + 2 * (pairs - 1 - i), sums
        odd = stored((loops.at(rows, place + 1, 1)[:, None] - odd) + twice * even)
        return (loops.at(rows, place, 1)[:, None] - even) + twice * odd, odd

    even, odd = lax.fori_loop(0, pairs, step, (jnp.zeros((len(rows), len(speeds))),) * 2)
    return stored((even - odd) * half + last * at_last)[:, :count].T.reshape(count, *x.shape[:-1])
