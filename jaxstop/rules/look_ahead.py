"""Hoad, Robinson and Davies's rule, written on the public protocol."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..components.binding import BoundRule, Context
from ..components.names import Named
from ..public import public
from ..variance.sample_variance import SampleVariance
from .base import Rule, need_counted_observations
from .protocol import Decision, RuleLook


@public
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class LookAhead(Rule, Named):
    """Stops once Student's interval has stayed within eps for a while, and reports that interval.

    It counts the consecutive n at which the half-width is within the tolerance, and stops when
    the count exceeds ⌊5·max(n, 100)/100⌋. It assumes independent observations. As published, it
    stops on output that has been constant so far.

    Args:
        min_time: the first n that counts.
        name: What tables and plots call the rule.

    Examples:
        >>> import jaxstop as js
        >>> monitor = js.Monitor(js.LookAhead(), eps=1)
        >>> monitor.update([10.1, 9.9, 10.0, 10.2, 9.8, 10.1, 10.0, 9.9, 10.3])
        >>> monitor.estimate.time
        8.0

    References:
        Hoad, Robinson and Davies (2010), "Automated selection of the number of replications for a
        discrete-event simulation", as sim-tools 1.3 implements it. That reports the start of the
        streak, and not its end.
    """

    min_time: float = 3

    variance = SampleVariance()
    check_every = 1

    def _bind(self, context: Context) -> BoundRule:
        need_counted_observations(self, context)
        return super()._bind(context)

    def init(self) -> int:
        """No n has passed yet."""
        return 0

    def step(self, state: Array, look: RuleLook) -> tuple[Array, Decision]:
        """Count the streak.

        Args:
            state: how many n in a row have passed.
            look: what is known at this check.
        """
        half_width = look.student(look.time - 1) * look.standard_error
        streak = jnp.where(half_width <= look.tolerance, state + 1, 0)
        return streak, Decision(streak > jnp.maximum(look.time, 100) // 20, half_width)
