"""Tell whether time stamps are evenly spaced, allowing for how they were rounded."""

import numpy as np

# Uneven gaps are put down to rounding only if the error is at most this fraction of a gap, and
# there are at least this many time stamps.
_COARSEST = 0.1
_FEWEST_ROUNDED = 20
_MOST_DIGITS = 12


def even_step(stamps: np.ndarray) -> float | None:
    """Return the common gap between evenly spaced time stamps, allowing for their rounding.

    Return None if the gaps differ, or if there are fewer than three stamps.
    """
    if len(stamps) < 3:
        return None
    with np.errstate(all="ignore"):
        gaps = np.diff(stamps).astype(np.float64, copy=False)
        step = float(gaps.mean())
        if not (gaps.min() > 0 and np.isfinite(step)):
            return None
        if gaps.min() == gaps.max():
            return float(gaps[0])
        # Whole-number stamps may be exact, as in a model that is off for 10 units and on for 11, so
        # their uneven gaps are not put down to rounding.
        if (stamps == np.round(stamps)).all():
            return None
        even = _is_binary_noise(stamps, gaps, step) or _is_rounding(stamps, step)
    return float(f"{step:.{_MOST_DIGITS}g}") if even else None


def _is_binary_noise(stamps: np.ndarray, gaps: np.ndarray, step: float) -> bool:
    """Return whether the gaps differ from `step` only by floating-point error.

    An example is the stamp 0.30000000000000004. The gaps are tested, and not the stamps, because a
    clock that is advanced by `t += dt` slowly drifts from the exact times.
    """
    size, error = np.abs(stamps).max(), np.abs(gaps - step).max()
    double, single = 2 * np.spacing(size), 2 * float(np.spacing(np.float32(size)))
    if error <= min(double, _COARSEST * step):
        return True
    return bool(len(stamps) >= _FEWEST_ROUNDED and error <= min(single, _COARSEST**2 * step))


def _is_rounding(stamps: np.ndarray, step: float) -> bool:
    """Return whether the stamps are evenly spaced times that were printed with few digits.

    An example is 0.333, 0.667, 1. Every stamp must be within one unit of its last printed digit of
    a straight line.
    """
    if len(stamps) < _FEWEST_ROUNDED:
        return False
    errors = np.abs(stamps - np.linspace(stamps[0], stamps[-1], len(stamps)))
    if errors.max() > _COARSEST * step:
        return False
    # A format fixes either the decimal places or the significant digits.
    decades = 10 ** np.floor(np.log10(np.maximum(np.abs(stamps), step)))
    unit = max(_last_digit(stamps), _last_digit(stamps / decades) * decades.max())
    return bool(errors.max() <= 1.001 * unit <= 1.002 * _COARSEST * step)


def _last_digit(values: np.ndarray) -> float:
    """Return the unit of the last decimal place that the values use, such as 0.01 for 1.25.

    Return 0 if they use 12 decimal places or more.
    """
    for places in range(_MOST_DIGITS):
        if np.allclose(values, np.round(values, places), rtol=1e-14, atol=0):
            return 10.0**-places
    return 0.0
