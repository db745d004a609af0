"""The statistic of `FunctionOfMeans` and of `derived=`: the delta method, and where it fails."""

import math
from collections.abc import Callable

import numpy as np

from jaxstop_kernels.structs import Traced, jax_is_imported, kernel, static

from ..inference.arrays import first_true, namespace, stored
from ..inference.assessment import Criteria
from ..inference.diagnoses import Diagnosis
from ..inference.intervals import IntervalEstimate, widening_for
from ..inference.joint import Columns, Errors, Fit, Joint, along, inverse, spread_along

# Terms that are this small a share of the parts that they add up are rounding errors.
_CANCELLED = 3e-7
# Derivatives are taken over a good part of the means' errors, so that a solver's tolerance or the
# rounding of its result does not spoil them.
_STEP = 1 / 3
# A function is smooth enough if a parabola misses it by less than this share of its range. A ratio
# is so if its denominator is more than about two half-widths from 0.
_MOST_MISFIT = 0.25
_ROUNDING = 1e-13
# The interval of the terms has room for a function that reaches this much further than its line.
_SLIGHT_CURVATURE = 1.03


@kernel
class Smooth(Joint):
    def at(self, points: Traced) -> Traced:
        """Return the function's values [m] at the means [k, m]."""
        raise NotImplementedError

    def slopes(self, columns: Columns) -> Traced:
        """Return its gradient at the means, times the outputs' standard deviations."""
        raise NotImplementedError

    def fit(self, columns: Columns) -> Fit:
        xp, value = namespace(columns.mean), self.at(columns.mean[:, None])[0]
        slopes = xp.where(columns.sd > 0, self.slopes(columns), 0)
        defined = xp.isfinite(value) & xp.isfinite(slopes).all()
        varies = spread_along(slopes, columns.correlation) > _CANCELLED * abs(slopes).sum()
        slopes = stored(xp.where(defined & varies, slopes, 0))
        undefined = ~defined & xp.isfinite(columns.mean).all()
        diagnosis = xp.where(undefined, Diagnosis.UNDEFINED, Diagnosis.NONE)
        value = xp.where(defined, value, xp.nan)
        return Fit(value, slopes, lambda scores: along(slopes, scores), slopes, diagnosis)

    def _range(
        self, fit: Fit, columns: Columns, errors: Errors, z: Traced
    ) -> tuple[Traced, Traced]:
        """Return how far the function moves over the means' confidence region, and how far it
        strays there from the parabola that fits it at the centre.

        For a ratio, the first gives Fieller's interval. The region's edge is tried in the direction
        of the estimate's error, in that of each mean's, and half way between.
        """
        xp, covariance = namespace(fit.slopes), errors.covariance
        slopes = fit.slopes * inverse(spread_along(fit.slopes, covariance))
        own = along(slopes, covariance)[:, None]
        each = covariance * inverse(xp.sqrt((covariance * np.eye(len(slopes))).sum(0)))
        cosines = along(slopes, each)
        between = (
            (each + sign * own) / xp.sqrt(xp.maximum(2 + 2 * sign * cosines, 1e-6))
            for sign in (1, -1)
        )
        rays = z * columns.sd[:, None] * xp.concatenate([own, each, *between], 1)
        points = xp.concatenate([share * rays for share in (1, -1, _STEP, -_STEP)], 1)
        moves = (self.at(stored(columns.mean[:, None] + points)) - fit.value).reshape(4, -1)
        line = (moves[2] - moves[3]) / (2 * _STEP)
        bend = (moves[2] + moves[3]) / (2 * _STEP**2)
        misfit = xp.maximum(abs(moves[0] - line - bend), abs(moves[1] + line - bend)).max()
        return abs(moves[:2]).max(), misfit

    def revised(
        self,
        interval: IntervalEstimate,
        fit: Fit,
        columns: Columns,
        errors: Errors,
        criteria: Criteria,
    ) -> IntervalEstimate:
        xp, varies = namespace(fit.slopes), interval.diagnosis != Diagnosis.CONSTANT
        # Skewed parts may cancel in the values so far, and yet not in the tail that is to come. So
        # the terms are taken to be as skewed as any output that has a large part in them.
        parts = abs(fit.slopes) * inverse(spread_along(fit.slopes, columns.correlation))
        hidden = errors.hidden * (abs(errors.skewness) * xp.minimum(parts, 1)).max()
        wider = widening_for(hidden, criteria) / widening_for(errors.skewness_of_terms, criteria)
        half_width = interval.half_width * xp.maximum(wider, 1)

        reach, misfit = self._range(fit, columns, errors, criteria.student.z)
        error = spread_along(fit.slopes, errors.covariance)
        curvature = reach * inverse(criteria.student.z * error)
        half_width *= xp.maximum(curvature / _SLIGHT_CURVATURE, 1)
        size = abs(fit.value) + abs(fit.slopes * inverse(columns.sd) * columns.mean).sum()
        # A pole right beside the means shows as a slope that the function does not keep up.
        smooth = (misfit <= _MOST_MISFIT * reach + _ROUNDING * size) & (curvature > 1 / 2)
        rough = varies & ~smooth
        # A fault of the run itself, such as a drift, says more than its effect on the function.
        sound = (interval.diagnosis <= Diagnosis.TOO_EARLY_TO_STOP) | (
            interval.diagnosis == Diagnosis.SKEWED
        )
        return interval._replace(
            half_width=first_true([(rough, xp.inf), (varies, half_width)], interval.half_width),
            diagnosis=xp.where(rough & sound, Diagnosis.NOT_SMOOTH, interval.diagnosis),
        )


def is_out_of_domain(error: Exception) -> bool:
    """Whether Python raised this where NumPy would have given NaN or infinity."""
    from_math = str(error).startswith(("math domain error", "expected a "))
    return isinstance(error, ArithmeticError | np.linalg.LinAlgError) or (
        isinstance(error, ValueError) and from_math
    )


@kernel
class NumericalSmooth(Smooth):
    """A function of means in plain Python. It is only called, and never traced or compiled."""

    function: Callable[[np.ndarray], float] = static()

    def at(self, points: np.ndarray) -> np.ndarray:
        def values() -> np.ndarray:
            rows = zip(points.T.copy(), np.isfinite(points).all(0), strict=True)
            return np.array([self.function(x) if is_finite else math.nan for x, is_finite in rows])

        if not jax_is_imported():
            found = values()
            # The function itself may have imported it just now.
            if not jax_is_imported():
                return found
        from ..jax_support.jax_settings import engine_settings

        # A function that uses JAX must not round the means to 32 bits.
        with engine_settings():
            return values()

    def slopes(self, columns: Columns) -> np.ndarray:
        """Return the scaled gradient, from central differences of the fourth order."""
        mean, sd = columns.mean, columns.sd
        steps = np.maximum(1.5 * _STEP * sd / np.sqrt(columns.n), 8 * np.spacing(abs(mean)))
        # A power of two is added to the mean without a rounding error.
        steps = 2.0 ** np.floor(np.log2(steps))
        shifts = np.concatenate([share * np.diag(steps) for share in (1, -1, 2, -2)], 1)
        up, down, far_up, far_down = self.at(mean[:, None] + shifts).reshape(4, -1)
        slopes = (8 * (up - down) - (far_up - far_down)) / 12 * (sd / steps)
        # An identity, such as the ratio of two outputs in a fixed proportion, keeps its value along
        # every way in which the means can move together.
        rays = (sd / np.sqrt(columns.n))[:, None] * columns.correlation
        value, *others = self.at(np.c_[mean, mean[:, None] + rays])
        return slopes * (np.abs(np.subtract(others, value)) > 1e-15 * abs(value)).any()
