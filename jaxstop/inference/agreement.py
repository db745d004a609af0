"""Whether several chains tell the same story, and whether they move together."""

import math

import numpy as np
from scipy import special

from jaxstop_kernels.structs import Traced, kernel, static

from .arrays import namespace, normalised
from .batches import Batches

# The size of each test. A table may hold hundreds of outputs, and a run takes many looks.
_SIZE = 0.0002
# Chains are compared with their mean over this many of the lowest frequencies.
_TOGETHER_OVER = np.array([4, 16, 127])
# The same for slow waves that they share, each against about this many coefficients of differences.
_SHARED_OVER, _CONTRASTS = np.array([1, 4, 16]), 20
# Among many chains, a test alone would object to the slightest trace of their starts.
_HARMLESS_RATIO, _MANY_CHAINS = 2.0, 8
# Differences of this share of the batches' range are rounding.
_ROUNDING = 1e-10


@kernel
class ChainTests:
    # The lowest frequencies, which stand in for frequency zero within a chain.
    frequencies: int = static()
    critical: Traced
    # Nothing says that the chains are independent: they may be the walkers of an ensemble.
    may_interact: bool = static()

    @classmethod
    def of(
        cls, lengths: np.ndarray, *, may_interact: bool, size: float = _SIZE
    ) -> "ChainTests | None":
        """None for a single chain."""
        if len(lengths) == 1:
            return None
        frequencies = 16 if len(lengths) <= 3 else 8 if len(lengths) <= _MANY_CHAINS else 4
        dof = max(1 / np.sum((lengths / lengths.sum()) ** 2) - 1, 1)
        critical = max(special.fdtri(dof, frequencies * dof, 1 - size), _HARMLESS_RATIO)
        return cls(frequencies, np.float64(critical), may_interact)

    def disagree(self, batches: Batches, *others: Traced) -> Traced:
        """Whether the chains' means lie further apart than their slowest waves explain: those of
        the output, of its square about the common mean, or of any other series of batches."""
        xp = namespace(batches.means)
        series = [batches.means, batches.mean_squares()[0], *others]
        weights, lengths = batches.weights, batches.weights.sum(1)
        x = xp.stack([normalised(one, weights)[0] for one in series])
        totals = (x * weights).sum(-1)
        own = x - (totals / xp.where(lengths > 0, lengths, 1))[..., None]
        waves = batches.cosine_coefficients(own * weights, self.frequencies)
        # What all chains share is in neither sum.
        waves -= waves.sum(-1, keepdims=True) * (lengths / lengths.sum())
        between, powers = (totals**2).sum(-1), 2 * (waves**2).sum(-1)
        within, critical = powers.mean(0), self.critical
        if len(lengths) > _MANY_CHAINS:
            # A chain that is not much longer than its correlation time has less power at each
            # higher frequency, and more still at frequency zero. For an autoregression, the square
            # of this slope is about the right factor. It is taken one standard error low.
            slope = powers[0] / (within + _ROUNDING**2) - 1.3 / math.sqrt(len(lengths))
            own = (waves**2).mean(0) / (within[:, None] + _ROUNDING**2)
            within *= xp.maximum(slope, 1) ** 2
            # Of skewed output, a few chains hold most of both sums. This is Satterthwaite's count
            # of them, and nearly the F law's quantile for so many.
            dof = xp.maximum(1.5 * own.sum(-1) ** 2 / ((own**2).sum(-1) + _ROUNDING**2), 1)
            critical = xp.maximum(critical, xp.exp(3.2 * xp.sqrt(2.5 / dof)))
        return (between > critical * within + _ROUNDING**2).any()


def _neighbours(width: int) -> np.ndarray:
    """For each of the lowest frequencies, a mask of this many around it."""
    first = np.maximum(np.arange(_SHARED_OVER[-1]) - width // 2, 0)[:, None]
    index = np.arange(_SHARED_OVER[-1] + _CONTRASTS)
    return (index >= first) & (index < first + width)


def _share_slow_waves(together: Traced, apart: Traced, counted: Traced, chains: int) -> Traced:
    """Whether the chains' sum has far more power at the lowest frequencies than their differences.

    What they share is not in those, so more chains only make it plainer.
    """
    xp, width = namespace(apart), math.ceil(_CONTRASTS / (chains - 1))
    near = _neighbours(width)
    lowest, reach = near.shape
    contrasts = xp.maximum(chains * apart - together, 0)[:reach] / (chains - 1)
    usual = xp.where(near, contrasts, 0).sum(1) / xp.maximum((near & counted[:reach]).sum(1), 1)
    ratios = xp.where(counted[:lowest], together[:lowest] / (usual + _ROUNDING**2), 0)
    means = xp.where(np.arange(lowest) < _SHARED_OVER[:, None], ratios, 0).sum(1) / _SHARED_OVER
    dof = (chains - 1) * np.maximum(_SHARED_OVER, width)
    return (means > special.fdtri(_SHARED_OVER, dof, 1 - 5 * _SIZE)).any()


def cross_chain_inflation(
    together: Traced, apart: Traced, counted: Traced, chains: int
) -> tuple[Traced, Traced]:
    """The power of the chains' sum over the sum of their powers, at its largest; and whether
    they plainly move together. The arrays have an entry for each frequency from 1."""
    xp = namespace(apart)
    low = counted & (xp.arange(len(apart)) < _TOGETHER_OVER[:, None])
    ratios = xp.where(low & (apart > 0), together / apart, 0).sum(1) / xp.maximum(low.sum(1), 1)
    # Chains of a few values have only a few frequencies, whose mean is the less certain.
    dof = np.arange(1, len(apart) + 1)
    limits = special.chdtri(dof, 5 * _SIZE) / dof
    throughout = ratios[-1] > xp.where(dof == counted.sum(), limits, 0).sum()
    return xp.maximum(ratios.max(), 1), throughout | _share_slow_waves(
        together, apart, counted, chains
    )
