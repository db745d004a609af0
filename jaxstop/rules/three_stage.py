"""Hall's three-stage rule, written on the public protocol."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..inputs import checks
from ..public import public
from .independent_means import IndependentMeanRule
from .protocol import Decision, RuleLook


@public
@dataclasses.dataclass(frozen=True, repr=False)
class ThreeStage(IndependentMeanRule):
    """Runs a pilot, then part of what the pilot asks for, then the rest. It reports the mean ± eps.

    Let n(S) = (z·S/eps)² be the sample size that a standard deviation S asks for. The second stage
    ends at M = max(pilot, ⌈fraction·n(S_pilot)⌉) observations. The third ends at
    max(M, ⌈n(S_M) + k⌉), where k = (5 + z² − fraction)/(2·fraction). On independent normal
    observations, those k further ones make the coverage nominal to second order.

    Args:
        pilot: The number of observations in the first stage.
        fraction: The share of the pilot's sample size at which the variance is estimated again.
        name: What tables and plots call the rule.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> estimate = js.run(js.IID(stats.norm(3)), js.ThreeStage(), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 3.0)

    References:
        Hall (1981), "Asymptotic Theory of Triple Sampling for Sequential Estimation of a Mean".
    """

    pilot: int = 30
    fraction: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("pilot", self.pilot, 2)
        checks.number("fraction", self.fraction, 0, 1)

    @property
    def min_time(self) -> float:  # type: ignore[override]
        """The first check is at the end of the pilot."""
        return self.pilot

    def init(self) -> tuple[float, float]:
        """The ends of the second and third stages, which are 0 until they are known."""
        return 0.0, 0.0

    def step(self, state: tuple[Array, Array], look: RuleLook) -> tuple[tuple, Decision]:
        """Plan the next stage, or stop at the end of the third.

        Args:
            state: the ends of the second and third stages.
            look: what is known at this check.
        """
        (second, third), n, z = state, look.time, look.student(jnp.inf)
        needed = n * (z * look.standard_error / look.tolerance) ** 2
        further = (5 + z * z - self.fraction) / (2 * self.fraction)
        second = jnp.where(second > 0, second, jnp.maximum(n, jnp.ceil(self.fraction * needed)))
        last = jnp.where(n >= second, jnp.maximum(n, jnp.ceil(needed + further)), 0)
        third = jnp.where(third > 0, third, last)
        stop = (third > 0) & (n >= third)
        half_width = jnp.where(stop, look.tolerance, look.half_width)
        return (second, third), Decision(stop, half_width, next_check=jnp.maximum(second, third))
