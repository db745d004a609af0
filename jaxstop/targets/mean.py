"""The mean of the output."""

import dataclasses

from jax import Array

from jaxstop_kernels.protocols import Estimator, Summary
from jaxstop_kernels.structs import kernel

from ..inference import statistic
from ..pieces.binding import Context, Estimand, Limit
from .base import Target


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


@dataclasses.dataclass(frozen=True, repr=False)
class Mean(Target):
    """The mean of the output: a time average in continuous time, and a vector for vector output.

    With `RobbinsMonro` and `KieferWolfowitz` it stands for the point that they seek.

    Its estimate is the textbook sample mean.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.MM1(0.5), js.Sectioning(), eps=0.02, target=js.Mean())
        >>> estimate.converged, round(estimate.value, 1)
        (True, 1.0)
    """

    @property
    def _statistic(self) -> statistic.Statistic:
        return statistic.MEAN

    def _bind(self, context: Context) -> Estimand:
        traits = context.traits
        return Estimand(
            MeanEstimator(), traits.width, traits.mean, Limit(traits.covariance), errors="means"
        )


MEAN: Target = Mean()
