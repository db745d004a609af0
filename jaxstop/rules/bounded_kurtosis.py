"""Hickernell, Jiang, Liu and Owen's two-stage rule, for output with a bounded kurtosis."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from ..components.binding import BoundRule, Context
from ..inference import critical_values
from ..inputs import checks
from ..public import public
from .independent_means import IndependentMeanRule
from .protocol import Decision, RuleLook

# This many bisections find any sample size that a float can represent exactly.
_BISECTIONS = 60


def _sample_size(precision: Array, alpha: float, kurtosis: float) -> Array:
    """Return the least n for which the sample mean is within eps with probability 1 − alpha.

    `precision` is eps/σ. Let x = precision·√n. There are two bounds on the probability that the
    mean of n observations is further than eps from the truth, and the smaller is used:

    - Chebyshev's bound is 1/x².
    - The Berry-Esseen bound is 2·Φ(−x) + 2·min(0.3328·(M + 0.429), 18.1139·M/(1 + x³))/√n. Here M =
      kurtosis^(3/4) bounds the third absolute moment of a standardized observation.

    Both bounds fall as n grows, so n is found by bisection. See Hickernell, Jiang, Liu and Owen
    (2013), "Guaranteed Conservative Fixed Width Confidence Intervals via Monte Carlo Sampling".
    """
    moment = kurtosis**0.75

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        too_few, enough = bracket
        n = jnp.ceil((too_few + enough) / 2)
        x = precision * jnp.sqrt(n)
        departure = jnp.minimum(0.3328 * (moment + 0.429), 18.1139 * moment / (1 + x**3))
        holds = 2 * (ndtr(-x) + departure / jnp.sqrt(n)) <= alpha
        return jnp.where(holds, too_few, n), jnp.where(holds, n, enough)

    chebyshev = jnp.maximum(jnp.ceil(1 / (alpha * precision**2)), 1)
    return lax.fori_loop(0, _BISECTIONS, bisect, (jnp.zeros_like(chebyshev), chebyshev))[1]


class _Pilot(NamedTuple):
    mean: Array | float
    # The total run length, pilot included. It is 0 until the pilot ends.
    end: Array | float


@public
@dataclasses.dataclass(frozen=True, repr=False)
class BoundedKurtosis(IndependentMeanRule):
    """A two-stage rule with guaranteed coverage, for independent output with a bounded kurtosis.

    The rule first takes a pilot sample. It treats the pilot's standard deviation times `inflation`
    as an upper bound on the true standard deviation σ. It then takes a second sample, just large
    enough for the Chebyshev or the Berry-Esseen inequality to guarantee the precision eps. It
    reports the mean of the second sample ± eps. The reported time counts both samples. eps must be
    absolute, not relative.

    Let α = 1 − confidence. The coverage is at least nominal at every eps, provided that

        kurtosis ≤ (pilot − 3)/(pilot − 1) + pilot·α/(2 − α)·(1 − 1/inflation²)².

    With the default arguments this limit is 24.9 at a confidence of 0.95, and 5.7 at 0.99. The rule
    cannot check that the output meets the condition.

    Args:
        pilot: The number of observations in the first sample.
        inflation: The factor by which the pilot's standard deviation is multiplied, to bound σ.
        name: The name that tables and plots show for the rule.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.problems.keister(3), js.BoundedKurtosis(), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 2.2)

    References:
        Hickernell, Jiang, Liu and Owen (2013), "Guaranteed Conservative Fixed Width Confidence
            Intervals via Monte Carlo Sampling". The constants, and the division of α between the
            two samples, are those of GAIL's `meanMC_g` and QMCPy's `CubMCG`.
    """

    pilot: int = 10_000
    inflation: float = 1.2

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("pilot", self.pilot, 4)
        checks.number("inflation", self.inflation, 1)

    @property
    def min_time(self) -> float:  # type: ignore[override]
        """The time of the first check, which is the end of the pilot sample."""
        return self.pilot

    def _bind(self, context: Context) -> BoundRule:
        if context.relative:
            raise ValueError(
                f"{self!r} can guarantee only an absolute precision, but a relative one was asked "
                "for. Leave relative out, and give eps in the output's own units."
            )
        bound, level = super()._bind(context), context.confidence
        if bound.expected_time is None:
            return bound
        # As eps → 0 the Berry-Esseen bound becomes the normal one, at the second sample's level.
        z, wider = critical_values.normal(level), critical_values.normal(2 * level / (1 + level))
        second = bound.expected_time * (self.inflation * wider / z) ** 2
        return dataclasses.replace(bound, expected_time=self.pilot + second)

    def init(self) -> _Pilot:
        """Return the state before the pilot ends, in which its mean and the run length are 0."""
        return _Pilot(0.0, 0.0)

    def step(self, state: _Pilot, look: RuleLook) -> tuple[_Pilot, Decision]:
        """Choose the size of the second sample when the pilot ends, and stop when it is complete.

        Args:
            state: The pilot's mean, and the total run length that was chosen from the pilot.
            look: The figures at this check, such as the time, the estimate and its half-width.
        """
        n, pilot, alpha = look.time, float(self.pilot), 1 - look.confidence
        # Half of alpha is spent on the probability that the bound on σ fails.
        odds = alpha / (2 - alpha)
        kurtosis = (pilot - 3) / (pilot - 1) + pilot * odds * (1 - self.inflation**-2) ** 2
        sigma = self.inflation * look.standard_error * jnp.sqrt(n)
        planned = pilot + _sample_size(look.tolerance / sigma, odds, kurtosis)
        is_known = state.end > 0
        mean = jnp.where(is_known, state.mean, look.estimate)
        end = jnp.where(is_known, state.end, planned)
        stop = n >= end
        fresh = look.estimate + (look.estimate - mean) * pilot / (n - pilot)
        return _Pilot(mean, end), Decision(
            stop,
            jnp.where(stop, look.tolerance, look.half_width),
            next_check=end,
            estimate=jnp.where(stop, fresh, look.estimate),
        )
