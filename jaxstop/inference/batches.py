"""The batch means from which `Auto` computes its interval, and the choice of a warm-up."""

from typing import NamedTuple

from jaxstop_kernels.structs import Traced

from .arrays import cosines_over, for_both, largest, namespace, normalised, only_if, stored
from .tuning import Tuning
from .warmup import truncation

BATCHES = 256


class Batches(NamedTuple):
    """The means of equally long consecutive batches of each chain, in arrays of a fixed size."""

    # [chains, BATCHES]. An entry is meaningless where its weight is 0.
    means: Traced
    # How full each batch is: 1 for a whole batch, a fraction for an unfinished one, and 0 for a
    # batch that is deleted or lies beyond the chain's end.
    weights: Traced
    # The standard deviation within each batch, where it is known.
    sds: Traced = None

    @classmethod
    def whole(cls, means: Traced, count: Traced, unfinished: Traced = 0.0) -> "Batches":
        """Build `Batches` from the batch means of chains that are all equally long.

        Each chain has `count` whole batches, and has filled the fraction `unfinished` of the next.
        """
        xp = namespace(means)
        index = xp.arange(BATCHES)
        weights = xp.where(index == count, unfinished, 1.0 * (index < count))
        return cls(means, stored(xp.broadcast_to(weights, means.shape)))

    @property
    def finished(self) -> Traced:
        """The number of whole batches in the longest chain."""
        return (self.weights.max(0) >= 1).sum()

    def after(self, first: Traced) -> "Batches":
        """Return these batches with the weights of those before index `first` set to 0."""
        xp = namespace(self.means)
        return self._replace(weights=stored(xp.where(xp.arange(BATCHES) >= first, self.weights, 0)))

    def cosine_coefficients(self, x: Traced, count: int) -> Traced:
        """Return the first `count` cosine coefficients of `x`, which has a value for each batch.

        `x` is [..., BATCHES], and the result is [count, ...]. The cosines span the longest chain.
        """
        return cosines_over(x, self.weights.max(0), count)

    def level(self) -> Traced:
        """Return the average path: each batch's mean over the chains that have that batch."""
        if len(self.means) == 1:
            return self.means[0]
        xp, there = namespace(self.means), self.weights > 0
        anchor = xp.where(there, self.means, -xp.inf).max(0)
        total = xp.where(there, (self.means - anchor) * self.weights, 0).sum(0)
        return stored(anchor + total / self.weights.sum(0))

    def mean_squares(self) -> tuple[Traced, Traced]:
        """Return each batch's mean squared deviation from the overall mean, and a unit of length.

        The mean squares are divided by the square of the unit, so that they cannot overflow.
        """
        xp, there = namespace(self.means), self.weights > 0
        x, _, scale = normalised(self.means, self.weights)
        sds = xp.where(there, self.sds, 0)
        unit = xp.maximum(scale, largest(sds))
        unit = xp.where(unit > 0, unit, 1)
        return (x * (scale / unit)) ** 2 + (sds / unit) ** 2, unit

    def sd(self) -> Traced:
        """Return the standard deviation of the single observations in all the batches."""
        squares, unit = self.mean_squares()
        return unit * namespace(unit).sqrt((squares * self.weights).sum() / self.weights.sum())


def _starts_outside(x: Traced, first: Traced, count: Traced) -> Traced:
    """Return whether x[0] lies above all of x[first:count], or below all of them."""
    xp = namespace(x)
    index = xp.arange(len(x))
    # The signs are summed because a sum compiles to much less code than `all` does.
    inside = (index >= first) & (index < count)
    sides = xp.where(inside, xp.sign(x - x[0]), 0).sum()
    return abs(sides) == count - first


def _atypical_start(means: Traced, count: Traced, tuning: Tuning) -> Traced:
    """Return how many of the `count` batch means of one series to delete as a warm-up.

    MSER, the marginal standard error rule, proposes the number. Deleting from a stationary, skewed
    run would bias its mean, so the proposal is accepted only if the first batch is atypical. That
    batch must lie outside the range of the kept batches, and over three of their standard
    deviations from their mean. Otherwise, or with fewer than 20 batches, the result is 0.
    """

    def deleted() -> Traced:
        first, x, level, variance = truncation(means, count, tuning.crossings)
        # The test of the range prevents false alarms on skewed output, and the test of the distance
        # prevents them on correlated output.
        far = (x[0] - level) ** 2 > tuning.atypical_start**2 * variance
        return namespace(x).where(_starts_outside(x, first, count) & far, first, 0)

    # The second half is always kept, so MSER need not run if the start is within that half's range.
    possible = _starts_outside(means, count // 2, count) & (count >= tuning.least_warmup_batches)
    return only_if(possible, deleted)


def warmup_batches(batches: Batches, tuning: Tuning) -> Traced:
    """Return how many leading batches to delete from every chain as a warm-up.

    The number is chosen by MSER, the marginal standard error rule, if the first batch is atypical,
    and is otherwise 0. For several chains, it is the larger of two such numbers: one for the
    chains' average path, and one for their mean distance from that path.
    """
    means, weights, count = batches.means, batches.weights, batches.finished
    if len(means) == 1:
        return _atypical_start(means[0], count, tuning)
    xp = namespace(means)
    shares, level = weights / weights.sum(0), batches.level()
    # Starting points that are scattered on purpose cancel in the average, but show in the
    # distances.
    distance = xp.where(weights > 0, abs(means - level) * shares, 0).sum(0)
    # Where some chains have ended, the few that are left lie nearer their own mean. Correct for
    # that.
    distance /= xp.sqrt(xp.maximum(1 - (shares**2).sum(0), 1e-9))
    several = ((weights >= 1).sum(0) > 1).sum()
    both = for_both(lambda x, n: _atypical_start(x, n, tuning), (level, count), (distance, several))
    return xp.maximum(*both)
