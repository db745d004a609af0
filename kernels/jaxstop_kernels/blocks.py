"""Blocks of consecutive simulated values, and the running sum that every run keeps of them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .loops import accelerated, fold_rows

T = TypeVar("T")


class Block(NamedTuple):
    """A fixed number of consecutive steps of every path, with one row for each step.

    A path may have to halt before the last row, for example at a check of the stopping rule. The
    rows after that point have weight 0, and their values mean nothing.
    """

    values: Array  # [B, k, P]
    weights: Array  # [B, P]: how long each value lasts, or 0 after the path has halted
    renews: Array | None = None  # [B, P]: whether the step begins a regenerative cycle
    # [B, P], in continuous time: True for a new step, and False for the remainder of a step that a
    # check interrupted.
    begins: Array | None = None
    # [P], in discrete time: the number of rows in use. With it, sums need no array of weights.
    length: Array | None = None

    @classmethod
    def of_steps(cls, values: Array, length: Array, renews: Array | None = None) -> "Block":
        """Build a discrete-time block in which path p uses only its first `length[p]` rows."""
        live = jnp.arange(len(values), dtype=jnp.float64)[:, None] < length
        return cls(values, live.astype(jnp.float64), renews, length=length)

    def without(self, paths: Array) -> "Block":
        """Return the block with zero weight on every path that the mask `paths` marks."""
        if self.length is None:
            return self._replace(weights=jnp.where(paths, 0, self.weights))
        return self.of_steps(self.values, jnp.where(paths, 0, self.length), self.renews)

    def joined(self, parts: int) -> "Block":
        """Turn a block that holds `parts` time intervals side by side into one in time order.

        The values go from [rows, outputs, parts × paths] to [parts × rows, outputs, paths].
        """
        rows, width, _ = self.values.shape
        values = self.values.reshape(rows, width, parts, -1).transpose(2, 0, 1, 3)
        weights = self.weights.reshape(rows, parts, -1).swapaxes(0, 1)
        return WideBlock(values.reshape(parts * rows, width, -1), weights.reshape(parts * rows, -1))

    @property
    def rows(self) -> "Block":
        """Return the block in a form that a loop can scan, one step at a time.

        Every field must then have a first axis of steps, so the field `length` is set to None.
        """
        return self._replace(length=None)


class WideBlock(Block):
    """A block of steps that do not depend on one another, so a GPU can sum them in parallel."""


class Total(NamedTuple):
    """The running sum, or time integral, of each path's values minus the path's first value.

    Subtracting the first value, `origin`, keeps the digits of data such as 1e12 ± 1.
    """

    origin: Array  # [k, P]
    sum: Array  # [k, P]

    def add(self, block: Block, empty: Array) -> "Total":
        """Return the running sum with a block of simulated values added.

        The sum is of the values minus `origin`, the path's first value. The mask `empty` marks the
        paths that have no values yet, whose origin is therefore set to the first value in this
        block.
        """
        if accelerated.value and self.origin.shape[:-1] == (1,) and type(block) is Block:
            # XLA does not fuse a user's scalar steps with sums that have an axis of length 1.
            flat = Total(self.origin[0], self.sum[0]).add(
                block._replace(values=block.values[:, 0]), empty
            )
            return Total(flat.origin[None], flat.sum[None])
        origin = jnp.where(empty, block.values[0], self.origin)
        # The first value of a block that has no weight may be anything, even NaN.
        origin = jnp.where(jnp.isfinite(origin), origin, 0)
        return Total(origin, self.sum + fold_centred(block, origin, lambda x, w: x * w))

    def mean(self, time: Array) -> Array:
        return self.origin + self.sum / time


def centred(values: Array, weights: Array, origin: Array) -> Array:
    """Return `values − origin` where the weight is positive, and 0 elsewhere."""
    return jnp.where(weights > 0, values - origin, 0)


def fold_steps(
    step: Callable[[T, Array, Array, Array], T], start: T, block: Block, unroll: bool = True
) -> T:
    """Apply `step(carry, values, live, durations)` to each row of a block, in order.

    Return the last carry. `values` has the shape [outputs, paths]. `live` [paths] is False for the
    paths that halted before this row, and `durations` [paths] says how long the values last.
    """

    def one(carry: T, row: tuple[Array, Array]) -> T:
        values, mark = row
        if length is None:
            return step(carry, values, mark > 0, mark)
        return step(carry, values, mark < length, jnp.ones_like(length))

    length = block.length
    marks = block.weights if length is None else jnp.arange(len(block.values), dtype=jnp.float64)
    return fold_rows(one, start, (block.values, marks), unroll)


def fold_centred(block: Block, origin: Array, term: Callable[[Array, Array], Array]) -> Array:
    """Return each path's sum of `term(value − origin, weight)` over the steps of a block."""

    def add(total: Array, values: Array, live: Array, durations: Array) -> Array:
        return total + term(jnp.where(live, values - origin, 0), durations)

    if accelerated.value and isinstance(block, WideBlock):
        live, durations = block.weights > 0, block.weights
        if block.length is not None:
            rows = jnp.arange(len(live), dtype=jnp.int32)[:, None]
            live, durations = rows < block.length.astype(jnp.int32), jnp.ones_like(durations)
        return jax.vmap(add, (None, 0, 0, 0))(jnp.float64(0), block.values, live, durations).sum(0)
    return fold_steps(add, jnp.zeros_like(term(origin, block.weights[0])), block)
