"""Intervals for a mean when the variance is infinite."""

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

# An estimated index is held here: the limit law degenerates at 1 and at 2.
INDEX_RANGE = (1.05, 1.95)
_DEGREE = 10


@functools.lru_cache(maxsize=256)
def _curves_at(index: float, confidence: float) -> tuple[float, float, float]:
    """The skewed stable law's two quantiles in the S0 form, and log A_α."""
    from scipy import stats

    law = stats.levy_stable(index, 1.0)
    law.parameterization = "S0"
    low, high = law.ppf([(1 - confidence) / 2, (1 + confidence) / 2])
    tail = (1 - index) / (math.gamma(2 - index) * math.cos(math.pi * index / 2))
    return low, high, math.log(tail)


def _curves(index: float | None, confidence: float) -> np.ndarray:
    if index is not None:
        return np.pad(np.array(_curves_at(index, confidence))[:, None], ((0, 0), (_DEGREE, 0)))
    nodes = np.polynomial.chebyshev.chebpts2(_DEGREE + 1) * (INDEX_RANGE[1] - 1.5)
    return np.polyfit(nodes, [_curves_at(1.5 + x, confidence) for x in nodes], _DEGREE).T


@kernel
class StableKernel(VarianceKernel):
    """n^(1−1/α)·(Y − μ) tends to Γ·S, with S totally skewed and stable, and Γ = (A/A_α)^(1/α).

    `curves` holds polynomials in α for S's two quantiles, less tan(πα/2), and for log A_α. With
    that shift the quantiles are smooth down to α = 1.
    """

    estimator: Estimator
    hill: Hill | None  # unless both the index and the constant are given
    index_range: Traced
    curves: Traced  # [3, degree + 1], in α − 3/2
    index: Traced
    constant: Traced

    def _tail(self, summary: Summary) -> tuple[Array, Array]:
        """α and log A."""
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
    """For the mean of independent draws with P(X > x) ~ constant·x^−alpha, 1 < alpha < 2.

    n^(1 − 1/α)·(mean − truth) tends to Γ·S, where S is stable with skewness 1, scale 1 and mean 0
    (SciPy's `levy_stable(alpha, 1)` in its S1 form), Γ = (constant/A_α)^(1/α) and
    A_α = (1 − α)/(Γ(2 − α)·cos(πα/2)). The interval is not symmetric about the estimate.

    What is left out is estimated from the ⌊n^power⌋ largest observations, which keeps the path.

    Args:
        alpha: The tail index, if it is known.
        constant: The constant of the tail, if it is known.
        power: The exponent of the number of largest observations that are used.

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
            hint = "At 1 or less there is no mean; above 2, use SampleVariance()."
            checks.number("alpha", self.alpha, 1, 2, hint=hint)
        if self.constant is not None:
            checks.positive("constant", self.constant)
        checks.number("power", self.power, 0, 1)

    def __call__(self, values: ArrayLike, durations: ArrayLike | None = None) -> float | np.ndarray:
        """Raises a TypeError that says what to use, since such output has no finite σ².

        Args:
            values: The observations, with a row each for vector output.
            durations: How long each value held, if time is continuous.
        """
        raise TypeError(
            "StableScale is for output with no finite σ². For its interval, feed the values to a "
            "Monitor with FixedSample(len(values), variance=StableScale())."
        )

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        estimator = means_of(self, context)
        need_scalar_output(self, context)
        if not isinstance(context.target, Mean):
            raise ValueError(
                f"StableScale is for Mean(), not {context.target!r}. Use Sectioning()."
            )
        index, constant = (None if x is None else float(x) for x in (self.alpha, self.constant))
        curves, hill, assumed = _curves(index, context.confidence), None, None
        if index is None or constant is None:
            hill = hill_estimator(self, context, self.power)
        else:
            low, high, log_standard = curves[:, -1]
            scale = math.exp((math.log(constant) - log_standard) / index)
            # The normal variance that gives the same width, for predicting the run length.
            variance = np.array(
                [[(scale * (high - low) / 2 / critical_values.for_estimate(context)) ** 2]]
            )
            assumed = Limit(variance, 1 - 1 / index)
        doubt = (
            "StableScale takes each unit of time as one observation, which is wrong for values "
            "with durations. Leave the durations out, or use Sectioning()."
        )
        return Bound(
            StableKernel(estimator, hill, np.array(INDEX_RANGE), curves, index, constant),
            assumed=assumed,
            independent=self,
            needs_finite_variance=False,
            warnings=(doubt,) if context.traits.continuous else (),
        )
