"""Law and Carson's batch means rule for the mean of one long run."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..components.names import Named
from ..public import public
from ..variance.batch_means import BatchMeans
from .base import Rule
from .protocol import Decision, RuleLook


def _lag_one_correlation(means: Array) -> Array:
    """Return the sample autocorrelation at lag one of a series of batch means."""
    x = means - means.mean()
    x /= jnp.abs(x).max()
    return (x[1:] * x[:-1]).sum() / (x * x).sum()


def _jackknifed_correlation(means: Array) -> Array:
    """Return the lag-one autocorrelation of batch means, with its bias reduced by the jackknife.

    With ρ the sample autocorrelation, this is 2·ρ(all) − (ρ(first half) + ρ(second half))/2.
    """
    first, second = means.reshape(2, -1)
    return (
        2 * _lag_one_correlation(means)
        - (_lag_one_correlation(first) + _lag_one_correlation(second)) / 2
    )


@public
@dataclasses.dataclass(frozen=True, repr=False)
class LawCarson(Rule, Named):
    """A rule that lengthens one run until its batch means are nearly uncorrelated and precise.

    The checks are at the times 800, 1,200, 1,600, 2,400, ..., so the run doubles every two checks.
    At each check the run is cut into 400 batches. With ρ the lag-one autocorrelation of their
    means, the rule computes the jackknifed estimate

        r = 2·ρ(all) − (ρ(first half) + ρ(second half))/2.

    The run goes on if r ≥ 0.4. It also goes on if r > 0 and the same estimate from 200 batches is
    no smaller than r. Otherwise the rule computes Student's interval from 40 batches, and stops if
    its half-width is at most eps. The rule deletes no warm-up.

    Args:
        name: The name that tables and plots show for the rule.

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
        """Return 600 as the initial state, which stands for the time of the previous check.

        Each check schedules the next at twice the time of the previous one. The first check, at
        time 800, thus schedules the second at 1,200.
        """
        return 600.0

    def step(self, state: Array, look: RuleLook) -> tuple[Array, Decision]:
        """Stop if the batch means pass the rule's tests, and otherwise schedule the next check.

        Args:
            state: The time of the previous check. The next check is at twice that time.
            look: The figures at this check, such as the time, the estimate and its half-width.
        """
        r = _jackknifed_correlation(look.batch_means)
        falling = _jackknifed_correlation(look.batch_means.reshape(-1, 2).mean(1)) < r
        stop = (r < 0.4) & ((r <= 0) | falling) & (look.half_width <= look.tolerance)
        return look.time, Decision(stop, look.half_width, next_check=2 * state)
