"""Forecasts of how long a run must be for its interval to reach the requested precision."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..components.estimation import Relative
from ..jax_support.tracers import is_traced
from . import critical_values
from .assessment import Criteria
from .intervals import FEWEST, IntervalEstimate, independent_critical_value

if TYPE_CHECKING:
    from ..components.binding import Context, Limit


def ideal_time(context: "Context", assumed: "Limit | None" = None) -> float | None:
    """Return n*, the run length at which an interval with the true variance has the half-width eps.

    For a mean, n* = z²σ²/eps². `assumed` replaces the model's own σ² and rate of convergence. The
    result is None if σ² or eps is not known as a concrete number.
    """
    variance, exponent = assumed or context.estimand.limit
    if variance is None or is_traced(variance) or not context.tolerance:
        return None
    scale = math.sqrt(np.trace(variance) / context.estimand.dimension)
    ratio = np.float64(critical_values.for_estimate(context) * scale / context.tolerance)
    with np.errstate(over="ignore"):
        return float(ratio ** (1 / exponent))


def tolerance_of(value: Any, eps: float, relative: Relative, sd: float) -> float:
    """Return the half-width to reach, in the output's own units.

    It is `eps` itself, or `eps` times the size of the estimate `value` if `relative` is True, or
    `eps` times the output's standard deviation `sd` if `relative` is "sd".
    """
    if relative == "sd":
        return eps * sd
    return eps * math.hypot(*np.ravel(value)) if relative else eps


def further_time(time: float, half_width: float, tolerance: float, exponent: float) -> float:
    """Return how much longer a run of length `time` must go on to reach the half-width `tolerance`.

    The half-width is assumed to keep falling as time^−exponent.
    """
    if not (tolerance > 0 and math.isfinite(half_width)):
        return math.inf
    with np.errstate(over="ignore"):
        growth = np.float64(half_width / tolerance) ** (1 / exponent)
    return float(time * max(growth - 1, 0))


def further_observations(
    n: float, interval: IntervalEstimate, tolerance: float, confidence: float
) -> float:
    """Return how many more independent values `Auto` would need, beyond `n`, in order to stop.

    The values' standard deviation and skewness are assumed to stay as they are. The skewness is
    recovered from the width of `interval`. Sample sizes up to 1,000·n are then tried in turn, and a
    larger need is extrapolated from the last of those.
    """
    error, criteria = interval.standard_error, Criteria(critical_values.HostStudent(confidence))
    if not (tolerance > 0 and error > 0 and math.isfinite(interval.half_width)):
        return math.inf
    symmetric, skewed = (independent_critical_value(n, skewness, criteria) for skewness in (0, 1))
    squared_skewness = max(interval.half_width / error - symmetric, 0) / (skewed - symmetric)
    later = np.unique(np.ceil(n * np.geomspace(1, 1e3, 300)))
    skewness = np.sqrt(squared_skewness * n / later)
    widths = error * np.sqrt(n / later) * independent_critical_value(later, skewness, criteria)
    enough = (widths < tolerance) & (skewness <= criteria.tuning.most_skewness) & (later >= FEWEST)
    if enough.any():
        return float(later[enough][0] - n)
    return float(later[-1] - n + further_time(later[-1], widths[-1], tolerance, 0.5))
