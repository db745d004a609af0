"""Hoad, Robinson and Davies's rule for choosing the number of replications."""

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
    """A rule that stops once Student's interval has stayed narrow enough for several observations.

    After each observation, the rule tests whether the half-width is at most eps. It counts how many
    tests in a row have passed. After n observations, it stops if that count exceeds ⌊5·max(n,
    100)/100⌋, which is 5, or 5% of a longer run. It then reports Student's interval.

    The rule assumes independent observations. Like the published rule, it stops on output that has
    been constant so far.

    Args:
        min_time: The number of observations at the first test.
        name: The name that tables and plots show for the rule.

    Examples:
        >>> import jaxstop as js
        >>> monitor = js.Monitor(js.LookAhead(), eps=1)
        >>> monitor.update([10.1, 9.9, 10.0, 10.2, 9.8, 10.1, 10.0, 9.9, 10.3])
        >>> monitor.estimate.time
        8.0

    References:
        Hoad, Robinson and Davies (2010), "Automated selection of the number of replications for a
        discrete-event simulation", as sim-tools 1.3 implements it. However, sim-tools reports the
        first of the tests that passed in a row, and this rule reports the last.
    """

    min_time: float = 3

    variance = SampleVariance()
    check_every = 1

    def _bind(self, context: Context) -> BoundRule:
        need_counted_observations(self, context)
        return super()._bind(context)

    def init(self) -> int:
        """Return 0, the initial count of consecutive checks with a narrow enough interval."""
        return 0

    def step(self, state: Array, look: RuleLook) -> tuple[Array, Decision]:
        """Count consecutive checks with a narrow enough interval, and stop when there are enough.

        Args:
            state: The number of consecutive checks so far at which the half-width was at most eps.
            look: The figures at this check, such as the time, the estimate and its half-width.
        """
        half_width = look.student(look.time - 1) * look.standard_error
        streak = jnp.where(half_width <= look.tolerance, state + 1, 0)
        return streak, Decision(streak > jnp.maximum(look.time, 100) // 20, half_width)
