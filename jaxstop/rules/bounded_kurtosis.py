"""Hickernell, Jiang, Liu and Owen's guaranteed rule, written on the public protocol."""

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

# Enough to find any sample size that a float counts exactly.
_BISECTIONS = 60


def _sample_size(precision: Array, alpha: float, kurtosis: float) -> Array:
    """Return the least n at which Chebyshev's or the Berry-Esseen bound on a miss is within alpha.

    `precision` is eps/σ, and x = precision·√n. Chebyshev's bound on the chance that the mean is
    further than eps from the truth is 1/x². The Berry-Esseen bound is
    2·Φ(−x) + 2·min(0.3328·(M + 0.429), 18.1139·M/(1 + x³))/√n, where M = kurtosis^(3/4) bounds the
    third absolute moment. Both fall as n grows.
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
    # The run length that the pilot set, with the pilot itself. It is 0 until the pilot ends.
    end: Array | float


@public
@dataclasses.dataclass(frozen=True, repr=False)
class BoundedKurtosis(IndependentMeanRule):
    """Covers at least nominally at every eps, for independent output whose kurtosis is bounded.

    The pilot's standard deviation times `inflation` is taken as a bound on σ. A second, fresh
    sample is then sized by the smaller of the Chebyshev and Berry-Esseen bounds. The rule reports
    the mean of the second sample ± eps, and its time counts both samples. eps must be absolute.

    With α = 1 − confidence, the guarantee holds if the kurtosis is at most
    (pilot − 3)/(pilot − 1) + pilot·α/(2 − α)·(1 − 1/inflation²)². That is 24.9 by default, and 5.7
    at a confidence of 0.99. The rule cannot check this condition.

    Args:
        pilot: The number of observations in the first sample.
        inflation: The factor on the pilot's standard deviation.
        name: What tables and plots call the rule.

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
        """The first check is at the end of the pilot."""
        return self.pilot

    def _bind(self, context: Context) -> BoundRule:
        if context.relative:
            raise ValueError(
                f"{self!r} guarantees an absolute precision only. Leave relative out, and give "
                "eps in the output's own units."
            )
        bound, level = super()._bind(context), context.confidence
        if bound.expected_time is None:
            return bound
        # As eps → 0 the Berry-Esseen bound becomes the normal one, at the second sample's level.
        z, wider = critical_values.normal(level), critical_values.normal(2 * level / (1 + level))
        second = bound.expected_time * (self.inflation * wider / z) ** 2
        return dataclasses.replace(bound, expected_time=self.pilot + second)

    def init(self) -> _Pilot:
        """Nothing is known of the pilot yet."""
        return _Pilot(0.0, 0.0)

    def step(self, state: _Pilot, look: RuleLook) -> tuple[_Pilot, Decision]:
        """Size the second sample at the end of the pilot, and stop at the end of that sample.

        Args:
            state: the pilot's mean, and the run length that the pilot set.
            look: what is known at this check.
        """
        n, pilot, alpha = look.time, float(self.pilot), 1 - look.confidence
        # Half of alpha is the chance that the bound on σ fails.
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
