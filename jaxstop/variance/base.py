"""The base of variance estimators, through which users add their own."""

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
    """Estimates the output's time-average covariance, which the delta method carries on."""

    estimator: MeanEstimator
    critical: Traced

    def covariance(self, summary: Summary) -> Array:
        """[k, k, P] in `summary.unit`²; infinite until there is enough data."""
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
    """Subclass this to estimate errors in a new way. Define `covariance`, or else `scale`.

    `covariance` describes the output, and gives a normal interval. `scale` describes the estimate:
    if φ(t)·(estimate − truth) tends to Γ·L, and L lies in the set A with the stated confidence,
    the confidence set is estimate − Γ(t)·A/φ(t). All methods but `limit_set` are traced by JAX,
    for one path.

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
        """The state before any observation: any pytree of arrays.

        Args:
            key: a `jax.random` key, independent of the model's.
        """
        return ()

    def update(self, state: PyTree, value: Array, duration: Array) -> PyTree:
        """The state after one more observation.

        Args:
            state: the state so far.
            value: the observation, a number or a 1-D array.
            duration: how long it held; 1 in discrete time.
        """
        return state

    def covariance(self, state: PyTree, time: Array) -> Array:
        """σ² of the output, or its matrix. A function of means gets the delta method from it.

        Args:
            state: the state at this time.
            time: the run length so far.
        """
        raise NotImplementedError

    def scale(self, state: PyTree, time: Array) -> Array:
        """Γ(t): a number, or for a vector estimate a matrix with Γ·Γᵀ the covariance.

        Args:
            state: the state at this time.
            time: the run length so far.
        """
        raise NotImplementedError

    def rate(self, time: Array) -> Array:
        """φ(t), which goes with `scale`. By default it is √t.

        Args:
            time: the run length so far.
        """
        return jnp.sqrt(time)

    def limit_set(self, confidence: float) -> tuple[float, float]:
        """The ends of A, which goes with `scale`. For a vector, A is the normal law's ball.

        Args:
            confidence: the probability that the limit lies in A.
        """
        z = critical_values.normal(confidence)
        return -z, z

    def __call__(self, values: ArrayLike, durations: ArrayLike | None = None) -> float | np.ndarray:
        """σ² of a recorded run; a matrix for an array with a column for each output.

        Args:
            values: the run, with a row for each observation.
            durations: how long each value held, for time-weighted output.
        """
        return variance_of(self, values, durations)

    def _bind(self, context: Context, time: float | None) -> BoundVariance:
        """`time` is the run length, where that is set in advance."""
        name, estimand, k = type(self).__name__, context.estimand, context.traits.width
        accumulator, state = user_accumulator(self, "variance", self.init, self.update, k)
        # An estimator that has `scale` may use the other name for a method of its own.
        if defines(self, Variance, "covariance") and not defines(self, Variance, "scale"):
            if idle := [m for m in ("rate", "limit_set") if defines(self, Variance, m)]:
                raise TypeError(f"{name}.{idle[0]} goes with scale, and covariance ignores it.")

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
            raise TypeError(f"{name} must define scale, or covariance.")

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
            f"{name}.scale is taken as the scale of {context.target!r} itself, and gets no delta "
            "method. If it describes the output, the intervals are wrong: define "
            "covariance(state, time) in its place."
        )
        return Bound(
            UserScale(estimand.estimator, accumulator, read, low, high),
            needs_finite_variance=False,
            warnings=(doubt,) if isinstance(estimand.estimator, SmoothEstimator) else (),
        )


def _square(name: str, value: Any, size: int) -> Array:
    array = jnp.asarray(value, jnp.float64)
    if array.shape != ((size, size) if size > 1 else ()):
        wanted = f"a {size} × {size} matrix" if size > 1 else "a number"
        raise ValueError(f"{name} must return {wanted}, not shape {array.shape}.")
    return array


def means_of(who: object, context: Context) -> MeanEstimator:
    """The target's estimator, which must be a mean or a function of means."""
    if isinstance(context.estimand.estimator, MeanEstimator):
        return context.estimand.estimator
    remedy = (
        "Leave the variance estimator out, as in GlynnWhitt(), or use KnownVariance(...)."
        if context.estimand.errors == "own"
        else "Use Sectioning(), FixedSample(sections=10) or KnownVariance(...)."
    )
    if isinstance(context.estimand.estimator, QuantileEstimator):
        remedy = "For a quantile of one path, use BatchMeans() in its place."
    raise ValueError(
        f"{who!r} estimates the variance of means, not that of {context.target!r}. {remedy}"
    )


def need_scalar_output(who: object, context: Context) -> None:
    if context.traits.width != 1:
        raise ValueError(
            f"{who!r} needs scalar output, but the model has {context.traits.width} outputs. "
            "Use BatchMeans()."
        )


@dataclasses.dataclass(frozen=True, repr=False)
class _AtTheEnd(RuleBase):
    """Reads a variance estimator once, at a given time."""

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
    refuse_idle_overrides(estimator)
    run = read_run(values, durations, regenerations)
    found = interval_of(run, _AtTheEnd(estimator, run.time)).columns
    error, width = float(found["standard_errors"][0]), run.layout[0]
    if not math.isfinite(error):
        cause = ", or some of its columns are linear in the others" if width > 1 else ""
        raise ValueError(
            f"values holds fewer than two batches or cycles for {estimator!r}, or gives it no "
            f"positive estimate{cause}. Use a longer run, or another estimator."
        )
    if width == 1:
        return error * error * run.time
    shape = found["shapes"][0]
    return shape / np.exp(np.linalg.slogdet(shape)[1] / width) * error * error * run.time
