"""The interval for a function of means, as in `FunctionOfMeans` and `derived=`.

The interval comes from the delta method. It is widened where the function is curved, and made
infinite where the function is far from smooth, as it is near a zero denominator.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxstop_kernels.structs import Traced, jax_is_imported, kernel, static

from ..inference.arrays import first_true, namespace, stored
from ..inference.assessment import Criteria
from ..inference.diagnoses import Diagnosis
from ..inference.intervals import IntervalEstimate, widening_for
from ..inference.joint import Columns, Errors, Fit, Joint, along, inverse, spread_along

# If the outputs' effects on the function cancel to within this share of their sizes, the remaining
# variation is rounding error.
_CANCELLED = 3e-7
# Finite differences use steps of about this share of the means' uncertainty. Such long steps keep
# the function's own noise, such as a solver's tolerance or rounding, from spoiling the derivatives.
_STEP = 1 / 3
# The function counts as smooth if a parabola fits it, over the means' confidence region, to within
# this share of its range. A ratio passes if its denominator is more than about two half-widths from
# 0.
_MOST_MISFIT = 0.25
_ROUNDING = 1e-13
# The delta method's interval already has room for a function that changes this many times as much
# as its linear approximation. The interval is widened only for more curvature than that.
_SLIGHT_CURVATURE = 1.03


@kernel
class Smooth(Joint):
    """The base of statistics that are a differentiable function of k outputs' means.

    A subclass evaluates the function (`at`) and its gradient (`slopes`).
    """

    def at(self, points: Traced) -> Traced:
        """Return the function's values [m] at m vectors of k means, which are given as [k, m]."""
        raise NotImplementedError

    def slopes(self, columns: Columns) -> Traced:
        """Return the function's gradient at the means, times each output's standard deviation."""
        raise NotImplementedError

    def fit(self, columns: Columns) -> Fit:
        """Return the function's value at the sample means, and its linear approximation there."""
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
        """Return the function's largest change over the means' confidence region, and its misfit.

        The function is evaluated along rays from the sample means to the edge of the region, `z`
        standard errors away. The rays point in the direction in which the estimate changes fastest,
        in the direction of each mean's error, and half way between those.

        The first result is the largest change at the end of any ray. For a ratio, it gives
        Fieller's interval (Fieller, 1954, "Some Problems in Interval Estimation"). The misfit is
        the largest distance, at the end of any ray, between the function and a parabola that is
        fitted to it near the centre.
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
        """Return the delta method's interval, widened for skewness and for curvature.

        If the function is far from smooth within the error of the means, the half-width is
        infinite.
        """
        xp, varies = namespace(fit.slopes), interval.diagnosis != Diagnosis.CONSTANT
        # The skewness of different outputs may cancel in the values so far, and yet not in the
        # extreme values that have not occurred yet. So the estimate is taken to be as skewed as any
        # output that contributes much to it.
        parts = abs(fit.slopes) * inverse(spread_along(fit.slopes, columns.correlation))
        hidden = errors.hidden * (abs(errors.skewness) * xp.minimum(parts, 1)).max()
        wider = widening_for(hidden, criteria) / widening_for(errors.skewness_of_terms, criteria)
        half_width = interval.half_width * xp.maximum(wider, 1)

        largest_change, misfit = self._range(fit, columns, errors, criteria.student.z)
        error = spread_along(fit.slopes, errors.covariance)
        curvature = largest_change * inverse(criteria.student.z * error)
        half_width *= xp.maximum(curvature / _SLIGHT_CURVATURE, 1)
        size = abs(fit.value) + abs(fit.slopes * inverse(columns.sd) * columns.mean).sum()
        # If a pole lies very near the means, the function changes far less over the region than its
        # gradient predicts, and `curvature` is small.
        smooth = (misfit <= _MOST_MISFIT * largest_change + _ROUNDING * size) & (curvature > 1 / 2)
        rough = varies & ~smooth
        # A problem with the run itself, such as a drift, is the more useful diagnosis. Report the
        # function as not smooth only if there is no such problem.
        run_is_steady = (interval.diagnosis <= Diagnosis.TOO_EARLY_TO_STOP) | (
            interval.diagnosis == Diagnosis.SKEWED
        )
        return interval._replace(
            half_width=first_true([(rough, xp.inf), (varies, half_width)], interval.half_width),
            diagnosis=xp.where(rough & run_is_steady, Diagnosis.NOT_SMOOTH, interval.diagnosis),
        )


def is_out_of_domain(error: Exception) -> bool:
    """Return whether this exception is one that Python raises where NumPy gives NaN or infinity.

    Examples are a division by zero and `math.log(-1)`.
    """
    from_math = str(error).startswith(("math domain error", "expected a "))
    return isinstance(error, ArithmeticError | np.linalg.LinAlgError) or (
        isinstance(error, ValueError) and from_math
    )


@kernel
class NumericalSmooth(Smooth):
    """A function of means in plain Python, whose gradient is found by finite differences.

    The function is only ever called. It is never traced or compiled by JAX.
    """

    function: Callable[[np.ndarray], float] = static()

    def at(self, points: np.ndarray) -> np.ndarray:
        def values() -> np.ndarray:
            rows = zip(points.T.copy(), np.isfinite(points).all(0), strict=True)
            return np.array([self.function(x) if is_finite else math.nan for x, is_finite in rows])

        if not jax_is_imported():
            found = values()
            # The user's function may have imported JAX during that call. If so, call it again
            # below.
            if not jax_is_imported():
                return found
        from ..jax_support.jax_settings import engine_settings

        # A function that uses JAX must not round the means to 32 bits.
        with engine_settings():
            return values()

    def slopes(self, columns: Columns) -> np.ndarray:
        """Return the gradient times each output's standard deviation, by finite differences.

        The differences are central and of the fourth order, with steps of at most half a standard
        error (but at least a few rounding units).
        """
        mean, sd = columns.mean, columns.sd
        steps = np.maximum(1.5 * _STEP * sd / np.sqrt(columns.n), 8 * np.spacing(abs(mean)))
        # A step that is a power of two can be added to the mean without a rounding error.
        steps = 2.0 ** np.floor(np.log2(steps))
        shifts = np.concatenate([share * np.diag(steps) for share in (1, -1, 2, -2)], 1)
        up, down, far_up, far_down = self.at(mean[:, None] + shifts).reshape(4, -1)
        slopes = (8 * (up - down) - (far_up - far_down)) / 12 * (sd / steps)
        # Some functions are constant on the data, such as the ratio of two outputs that are always
        # in the same proportion. Such a function keeps its value in every direction in which the
        # means can move together. Its slopes are then set to exactly 0.
        rays = (sd / np.sqrt(columns.n))[:, None] * columns.correlation
        value, *others = self.at(np.c_[mean, mean[:, None] + rays])
        return slopes * (np.abs(np.subtract(others, value)) > 1e-15 * abs(value)).any()
