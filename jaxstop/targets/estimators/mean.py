"""The engine's estimator of the mean."""

from jax import Array

from jaxstop_kernels.protocols import Estimator, Summary
from jaxstop_kernels.structs import kernel

from ...components.binding import Context, Estimand, Limit


@kernel
class MeanEstimator(Estimator):
    def estimate(self, summary: Summary) -> Array:
        return self.at_mean(summary, summary.mean)

    def at_mean(self, summary: Summary, mean: Array) -> Array:
        return mean

    def propagate(self, mean: Array, covariance: Array) -> Array:
        """The covariance [d, d, P] of the estimate, from that [k, k, P] of the mean."""
        return covariance

    def linearise(self, mean: Array, values: Array) -> Array:
        """A scalar estimate's first-order response to values [n, k], near one mean [k, 1]."""
        return values[:, 0]


def estimand(context: Context) -> Estimand:
    traits = context.traits
    return Estimand(
        MeanEstimator(), traits.width, traits.mean, Limit(traits.covariance), errors="means"
    )
