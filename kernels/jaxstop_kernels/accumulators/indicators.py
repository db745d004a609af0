"""Statistics of a stored path that compare each value with a level, such as a quantile."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..loops import accelerated
from ..structs import PyTree, select
from .history import StoredPath, chunk_size, fold_history

_CHUNK = 32
# A GPU computes the totals of this many batches at once.
_BATCHES_AT_ONCE = 256
# In continuous time, a batch's end is approached in chunks of each of these sizes in turn.
_STRIDES = (64, 8, 1)


def weight_where(history: StoredPath, path: Array, low: Array, high: Array) -> Array:
    """Return the total time that one stored path has spent at values from `low` to `high`."""

    def add(total: Array, values: Array, weights: Array) -> Array:
        return total + jnp.where((values[:, 0] >= low) & (values[:, 0] <= high), weights, 0)

    return fold_history(history, path, add, jnp.zeros(chunk_size())).sum()


def neighbours(history: StoredPath, path: Array, q: Array) -> tuple[Array, Array]:
    """Return a stored path's nearest values below and above q, or ∓inf where there is none."""

    def nearer(found: tuple[Array, Array], values: Array, weights: Array) -> tuple[Array, Array]:
        (below, above), x, real = found, values[:, 0], weights > 0
        return (
            jnp.where(real & (x < q) & (x > below), x, below),
            jnp.where(real & (x > q) & (x < above), x, above),
        )

    far = jnp.full(chunk_size(), jnp.inf)
    below, above = fold_history(history, path, nearer, (-far, far))
    return below.max(), above.min()


def _count_under(history: StoredPath, path: Array, limit: Array, begin: Array, end: Array) -> Array:
    """Count a stored path's values that are at most `limit`, from index `begin` up to `end`."""

    def add(total: Array, values: Array, weights: Array) -> Array:
        return total + jnp.where(values[:, 0] <= limit, weights, 0)

    begin, end = begin.astype(jnp.int64), end.astype(jnp.int64)
    return fold_history(history, path, add, jnp.zeros(_CHUNK), begin, _CHUNK, end).sum()


class _Position(NamedTuple):
    entry: Array
    clock: Array  # the time at which the entry begins
    under: Array  # the time spent at or below the limit before the entry


def _time_under(
    history: StoredPath, path: Array, limit: Array, position: _Position, time: Array
) -> tuple[Array, _Position]:
    """Return how long a continuous-time path has spent at or below `limit`, up to `time`.

    `position` is a bookmark in the stored path, with the totals up to there, from which the scan
    starts. The second result is a bookmark at the entry that covers `time`, for the next call.
    """
    length = history.length(path)
    for stride in _STRIDES:

        def skip(carry: tuple[_Position, Array], size: int = stride) -> tuple[_Position, Array]:
            old = carry[0]
            values, weights = history.chunk(path, old.entry, length, size)
            under = jnp.where(values[:, 0] <= limit, weights, 0).sum()
            new = _Position(old.entry + size, old.clock + weights.sum(), old.under + under)
            fits = (new.clock < time) & (new.entry < length)
            return select(fits, new, old), fits

        position = lax.while_loop(lambda carry: carry[1], skip, (position, jnp.bool_(True)))[0]
    value = history.chunk(path, position.entry, length, 1)[0][0, 0]
    return position.under + jnp.where(value <= limit, time - position.clock, 0), position


def _moments_in_parallel(
    history: StoredPath, path: Array, limit: Array, length: Array, count: Array, centre: Array
) -> tuple[Array, Array]:
    """Return the sum and the sum of squares of the batch totals of 1(x ≤ limit) − centre.

    This is the GPU's version of `indicator_moments`. It forms the running integral over a long
    chunk of the stored path at once, and interpolates that at the ends of the batches.
    """

    def add_chunk(carry: PyTree, values: Array, weights: Array) -> PyTree:
        start, earlier, batches = carry
        clock = start + jnp.pad(weights.cumsum(), (1, 0))
        terms = weights * ((values[:, 0] <= limit) - centre)
        integral = earlier + jnp.pad(terms.cumsum(), (1, 0))
        # Because of rounding, the sum of the durations may fall just short of the last batch's end.
        ended = jnp.minimum(jnp.floor(clock[-1] / length * (1 + 1e-12)), count)

        def close(batches: tuple[Array, ...]) -> tuple[Array, ...]:
            closed, total, squares = batches
            numbers = jnp.minimum(closed + jnp.arange(1, _BATCHES_AT_ONCE + 1), ended)
            totals = jnp.interp(numbers * length, clock, integral)
            return numbers[-1], totals[-1], squares + (jnp.diff(totals, prepend=total) ** 2).sum()

        return clock[-1], integral[-1], lax.while_loop(lambda b: b[0] < ended, close, batches)

    zero = jnp.float64(0)
    return fold_history(history, path, add_chunk, (zero, zero, (zero, zero, zero)))[2][1:]


def indicator_moments(
    history: StoredPath, path: Array, limit: Array, length: Array, count: Array, centre: Array
) -> tuple[Array, Array]:
    """Return the sum and the sum of squares of the batch totals of 1(x ≤ limit) − centre.

    The stored path x is divided into `count` consecutive batches, each of duration `length`. A
    batch's total is the time that it spends at or below `limit`, minus `centre`·`length`. The
    results give the batch-means variance of the indicator, which a quantile's interval needs.
    """
    if accelerated.value:
        return _moments_in_parallel(history, path, limit, length, count, centre)

    def add_batch(batch: Array, carry: PyTree) -> PyTree:
        sums, squares, before, position = carry
        end = (batch + 1) * length
        if history.weights is None:
            under = before + _count_under(history, path, limit, end - length, end)
        else:
            under, position = _time_under(history, path, limit, position, end)
        total = under - before - centre * length
        return sums + total, squares + total**2, under, position

    zero = jnp.float64(0)
    start = (zero, zero, zero, _Position(jnp.int64(0), zero, zero))
    return lax.fori_loop(0, count, add_batch, start)[:2]
