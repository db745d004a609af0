"""Estimating the bias that an atypical start leaves in the mean, even after a warm-up is deleted.

If the start fades as a power of time, no deletion removes its bias. The bias falls about as slowly
as the standard error, or more slowly, and yet the kept part looks settled. The shape of the whole
path, with the deleted part, does show such a start.
"""

import numpy as np

from jaxstop_kernels.structs import Traced

from .arrays import first_where, namespace, normalised, stored
from .batches import BATCHES, Batches
from .tuning import Tuning

_POWERS, _INDEX = np.array([0.3, 0.5, 0.75])[:, None], np.arange(BATCHES)
# The time constants of the exponential decays, in batches. The first is so short that it stands for
# a single outlier at the start.
_TIME_CONSTANTS = np.append(0.01, 2 ** np.arange(-1, 8, 0.5))[:, None]
# [curves, BATCHES]: the batch means of each curve t^−power, and then of each exponential decay.
_SHAPES = np.vstack(
    [(_INDEX + 1) ** (1 - _POWERS) - _INDEX ** (1 - _POWERS), np.exp(-_INDEX / _TIME_CONSTANTS)]
)
_MOST_CORRELATION = 0.9


def deletes_much(batches: Batches, first: Traced, tuning: Tuning) -> Traced:
    """Return whether a warm-up of `first` batches is over a fifth of the run.

    A running `Auto` rule never stops after so long a deletion, but recorded output may have one.
    """
    return first > tuning.long_deletion * batches.finished


def lasting_bias(batches: Batches, first: Traced, tuning: Tuning) -> Traced:
    """Estimate the size of the bias that the start leaves in the mean of batches `first` onward.

    Curves of the form level + slope·shape(t) are fitted to the chains' whole average path by least
    squares. The shapes are t^−0.3, t^−0.5, t^−0.75 and 19 exponential decays. The bias is the mean
    of slope·shape(t) over the kept batches.

    The best power is used if it lowers the residual sum of squares, compared with every
    exponential, by over 4·s²(1 + r)/(1 − r). Here s² and r are the variance and the lag-one
    autocorrelation of its residuals. If over a fifth of the run was deleted, even an exponential
    may not have faded, so the best of all shapes is used. Otherwise the result is 0.
    """
    xp, weights = namespace(batches.means), stored(batches.weights.sum(0))
    kept, count = xp.where(first <= _INDEX, weights, 0), weights.sum()
    x, _, scale = normalised(batches.level(), kept, weights > 0)
    # Fit every shape by weighted least squares. Its gain is the sum of squares that it explains.
    x = stored(weights * (x - (x * weights).sum() / count))
    levels = stored((_SHAPES * weights).sum(1) / count)
    sizes = stored((_SHAPES**2 * weights).sum(1) - count * levels**2)
    slopes = stored((_SHAPES * x).sum(1) / sizes)
    gains, is_power = slopes**2 * sizes, np.arange(len(_SHAPES)) < len(_POWERS)
    late = deletes_much(batches, first, tuning)
    allowed = stored(xp.where(is_power | late, gains, -1))
    best = xp.arange(len(_SHAPES)) == first_where(allowed == allowed.max())
    slope = xp.where(best, slopes, 0)
    fitted = stored((slope[:, None] * _SHAPES).sum(0))
    left = stored(x - weights * (fitted - (slope * levels).sum()))
    squares = (left * left).sum()
    r = xp.clip((left[1:] * left[:-1]).sum() / squares, 0, _MOST_CORRELATION)
    lead = xp.where(best, gains, 0).sum() - xp.where(is_power, 0, gains).max()
    is_clear = lead > tuning.power_lead * squares / count * (1 + r) / (1 - r)
    return xp.where(is_clear | late, scale * abs((fitted * kept).sum() / kept.sum()), 0)
