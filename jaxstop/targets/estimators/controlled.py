"""The true value and σ² of a control variates estimate, for the compiled engine."""

from jax import Array

from jaxstop_kernels.protocols import Summary
from jaxstop_kernels.structs import kernel

from ...components.binding import Context, Estimand, Limit
from ...components.traits import known
from ...jax_support.tracers import numpy_for
from .mean import MeanEstimator


@kernel
class FirstOutput(MeanEstimator):
    """The ordinary sample mean of the first output, without the adjustment by controls.

    `ControlledStatistic` makes the adjusted estimate. This estimator is still needed because
    `relative="sd"` refers to the standard deviation of the first output.
    """

    def at_mean(self, summary: Summary, mean: Array) -> Array:
        return mean[:1]

    def propagate(self, mean: Array, covariance: Array) -> Array:
        return covariance[:1, :1]


def estimand(context: Context) -> Estimand:
    traits, variance = context.traits, None
    if (covariance := traits.covariance) is not None:
        xp = numpy_for(covariance)
        explained = covariance[:1, 1:] @ xp.linalg.pinv(covariance[1:, 1:]) @ covariance[1:, :1]
        variance = known(xp.maximum(covariance[:1, :1] - explained, 0), 2)
    truth = None if traits.mean is None else traits.mean[:1]
    return Estimand(FirstOutput(), 1, truth, Limit(variance), errors="means")
