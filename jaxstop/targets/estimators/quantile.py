"""The compiled point estimator of a quantile."""

from jax import Array

from jaxstop_kernels.accumulators.window import WindowBase
from jaxstop_kernels.protocols import Estimator, Summary
from jaxstop_kernels.structs import PyTree, kernel

from ...components.binding import Context, Estimand
from ..order_statistics import contrast, need_observations, window


@kernel
class QuantileEstimator(Estimator):
    window: WindowBase[PyTree]

    def estimate(self, summary: Summary) -> Array:
        return self.window.statistic(summary)[0][None]


def estimand(target: object, p: float, context: Context) -> Estimand:
    need_observations(target, context)
    estimator = QuantileEstimator(window(context, "quantile", p))
    return contrast(context, estimator, [p], [1])
