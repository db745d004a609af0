"""Finding an exact order statistic of stored paths on a CPU, by counting instead of sorting.

Counting the values below a trial value, the *pivot*, can be vectorised, but moving values cannot.
So we choose pivots by interpolation until only a few values lie between the nearest two, and then
copy out and rank only those few. Each value has a weight, which is 1 in discrete time and its
duration in continuous time. A *rank* is a cumulative weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..loops import at, paste, stored
from ..structs import select
from .history import StoredPath, extent, fold_flagged, fold_history

_Arrays = tuple[Array, ...]

_LONG_CHUNK = 256
# The values of a short chunk can be flagged by the bits of one 64-bit integer.
_SHORT_CHUNK = 64
# Once at most this many values remain, they are ranked by comparing each with all the others.
_FEW = 48


class Place(NamedTuple):
    """A trial value in the search for an order statistic, with its rank in the sample.

    The rank is given as two totals: the weight of the sample's values below the trial value, and
    the weight of those at or below it. A value weighs 1, or its duration in continuous time.
    """

    value: Array
    below: Array  # the weight of the values below it
    upto: Array  # the weight of the values at or below it

    def holds(self, rank: Array) -> Array:
        """Return whether this trial value is the sample's order statistic of the given rank."""
        return (self.below < rank) & (rank <= self.upto)


class _Bracket(NamedTuple):
    """Two bounds on an order statistic that is being searched for.

    Either the order statistic lies strictly between `low` and `high`, or both are equal to it.
    """

    low: Place
    high: Place

    @property
    def weight(self) -> Array:
        return self.high.below - self.low.upto

    def narrowed(self, pivot: Place, rank: Array) -> "_Bracket":
        raises = (pivot.below < rank) & (pivot.value >= self.low.value)
        lowers = (pivot.upto >= rank) & (pivot.value <= self.high.value)
        return _Bracket(select(raises, pivot, self.low), select(lowers, pivot, self.high))

    def interpolated(self, rank: Array, grain: Array) -> Array:
        """Return the next trial value in the search for an order statistic, by interpolation.

        It aims slightly past `rank`, toward the farther of the two bounds, so that this bound moves
        in too. `grain` is the typical weight of one value.
        """
        under, over = rank - self.low.upto, self.high.below - rank
        past = jnp.sqrt(jnp.minimum(under, over) * grain) + 2 * grain
        share = (under + jnp.clip((over - under) / 2, -past, past)) / self.weight
        return self.low.value * (1 - share) + self.high.value * share


class Sample(NamedTuple):
    """The pooled values of several stored paths, of which order statistics can be found.

    `paths` holds the indices of the paths, and `begins` the index of the first value to use in
    each.
    """

    history: StoredPath
    paths: Array
    begins: Array

    def place(self, pivot: Array) -> Place:
        """Find the rank of the number `pivot` in the sample, by one pass over the stored values.

        The result holds `pivot`, the total weight of the values below it, and that of the values at
        or below it. A value weighs 1, or its duration in continuous time.
        """

        def weigh(sums: Array, values: Array, weights: Array) -> Array:
            x = values[:, 0]
            return sums + jnp.stack(
                [jnp.where(c, weights, 0).sum() for c in (x < pivot, x <= pivot)]
            )

        if self.history.weights is not None:
            sums = fold_history(self.history, self.paths, weigh, jnp.zeros(2), self.begins)
            return Place(pivot, sums[0], sums[1])

        # The two counts are packed into one integer, so that one pass finds both.
        def marks(values: Array) -> Array:
            return (values[:, 0] <= pivot) + ((values[:, 0] < pivot).astype(jnp.int64) << 32)

        def of_path(index: Array, packed: Array) -> Array:
            path, begin = at(self.paths, index), at(self.begins, index)
            end = self.history.length(path)
            whole = (end - begin) // _LONG_CHUNK

            def unmasked(chunk: Array, packed: Array) -> Array:
                first = begin + chunk * _LONG_CHUNK
                return packed + marks(self.history.chunk(path, first, end, _LONG_CHUNK)[0]).sum()

            def masked(packed: Array, values: Array, weights: Array) -> Array:
                return packed + jnp.where(weights > 0, marks(values), 0).sum()

            packed, rest = lax.fori_loop(0, whole, unmasked, packed), begin + whole * _LONG_CHUNK
            return fold_history(self.history, path, masked, packed, rest, _SHORT_CHUNK)

        packed = lax.fori_loop(0, len(self.paths), of_path, jnp.int64(0))
        return Place(pivot, *(x.astype(jnp.float64) for x in (packed >> 32, packed & 2**32 - 1)))

    def places(self, pivots: Array) -> Place:
        return lax.map(self.place, pivots)

    def _grain(self) -> Array:
        """Return the typical duration of one stored value, which is 1 in discrete time.

        The search for an order statistic uses this to choose its trial values. Only the search's
        speed depends on it.
        """
        if self.history.weights is None:
            return jnp.float64(1)
        path = self.paths[0]
        weights = self.history.chunk(path, jnp.int64(0), self.history.length(path), _LONG_CHUNK)[1]
        return weights.sum() / (weights > 0).sum()

    def _first_inside(self, bracket: _Bracket) -> tuple[Array, Array, Array]:
        """Collect the first 48 stored values that lie strictly between the bracket's bounds.

        Return the values, their weights, and whether they are all the values between the bounds.
        """
        history, low, high = self.history, bracket.low.value, bracket.high.value

        def of_path(index: Array, taken: _Arrays) -> _Arrays:
            path, begin = at(self.paths, index), at(self.begins, index)
            end = history.length(path)

            def of_chunk(carry: tuple[Array, _Arrays]) -> tuple[Array, _Arrays]:
                first, taken = carry

                # This reads from the history again, because XLA would copy a chunk that a loop
                # reads.
                def take(offset: Array, taken: _Arrays) -> _Arrays:
                    value, weight = history.chunk(path, first + offset, end, 1)
                    count, kept, spans = taken
                    return (
                        count + 1,
                        paste(kept, (count,), value[0]),
                        paste(spans, (count,), weight),
                    )

                values, weights = history.chunk(path, first, end, _SHORT_CHUNK)
                inside = (weights > 0) & (values[:, 0] > low) & (values[:, 0] < high)
                return first + _SHORT_CHUNK, fold_flagged(inside, take, taken)

            def has_room(carry: tuple[Array, _Arrays]) -> Array:
                return (carry[0] < end) & (carry[1][0] <= _FEW)

            return lax.while_loop(has_room, of_chunk, (begin, taken))[1]

        # If there are more than `_FEW` values, the extra ones overwrite the last slot.
        start: _Arrays = (jnp.int64(0), jnp.full(_FEW, jnp.inf), jnp.zeros(_FEW))
        count, kept, spans = lax.fori_loop(0, len(self.paths), of_path, start)
        return kept, spans, count <= _FEW

    def _among_first(self, bracket: _Bracket, rank: Array) -> tuple[Place, Array]:
        """Estimate the order statistic of this rank from a few of the values that might be it.

        `bracket` holds a lower and an upper bound on the order statistic, and we use the first few
        stored values between them. Return the estimate with its rank, and whether the estimate is
        exact. It is exact if no other values lie between the bounds.
        """
        values, weights, is_all = self._first_inside(bracket)
        upto = stored(jnp.where(values <= values[:, None], weights, 0).sum(1))
        wanted = (rank - bracket.low.upto) * jnp.where(is_all, 1, upto.max() / bracket.weight)
        # Durations that are summed in another order may fall just short of the rank, by rounding.
        reached = (weights > 0) & (upto >= jnp.minimum(wanted, upto.max()))
        value = jnp.where(reached, values, bracket.high.value).min()
        value = jnp.where(reached.any() | is_all, value, values[0])
        sums = (jnp.where(c, weights, 0).sum() for c in (values < value, values <= value))
        return Place(value, *(bracket.low.upto + x for x in sums)), is_all

    def order_statistic(self, rank: Array, known: Place) -> Place:
        """Return the smallest value x such that the values ≤ x weigh `rank` or more in total.

        If the whole sample weighs less than `rank`, return its largest value. `known` holds some
        numbers whose ranks have been counted already. The search is short if they include one close
        below the answer and one close above.
        """
        far, zero, grain = jnp.float64(jnp.inf), jnp.float64(0), self._grain()
        rank = jnp.where(rank <= 0, 1e-300, rank)

        def narrowed(bracket: _Bracket, places: Place, rank: Array) -> _Bracket:
            return lax.scan(lambda b, one: (b.narrowed(one, rank), None), bracket, places)[0]

        def from_extremes() -> tuple[_Bracket, Array]:
            ends = self.places(jnp.stack(extent(self.history, self.paths, self.begins)[:2]))
            within = jnp.where(rank <= ends.upto[1], rank, ends.upto[1])
            return narrowed(bracket, ends, within), within

        bracket = narrowed(_Bracket(Place(-far, zero, zero), Place(far, far, far)), known, rank)
        is_finite = jnp.isfinite(bracket.low.value) & jnp.isfinite(bracket.high.value)
        bracket, rank = lax.cond(is_finite, lambda: (bracket, rank), from_extremes)

        def narrow(carry: tuple[_Bracket, Array]) -> tuple[_Bracket, Array]:
            old, stalls = carry
            low, high = old.low.value, old.high.value
            # Interpolation stalls at a value with many ties, but a pivot taken from the values soon
            # hits that value. Bisection on alternate turns bounds the worst case.
            pivot = jnp.where(stalls < 2, old.interpolated(rank, grain), low / 2 + high / 2)
            is_useful = (low < pivot) & (pivot < high) & ((stalls < 2) | (stalls % 2 == 1))
            guess, is_certain = lax.cond(
                is_useful & (old.weight > 0.9 * _FEW * grain),
                lambda: (Place(pivot, zero, zero), jnp.bool_(False)),
                lambda: self._among_first(old, rank),
            )
            new = lax.cond(
                is_certain,
                lambda: _Bracket(guess, guess),
                lambda: old.narrowed(self.place(guess.value), rank),
            )
            stalls += jnp.where((new.weight == old.weight) & (stalls == 0), 2, 1)
            return new, jnp.where(new.weight < old.weight / 2, 0, stalls)

        def is_open(carry: tuple[_Bracket, Array]) -> Array:
            # A NaN among the values or the durations must not keep the search going.
            return (carry[0].low.value < carry[0].high.value) & (rank > 0) & jnp.isfinite(rank)

        return lax.while_loop(is_open, narrow, (bracket, jnp.int64(0)))[0].high


def joined(places: Place, one: Place) -> Place:
    return jax.tree.map(jnp.append, places, one)
