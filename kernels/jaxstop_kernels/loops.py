"""Loops, slices and compiler hints in the forms that XLA compiles to fast code.

The choice of form affects only speed. Many of the functions use one form on a CPU and another on a
GPU.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .instructions import limited_to_avx2
from .structs import PyTree, is_key, select

T = TypeVar("T")

# True while a program is being traced for a GPU or other accelerator. There, each pass of a loop
# costs a kernel launch or a round trip to the CPU. So no loop may visit the lanes one at a time,
# and the steps of a block are unrolled.
accelerated = jax.make_user_context(False)


def _marked_call(function: Callable[..., T], **attributes: str) -> Callable[..., T]:
    """Return `function`, jitted, with these XLA attributes set on each call of it."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:  # Only speed depends on the marks.
        return jax.jit(function)

    def call(*args: PyTree) -> T:
        leaves, tree = jax.tree.flatten(jax.jit(function)(*args))
        # Setting the attributes on one output sets them on the whole call.
        return jax.tree.unflatten(tree, [set_xla_metadata(leaves[0], **attributes), *leaves[1:]])

    return call


def _first_number(leaf: Array) -> Array:
    if is_key(leaf):
        leaf = jax.random.key_data(leaf)
    return jnp.ravel(leaf)[0].real.astype(jnp.float64)


def _without_empty(args: tuple[PyTree, ...]) -> list[list[Array]]:
    return [[leaf for leaf in jax.tree.leaves(arg) if leaf.size] for arg in args]


def _with_empty(filled: tuple[list[Array], ...], like: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
    leaves = iter(jax.tree.leaves(filled))
    return jax.tree.map(lambda x: next(leaves) if x.size else jnp.zeros(x.shape, x.dtype), like)


def native(function: Callable[..., T]) -> Callable[..., tuple[T, Array]]:
    """Wrap `function(fixed, state, *rest)` so that XLA compiles all of it as one CPU kernel.

    Otherwise XLA's CPU runtime dispatches each fused operation separately, which costs more than
    the arithmetic when the arrays fit in the L1 cache. The function may contain loops, but no
    scatter, sort or custom call. It must return its state.

    XLA aborts the process if such a kernel has an argument that it never reads. The wrapped
    function therefore returns a second result, a number computed from its arguments, and the caller
    must return that number from the compiled program. The state is left out of the number, because
    reading it would make XLA copy it. Empty arrays cannot be read, so they are not passed in.
    """

    def call(*args: PyTree) -> tuple[T, Array]:
        def reading_all(*filled: PyTree) -> tuple[T, Array]:
            fixed, state, *rest = _with_empty(filled, args)
            numbers = map(_first_number, jax.tree.leaves((filled[0], filled[2:])))
            return function(fixed, state, *rest), sum(numbers, jnp.float64(0))

        marked = _marked_call(reading_all, inlineable="false", xla_cpu_small_call="true")
        return marked(*_without_empty(args))

    return call


def apart(function: Callable[..., T], *args: PyTree) -> T:
    """Return `function(*args)`, in a way that stops XLA from repeating work on a CPU.

    XLA copies a cheap computation into each operation that uses its result, so a hash that feeds
    three sums would run three times. Here the call is not inlined, so its arguments and its results
    are each computed once and stored. On other devices this is an ordinary jitted call.
    """
    function = jax.jit(function)
    return lax.platform_dependent(
        *args, cpu=_marked_call(function, inlineable="false"), default=function
    )


def stored(x: Array) -> Array:
    """Return x unchanged, but make XLA compute it once on a CPU, instead of in each use."""
    return apart(jnp.copy, x)


def on_avx2() -> bool:
    """Return whether the program that is being traced is for a CPU without AVX-512."""
    return not accelerated.value and limited_to_avx2()


def staged(x: Array) -> Array:
    """Return x unchanged, but on a CPU without AVX-512 make XLA store it between two loops.

    This splits a long chain of dependent operations in two. With only sixteen vector registers, the
    compiler can overlap few iterations of a long chain, so the processor mostly waits. Two short
    chains took 10% to 25% less time.
    """
    return stored(x) if on_avx2() else x


def unshared(tree: T) -> T:
    """Return the arrays unchanged, behind a barrier that XLA's optimiser cannot cross.

    On a GPU this has two uses. It forces the arrays to be written to memory. It also lets later
    code compute a value again, where XLA would otherwise store and reuse an earlier copy.
    """
    return lax.optimization_barrier(tree)


def per_path(per_lane: Array, sections: int) -> Array:
    """Expand an array with one entry for each replication to one entry for each path.

    A replication has `sections` paths, so the result is `jnp.tile(per_lane, sections)`.
    """
    if sections == 1:
        return per_lane
    # If XLA fused the tiling into the code that uses it, each element would cost a division.
    return apart(lambda x: jnp.broadcast_to(x, (sections, len(x))), per_lane).ravel()


def at(array: Array, index: Array | int, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def row_of_each(rows: Array, index: Array) -> Array:
    """Pick different rows for each path p, by returning `rows[index[..., p], ..., p]`."""
    if not accelerated.value:
        index = jnp.broadcast_to(index, (len(index), *rows.shape[1:]))
        return jnp.take_along_axis(rows, index, 0, mode="promise_in_bounds")
    # XLA fuses a look-up in a flattened array into the code that uses it. For a look-up along an
    # axis it would store the indices.
    kind, size = jnp.int32 if rows.size < 2**31 else jnp.int64, rows[0].size
    places = index.astype(kind) * size + jnp.arange(size, dtype=kind).reshape(rows.shape[1:])
    return rows.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _corner(array: Array, start: tuple[Array | int, ...]) -> list[Array]:
    padded = (*start, *[0] * (array.ndim - len(start)))
    return [jnp.asarray(index, jnp.int64) for index in padded]


def cut(array: Array, start: tuple[Array | int, ...], shape: tuple[int, ...]) -> Array:
    """Return the slice of `array` that begins at the indices `start` and has this `shape`.

    The indices may be traced. Axes beyond those that `shape` lists are taken whole.
    """
    shape = (*shape, *array.shape[len(shape) :])
    return lax.dynamic_slice(array, _corner(array, start), shape, allow_negative_indices=False)


def paste(array: Array, start: tuple[Array | int, ...], patch: Array) -> Array:
    """Return `array` with `patch` written into it, beginning at the indices `start`."""
    patch = jnp.expand_dims(patch, range(array.ndim - jnp.ndim(patch))).astype(array.dtype)
    return lax.dynamic_update_slice(
        array, patch, _corner(array, start), allow_negative_indices=False
    )


def fold_rows(step: Callable[[T, PyTree], T], start: T, rows: PyTree, unroll: bool = True) -> T:
    """Apply `carry = step(carry, row)` to each row along the first axis, and return the carry.

    We use this in place of a reduction such as `sum(0)`. XLA does not vectorise that reduction
    across the paths on the last axis, and its order of summation may depend on their number.
    """
    length = len(jax.tree.leaves(rows)[0])
    together = max(n for n in range(1, 11) if length % n == 0) if unroll else 1
    together = length if accelerated.value else together
    step = jax.jit(step)

    # `scan(unroll=)` would reshape the rows, which makes XLA compute the block again for each fold
    # over it.
    def group(index: Array | int, carry: T) -> T:
        for offset in range(together):
            carry = step(carry, jax.tree.map(lambda x, i=index * together + offset: at(x, i), rows))
        return carry

    return (
        group(0, start)
        if together == length
        else lax.fori_loop(0, length // together, group, start)
    )


def scan_rows(
    step: Callable[[T, PyTree], tuple[T, PyTree]], start: T, rows: PyTree
) -> tuple[T, PyTree]:
    """Return `lax.scan(step, start, rows)`, with the loop fully unrolled on a GPU."""
    if not accelerated.value:
        return lax.scan(step, start, rows)
    step, results = jax.jit(step), []
    for index in range(len(jax.tree.leaves(rows)[0])):
        start, result = step(start, jax.tree.map(lambda x, i=index: x[i], rows))
        results.append(result)
    return start, jax.tree.map(lambda *parts: jnp.stack(parts), *results)


def map_few(function: Callable[[PyTree], T], rows: PyTree) -> T:
    """Apply a function to each of a few rows and stack the results, compiling it only once."""
    return jax.vmap(function)(rows) if accelerated.value else lax.map(function, rows)


def running_totals(rows: Array) -> Array:
    """Return the cumulative sums of an array along its first axis."""
    if accelerated.value:
        return lax.cumsum(rows)
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)[1]


def for_each(mask: Array, step: Callable[[Array, T], T], start: T) -> T:
    """Apply `state = step(index, state)` for each index at which `mask` is True, in order.

    `step` is not evaluated at the other indices. This loop is for CPUs only.
    """
    assert not accelerated.value, "for_each is a serial loop, so GPU code must not call it."
    # The appended True ends the search. With a test of the index in its place, the compiler would
    # unroll the whole search.
    size, mask = len(mask), stored(jnp.append(mask, True))

    def following(index: Array) -> Array:
        return lax.while_loop(lambda i: ~at(mask, i), lambda i: i + 1, index)

    def visit(carry: tuple[Array, T]) -> tuple[Array, T]:
        index, state = carry
        return following(index + 1), step(index, state)

    return lax.while_loop(lambda c: c[0] < size, visit, (following(jnp.int64(0)), start))[1]


def map_where(mask: Array, function: Callable[[Array], T]) -> T:
    """Return `function(index)` for each index at which `mask` is True, and zeros for the rest.

    The results are stacked along a new last axis, which is as long as the mask.
    """
    function = jax.jit(function)
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((*leaf.shape, len(mask)), leaf.dtype),
        jax.eval_shape(function, jnp.int64(0)),
    )
    # With only one index, XLA would move the work out of the loop and do it whatever the mask.
    if len(mask) == 1:
        return lax.cond(
            mask[0],
            lambda: jax.tree.map(lambda x: x[..., None], function(jnp.int64(0))),
            lambda: blank,
        )
    if accelerated.value:
        # Indices that are not wanted repeat one that is, so that they make no loop inside
        # `function` run longer.
        def everywhere() -> T:
            indices = jnp.where(mask, jnp.arange(len(mask)), jnp.argmax(mask))
            return select(mask, jax.vmap(function, out_axes=-1)(indices), blank)

        return lax.cond(mask.any(), everywhere, lambda: blank)

    def fill(index: Array, stacked: T) -> T:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, -1),
            stacked,
            function(index),
        )

    return for_each(mask, fill, blank)


def append_rows(store: Array, counts: Array, rows: Array, mask: Array) -> Array:
    """Write `rows[p]` into `store[p]` from position `counts[p]`, for each p that `mask` marks.

    The caller must make sure that the store has room.
    """

    def one_by_one(store: Array) -> Array:
        return for_each(mask, lambda p, s: paste(s, (p, at(counts, p)), at(rows, p)), store)

    def scatter(store: Array) -> Array:
        columns = jnp.where(mask, counts, store.shape[1])[:, None] + jnp.arange(rows.shape[1])
        return store.at[jnp.arange(len(store))[:, None], columns].set(rows, mode="drop")

    return scatter(store) if accelerated.value else one_by_one(store)


def put_where(store: T, slots: Array, columns: T, mask: Array) -> T:
    """Write `columns[..., i]` to `store[slots[i]]`, for each i at which `mask` is True."""

    def one(lane: Array, store: T) -> T:
        return jax.tree.map(
            lambda s, c: paste(s, (at(slots, lane),), at(c, lane, -1)), store, columns
        )

    def scatter(store: Array, column: Array) -> Array:
        rows = jnp.where(mask, slots, len(store))
        return store.at[rows].set(jnp.moveaxis(column, -1, 0), mode="drop")

    return (
        jax.tree.map(scatter, store, columns) if accelerated.value else for_each(mask, one, store)
    )
