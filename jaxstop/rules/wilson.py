"""A stopping rule for a probability, which uses Wilson's score interval."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..components.binding import BoundRule, Context
from ..public import public
from .independent_means import IndependentMeanRule, within_unit_interval
from .protocol import Decision, RuleLook


@public
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Wilson(IndependentMeanRule):
    """A rule for estimating a probability, which stops when Wilson's interval is narrow enough.

    The observations must be independent, and each must be 0 or 1. Any other value ends the run with
    the status "out_of_bounds". After n observations with the mean p, the estimate is p, and
    Wilson's score interval is

        (p + z²/2n ± z·√(p(1 − p)/n + z²/4n²))/(1 + z²/n),

    where z is the normal quantile. The rule stops when the half-width is at most eps, and reports
    this interval.

    Args:
        min_time: The smallest number of observations at which the rule may stop.
        check_every: The number of observations between checks.
        name: The name that tables and plots show for the rule.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> estimate = js.run(js.IID(stats.bernoulli(0.3)), js.Wilson(), eps=0.01)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 0.3)

    References:
        Wilson (1927), "Probable Inference, the Law of Succession, and Statistical Inference", for
            the interval.
    """

    min_time: float | None = None
    check_every: float = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_schedule()

    def _bind(self, context: Context) -> BoundRule:
        return within_unit_interval(self, super()._bind(context), context, binary=True)

    def step(self, state: tuple[()], look: RuleLook) -> tuple[tuple[()], Decision]:
        """Stop if the half-width of Wilson's score interval is at most the tolerance.

        Args:
            state: An empty tuple, since the rule remembers nothing between checks.
            look: The figures at this check, such as the time, the estimate and its half-width.
        """
        p, share = look.estimate, look.student(jnp.inf) ** 2 / look.time
        root = jnp.sqrt(share * p * (1 - p) + share**2 / 4)

        def lower_end(p: Array) -> Array:
            # This form of the formula gives exactly 0 when p is 0, with no rounding error.
            return p * p / (p + share / 2 + root)

        stop = root / (1 + share) <= look.tolerance
        return state, Decision(stop, low=lower_end(p), high=1 - lower_end(1 - p))
