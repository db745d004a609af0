"""Storing whole paths and reading them in chunks, for methods that need every value."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ..blocks import Block
from ..loops import accelerated, apart, append_rows, at, cut
from ..protocols import Accumulator, Summary
from ..samplers import Sampler
from ..streams import Stream
from ..structs import kernel, static

T = TypeVar("T")
_Arrays = tuple[Array, ...]

_CHUNK, WIDE_CHUNK = 128, 4096
# What `keyed` gives for a value that is not positive. It exceeds −log of any positive float.
NOT_POSITIVE = 1000.0


def chunk_size() -> int:
    """Return how many values a loop over a stored path reads in each pass, on this device."""
    return WIDE_CHUNK if accelerated.value else _CHUNK


class EvenSteps(NamedTuple):
    """Paths that are stored as the means of consecutive time intervals of equal length.

    Path p has `count[p]` such means, and each interval has the length `size`.
    """

    values: Array  # [P, room, k]
    count: Array  # type: ignore[assignment]
    size: Array | float


class StoredPath(NamedTuple):
    """Every value of every path so far. Path p has `count[p]` entries."""

    values: Array  # [P, room, k]
    weights: Array | None  # [P, room]: how long each value lasts; None in discrete time
    count: Array  # type: ignore[assignment]

    def chunk(self, path: Array, begin: Array, end: Array, size: int) -> tuple[Array, Array]:
        """Return `size` stored values of one path, from the index `begin`, and their weights.

        The shapes are [size, outputs] and [size]. Entries from the index `end` on get weight 0.
        """
        values = cut(self.values, (path, begin), (1, size))[0]
        weights = 1.0 if self.weights is None else cut(self.weights, (path, begin), (1, size))[0]
        return values, jnp.where(jnp.arange(size) < end - begin, weights, 0.0)

    def length(self, path: Array) -> Array:
        return jnp.minimum(at(self.count, path), self.values.shape[1] - WIDE_CHUNK)


class Replay(NamedTuple):
    """A stand-in for a stored path of independent draws, which makes the draws again on demand.

    Drawing them again from the same random stream costs less than storing them.
    """

    sampler: Sampler
    stream: Stream  # positioned at the end of the warm-up
    count: Array  # type: ignore[assignment]
    upper_tail: bool

    def chunk(self, path: Array, begin: Array, end: Array, size: int) -> tuple[Array, Array]:
        stream = Stream(*(at(part, path)[None] for part in self.stream))
        values = self.sampler(apart(Stream.skip, stream, begin).words(size))[..., 0]
        return keyed(values, self.upper_tail), jnp.where(jnp.arange(size) < end - begin, 1.0, 0.0)

    def length(self, path: Array) -> Array:
        return at(self.count, path).astype(jnp.int64)


def fold_history(
    history: StoredPath | Replay,
    path: Array,
    step: Callable[[T, Array, Array], T],
    start: T,
    begin: Array | int = 0,
    size: int | None = None,
    end: Array | None = None,
) -> T:
    """Apply `carry = step(carry, values, weights)` to each chunk of a stored path, in order.

    Return the last carry. The chunks have `size` entries, and cover the indices from `begin` to
    `end`, or to the end of the path. So the work is proportional to the run's length, and not to
    the capacity of the storage.

    `path` and `begin` may be vectors, to read several paths in turn. `end` applies only to a single
    path.
    """
    if jnp.ndim(path):

        def one_path(i: Array | int, carry: T) -> T:
            return fold_history(history, at(path, i), step, carry, at(jnp.asarray(begin), i), size)

        return (
            one_path(0, start) if len(path) == 1 else lax.fori_loop(0, len(path), one_path, start)
        )
    size = size or chunk_size()
    end = history.length(path) if end is None else jnp.minimum(end, history.length(path))

    def one(index: Array, carry: T) -> T:
        return step(carry, *history.chunk(path, begin + index * size, end, size))

    return lax.fori_loop(0, (end - begin + size - 1) // size, one, start)


def fold_flagged(flags: Array, step: Callable[[Array, T], T], start: T) -> T:
    """Apply `carry = step(index, carry)` for each index whose flag is True, in order.

    Return the last carry. There may be at most 64 flags, since they are packed into one integer.
    """

    def visit(carry: tuple[Array, T]) -> tuple[Array, T]:
        bits, state = carry
        index = lax.population_count((bits & -bits) - 1).astype(jnp.int64)
        return bits & (bits - 1), step(index, state)

    bits = jnp.where(flags, 1 << jnp.arange(len(flags)), 0).sum()
    return lax.while_loop(lambda carry: carry[0] != 0, visit, (bits, start))[1]


def keyed(values: Array, upper_tail: bool) -> Array:
    """Return the keys by which to sort values: the values, or −log of them if `upper_tail`.

    With −log, the largest values come first. Values that are not positive then come last.
    """
    return jnp.where(values > 0, -jnp.log(values), NOT_POSITIVE) if upper_tail else values


@kernel
class History(Accumulator[StoredPath]):
    """An accumulator that stores every value of each path, up to `capacity` values."""

    capacity: int = static()
    weighted: bool = static()
    upper_tail: bool = static(default=False)

    @property
    def role(self) -> str:
        return "tail" if self.upper_tail else ""

    def start(self, width: int, stream: Stream) -> StoredPath:
        shape = (len(stream.origin), self.capacity + WIDE_CHUNK)
        weights = jnp.zeros(shape) if self.weighted else None
        return StoredPath(jnp.zeros((*shape, width)), weights, jnp.zeros(shape[0], jnp.int64))

    def restart(self, state: StoredPath, width: int, stream: Stream, mask: Array) -> StoredPath:
        return state._replace(count=jnp.where(mask, 0, state.count))

    def add(self, state: StoredPath, block: Block, summary: Summary) -> StoredPath:
        rows = jnp.arange(1, len(block.weights) + 1, dtype=jnp.int32)[:, None]
        used = jnp.where(block.weights > 0, rows, 0).max(0)
        slot = jnp.minimum(state.count, self.capacity)
        values = jnp.moveaxis(keyed(block.values, self.upper_tail), -1, 0)
        return StoredPath(
            append_rows(state.values, slot, values, used > 0),
            None
            if state.weights is None
            else append_rows(state.weights, slot, block.weights.T, used > 0),
            state.count + used,
        )

    def overflowed(self, state: StoredPath) -> Array:
        return state.count > self.capacity

    def stored_bytes(self, width: int) -> int:
        return 8 * self.capacity * (width + self.weighted)

    def entries_per_time(self, steps_per_time: float) -> float:
        return steps_per_time

    def even_steps(self, summary: Summary) -> EvenSteps:
        """Return the stored values of discrete-time paths in the form of batch means of size 1.

        Code that reads batch means can then read whole stored paths in the same way.
        """
        state = summary.of(self)
        return EvenSteps(state.values, jnp.minimum(state.count, state.values.shape[1]), 1.0)


def extent(history: StoredPath | Replay, path: Array, begin: Array | int) -> _Arrays:
    """Return a stored path's minimum, maximum and total weight, from the index `begin` on."""

    def step(carry: _Arrays, values: Array, weights: Array) -> _Arrays:
        (low, high, weight), x, real = carry, values[:, 0], weights > 0
        return (
            jnp.where(real & (x < low), x, low),
            jnp.where(real & (x > high), x, high),
            weight + jnp.where(jnp.isnan(x), 0, weights),
        )

    far = jnp.full(chunk_size(), jnp.inf)
    start: _Arrays = (far, -far, jnp.zeros_like(far))
    low, high, weight = fold_history(history, path, step, start, begin)
    return low.min(), high.max(), weight.sum()


def order_statistic(
    history: StoredPath | Replay, path: Array, rank: Array, begin: Array | int = 0
) -> Array:
    """Return the smallest value x of a stored path such that the values ≤ x weigh `rank` or more.

    Only the entries from the index `begin` on count. In discrete time each has weight 1, and in
    continuous time its duration. The search narrows a range of values by counting those below a
    pivot. It takes about log₂ n vectorised passes over n entries, and needs no extra memory.
    """

    def survey(pivot: Array) -> _Arrays:
        def step(carry: _Arrays, values: Array, weights: Array) -> _Arrays:
            weight, below, above = carry
            x, real = values[:, 0], weights > 0
            return (
                weight + jnp.where(x <= pivot, weights, 0),
                jnp.where(real & (x <= pivot) & (x > below), x, below),
                jnp.where(real & (x > pivot) & (x < above), x, above),
            )

        far = jnp.full(chunk_size(), jnp.inf)
        start: _Arrays = (jnp.zeros_like(far), -far, far)
        weight, below, above = fold_history(history, path, step, start, begin)
        return weight.sum(), below.max(), above.min()

    def narrow(bracket: _Arrays) -> _Arrays:
        low, high, weight_low, weight_high, turn = bracket
        # Interpolation is quick for smooth distributions. Bisection on alternate turns bounds the
        # worst case.
        share = jnp.where(turn, 0.5, (rank - weight_low) / (weight_high - weight_low))
        pivot = low * (1 - share) + high * share
        weight, below, above = survey(jnp.where((low <= pivot) & (pivot < high), pivot, low))
        reached = weight >= rank
        return (
            jnp.where(reached, low, above),
            jnp.where(reached, below, high),
            jnp.where(reached, weight_low, weight),
            jnp.where(reached, weight, weight_high),
            ~turn,
        )

    smallest, largest, total = extent(history, path, begin)
    bracket: _Arrays = (smallest, largest, jnp.float64(0), total, jnp.bool_(False))
    return lax.while_loop(lambda b: b[0] < b[1], narrow, bracket)[1]
