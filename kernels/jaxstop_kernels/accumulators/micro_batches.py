"""The means of short, equal intervals of a path, which merge in pairs as the run grows.

These intervals are called micro-batches. Merging doubles their length and halves their number, so
that a fixed amount of memory can describe a run of any length.
"""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..blocks import Block, Total, fold_centred
from ..loops import accelerated, apart, append_rows, at, for_each, paste, stored
from ..numerics import outer
from ..protocols import Accumulator, Summary
from ..streams import Stream
from ..structs import Traced, kernel, select, static
from .history import EvenSteps


class MicroMeans(NamedTuple):
    """The means of each path's `count` finished micro-batches, each of duration `size`."""

    values: Array  # [P, slots + 1, k]
    count: Array  # type: ignore[assignment]
    size: Array
    # The total of the unfinished micro-batch. It is taken about that batch's own first value, so
    # that extreme values at the start of the run cost later batches no precision.
    open: Total
    opened: Array  # whether the unfinished micro-batch has any values yet


@kernel
class MicroBatches(Accumulator[MicroMeans]):
    """An accumulator of the means of equal intervals of each path, called micro-batches.

    They begin with the length `first_size`. Once there are `most`, neighbours merge in pairs.

    If `grows` is "slowly", merging also waits until time^`power` ≥ `per_batch` × their length, with
    the time and the length both in units of `first_size`. That keeps enough micro-batches in a
    batch of length time^`power`. With `per_batch` 0, their number alone decides.
    """

    slots: int = static()
    first_size: Traced
    most: Traced
    per_batch: Traced = 0.0
    power: Traced = 1.0
    grows: Literal["never", "slowly", "steadily"] = static(default="never")
    role: str = static(default="")

    needs_steps = False
    takes_long_blocks = True

    def _empty(self, values: Array, width: int) -> MicroMeans:
        zero = jnp.zeros((width, len(values)))
        count = zero[0].astype(jnp.int64)
        return MicroMeans(values, count, zero[0] + self.first_size, Total(zero, zero), zero[0] > 0)

    def start(self, width: int, stream: Stream) -> MicroMeans:
        return self._empty(jnp.zeros((len(stream.origin), self.slots + 1, width)), width)

    def restart(self, state: MicroMeans, width: int, stream: Stream, mask: Array) -> MicroMeans:
        small = select(mask, self._empty(state.values, width)[1:], state[1:])
        return MicroMeans(state.values, *small)

    def add(self, state: MicroMeans, block: Block, summary: Summary) -> MicroMeans:
        opened = state.opened | summary.due
        return state._replace(open=state.open.add(block, ~state.opened), opened=opened)

    def entry(self, total: Total, length: Array, unit: Array) -> Array:
        """Return what to store for a finished micro-batch, which is its mean [outputs, paths]."""
        return total.mean(length)

    def merged(self, early: Array, late: Array, unit: Array) -> Array:
        """Return the means [..., outputs] of batches of twice the length, from those of each half.

        `early` and `late` hold the means of the first and the second halves. A subclass that stores
        more than the means overrides this.
        """
        return early / 2 + late / 2

    def cut(self, state: MicroMeans) -> Array:
        return (state.count + 1) * state.size

    def at_cut(self, state: MicroMeans, summary: Summary, reached: Array) -> MicroMeans:
        means = stored(self.entry(state.open, state.size, summary.unit).T[:, None])
        return state._replace(
            values=append_rows(state.values, jnp.minimum(state.count, self.slots), means, reached),
            count=state.count + reached,
            open=Total(state.open.origin, jnp.where(reached, 0, state.open.sum)),
            opened=state.opened & ~reached,
        )

    def cuts(self, state: MicroMeans, count: int) -> Array:
        return (state.count + jnp.arange(1, count + 1)[:, None]) * state.size

    def add_parts(
        self, state: MicroMeans, parts: Block, summary: Summary, reached: Array
    ) -> MicroMeans:
        """Add a block of steps that has been divided into parts at the ends of micro-batches.

        Each part belongs to a different micro-batch, so all the parts are summed at once, as if
        they were separate paths. `reached` [parts, paths] marks the micro-batches that are
        complete.
        """
        count, paths = reached.shape

        def first_of_parts(x: Array) -> Array:
            return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, (count - 1) * paths)])

        begun = jax.tree.map(first_of_parts, (state.open, state.opened))
        moved = summary._replace(due=parts.weights[0] > 0)
        added = self.add(state._replace(open=begun[0], opened=begun[1]), parts, moved)
        entries = self.entry(added.open, jnp.tile(state.size, count), summary.unit)
        entries, finished = entries.T.reshape(count, paths, -1), reached.sum(0)
        # Each slot chooses between its old entry and a new one, which avoids a scatter.
        part = jnp.arange(self.slots + 1) - state.count[:, None]
        entries = jnp.take_along_axis(entries.swapaxes(0, 1), part[..., None], 1, mode="clip")
        is_new = (part >= 0) & (part < finished[:, None])

        def unfinished(x: Array) -> Array:
            chosen = jnp.arange(count)[:, None] == finished
            by_part = x.reshape(*x.shape[:-1], count, paths)
            return jnp.where(chosen, by_part, 0).sum(-2).astype(x.dtype)

        return state._replace(
            values=jnp.where(is_new[..., None], entries, state.values),
            count=state.count + finished,
            open=jax.tree.map(unfinished, added.open),
            opened=unfinished(added.opened),
        )

    def boundary(self, state: MicroMeans, time: Array) -> Array:
        """Return the next time at which a path must pause because it has stored many batch means.

        At that time, neighbouring micro-batches (the short intervals whose means are stored) may be
        merged in pairs. If the storage runs out before a merge is due, the result is the time at
        which it does.
        """
        full = jnp.minimum(self.most, self.slots + 1)
        return jnp.maximum(full, 2 * jnp.floor(time / (2 * state.size)) + 2) * state.size

    def close(self, state: MicroMeans, summary: Summary, paused: Array) -> MicroMeans:
        values, count = state.values, state.count
        crowded = paused & (count >= self.most) & (count % 2 == 0)
        crowded &= summary.time == count * state.size
        if self.grows == "slowly":
            batch = (summary.time / self.first_size) ** self.power * self.first_size
            crowded &= batch >= self.per_batch * state.size

        def merged(values: Array, path: Array, unit: Array) -> Array:
            pairs = at(values, path)[: self.slots // 2 * 2].reshape(self.slots // 2, 2, -1)
            return self.merged(pairs[:, 0], pairs[:, 1], unit)

        if not accelerated.value:
            values = for_each(
                crowded, lambda p, v: paste(v, (p,), apart(merged, v, p, summary.unit)), values
            )
        elif self.grows != "steadily":
            half = self.slots // 2
            pairs = self.merged(
                values[:, : 2 * half : 2], values[:, 1 : 2 * half : 2], summary.unit
            )
            pairs = jnp.pad(pairs, ((0, 0), (0, self.slots + 1 - half), (0, 0)))
            values = jnp.where(crowded[:, None, None], pairs, values)
        return state._replace(
            values=values,
            count=jnp.where(crowded, count // 2, count),
            size=jnp.where(crowded, state.size * 2, state.size),
        )

    def overflowed(self, state: MicroMeans) -> Array:
        return state.count > self.slots

    def stored_bytes(self, width: int) -> int:
        return 8 * self.slots * width

    def entries_per_time(self, steps_per_time: float) -> float | None:
        if self.grows == "steadily":
            return 1 / float(self.first_size)
        return 0.0 if self.grows == "slowly" else None

    def batch_means(self, summary: Summary, path: Array, batches: int) -> Array:
        """Divide one whole path into nearly equal batches, and return their means.

        The shape is [batches, outputs]. Each batch ends at the nearest end of a micro-batch (one of
        the short intervals whose means are stored). The result is NaN until there are at least
        `batches` micro-batches.
        """
        state, centre = summary.of(self), at(summary.mean, path, 1)
        count, size, time = (at(column, path) for column in (state.count, state.size, summary.time))
        whole = jnp.arange(self.slots + 1)[:, None] < count
        totals = lax.cumsum(jnp.where(whole, at(state.values, path) - centre, 0) * size)
        ends = jnp.floor(jnp.arange(1, batches) * (time / size) / batches + 0.5).astype(jnp.int32)
        # About the path's own mean, the total is zero at both ends.
        totals = jnp.pad(totals.at[ends - 1].get(mode="clip"), ((1, 1), (0, 0)))
        times = jnp.concatenate([jnp.zeros(1), ends * size, time[None]])
        means = centre + jnp.diff(totals, axis=0) / jnp.diff(times)[:, None]
        return jnp.where(count >= batches, means, jnp.nan)

    def even_steps(self, summary: Summary) -> EvenSteps:
        """Return the means of each path's finished micro-batches, with their number and length."""
        state = summary.of(self)
        return EvenSteps(state.values, jnp.minimum(state.count, self.slots + 1), state.size)


@kernel
class MicroMoments(MicroBatches):
    """An accumulator of the mean and the covariance matrix within equal intervals of each path.

    For k outputs, each interval's entry holds k means and then k² covariances. The covariances are
    divided by `summary.unit`².
    """

    needs_squares = True

    def start(self, width: int, stream: Stream) -> MicroMeans:
        return super().start(width + width**2, stream)

    def restart(self, state: MicroMeans, width: int, stream: Stream, mask: Array) -> MicroMeans:
        return super().restart(state, width + width**2, stream, mask)

    def add(self, state: MicroMeans, block: Block, summary: Summary) -> MicroMeans:
        width, shrink, (origin, sums) = len(summary.mean), 1 / summary.unit, state.open
        plain = Total(origin[:width], sums[:width]).add(block, ~state.opened)
        squares = fold_centred(block, plain.origin, lambda x, w: outer(x * shrink, x * shrink) * w)
        total = Total(
            jnp.concatenate([plain.origin, origin[width:]]),
            jnp.concatenate([plain.sum, sums[width:] + squares.reshape(width**2, -1)]),
        )
        return state._replace(open=total, opened=state.opened | summary.due)

    def entry(self, total: Total, length: Array, unit: Array) -> Array:
        width = math.isqrt(len(total.sum))
        shift = total.sum[:width] / length / unit
        covariances = total.sum[width:] / length - outer(shift, shift).reshape(width**2, -1)
        return jnp.concatenate([total.mean(length)[:width], covariances])

    def merged(self, early: Array, late: Array, unit: Array) -> Array:
        width, both = math.isqrt(early.shape[-1]), early / 2 + late / 2
        gap = (early - both)[..., :width] / unit
        between = (gap[..., None] * gap[..., None, :]).reshape(*gap.shape[:-1], -1)
        return jnp.concatenate([both[..., :width], both[..., width:] + between], -1)

    def stored_bytes(self, width: int) -> int:
        return super().stored_bytes(width + width**2)
