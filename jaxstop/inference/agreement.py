"""Tests of whether several chains have the same mean and spread, and whether they move together."""

import math

import numpy as np
from scipy import special

from jaxstop_kernels.structs import Traced, kernel, static

from .arrays import namespace, normalised
from .batches import Batches

# The false-alarm probability of the test for disagreement. It is small because a table may hold
# hundreds of outputs, and a run is checked many times. The tests for moving together use 5 times
# this.
_SIZE = 0.0002
# The power of the chains' sum is compared with the sum of their powers, on average over this many
# of the lowest frequencies.
_TOGETHER_OVER = np.array([4, 16, 127])
# A second test compares the sum with the differences between chains, over this many of the lowest
# frequencies. At each frequency it uses about `_CONTRASTS` coefficients of the differences.
_SHARED_OVER, _CONTRASTS = np.array([1, 4, 16]), 20
# The critical value is at least 2. Otherwise a test of many chains would object to the slightest
# trace of their starting points.
_HARMLESS_RATIO, _MANY_CHAINS = 2.0, 8
# Differences below this share of the range of the batch means are taken to be rounding errors.
_ROUNDING = 1e-10


@kernel
class ChainTests:
    """The settings of an F test of whether several chains agree in their means and spreads."""

    # How many of the lowest frequencies are used to estimate the variance of one chain's mean.
    frequencies: int = static()
    # The critical value of the F test.
    critical: Traced
    # True if the chains are not known to be independent. They may be the walkers of an ensemble.
    may_interact: bool = static()

    @classmethod
    def of(
        cls, lengths: np.ndarray, *, may_interact: bool, size: float = _SIZE
    ) -> "ChainTests | None":
        """Set up the test for chains of these lengths, or return None if there is only one chain.

        `size` is the test's false-alarm probability.
        """
        if len(lengths) == 1:
            return None
        frequencies = 16 if len(lengths) <= 3 else 8 if len(lengths) <= _MANY_CHAINS else 4
        dof = max(1 / np.sum((lengths / lengths.sum()) ** 2) - 1, 1)
        critical = max(special.fdtri(dof, frequencies * dof, 1 - size), _HARMLESS_RATIO)
        return cls(frequencies, np.float64(critical), may_interact)

    def disagree(self, batches: Batches, *others: Traced) -> Traced:
        """Return whether the chains' means lie further apart than their own variation explains.

        This is an analysis of variance that allows for autocorrelation. The variance between the
        chains is the sum of their squared totals, about the common mean. The variance within them
        is their mean power at the lowest 4 to 16 cosine frequencies. The chains disagree if the
        ratio exceeds the critical value for any series: the batch means, the batches' mean squares
        about the common mean, or one of `others`. Each series is [chains, BATCHES].
        """
        xp = namespace(batches.means)
        series = [batches.means, batches.mean_squares()[0], *others]
        weights, lengths = batches.weights, batches.weights.sum(1)
        x = xp.stack([normalised(one, weights)[0] for one in series])
        totals = (x * weights).sum(-1)
        own = x - (totals / xp.where(lengths > 0, lengths, 1))[..., None]
        coefficients = batches.cosine_coefficients(own * weights, self.frequencies)
        # A movement that all chains share does not separate their means, so it is removed here too.
        coefficients -= coefficients.sum(-1, keepdims=True) * (lengths / lengths.sum())
        between, powers = (totals**2).sum(-1), 2 * (coefficients**2).sum(-1)
        within, critical = powers.mean(0), self.critical
        if len(lengths) > _MANY_CHAINS:
            within, critical = _for_many_chains(coefficients, powers, within, critical)
        return (between > critical * within + _ROUNDING**2).any()


def _for_many_chains(
    coefficients: Traced, powers: Traced, within: Traced, critical: Traced
) -> tuple[Traced, Traced]:
    """Make the F test of equal chain means less sensitive, for a run with many chains.

    With many chains, the plain test would reject short or skewed chains that do agree. So this
    function returns raised values of the within-chain variance `within` [series], and of the
    critical value. `coefficients` [frequencies, series, chains] holds the chains' cosine
    coefficients, and `powers` [frequencies, series] is twice their sum of squares over the chains.
    """
    xp, chains = namespace(within), coefficients.shape[-1]
    # If a chain is not much longer than its correlation time, its spectrum is still rising toward
    # frequency zero. `slope` is the power at frequency 1 over the mean power, less one standard
    # error. For an autoregression, its square is about the factor by which `within` is too low.
    slope = powers[0] / (within + _ROUNDING**2) - 1.3 / math.sqrt(chains)
    shares = (coefficients**2).mean(0) / (within[:, None] + _ROUNDING**2)
    within = within * xp.maximum(slope, 1) ** 2
    # In skewed output, a few chains hold most of the variance. `dof` counts those chains by
    # Satterthwaite's formula, and the exponential approximates the F quantile for so few.
    dof = xp.maximum(1.5 * shares.sum(-1) ** 2 / ((shares**2).sum(-1) + _ROUNDING**2), 1)
    return within, xp.maximum(critical, xp.exp(3.2 * xp.sqrt(2.5 / dof)))


def _neighbours(width: int) -> np.ndarray:
    """Return a mask that selects the `width` frequencies around each of the 16 lowest ones.

    The shape is [16, 36], and row j is for frequency j + 1. The test for a drift that all chains
    share uses the mask to average the power of the chains' differences near each frequency.
    """
    first = np.maximum(np.arange(_SHARED_OVER[-1]) - width // 2, 0)[:, None]
    index = np.arange(_SHARED_OVER[-1] + _CONTRASTS)
    return (index >= first) & (index < first + width)


def _share_low_frequencies(
    powers_of_sum: Traced, sum_of_powers: Traced, counted: Traced, chains: int
) -> Traced:
    """Return whether the chains share a slow movement, such as a common drift.

    A shared movement shows in the chains' sum, but cancels in their differences. So this is an F
    test of the spectral power of the sum, at the lowest 1, 4 and 16 frequencies, against the power
    of the differences at the frequencies nearby. The arrays have an entry for each frequency from
    1. `counted` marks the frequencies that the run is long enough to have.
    """
    xp, width = namespace(sum_of_powers), math.ceil(_CONTRASTS / (chains - 1))
    near = _neighbours(width)
    lowest, needed = near.shape
    contrasts = xp.maximum(chains * sum_of_powers - powers_of_sum, 0)[:needed] / (chains - 1)
    usual = xp.where(near, contrasts, 0).sum(1) / xp.maximum((near & counted[:needed]).sum(1), 1)
    ratios = xp.where(counted[:lowest], powers_of_sum[:lowest] / (usual + _ROUNDING**2), 0)
    means = xp.where(np.arange(lowest) < _SHARED_OVER[:, None], ratios, 0).sum(1) / _SHARED_OVER
    dof = (chains - 1) * np.maximum(_SHARED_OVER, width)
    return (means > special.fdtri(_SHARED_OVER, dof, 1 - 5 * _SIZE)).any()


def cross_chain_inflation(
    powers_of_sum: Traced, sum_of_powers: Traced, counted: Traced, chains: int
) -> tuple[Traced, Traced]:
    """Return how far the chains' correlation inflates their variance, and whether significantly.

    For independent chains, the power of their sum is on average the sum of their powers. The first
    result is the ratio of the two, averaged over the lowest 4, 16 or 127 frequencies, whichever
    gives most. It is at least 1. The second result is True if a χ² test finds the ratio too high
    over all frequencies, or if the chains share a slow movement.

    The arrays have an entry for each frequency from 1. `counted` marks the frequencies that the run
    is long enough to have.
    """
    xp = namespace(sum_of_powers)
    low = counted & (xp.arange(len(sum_of_powers)) < _TOGETHER_OVER[:, None])
    ratios = xp.where(low & (sum_of_powers > 0), powers_of_sum / sum_of_powers, 0).sum(
        1
    ) / xp.maximum(low.sum(1), 1)
    # Very short chains have only a few frequencies, so their limit must be higher.
    dof = np.arange(1, len(sum_of_powers) + 1)
    limits = special.chdtri(dof, 5 * _SIZE) / dof
    throughout = ratios[-1] > xp.where(dof == counted.sum(), limits, 0).sum()
    return xp.maximum(ratios.max(), 1), throughout | _share_low_frequencies(
        powers_of_sum, sum_of_powers, counted, chains
    )
