"""Stochastic approximation algorithms, as models whose estimate is the latest iterate."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop_kernels.accumulators.running import Latest
from jaxstop_kernels.protocols import Estimator, Summary
from jaxstop_kernels.structs import PyTree, Traced, kernel

from ..components import tracing
from ..components.binding import Context, Estimand, Limit
from ..components.estimation import TargetBase
from ..components.names import Named
from ..components.traits import Traits, known
from ..inputs import checks
from ..public import public
from .base import Model
from .markov import chain_path


@kernel
class IterateEstimator(Estimator):
    """An estimator that reports a stochastic approximation's latest iterate θ and its scale κ.

    Step n of the model outputs three numbers: θ, n × the squared noisy slope, and n × a noisy
    estimate of the curvature β″. Dividing the means of the last two by (n + 1)/2 gives weighted
    averages, in which the early steps, taken far from the optimum, count for little. Then

      κ² = gain² × noise / (2 × (gain × β″ − exponent)),

    where the error of θ shrinks as n^(−exponent). κ is infinite if the denominator is not positive.
    See Whitt (2002), "An Application to Simulation", Examples 4.2.6 and 4.2.7.
    """

    latest: Latest
    gain: Traced
    exponent: Traced

    def estimate(self, summary: Summary) -> Array:
        return summary.of(self.latest)[:1]

    def rate(self, time: Array) -> Array:
        return time**self.exponent

    def with_scale(self, summary: Summary) -> tuple[Array, Array]:
        _, noise, curvature = summary.mean * 2 / (summary.time + 1)
        denominator = 2 * (self.gain * curvature - self.exponent)
        return self.estimate(summary), jnp.where(
            denominator > 0, self.gain * jnp.sqrt(noise / denominator), jnp.inf
        )


@dataclasses.dataclass(frozen=True, repr=False)
class _Approximation(Model, Named):
    """The parts that `RobbinsMonro` and `KieferWolfowitz` share: arguments and the update of θ."""

    function: Callable[[Array, Array], Array]
    _: dataclasses.KW_ONLY
    start: float = 0
    gain: float = 1
    spacing: float = 1
    truth: float | None = None
    curvature: float | None = None

    _exponent: ClassVar[float]
    _exponent_text: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.function("function", self.function, "function(key, theta) -> number")
        self._parameters()

    def _parameters(self) -> dict[str, Traced]:
        """Validate the numeric arguments, and return by name those that are not None."""
        found = {"start": checks.number("start", self.start)}
        found |= {name: checks.positive(name, getattr(self, name)) for name in ("gain", "spacing")}
        if self.truth is not None:
            found["truth"] = checks.number("truth", self.truth)
        if self.curvature is not None:
            curvature = checks.positive("curvature", self.curvature)
            product = found["gain"] * curvature
            if not tracing.is_traced(product) and product <= self._exponent:
                raise ValueError(
                    f"gain × curvature is {product:g}, but the limit theorem behind the interval "
                    f"needs more than {self._exponent_text}. Raise gain above "
                    f"{self._exponent / curvature:g}."
                )
            found["curvature"] = checks.nan_unless(product > self._exponent, curvature)
        return found

    def _sample(self, key: Array, theta: Array) -> Array:
        return tracing.as_scalar("What function returns", self.function(key, theta))

    def _observe(self, key: Array, theta: Array, h: Array) -> tuple[Array, Array, Array]:
        """Return noisy observations of the objective's slope β′, squared slope and curvature β″.

        The mean of the squared slope estimates the noise in the slope, from which the asymptotic
        variance κ² of θ is computed. For Kiefer-Wolfowitz the square is scaled by (h/spacing)², so
        that it does not grow as `h`, the current spacing of the finite differences, shrinks. If the
        user gave the curvature, that value is returned instead of an observation.
        """
        raise NotImplementedError

    def _move(self, key: Array, state: tuple[Array, Array]) -> tuple[PyTree, ...]:
        theta, n = state[0], state[1] + 1
        # h = spacing × n^(−1/6). It need not be exact, so use float32, whose powers vectorise.
        h = self.spacing * jnp.exp(jnp.log(jnp.float32(n)) / -6).astype(jnp.float64)
        slope, noise, curvature = self._observe(key, theta, h)
        theta = theta - self.gain / n * slope
        return (theta, n), jnp.stack([theta, n * noise, n * curvature]), None

    def _traits(self) -> Traits:
        parameters = self._parameters()
        path, width = tracing.with_fastest_keys(
            lambda make_key: chain_path(
                "function", lambda _: (parameters["start"], 0.0), self._move, make_key
            )
        )
        target = _LatestIterate(self)
        return Traits(path, width=width, own_target=target, steps_per_time=3, parameters=parameters)


@dataclasses.dataclass(frozen=True, repr=False)
class _LatestIterate(TargetBase):
    """The default target of a stochastic approximation: the point θ* to which it converges."""

    model: _Approximation

    def __repr__(self) -> str:
        return "this model's estimate"

    def _bind(self, context: Context) -> Estimand:
        truth, exponent = self.model.truth, self.model._exponent
        return Estimand(
            IterateEstimator(Latest(), context.traits.parameters["gain"], exponent),
            truth=None if truth is None else known(truth, 1),
            limit=Limit(None, exponent),
            errors="own",
            brownian=False,
        )


@public
@dataclasses.dataclass(frozen=True, repr=False)
class RobbinsMonro(_Approximation):
    """The Robbins-Monro algorithm, which finds the root of a function from noisy observations.

    The function is written β′, as the slope of an objective β, and its root is θ*. `function(key,
    theta)` returns a noisy observation Z of β′(θ). Step n computes

      θₙ = θₙ₋₁ − (gain/n)·Z,

    and the estimate is the latest θₙ. Then √n(θₙ − θ*) tends to N(0, κ²), where

      κ² = gain²·Var Z/(2·gain·β″ − 1).

    If you know κ², give it to the rule as `KnownVariance`. Otherwise `GlynnWhitt()` estimates it.
    Unless you pass `curvature`, each step then estimates β″ from two more calls of `function`, with
    the same key, at θ ± spacing·n^(−1/6).

    Args:
        function: A JAX function of a key and θ that returns a noisy β′(θ).
        start: The first point θ₀.
        gain: The size of step n is gain/n.
        spacing: The scale of the finite differences that estimate the curvature β″.
        truth: The root θ*, if you know it.
        curvature: The curvature β″(θ*), if you know it. gain × curvature must be above 1/2.
        name: What tables and plots call the model.

    Examples:
        >>> import jax
        >>> import jaxstop as js
        >>> def slope(key, theta):
        ...     return theta - 2 + jax.random.normal(key)
        >>> estimate = js.run(js.RobbinsMonro(slope), js.GlynnWhitt(min_time=100), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 2.0)

    References:
        Robbins and Monro (1951), "A Stochastic Approximation Method".
        Whitt (2002), "An Application to Simulation", Example 4.2.7.
    """

    _exponent = 1 / 2
    _exponent_text = "1/2"

    def _observe(self, key: Array, theta: Array, h: Array) -> tuple[Array, Array, Array]:
        slope = self._sample(key, theta)
        if self.curvature is not None:
            return slope, slope**2, jnp.float64(self.curvature)
        rise = self._sample(key, theta + h) - self._sample(key, theta - h)
        return slope, slope**2, rise / (2 * h)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class KieferWolfowitz(_Approximation):
    """The Kiefer-Wolfowitz algorithm, which minimises a function from noisy observations.

    `function(key, theta)` returns a noisy observation Z of the objective β(θ), whose minimum is at
    θ*. Step n estimates the slope from two observations with independent keys, and computes

      θₙ = θₙ₋₁ − (gain/n)·(Z(θ + hₙ) − Z(θ − hₙ))/(2hₙ),   with hₙ = spacing·n^(−1/6).

    The estimate is the latest θₙ. If β‴(θ*) = 0, then n^(1/3)(θₙ − θ*) tends to N(0, κ²), where

      κ² = gain²·2·Var Z/(4·spacing²·(2·gain·β″ − 2/3)).

    A third derivative other than 0 adds a bias of the same order as the random error. A smaller
    `spacing` reduces that bias. If you know κ², give it to the rule as `KnownVariance`. Otherwise
    `GlynnWhitt()` estimates it.

    Args:
        function: A JAX function of a key and θ that returns a noisy β(θ).
        start: The first point θ₀.
        gain: The size of step n is gain/n.
        spacing: The scale of the finite differences hₙ.
        truth: The minimiser θ*, if you know it.
        curvature: The curvature β″(θ*), if you know it. gain × curvature must be above 1/3.
        name: What tables and plots call the model.

    Examples:
        >>> import jax
        >>> import jaxstop as js
        >>> def loss(key, theta):
        ...     return (theta - 2) ** 2 / 2 + jax.random.normal(key)
        >>> estimate = js.run(js.KieferWolfowitz(loss), js.GlynnWhitt(min_time=100), eps=0.03)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 2.0)

    References:
        Kiefer and Wolfowitz (1952), "Stochastic Estimation of the Maximum of a Regression
            Function".
        Whitt (2002), "An Application to Simulation", Example 4.2.6.
    """

    _exponent = 1 / 3
    _exponent_text = "1/3"

    def _observe(self, key: Array, theta: Array, h: Array) -> tuple[Array, Array, Array]:
        one, other = jax.random.split(key)
        above = self._sample(one, theta + h)
        rise = above - self._sample(other, theta - h)
        if self.curvature is None:
            curvature = (above - 2 * self._sample(one, theta) + self._sample(one, theta - h)) / h**2
        else:
            curvature = jnp.float64(self.curvature)
        return rise / (2 * h), (rise / (2 * self.spacing)) ** 2, curvature
