"""Intervals for a fixed number of independent values, where no stopping rule chose that number.

There are also bounds for rare events that have occurred seldom or never.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from ..inputs.axes import centred
from . import critical_values
from .intervals import IntervalEstimate, skewness_sd_if_normal

# If the mean's skewness is below this, Student's interval loses under half a percentage point of
# coverage.
_HARMLESS_SKEWNESS = 0.12
# A sample counts as skewed if its skewness is `_DEVIATIONS` standard deviations from 0. But a
# sample that has missed its tail hardly looks skewed. Values of one sign are seldom symmetric if
# their standard deviation is over `_NEAR_A_BOUND` times their mean, so less evidence is enough for
# those.
_NEAR_A_BOUND = 0.6
_DEVIATIONS, _DEVIATIONS_NEAR_A_BOUND = 1.9, 0.5
# Once np(1 − p) is this large, Student's 95% interval for a proportion covers 0.94 or more.
_AMPLE_EVENTS = 100
_FEWEST_OF_TWO_LEVELS = 10
# An output that has never varied may be the size of a rare event. We wait this many runs for it to
# vary.
PATIENCE = 1000


def _exact_half_width(events: int, n: int, confidence: float) -> float:
    """Return the distance from events/n to the further end of the Clopper–Pearson interval."""
    tail = (1 - confidence) / 2
    low = special.betaincinv(events, n - events + 1, tail)
    high = special.betaincinv(events + 1, n - events, 1 - tail)
    return float(max(events / n - low, high - events / n))


def _is_skewed(values: np.ndarray, interval: IntervalEstimate) -> bool:
    """Return whether the values are significantly skewed, and too much so for Student's t."""
    x, n = centred(values), len(values)
    skewness = np.sum(x * x * x) / np.sum(x * x) ** 1.5
    sign = 1 if values.min() >= 0 else -1 if values.max() <= 0 else 0
    wide = interval.standard_error * math.sqrt(n) > _NEAR_A_BOUND * abs(interval.value)
    deviations = _DEVIATIONS_NEAR_A_BOUND if wide and sign * skewness > 0 else _DEVIATIONS
    return bool(abs(skewness) > max(_HARMLESS_SKEWNESS, deviations * skewness_sd_if_normal(n)))


def fixed_sample_half_width(
    values: np.ndarray, interval: IntervalEstimate, confidence: float
) -> float:
    """Return the half-width for the mean of a fixed number of independent values.

    It is normally Student's. Clearly skewed values get the wider half-width of `interval`, which is
    `Auto`'s. Values with only two levels, one of which is rare, get the exact binomial half-width,
    or `Auto`'s if that is smaller.
    """
    n, low, high = len(values), values.min(), values.max()
    events = int((values == high).sum())
    two_levels = events + (values == low).sum() == n
    if two_levels and (n >= _FEWEST_OF_TWO_LEVELS or (low, high) == (0, 1)):
        if events * (n - events) / n < _AMPLE_EVENTS:
            return min(_exact_half_width(events, n, confidence) * (high - low), interval.half_width)
    elif _is_skewed(values, interval):
        return interval.half_width
    return interval.standard_error * float(critical_values.student(confidence, n - 1))


def share_never_seen(n: Any, confidence: float) -> Any:
    """Return the upper confidence limit for the probability of an event unseen in `n` trials."""
    return -np.expm1(math.log((1 - confidence) / 2) / n)


def allowing_for_unseen(half_width: Any, own_range: Any, range_of_array: Any, n: Any) -> Any:
    """Widen the half-width of a mean of `n` values, to allow for rare large values not yet seen.

    An event that has not occurred in n runs may have a probability of up to about 3/n, so 3·size/n
    is added. The event's size is unknown. It is taken as five times `own_range`, the range of the
    values so far, or as `range_of_array` if that is larger. If the output is an element of an
    array, `range_of_array` is the widest range of any element of that array.
    """
    return half_width + 3 * np.maximum(5 * own_range, range_of_array) / n
