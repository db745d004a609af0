"""Law and Carson's rule, written on the public protocol."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..components.names import Named
from ..public import public
from ..variance.batch_means import BatchMeans
from .base import Rule
from .protocol import Decision, RuleLook


def _lag_one(means: Array) -> Array:
    x = means - means.mean()
    x /= jnp.abs(x).max()
    return (x[1:] * x[:-1]).sum() / (x * x).sum()


def _jackknifed(means: Array) -> Array:
    first, second = means.reshape(2, -1)
    return 2 * _lag_one(means) - (_lag_one(first) + _lag_one(second)) / 2


@public
@dataclasses.dataclass(frozen=True, repr=False)
class LawCarson(Rule, Named):
    """Lengthens the run until 400 batch means are little correlated and 40 give a narrow interval.

    Checks are at 800, 1,200, 1,600, 2,400, ..., each twice the last but one. With ρ the lag-one
    correlation of 400 batch means, r = 2ρ(all) − (ρ(first half) + ρ(second half))/2. The run goes
    on if r ≥ 0.4, or if r > 0 and the same figure on 200 batches is no smaller. Otherwise it stops
    if Student's interval on 40 batches is within eps. It deletes no warm-up.

    Args:
        name: What tables and plots call the rule.

    Examples:
        >>> import jaxstop as js
        >>> js.run(js.AR1(0.5), js.LawCarson(), eps=0.1).time in (1200, 1600, 2400, 3200)
        True

    References:
        Law and Carson (1979), "A Sequential Procedure for Determining the Length of a Steady-State
        Simulation". The run lengths and batch counts were not checked against that text.
    """

    variance = BatchMeans(40)
    min_time = 800
    batches = 400

    def init(self) -> float:
        """The run length before the first."""
        return 600.0

    def step(self, state: Array, look: RuleLook) -> tuple[Array, Decision]:
        """Test the batches, and ask for the next run length.

        Args:
            state: the run length at the check before.
            look: what is known at this check.
        """
        r = _jackknifed(look.batch_means)
        falling = _jackknifed(look.batch_means.reshape(-1, 2).mean(1)) < r
        stop = (r < 0.4) & ((r <= 0) | falling) & (look.half_width <= look.tolerance)
        return look.time, Decision(stop, look.half_width, next_check=2 * state)
