"""The interval for independent values whose number was not chosen by looking at them."""

import math
from typing import Any

import numpy as np
from scipy import special

from ..inputs.axes import centred
from . import critical_values
from .intervals import IntervalEstimate, chance_skewness

# A mean with less skewness than this costs Student's interval under half a point of coverage.
_HARMLESS_SKEWNESS = 0.12
# A sample that has missed its tail hardly looks skewed. But values of one sign whose standard
# deviation is this share of their mean are seldom symmetric, so less evidence will do for them.
_NEAR_A_BOUND = 0.6
_DEVIATIONS, _DEVIATIONS_NEAR_A_BOUND = 1.9, 0.5
# With this binomial variance, Student's interval for a share covers 0.94 or more.
_AMPLE_EVENTS = 100
_FEWEST_OF_TWO_LEVELS = 10
# An output that has never varied may be the size of a rare event, and is waited for this long.
PATIENCE = 1000


def _exact_reach(events: int, n: int, confidence: float) -> float:
    """The longer arm of Clopper and Pearson's interval for a share."""
    tail = (1 - confidence) / 2
    low = special.betaincinv(events, n - events + 1, tail)
    high = special.betaincinv(events + 1, n - events, 1 - tail)
    return float(max(events / n - low, high - events / n))


def _is_skewed(values: np.ndarray, interval: IntervalEstimate) -> bool:
    x, n = centred(values), len(values)
    skewness = np.sum(x * x * x) / np.sum(x * x) ** 1.5
    sign = 1 if values.min() >= 0 else -1 if values.max() <= 0 else 0
    wide = interval.standard_error * math.sqrt(n) > _NEAR_A_BOUND * abs(interval.value)
    deviations = _DEVIATIONS_NEAR_A_BOUND if wide and sign * skewness > 0 else _DEVIATIONS
    return bool(abs(skewness) > max(_HARMLESS_SKEWNESS, deviations * chance_skewness(n)))


def fixed_sample_half_width(
    values: np.ndarray, interval: IntervalEstimate, confidence: float
) -> float:
    """Student's where that is sound. Otherwise the look's, or the exact one for 0/1 output."""
    n, low, high = len(values), values.min(), values.max()
    events = int((values == high).sum())
    two_levels = events + (values == low).sum() == n
    if two_levels and (n >= _FEWEST_OF_TWO_LEVELS or (low, high) == (0, 1)):
        if events * (n - events) / n < _AMPLE_EVENTS:
            return min(_exact_reach(events, n, confidence) * (high - low), interval.half_width)
    elif _is_skewed(values, interval):
        return interval.half_width
    return interval.standard_error * float(critical_values.student(confidence, n - 1))


def share_never_seen(n: Any, confidence: float) -> Any:
    """The exact upper bound on the chance of an event that has not come in n trials."""
    return -np.expm1(math.log((1 - confidence) / 2) / n)


def allowing_for_unseen(half_width: Any, own_range: Any, range_of_array: Any, n: Any) -> Any:
    """Widen the interval of a mean that rests on a few of n values, to allow for further ones.

    An event that has not come in n runs has a chance of up to about 3/n. Its size is unknown, so it
    is taken to be five times the largest so far, or else the largest in the output's array.
    """
    return half_width + 3 * np.maximum(5 * own_range, range_of_array) / n
