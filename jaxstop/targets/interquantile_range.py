"""The target `InterquantileRange`, which is the distance between two quantiles."""

import dataclasses

from jax import Array

from jaxstop_kernels.accumulators.window import WindowBase
from jaxstop_kernels.protocols import Estimator, Summary
from jaxstop_kernels.structs import PyTree, kernel

from ..components.binding import Context, Estimand
from ..inputs import checks
from ..public import public
from .base import PERCENT_HINT, Target
from .order_statistics import contrast, need_observations, window


@kernel
class RangeEstimator(Estimator):
    low: WindowBase[PyTree]
    high: WindowBase[PyTree]

    def estimate(self, summary: Summary) -> Array:
        return (self.high.statistic(summary)[0] - self.low.statistic(summary)[0])[None]


@public
@dataclasses.dataclass(frozen=True, repr=False)
class InterquantileRange(Target):
    """The distance between two quantiles of the output, a textbook measure of spread.

    It is the `high`-quantile minus the `low`-quantile. The defaults give the interquartile range.

    Args:
        low: The level of the lower quantile.
        high: The level of the upper quantile.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> model, target = js.IID(stats.uniform()), js.InterquantileRange(0.1, 0.9)
        >>> round(js.run(model, js.Sectioning(), eps=0.01, target=target).value, 1)
        0.8
    """

    low: float = 0.25
    high: float = 0.75

    _always_shown = ("low", "high")

    def __post_init__(self) -> None:
        checks.number("low", self.low, 0, 1, hint=PERCENT_HINT)
        checks.number("high", self.high, self.low, 1, hint=PERCENT_HINT)

    def _bind(self, context: Context) -> Estimand:
        need_observations(self, context)
        low, high = window(context, "low", self.low), window(context, "high", self.high)
        return contrast(context, RangeEstimator(low, high), [self.high, self.low], [1, -1])
