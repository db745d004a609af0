"""The jackknife estimator of the variance of a function of means."""

import dataclasses

from ..components.binding import Bound, Context
from ..inference import critical_values
from ..public import public
from ..targets.estimators.function_of_means import JackknifeEstimator
from .base import BoundVariance, Variance
from .sample_variance import OwnScale


@public
@dataclasses.dataclass(frozen=True, repr=False)
class JackknifeVariance(Variance):
    """The jackknife variance estimator, for the target `FunctionOfMeans(g, jackknife=True)`.

    The estimate is the variance of the n pseudo-values n·g(mean) − (n − 1)·g(mean without
    observation i). It assumes independent observations.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> square = js.FunctionOfMeans(lambda means: means[0] ** 2, jackknife=True)
        >>> rule = js.FixedSample(1000, variance=js.JackknifeVariance())
        >>> estimate = js.run(js.IID(stats.norm(3)), rule, eps=0.5, target=square)
        >>> round(estimate.value), round(estimate.standard_error, 1)
        (9, 0.2)

    References:
        Whitt (2002), "An Application to Simulation", equation 2.54.
    """

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        if not isinstance(context.estimand.estimator, JackknifeEstimator):
            raise ValueError(
                "JackknifeVariance() works only with a jackknife estimate, but the target is "
                f"{context.target!r}. Pass target=FunctionOfMeans(g, jackknife=True). For a mean, "
                "or a function of means without the jackknife, use SampleVariance() instead."
            )
        context.need_scalar(self, "Use SampleVariance(), which handles vectors.")
        return Bound(
            OwnScale(context.estimand.estimator, critical_values.for_estimate(context)),
            independent=self,
        )
