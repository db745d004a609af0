"""Deferred updates of a few elements of a large array, such as `state.at[i].set(x)`.

We keep such updates, called *edits*, in a list, and write them at the end of the step. Until then,
a read goes to the original array and is corrected from the list. The writes can therefore be made
in place, without copying the array or passing over all of it.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..loops import accelerated, apart, at, stored

# For an array with fewer elements, a pass over all of them is quicker than one write for each path.
SMALLEST = 24
_WRITES_A_PASS = 16


class Edit(NamedTuple):
    """A pending write of one array element on each path: its index and value, both [paths]."""

    place: Array  # the index in the flattened array, or negative to write nothing
    value: Array


class Edited(NamedTuple):
    """An array that is represented as an original, `base`, and a list of pending writes."""

    base: Array  # [..., P]
    edits: tuple[Edit, ...] = ()

    @property
    def flat(self) -> Array:
        return self.base.reshape(-1, self.base.shape[-1])

    def seen_through(self, found: Array, places: Array | int) -> Array:
        """Return the elements at `places` as they will be after the pending writes.

        `found` holds the elements of the original array at those places.
        """
        for edit in self.edits:
            found = jnp.where(places == edit.place, edit.value, found)
        return found

    def is_worth_writing(self) -> bool:
        return bool(self.edits) and len(self.flat) >= SMALLEST + 4 * len(self.edits)

    def writes(self) -> list[Edit]:
        """Return the pending writes, with indices into the array of all paths flattened as one.

        If a write does not apply to some path, that path instead writes its first element, with the
        value that the element will finally have. So the loop that writes needs no branch.
        """
        edited = Edited(self.base, tuple(Edit(stored(x.place), x.value) for x in self.edits))
        first = stored(edited.seen_through(self.flat[0], 0))
        return [
            Edit(cells(jnp.maximum(place, 0), len(self.flat)), jnp.where(place < 0, first, value))
            for place, value in edited.edits
        ]


def index_type(size: int) -> type:
    """Return int32 if it can index `size` elements, and otherwise int64.

    A vector register holds twice as many int32 indices, so they are faster.
    """
    return np.int32 if size < 2**31 else np.int64


def cells(rows: Array, height: int) -> Array:
    """Return the flat index of element [rows[p], p] of a [height, paths] array, for each path p.

    The result is unsigned, which spares XLA a test for a negative index at each access.
    """
    paths = rows.shape[-1]
    kind = jnp.uint32 if height * paths < 2**31 else jnp.uint64
    return rows.astype(kind) * paths + jnp.arange(paths, dtype=kind)


def _scattered(edited: Edited) -> Array:
    flat = edited.flat
    for place, value in edited.edits:
        rows = jnp.where(place < 0, len(flat), place)
        flat = flat.at[rows, jnp.arange(len(place))].set(value, mode="drop")
    return flat


def _one_by_one(base: Array, writes: list[Edit]) -> Array:
    """Apply the writes to the flattened `base` in place, in a loop over the paths.

    Each pass of the loop handles several paths, because XLA keeps a loop's counter in memory, which
    makes each pass costly.
    """
    paths = base.shape[-1]
    together = math.gcd(paths, 2 ** int(math.log2(max(_WRITES_A_PASS / len(writes), 1))))

    def write(start: Array, flat: Array) -> Array:
        for offset, (places, values) in itertools.product(range(together), writes):
            path = start.astype(jnp.uint32) % (paths // together) * together + offset
            flat = lax.dynamic_update_index_in_dim(flat, at(values, path), at(places, path), 0)
        return flat

    return lax.fori_loop(0, paths // together, write, base.ravel())


def written(arrays: list[Array], edited: list[Edited | None]) -> list[Array]:
    """Return a step's result arrays, applying pending element updates in place where possible.

    `edited[i]` describes `arrays[i]` as a few updates of another array, or is None to use
    `arrays[i]` as it is.
    """
    pairs = list(zip(arrays, edited, strict=True))
    if accelerated.value:
        return [_scattered(e).reshape(x.shape) if e else x for x, e in pairs]
    # XLA copies an array unless all its reads are sure to come before the writes. To ensure that
    # order, the writes take their indices from a call that also needs every small result.
    needs = [
        e.writes() if e else x if math.prod(x.shape[:-1]) < SMALLEST else None for x, e in pairs
    ]
    ready = apart(lambda x: jax.tree.map(jnp.copy, x), needs)
    return [
        _one_by_one(e.base, done).reshape(x.shape) if e else x if done is None else done
        for (x, e), done in zip(pairs, ready, strict=True)
    ]


def chosen(which: Array, cases: Sequence[Edited]) -> Edited | None:
    """Select `cases[which]` on each path, where the cases are pending updates of one array.

    The result is again a list of pending updates. It is None if the cases update different arrays.
    """
    if any(case.base is not cases[0].base for case in cases):
        return None
    shared = functools.reduce(_common_start, (case.edits for case in cases))
    own = (
        Edit(jnp.where(which == index, edit.place, -1), edit.value)
        for index, case in enumerate(cases)
        for edit in case.edits[len(shared) :]
    )
    return Edited(cases[0].base, (*shared, *own))


def _common_start(one: tuple[Edit, ...], other: tuple[Edit, ...]) -> tuple[Edit, ...]:
    same = [a is b for a, b in zip(one, other, strict=False)]
    return one[: [*same, False].index(False)]
