"""Dagum, Karp, Luby and Ross's stopping rule, written on the public protocol."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from ..components.binding import BoundRule, Context
from ..public import public
from .independent_means import IndependentMeanRule, within_unit_interval
from .protocol import Decision, RuleLook


def _threshold(eps: Array | float, log_odds: Array | float) -> Array | float:
    """Return the sum Υ at which the rule stops. `log_odds` is ln(2/α)."""
    return 1 + (1 + eps) * 4 * (math.e - 2) * log_odds / eps**2


@public
@dataclasses.dataclass(frozen=True, repr=False)
class InverseSampling(IndependentMeanRule):
    """Covers at least nominally at every relative eps, for independent observations in [0, 1].

    With α = 1 − confidence, it stops at the first n at which the observations' sum reaches
    Υ = 1 + (1 + eps)·4(e − 2)·ln(2/α)/eps². It reports the estimate m = Υ/n, and the interval from
    m/(1 + eps) to m/(1 − eps). The mean run length is about Υ over the true mean. It needs
    `relative=True`. A value outside [0, 1] ends the run with the status "out_of_bounds".

    Args:
        name: What tables and plots call the rule.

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
                f"{self!r} stops at a precision relative to the mean. Pass relative=True; or, for "
                "an absolute eps, use Wilson() or Guaranteed(0, 1)."
            )
        bound = within_unit_interval(self, super()._bind(context), context, binary=False)
        if not context.tolerance:
            return bound
        threshold = _threshold(context.eps, math.log(2 / (1 - context.confidence)))
        return dataclasses.replace(bound, expected_time=threshold * context.eps / context.tolerance)

    def step(self, state: tuple[()], look: RuleLook) -> tuple[tuple[()], Decision]:
        """Stop if the sum has reached the threshold.

        Args:
            state: nothing, since the rule needs no memory.
            look: what is known at this check.
        """
        n, total = look.time, look.time * look.estimate
        # While the sum is 0 the tolerance does not show eps, and 1 gives the lowest threshold.
        eps = jnp.where(total > 0, look.tolerance / look.estimate, 1)
        threshold = _threshold(eps, jnp.log(2 / (1 - look.confidence)))
        stop = total >= threshold
        estimate = jnp.where(stop, threshold / n, look.estimate)
        return state, Decision(
            stop,
            low=jnp.where(stop, estimate / (1 + eps), estimate - look.half_width),
            high=jnp.where(stop, estimate / (1 - eps), estimate + look.half_width),
            estimate=estimate,
            # Each observation adds at most 1 to the sum.
            next_check=n + jnp.maximum(jnp.floor(threshold - total), 1),
        )
