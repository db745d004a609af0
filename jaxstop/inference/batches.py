"""What a look sees: the means of equal micro-batches of each chain, called batches here."""

from typing import NamedTuple

from jaxstop_kernels.structs import Traced

from .arrays import cosines_over, for_both, largest, namespace, normalised, only_if, stored
from .tuning import Tuning
from .warmup import truncation

BATCHES = 256


class Batches(NamedTuple):
    means: Traced  # [chains, BATCHES]; anything where the weight is 0
    # The share of each batch that is there: 1, but for the ends of the chains.
    weights: Traced
    # The standard deviation within each batch, where it is known.
    sds: Traced = None

    @classmethod
    def whole(cls, means: Traced, count: Traced, unfinished: Traced = 0.0) -> "Batches":
        """Chains of `count` batches and this share of another."""
        xp = namespace(means)
        index = xp.arange(BATCHES)
        weights = xp.where(index == count, unfinished, 1.0 * (index < count))
        return cls(means, stored(xp.broadcast_to(weights, means.shape)))

    @property
    def finished(self) -> Traced:
        """The number of whole batches in the longest chain."""
        return (self.weights.max(0) >= 1).sum()

    def after(self, first: Traced) -> "Batches":
        xp = namespace(self.means)
        return self._replace(weights=stored(xp.where(xp.arange(BATCHES) >= first, self.weights, 0)))

    def cosine_coefficients(self, x: Traced, count: int) -> Traced:
        """The lowest cosine coefficients of series of batches, over the longest chain."""
        return cosines_over(x, self.weights.max(0), count)

    def level(self) -> Traced:
        """The mean of each batch over the chains that have it."""
        if len(self.means) == 1:
            return self.means[0]
        xp, there = namespace(self.means), self.weights > 0
        anchor = xp.where(there, self.means, -xp.inf).max(0)
        total = xp.where(there, (self.means - anchor) * self.weights, 0).sum(0)
        return stored(anchor + total / self.weights.sum(0))

    def mean_squares(self) -> tuple[Traced, Traced]:
        """Each batch's mean square about the mean of all, and the unit that it is in."""
        xp, there = namespace(self.means), self.weights > 0
        x, _, scale = normalised(self.means, self.weights)
        sds = xp.where(there, self.sds, 0)
        unit = xp.maximum(scale, largest(sds))
        unit = xp.where(unit > 0, unit, 1)
        return (x * (scale / unit)) ** 2 + (sds / unit) ** 2, unit

    def sd(self) -> Traced:
        """The standard deviation of the observations."""
        squares, unit = self.mean_squares()
        return unit * namespace(unit).sqrt((squares * self.weights).sum() / self.weights.sum())


def _starts_outside(x: Traced, first: Traced, count: Traced) -> Traced:
    """Whether the first value lies outside the range of those from `first` to `count`."""
    xp = namespace(x)
    index = xp.arange(len(x))
    # Sums compile to a fraction of the code that `all` does.
    inside = (index >= first) & (index < count)
    sides = xp.where(inside, xp.sign(x - x[0]), 0).sum()
    return abs(sides) == count - first


def _atypical_start(means: Traced, count: Traced, tuning: Tuning) -> Traced:
    def deleted() -> Traced:
        first, x, level, variance = truncation(means, count, tuning.crossings)
        # The range test holds false alarms down on skewed output, the other on correlated output.
        far = (x[0] - level) ** 2 > tuning.atypical_start**2 * variance
        return namespace(x).where(_starts_outside(x, first, count) & far, first, 0)

    # The second half is always kept.
    possible = _starts_outside(means, count // 2, count) & (count >= tuning.least_warmup_batches)
    return only_if(possible, deleted)


def warmup_batches(batches: Batches, tuning: Tuning) -> Traced:
    """How many leading batches to delete: MSER's choice if the start is atypical, else none."""
    means, weights, count = batches.means, batches.weights, batches.finished
    if len(means) == 1:
        return _atypical_start(means[0], count, tuning)
    xp = namespace(means)
    shares, level = weights / weights.sum(0), batches.level()
    # Starts that are scattered on purpose cancel in the level, and show in the distances from it.
    distance = xp.where(weights > 0, abs(means - level) * shares, 0).sum(0)
    # Where chains have ended, those that are left lie nearer their own mean.
    distance /= xp.sqrt(xp.maximum(1 - (shares**2).sum(0), 1e-9))
    several = ((weights >= 1).sum(0) > 1).sum()
    both = for_both(lambda x, n: _atypical_start(x, n, tuning), (level, count), (distance, several))
    return xp.maximum(*both)
