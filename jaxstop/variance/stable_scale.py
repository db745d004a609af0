"""Confidence intervals for a mean when the output's variance is infinite."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxstop_kernels.protocols import Estimator, Summary, VarianceKernel
from jaxstop_kernels.regions import Region, skewed_interval
from jaxstop_kernels.structs import Traced, kernel

from ..components.binding import Bound, Context, Limit
from ..inference import critical_values
from ..inputs import checks
from ..public import public
from ..targets.mean import Mean
from ..targets.tail_index import Hill, hill_estimator
from .base import BoundVariance, Variance, means_of, need_scalar_output

# An estimated tail index is clipped to this range, because the stable limit degenerates at 1 and at
# 2.
INDEX_RANGE = (1.05, 1.95)
_DEGREE = 10


@functools.lru_cache(maxsize=256)
def _curves_at(index: float, confidence: float) -> tuple[float, float, float]:
    """Return two quantiles of the stable limit distribution, and log A_α, for one tail index α.

    The distribution is stable with the index α and skewness 1, in SciPy's S0 parameterization. The
    quantiles enclose the central probability `confidence`. A_α = (1 − α)/(Γ(2 − α)·cos(πα/2)) is
    the constant in the distribution's tail, P(S > x) ~ A_α·x^−α.
    """
    from scipy import stats

    stable = stats.levy_stable(index, 1.0)
    stable.parameterization = "S0"
    low, high = stable.ppf([(1 - confidence) / 2, (1 + confidence) / 2])
    tail = (1 - index) / (math.gamma(2 - index) * math.cos(math.pi * index / 2))
    return low, high, math.log(tail)


def _curves(index: float | None, confidence: float) -> np.ndarray:
    """Return the constants of the stable limit distribution, as polynomials in the tail index α.

    The three constants are the two quantiles that bound the confidence interval, and the logarithm
    of the tail constant A_α. The polynomials are in α − 1.5, with the shape [3, degree + 1]. If α
    is given, they are constants. Otherwise they interpolate at Chebyshev points over `INDEX_RANGE`,
    so that compiled code can evaluate them at an estimate of α.
    """
    if index is not None:
        return np.pad(np.array(_curves_at(index, confidence))[:, None], ((0, 0), (_DEGREE, 0)))
    nodes = np.polynomial.chebyshev.chebpts2(_DEGREE + 1) * (INDEX_RANGE[1] - 1.5)
    return np.polyfit(nodes, [_curves_at(1.5 + x, confidence) for x in nodes], _DEGREE).T


@kernel
class StableKernel(VarianceKernel):
    """The compiled form of `StableScale`: an interval for a mean from its stable limit.

    If P(X > x) ~ A·x^−α, then n^(1 − 1/α)·(sample mean − truth) tends to Γ·S. Here S is stable with
    skewness 1, Γ = (A/A_α)^(1/α), and A_α is the constant in the tail of S.

    `curves` holds three polynomials in α − 1.5: the two quantiles of S, each minus tan(πα/2), and
    log A_α. Subtracting the tangent makes the quantiles smooth in α all the way down to α = 1.
    """

    estimator: Estimator
    hill: Hill | None  # None if the user gave both the index and the constant
    index_range: Traced
    curves: Traced  # [3, degree + 1], in α − 3/2
    index: Traced
    constant: Traced

    def _tail(self, summary: Summary) -> tuple[Array, Array]:
        """Return α and log A in the tail P(X > x) ~ A·x^−α, as given or as estimated.

        α is estimated by Hill's estimator from the k largest of n values. If x is the next largest
        value, A is estimated by (k/n)·x^α.
        """
        index = self.index
        if self.hill is None:
            return index, jnp.log(self.constant)
        if index is None:
            index = jnp.clip(self.hill.estimate(summary)[0], *self.index_range)
        if self.constant is not None:
            return index, jnp.log(self.constant)
        share = self.hill.used(summary.time) / summary.time
        return index, jnp.log(share) + index * jnp.log(self.hill.threshold(summary))

    def region(self, summary: Summary) -> Region:
        index, log_constant = self._tail(summary)
        low, high, log_standard = (jnp.polyval(curve, index - 1.5) for curve in self.curves)
        shift = jnp.tan(jnp.pi / 2 * index)
        error = jnp.exp((log_constant - log_standard + (1 - index) * jnp.log(summary.time)) / index)
        error = jnp.where(summary.time > 1, error, jnp.inf)
        return skewed_interval(self.estimator.estimate(summary), error, low + shift, high + shift)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class StableScale(Variance):
    """An interval for the mean of independent values whose variance is infinite.

    Use it in place of a variance estimator when the upper tail is P(X > x) ~ constant·x^−α, with 1
    < α < 2. The error of the sample mean is then not normal. Instead, n^(1 − 1/α)·(mean − truth)
    tends to c·S. Here S has the stable distribution with skewness 1, scale 1 and mean 0, which is
    SciPy's `levy_stable(alpha, 1)` in its S1 form. With Γ the gamma function, the scale is

        c = (constant/A_α)^(1/α), where A_α = (1 − α)/(Γ(2 − α)·cos(πα/2)).

    Because S is skewed, the interval is not symmetric about the estimate. If you leave out `alpha`
    or `constant`, it is estimated from the ⌊n^power⌋ largest observations, which requires keeping
    the path.

    Args:
        alpha: The tail index α, if you know it.
        constant: The constant in the tail probability, if you know it.
        power: The exponent in ⌊n^power⌋, the number of largest observations that the estimates use.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> rule = js.FixedSample(10_000, variance=js.StableScale(alpha=1.5, constant=1))
        >>> estimate = js.run(js.IID(stats.pareto(1.5)), rule, eps=1)
        >>> low, high = estimate.interval
        >>> round(estimate.value - low, 2), round(high - estimate.value, 2)
        (0.54, 0.26)

    References:
        Whitt (2002), "An Application to Simulation", Example 4.2.9.
    """

    _: dataclasses.KW_ONLY
    alpha: float | None = None
    constant: float | None = None
    power: float = 2 / 3

    def __post_init__(self) -> None:
        if self.alpha is not None:
            hint = (
                "With alpha at 1 or less, the mean does not exist. With alpha above 2, the "
                "variance is finite, so use SampleVariance()."
            )
            checks.number("alpha", self.alpha, 1, 2, hint=hint)
        if self.constant is not None:
            checks.positive("constant", self.constant)
        checks.number("power", self.power, 0, 1)

    def __call__(self, values: ArrayLike, durations: ArrayLike | None = None) -> float | np.ndarray:
        """Raise a TypeError, because `StableScale` is for output that has no finite variance.

        Other variance estimators return σ² when they are called on a recorded run. This error
        explains how to get an interval from a `Monitor` instead.

        Args:
            values: The observations, with a row each for vector output.
            durations: How long the output kept each value, if time is continuous.
        """
        raise TypeError(
            "StableScale cannot return a variance, because it is for output whose variance is "
            "infinite. To get its interval for the mean, make monitor = "
            "Monitor(FixedSample(len(values), variance=StableScale()), eps=1), call "
            "monitor.update(values), and read monitor.estimate. The value of eps does not affect "
            "that interval."
        )

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        estimator = means_of(self, context)
        need_scalar_output(self, context)
        if not isinstance(context.target, Mean):
            raise ValueError(
                "StableScale gives an interval only for Mean(), but the target is "
                f"{context.target!r}. Use Sectioning() as the rule instead, provided that this "
                "estimate has a finite variance."
            )
        index, constant = (None if x is None else float(x) for x in (self.alpha, self.constant))
        curves, hill, assumed = _curves(index, context.confidence), None, None
        if index is None or constant is None:
            hill = hill_estimator(self, context, self.power)
        else:
            low, high, log_standard = curves[:, -1]
            scale = math.exp((math.log(constant) - log_standard) / index)
            # To predict the run length, find the variance whose normal interval would be equally
            # wide.
            variance = np.array(
                [[(scale * (high - low) / 2 / critical_values.for_estimate(context)) ** 2]]
            )
            assumed = Limit(variance, 1 - 1 / index)
        doubt = (
            "StableScale counts each unit of time as one observation, but this output's values "
            "have durations, so its interval is wrong. Leave the durations out. If the output's "
            "variance is finite, you can use Sectioning() as the rule instead."
        )
        return Bound(
            StableKernel(estimator, hill, np.array(INDEX_RANGE), curves, index, constant),
            assumed=assumed,
            independent=self,
            needs_finite_variance=False,
            warnings=(doubt,) if context.traits.continuous else (),
        )
