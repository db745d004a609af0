"""Hall's three-stage rule for the mean of independent observations."""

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
    """A rule that samples in three stages, and estimates the variance again after the second.

    If the standard deviation is S, the precision eps needs n(S) = (z·S/eps)² observations, where z
    is the normal quantile. The stages are:

    - The pilot, which gives a first estimate S₁.
    - The second stage, which runs on to M = max(pilot, ⌈fraction·n(S₁)⌉) observations. These give a
      better estimate S₂.
    - The third stage, which runs on to max(M, ⌈n(S₂) + k⌉) observations, where k = (5 + z² −
      fraction)/(2·fraction).

    The rule reports the mean ± eps. For independent normal observations, the k extra observations
    make the coverage nominal to second order.

    Args:
        pilot: The number of observations in the first stage.
        fraction: The share of n(S₁), the sample size that the pilot calls for, at which the
            variance is estimated again.
        name: The name that tables and plots show for the rule.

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
        """The time of the first check, which is the end of the pilot sample."""
        return self.pilot

    def init(self) -> tuple[float, float]:
        """Return the times at which stages two and three end, which are 0 until they are chosen."""
        return 0.0, 0.0

    def step(self, state: tuple[Array, Array], look: RuleLook) -> tuple[tuple, Decision]:
        """Choose the length of the next stage, or stop if the third stage is complete.

        Args:
            state: The times at which the second and third stages end, or 0 if not yet chosen.
            look: The figures at this check, such as the time, the estimate and its half-width.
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
