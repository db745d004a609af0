"""How long a run must be."""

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
    """n*: the time at which the normal interval has half-width eps, if plain numbers give it."""
    variance, exponent = assumed or context.estimand.limit
    if variance is None or is_traced(variance) or not context.tolerance:
        return None
    scale = math.sqrt(np.trace(variance) / context.estimand.dimension)
    ratio = np.float64(critical_values.for_estimate(context) * scale / context.tolerance)
    with np.errstate(over="ignore"):
        return float(ratio ** (1 / exponent))


def tolerance_of(value: Any, eps: float, relative: Relative, sd: float) -> float:
    """eps in the output's own units. `sd` is the output's standard deviation."""
    if relative == "sd":
        return eps * sd
    return eps * math.hypot(*np.ravel(value)) if relative else eps


def further_time(time: float, half_width: float, tolerance: float, exponent: float) -> float:
    """Until the half-width is the tolerance, if it goes on falling as time^−exponent."""
    if not (tolerance > 0 and math.isfinite(half_width)):
        return math.inf
    with np.errstate(over="ignore"):
        growth = np.float64(half_width / tolerance) ** (1 / exponent)
    return float(time * max(growth - 1, 0))


def further_observations(
    n: float, interval: IntervalEstimate, tolerance: float, confidence: float
) -> float:
    """Until a rule would stop on independent values, if their sd and skewness stayed the same."""
    error, criteria = interval.standard_error, Criteria(critical_values.HostStudent(confidence))
    if not (tolerance > 0 and error > 0 and math.isfinite(interval.half_width)):
        return math.inf
    plain, skewed = (independent_critical_value(n, skewness, criteria) for skewness in (0, 1))
    squared_skewness = max(interval.half_width / error - plain, 0) / (skewed - plain)
    later = np.unique(np.ceil(n * np.geomspace(1, 1e3, 300)))
    skewness = np.sqrt(squared_skewness * n / later)
    widths = error * np.sqrt(n / later) * independent_critical_value(later, skewness, criteria)
    enough = (widths < tolerance) & (skewness <= criteria.tuning.most_skewness) & (later >= FEWEST)
    if enough.any():
        return float(later[enough][0] - n)
    return float(later[-1] - n + further_time(later[-1], widths[-1], tolerance, 0.5))
