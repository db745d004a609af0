"""Wilson's score interval as a stopping rule, written on the public protocol."""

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
    """Stops when the score interval of a chance is within eps, and reports that interval.

    After n independent observations that are 0 or 1, with mean p, the interval is
    (p + z²/2n ± z·√(p(1 − p)/n + z²/4n²))/(1 + z²/n). The estimate is p. Any other value ends the
    run with the status "out_of_bounds".

    Args:
        min_time: The fewest observations at which to stop.
        check_every: The observations between checks.
        name: What tables and plots call the rule.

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
        """Stop if the interval is narrow enough.

        Args:
            state: nothing, since the rule needs no memory.
            look: what is known at this check.
        """
        p, share = look.estimate, look.student(jnp.inf) ** 2 / look.time
        root = jnp.sqrt(share * p * (1 - p) + share**2 / 4)

        def lower_end(p: Array) -> Array:
            # In this form the end is exactly 0 when p is.
            return p * p / (p + share / 2 + root)

        stop = root / (1 + share) <= look.tolerance
        return state, Decision(stop, low=lower_end(p), high=1 - lower_end(1 - p))
