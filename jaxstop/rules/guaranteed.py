"""The rule `Guaranteed`: an empirical Bernstein confidence sequence for bounded i.i.d. output.

Let the observations X lie in [0, 1] and have the mean μ. Before each observation, choose a weight λ
in [0, 1), called the bet, and a guess m of the observation. Both may depend only on the past. Let
ψ(λ) = −log(1 − λ) − λ. Then, with probability 1 − δ, the inequality

    |Σλ·(X − μ)| ≤ log(2/δ) + Σψ(λ)·(X − m)²

holds for all sample sizes at once. Solving it for μ gives an interval that is valid whenever the
run stops. Here the bet and the guess change only at checks, so both sums can be computed from the
running sum and sum of squares of the observations.

See Waudby-Smith and Ramdas (2024), "Estimating means of bounded random variables by betting".
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels import status
from jaxstop_kernels.accumulators.moments import Squares
from jaxstop_kernels.accumulators.running import Extremes
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.protocols import LaneDecision, Precision, RuleKernel, Summary
from jaxstop_kernels.regions import interval
from jaxstop_kernels.structs import Traced, kernel

from ..components.binding import Bound, BoundRule, Context
from ..inference import critical_values, forecasts
from ..inputs import checks
from ..public import public
from .base import Sequential, need_scalar_mean

_LARGEST_BET = 0.75


class _Bets(NamedTuple):
    """The running sums of the empirical Bernstein confidence sequence, up to the last check.

    Each observation X is measured from the path's origin (a reference value that is subtracted for
    accuracy), and divided by high − low. It has a weight λ, called the bet, and a predicted value
    m, both chosen from earlier observations. With ψ(λ) = −log(1 − λ) − λ, `total` is ΣX, `squares`
    is ΣX², `bets` is Σλ, `weighted` is Σλ·X, and `penalty` is Σψ(λ)·(X − m)².
    """

    time: Array
    total: Array
    squares: Array
    bets: Array
    weighted: Array
    penalty: Array


@kernel
class Bernstein(RuleKernel[_Bets]):
    """The compiled check of `Guaranteed`, which updates the confidence sequence and tests it."""

    grid: Grid
    squares: Squares
    extremes: Extremes
    low: Traced
    high: Traced
    log_odds: Traced  # log(2/δ)

    def start(self, lanes: int) -> _Bets:
        return _Bets(*[jnp.zeros(lanes)] * 6)

    def _bet(self, past: _Bets, origin: Array, precision: Precision) -> tuple[Array, Array]:
        """Return the weight λ and the predicted mean that the confidence sequence gives new data.

        The new data are the observations since the last check. Both results use only the earlier
        observations, as the confidence sequence requires. The prediction is their mean. With v
        their variance and e the tolerance, both scaled to the range [0, 1], the weight (called the
        bet) is min(e/(e + v), 3/4). That weight narrows the interval to the tolerance soonest.
        """
        span = self.high - self.low
        middle = ((self.low + self.high) / 2 - origin) / span
        # The mean and the variance start from one imaginary observation, which lies in the middle
        # of the range and has the variance 1/4.
        guess = (middle + past.total) / (past.time + 1)
        variance = (0.25 + middle**2 + past.squares) / (past.time + 1) - guess**2
        past_only = precision.given(span * jnp.sqrt(variance))
        wanted = past_only.tolerance((origin + span * guess)[None]) / span
        return jnp.clip(wanted / (wanted + variance), 1e-12, _LARGEST_BET), guess

    def decide(
        self, state: _Bets, summary: Summary, precision: Precision
    ) -> tuple[_Bets, LaneDecision]:
        span, origin, n = self.high - self.low, summary.total.origin[0], summary.time
        total = summary.total.sum[0] / span
        squares = summary.of(self.squares)[0, 0] * (summary.unit / span) ** 2
        bet, guess = self._bet(state, origin, precision)
        count, gained = n - state.time, total - state.total
        misses = squares - state.squares - 2 * guess * gained + count * guess**2
        placed = _Bets(
            n,
            total,
            squares,
            state.bets + bet * count,
            state.weighted + bet * gained,
            state.penalty - (jnp.log1p(-bet) + bet) * misses,
        )
        # The confidence sequence is centred on the weighted mean Σλ·X/Σλ. Widen the interval so
        # that it is symmetric about the ordinary mean.
        radius = (self.log_odds + placed.penalty) / placed.bets
        half_width = span * (radius + jnp.abs(placed.weighted / placed.bets - total / n))
        error = jnp.sqrt(jnp.maximum(self.squares.centred(summary)[0, 0], 0)) * summary.unit / n
        region = interval(summary.mean, error, 0.0)._replace(half_width=half_width)
        extremes = summary.of(self.extremes)
        outside = (extremes.low[0] < self.low) | (extremes.high[0] > self.high)
        stop = (half_width <= precision.tolerance(summary.mean)) & ~outside
        trouble = jnp.where(outside, status.OUT_OF_BOUNDS, status.MAX_TIME)
        return placed, LaneDecision(stop, region, self.grid.after(n), trouble, outside)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Guaranteed(Sequential):
    """A rule with guaranteed coverage, for independent observations between two known bounds.

    The coverage is at least nominal at every eps. The rule uses an empirical Bernstein confidence
    sequence, which is a series of intervals that are valid at all times at once. It stops when the
    interval lies within eps of the sample mean. That takes about twice as many observations as the
    normal interval would. A value outside [low, high] ends the run with the status "out_of_bounds".

    Args:
        low: A known lower bound on every observation.
        high: A known upper bound on every observation.
        min_time: The time of the first check. The default is `check_every`, or else one step.
        check_every: The time between checks. By default, the rule is checked each time that the run
            has grown by 0.4% to 0.8%.
        name: The name that tables and plots show for the rule.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> estimate = js.run(js.IID(stats.uniform()), js.Guaranteed(0, 1), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 0.5)

    References:
        Waudby-Smith and Ramdas (2024), "Estimating means of bounded random variables by betting".
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("high", self.high, checks.number("low", self.low))

    def _bind(self, context: Context) -> BoundRule:
        need_scalar_mean(self, context)
        traits = context.traits
        if traits.continuous:
            raise ValueError(
                "Guaranteed needs a sequence of independent, bounded observations, but this "
                "output runs in continuous time. Use Auto() as the rule instead."
            )
        low, high = traits.marginal.support if traits.marginal else (self.low, self.high)
        if low < self.low or high > self.high:
            raise ValueError(
                f"Guaranteed needs output between low={self.low:g} and high={self.high:g}, but "
                f"this model's output ranges from {low:g} to {high:g}. If that range is finite, "
                "pass its ends as low and high. Otherwise use Auto(), which needs no bounds."
            )
        bounds = float(self.low), float(self.high)
        return Bound(
            Bernstein(self._grid(context), Squares(), Extremes(), *bounds, _log_odds(context)),
            expected_time=self._expected_time(context),
            independent=self,
            needs_finite_variance=False,
            knows_bounds=True,
        )

    def _expected_time(self, context: Context) -> float | None:
        ideal, tolerance = forecasts.ideal_time(context), context.tolerance
        if ideal is None or not tolerance:
            return None
        for_range = (self.high - self.low) / tolerance
        return (
            2
            * _log_odds(context)
            * (ideal / critical_values.for_estimate(context) ** 2 + for_range)
        )


def _log_odds(context: Context) -> float:
    return math.log(2 / (1 - context.confidence))
