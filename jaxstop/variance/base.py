"""The base class `Variance`, which users subclass, and helpers that the estimators share."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxstop_kernels.accumulators.running import UserAccumulator
from jaxstop_kernels.functions import Function
from jaxstop_kernels.numerics import add_up, outer
from jaxstop_kernels.protocols import Estimator, Summary, VarianceKernel
from jaxstop_kernels.regions import Region, normal_region, skewed_interval
from jaxstop_kernels.structs import PyTree, Traced, kernel

from ..components import tracing
from ..components.binding import Bound, BoundRule, Context, RuleBase
from ..components.names import Component
from ..components.subclassing import defines, refuse_idle_overrides
from ..execution.fixed_time import stopping_at
from ..execution.replay import interval_of
from ..inference import critical_values
from ..inputs import checks
from ..inputs.observations import read_run
from ..public import public
from ..targets.estimators.base import user_accumulator
from ..targets.estimators.function_of_means import SmoothEstimator
from ..targets.estimators.mean import MeanEstimator
from ..targets.estimators.quantile import QuantileEstimator

BoundVariance = Bound[VarianceKernel]


@kernel
class CovarianceKernel(VarianceKernel):
    """The base of compiled variance estimators for a mean, or for a function of means.

    A subclass estimates the output's time-average covariance, which is the limit of time × the
    covariance of the sample mean. This class turns that matrix into a normal confidence set. For a
    function of means it uses the delta method.
    """

    estimator: MeanEstimator
    critical: Traced

    def covariance(self, summary: Summary) -> Array:
        """Return the estimate of σ², the limit of time × the covariance of the sample mean.

        The shape is [outputs, outputs, paths], and the unit is `summary.unit` squared. The estimate
        is infinite until a path has enough data.
        """
        raise NotImplementedError

    def mean(self, summary: Summary) -> Array:
        return summary.mean

    def region(self, summary: Summary) -> Region:
        mean, covariance = self.mean(summary), self.covariance(summary)
        known = jnp.isfinite(covariance[0, 0])
        covariance = jnp.where(
            known, self.estimator.propagate(mean, covariance) / summary.time, jnp.inf
        )
        return normal_region(
            self.estimator.at_mean(summary, mean), covariance, self.critical, summary.unit
        )


@kernel
class UserCovariance(CovarianceKernel):
    """The compiled form of a user's `Variance` that defines `covariance`."""

    accumulator: UserAccumulator
    read: Function  # state, time -> [k, k]

    def covariance(self, summary: Summary) -> Array:
        matrix = (
            self.read.mapped(summary.of(self.accumulator), summary.time)
            / summary.unit
            / summary.unit
        )
        # A negative estimate is no evidence of a small error.
        return jnp.where(matrix[0, 0] >= 0, matrix, jnp.inf)


@kernel
class UserScale(VarianceKernel):
    """The compiled form of a user's `Variance` that defines `scale`."""

    estimator: Estimator
    accumulator: UserAccumulator
    read: Function  # state, time -> Γ/φ: a number, or a matrix [d, d]
    low: Traced
    high: Traced

    def region(self, summary: Summary) -> Region:
        estimate, error = (
            self.estimator.estimate(summary),
            self.read.mapped(summary.of(self.accumulator), summary.time),
        )
        if error.ndim == 1:
            return skewed_interval(estimate, jnp.abs(error), self.low, self.high)
        columns = jnp.moveaxis(error / summary.unit, 1, 0)
        return normal_region(estimate, add_up(outer(columns, columns)), self.high, summary.unit)


@public
class Variance(Component):
    """The base class of variance estimators. Subclass it to write an estimator of your own.

    Define `init` and `update` to keep whatever statistics you need of the observations. Then define
    one of these two methods:

    - `covariance` returns σ² of the output, the limit of time × the variance of its sample mean.
      The interval is then the normal one. This is the usual choice.
    - `scale` describes the error of the estimate itself, and allows other rates of convergence and
      other limit distributions. Suppose that φ(t)·(estimate − truth) tends to Γ·L, where the random
      variable L lies in the set A with the stated confidence. The confidence set is then estimate −
      Γ(t)·A/φ(t). `scale` gives Γ(t), `rate` gives φ(t), and `limit_set` gives A.

    Write the methods for one path. JAX traces all of them except `limit_set`, so use `jax.numpy`.

    Examples:
        >>> import jaxstop as js
        >>> class AboutZero(js.Variance):
        ...     def init(self, key):
        ...         return 0.0
        ...     def update(self, squares, value, duration):
        ...         return squares + value**2
        ...     def covariance(self, squares, time):
        ...         return squares / time
        >>> round(AboutZero()([1, -1, 3, -3]), 9)
        5.0
    """

    def init(self, key: Array) -> PyTree:
        """Return the estimator's state before any observation, as any pytree of arrays.

        Args:
            key: A `jax.random` key, independent of the model's random numbers.
        """
        return ()

    def update(self, state: PyTree, value: Array, duration: Array) -> PyTree:
        """Return the estimator's state, updated with one more observation.

        Args:
            state: The state that `init` or `update` last returned.
            value: The observation, a number or a 1-D array.
            duration: How long the output kept this value, which is 1 in discrete time.
        """
        return state

    def covariance(self, state: PyTree, time: Array) -> Array:
        """Return the estimate of σ², the limit of time × the variance of the output's sample mean.

        For vector output, return the covariance matrix. If the target is a function of means,
        jaxstop applies the delta method to your result.

        Args:
            state: The state that `update` last returned.
            time: The run length so far.
        """
        raise NotImplementedError

    def scale(self, state: PyTree, time: Array) -> Array:
        """Return Γ(t), the scale of the estimate's error after multiplication by `rate(time)`.

        For a scalar estimate, return a number: the standard error is then scale/rate. For a vector
        estimate, return a matrix Γ such that Γ·Γᵀ is the covariance of rate × error.

        Args:
            state: The state that `update` last returned.
            time: The run length so far.
        """
        raise NotImplementedError

    def rate(self, time: Array) -> Array:
        """Return φ(t), such that the estimate's error shrinks as 1/φ(t). The default is √t.

        This method is used only if the estimator defines `scale`.

        Args:
            time: The run length so far.
        """
        return jnp.sqrt(time)

    def limit_set(self, confidence: float) -> tuple[float, float]:
        """Return the interval that holds the standardized error with the given probability.

        The standardized error is (estimate − truth)·rate/scale, in the limit of a long run. The
        default is (−z, z), for a normal limit. This method is used only if the estimator defines
        `scale` and the estimate is one number. A vector is always taken to have a normal limit.

        Args:
            confidence: The probability that the standardized error lies in the interval.
        """
        z = critical_values.normal(confidence)
        return -z, z

    def __call__(self, values: ArrayLike, durations: ArrayLike | None = None) -> float | np.ndarray:
        """Estimate σ², the limit of time × the variance of the sample mean, from a recorded run.

        The result is a number, or a covariance matrix if `values` has a column for each of several
        outputs.

        Args:
            values: The recorded run, with a row for each observation.
            durations: How long the output kept each value, for time-weighted output.
        """
        return variance_of(self, values, durations)

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        """Return the compiled form of this estimator for one model and target.

        `time` is the run length if that is fixed in advance, and None in a sequential run.
        """
        name, estimand, k = type(self).__name__, context.estimand, context.traits.width
        accumulator, state = user_accumulator(self, "variance", self.init, self.update, k)
        # `scale` takes precedence: an estimator that defines it may have a helper named
        # `covariance`.
        if defines(self, Variance, "covariance") and not defines(self, Variance, "scale"):
            if idle := [m for m in ("rate", "limit_set") if defines(self, Variance, m)]:
                raise TypeError(
                    f"{name}.{idle[0]} would never be called: it is used only together with "
                    f"scale, and {name} defines covariance. Remove {idle[0]}, or define "
                    "scale(state, time) in place of covariance."
                )

            def matrix(state: PyTree, time: Array) -> Array:
                return _square(f"{name}.covariance", self.covariance(state, time), k).reshape(k, k)

            read, _ = tracing.traced(f"{name}.covariance", matrix, state, tracing.REAL)
            return Bound(
                UserCovariance(
                    means_of(self, context),
                    critical_values.for_estimate(context),
                    accumulator,
                    read,
                )
            )
        if not defines(self, Variance, "scale"):
            raise TypeError(
                f"{name} has no method that gives the error of the estimate. It must define "
                "covariance(state, time), which returns σ² of the output, or else scale(state, "
                "time)."
            )

        def error(state: PyTree, time: Array) -> Array:
            scale = _square(f"{name}.scale", self.scale(state, time), estimand.dimension)
            return scale / tracing.as_scalar(f"What {name}.rate returns", self.rate(time))

        read, _ = tracing.traced(f"{name}.scale", error, state, tracing.REAL)
        low, high = 0.0, critical_values.for_estimate(context)
        if estimand.dimension == 1:
            low, high = self.limit_set(context.confidence)
            low = checks.number(f"The lower end of {name}.limit_set", low)
            high = checks.number(f"The upper end of {name}.limit_set", high, low)
        doubt = (
            f"{name}.scale is taken to describe the error of {context.target!r} itself, so no "
            "delta method is applied to it. If it describes the model's output instead, the "
            "intervals are wrong. In that case define covariance(state, time) in its place."
        )
        return Bound(
            UserScale(estimand.estimator, accumulator, read, low, high),
            needs_finite_variance=False,
            warnings=(doubt,) if isinstance(estimand.estimator, SmoothEstimator) else (),
        )


def _square(name: str, value: Any, size: int) -> Array:
    """Return a user's result as an array, which must be size × size, or a number if size is 1."""
    array = jnp.asarray(value, jnp.float64)
    if array.shape != ((size, size) if size > 1 else ()):
        wanted = f"a {size} × {size} matrix" if size > 1 else "a number"
        raise ValueError(
            f"{name} must return {wanted}, but it returned an array of shape {array.shape}."
        )
    return array


def means_of(who: object, context: Context) -> MeanEstimator:
    """Return the target's point estimator, which must be a mean or a function of means.

    For any other target, raise an error that names the variance estimator `who`.
    """
    if isinstance(context.estimand.estimator, MeanEstimator):
        return context.estimand.estimator
    remedy = (
        "This target supplies its own standard error, so leave the variance estimator out, as in "
        "GlynnWhitt(). If you know the variance, use KnownVariance(value)."
        if context.estimand.errors == "own"
        else "Use Sectioning() or FixedSample(time, sections=10) as the rule: they compare "
        "independent runs, and need no variance estimator. If you know the variance, use "
        "KnownVariance(value) as the estimator."
    )
    if isinstance(context.estimand.estimator, QuantileEstimator):
        remedy = "For a quantile of one path, use BatchMeans() in its place."
    raise ValueError(
        f"{who!r} estimates the variance of means, and cannot give a standard error for "
        f"{context.target!r}. {remedy}"
    )


def need_scalar_output(who: object, context: Context) -> None:
    """Raise an error that names the variance estimator `who`, if the model has several outputs."""
    if context.traits.width != 1:
        raise ValueError(
            f"{who!r} needs scalar output, but the model has {context.traits.width} outputs. Use "
            "BatchMeans(), which handles several outputs, or make the model return only one."
        )


@dataclasses.dataclass(frozen=True, repr=False)
class _AtTheEnd(RuleBase):
    """A rule that stops at a given time, used to apply a variance estimator to a recorded run."""

    variance: Variance
    time: float

    def __repr__(self) -> str:
        return repr(self.variance)

    def _bind(self, context: Context) -> BoundRule:
        return stopping_at(context, self.time, self.variance._bind(context, self.time))


def variance_of(
    estimator: Variance,
    values: ArrayLike,
    durations: ArrayLike | None,
    regenerations: ArrayLike | None = None,
) -> float | np.ndarray:
    """Apply a variance estimator to a recorded run, and return σ² as a number or a matrix."""
    refuse_idle_overrides(estimator)
    run = read_run(values, durations, regenerations)
    found = interval_of(run, _AtTheEnd(estimator, run.time)).columns
    error, width = float(found["standard_errors"][0]), run.layout[0]
    if not math.isfinite(error):
        message = (
            f"{estimator!r} cannot estimate the variance from these values. Either they hold "
            "fewer than two batches or cycles, or the estimate is not positive. Use a longer run, "
            "or another estimator."
        )
        if width > 1:
            message += (
                " The same happens if one column is a linear function of the others. In that "
                "case, leave that column out."
            )
        raise ValueError(message)
    if width == 1:
        return error * error * run.time
    shape = found["shapes"][0]
    return shape / np.exp(np.linalg.slogdet(shape)[1] / width) * error * error * run.time
