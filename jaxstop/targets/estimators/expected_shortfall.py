"""The compiled point estimator of an expected shortfall, with its true value where known."""

import numpy as np
from jax import Array

from jaxstop_kernels.accumulators.window import WindowBase
from jaxstop_kernels.protocols import Estimator, Summary
from jaxstop_kernels.structs import PyTree, kernel

from ...components.binding import Context, Estimand, Limit
from ...components.traits import known
from ..order_statistics import need_observations, window


@kernel
class ShortfallEstimator(Estimator):
    """The sample expected shortfall, q + mean((X − q)₊)/(1 − p), with q the sample p-quantile."""

    window: WindowBase[PyTree]

    def estimate(self, summary: Summary) -> Array:
        q, (weight, total) = self.window.statistic(summary)
        excess = summary.mean[0] - q - (total - q * weight) / summary.time
        return (q + excess / (1 - self.window.level))[None]


def estimand(target: object, p: float, context: Context) -> Estimand:
    need_observations(target, context)
    estimator = ShortfallEstimator(window(context, "shortfall", p))
    if (marginal := context.traits.marginal) is None:
        return Estimand(estimator)
    if marginal.above is None:
        return Estimand(
            estimator, 1, known(marginal.shortfall(p), 1) if marginal.shortfall else None
        )
    q = marginal.quantile(p)
    first = marginal.expectation(lambda x: np.maximum(x - q, 0), p)
    second = marginal.expectation(lambda x: np.maximum(x - q, 0) ** 2, p)
    variance = known((second - first**2) / (1 - p) ** 2, 2)
    limit = Limit(variance if context.traits.independent else None)
    return Estimand(estimator, 1, known(q + first / (1 - p), 1), limit)
