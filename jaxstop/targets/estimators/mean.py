"""The compiled point estimator of the mean."""

from jax import Array

from jaxstop_kernels.protocols import Estimator, Summary
from jaxstop_kernels.structs import kernel

from ...components.binding import Context, Estimand, Limit


@kernel
class MeanEstimator(Estimator):
    """The sample mean. Subclasses override the methods to estimate a function of the mean."""

    def estimate(self, summary: Summary) -> Array:
        return self.at_mean(summary, summary.mean)

    def at_mean(self, summary: Summary, mean: Array) -> Array:
        return mean

    def propagate(self, mean: Array, covariance: Array) -> Array:
        """Return the covariance of the estimate, given the covariance of the sample mean.

        For k outputs and an estimate of d numbers, the shapes are [k, k, paths] for the argument
        and [d, d, paths] for the result.
        """
        return covariance

    def linearise(self, mean: Array, values: Array) -> Array:
        """Return each observation's first-order effect on a scalar estimate, up to a constant.

        `values` holds n observations of k outputs as [n, k], and `mean` is their mean as [k, 1].
        The result has the shape [n].
        """
        return values[:, 0]


def estimand(context: Context) -> Estimand:
    traits = context.traits
    return Estimand(
        MeanEstimator(), traits.width, traits.mean, Limit(traits.covariance), errors="means"
    )
