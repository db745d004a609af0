"""Dagum, Karp, Luby and Ross's rule, which samples until the sum reaches a threshold."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from ..components.binding import BoundRule, Context
from ..public import public
from .independent_means import IndependentMeanRule, within_unit_interval
from .protocol import Decision, RuleLook


def _threshold(eps: Array | float, log_odds: Array | float) -> Array | float:
    """Return the value Υ that the sum of the observations must reach for the rule to stop.

    Υ = 1 + (1 + eps)·4(e − 2)·log_odds/eps², where `log_odds` is ln(2/α) and α = 1 − confidence.
    """
    return 1 + (1 + eps) * 4 * (math.e - 2) * log_odds / eps**2


@public
@dataclasses.dataclass(frozen=True, repr=False)
class InverseSampling(IndependentMeanRule):
    """A rule that guarantees a relative precision, for independent observations in [0, 1].

    The coverage is at least nominal at every eps. With α = 1 − confidence, the rule stops at the
    first n at which the sum of the observations reaches

        Υ = 1 + (1 + eps)·4(e − 2)·ln(2/α)/eps².

    It reports the estimate m = Υ/n, and the interval from m/(1 + eps) to m/(1 − eps). The mean run
    length is about Υ divided by the true mean. You must pass `relative=True`. A value outside [0,
    1] ends the run with the status "out_of_bounds".

    Args:
        name: The name that tables and plots show for the rule.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> model = js.IID(stats.bernoulli(0.01))
        >>> estimate = js.run(model, js.InverseSampling(), eps=0.1, relative=True)
        >>> estimate.converged, round(estimate.value, 2)
        (True, 0.01)

    References:
        Dagum, Karp, Luby and Ross (2000), "An Optimal Algorithm for Monte Carlo Estimation", the
            stopping rule algorithm.
    """

    def _bind(self, context: Context) -> BoundRule:
        if context.relative is not True:
            raise ValueError(
                f"{self!r} works only with a precision that is relative to the mean. Pass "
                "relative=True, so that eps=0.05 means 5% of the mean. For an absolute eps, use "
                "Guaranteed(0, 1), or Wilson() if every value is 0 or 1."
            )
        bound = within_unit_interval(self, super()._bind(context), context, binary=False)
        if not context.tolerance:
            return bound
        threshold = _threshold(context.eps, math.log(2 / (1 - context.confidence)))
        return dataclasses.replace(bound, expected_time=threshold * context.eps / context.tolerance)

    def step(self, state: tuple[()], look: RuleLook) -> tuple[tuple[()], Decision]:
        """Stop if the sum of the observations has reached the threshold Υ.

        Args:
            state: An empty tuple, since the rule remembers nothing between checks.
            look: The figures at this check, such as the time, the estimate and its half-width.
        """
        n, total = look.time, look.time * look.estimate
        # The relative eps is recovered as tolerance/estimate, which is 0/0 while the sum is 0.
        # Until then use eps = 1, which gives the lowest threshold and so skips no needed check.
        eps = jnp.where(total > 0, look.tolerance / look.estimate, 1)
        threshold = _threshold(eps, jnp.log(2 / (1 - look.confidence)))
        stop = total >= threshold
        estimate = jnp.where(stop, threshold / n, look.estimate)
        return state, Decision(
            stop,
            low=jnp.where(stop, estimate / (1 + eps), estimate - look.half_width),
            high=jnp.where(stop, estimate / (1 - eps), estimate + look.half_width),
            estimate=estimate,
            # Each observation adds at most 1 to the sum, so no earlier check could stop the run.
            next_check=n + jnp.maximum(jnp.floor(threshold - total), 1),
        )
