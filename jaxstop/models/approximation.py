"""Stochastic approximation: models whose estimate is their latest iterate."""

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
    """Step n outputs θ, n × its squared noise and n × a probe of the curvature β″.

    The weights n let the first steps, taken far from the optimum, fade quickly.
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
        pull = 2 * (self.gain * curvature - self.exponent)
        return self.estimate(summary), jnp.where(
            pull > 0, self.gain * jnp.sqrt(noise / pull), jnp.inf
        )


@dataclasses.dataclass(frozen=True, repr=False)
class _Approximation(Model, Named):
    function: Callable[[Array, Array], Array]
    _: dataclasses.KW_ONLY
    start: float = 0
    gain: float = 1
    spacing: float = 1
    truth: float | None = None
    curvature: float | None = None

    _exponent: ClassVar[float]
    _least_pull: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.function("function", self.function, "function(key, theta) -> number")
        self._parameters()

    def _parameters(self) -> dict[str, Traced]:
        """Return the checked numbers by name, without those that were left out."""
        found = {"start": checks.number("start", self.start)}
        found |= {name: checks.positive(name, getattr(self, name)) for name in ("gain", "spacing")}
        if self.truth is not None:
            found["truth"] = checks.number("truth", self.truth)
        if self.curvature is not None:
            curvature = checks.positive("curvature", self.curvature)
            pull = found["gain"] * curvature
            if not tracing.is_traced(pull) and pull <= self._exponent:
                raise ValueError(
                    f"gain × curvature is {pull:g}, but the limit theorem needs more than "
                    f"{self._least_pull}. Raise gain above {self._exponent / curvature:g}."
                )
            found["curvature"] = checks.nan_unless(pull > self._exponent, curvature)
        return found

    def _sample(self, key: Array, theta: Array) -> Array:
        return tracing.as_scalar("What function returns", self.function(key, theta))

    def _observe(self, key: Array, theta: Array, h: Array) -> tuple[Array, Array, Array]:
        """A noisy β′(θ), its square on the scale of κ², and a noisy β″(θ) if that is needed."""
        raise NotImplementedError

    def _move(self, key: Array, state: tuple[Array, Array]) -> tuple[PyTree, ...]:
        theta, n = state[0], state[1] + 1
        # The spacing need not be exact, and float32 powers vectorise.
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
    """Finds θ* where β′ = 0, from `function(key, theta)`, a noisy observation Z of β′(θ).

    θₙ = θₙ₋₁ − (gain/n)·Z. Then √n(θₙ − θ*) tends to N(0, κ²), with
    κ² = gain²·Var Z/(2·gain·β″ − 1). Pass κ² as `KnownVariance`, or let `GlynnWhitt()` estimate
    it: β″ then comes from two more calls with the same key at θ ± spacing·n^(−1/6), unless
    `curvature` gives it.

    Args:
        function: A JAX function of a key and θ that returns a noisy β′(θ).
        start: The first point θ₀.
        gain: The size of step n is gain/n.
        spacing: The scale of the differences that estimate β″.
        truth: θ*, if you know it.
        curvature: β″(θ*), if you know it.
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
    _least_pull = "1/2"

    def _observe(self, key: Array, theta: Array, h: Array) -> tuple[Array, Array, Array]:
        slope = self._sample(key, theta)
        if self.curvature is not None:
            return slope, slope**2, jnp.float64(self.curvature)
        rise = self._sample(key, theta + h) - self._sample(key, theta - h)
        return slope, slope**2, rise / (2 * h)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class KieferWolfowitz(_Approximation):
    """Finds the θ* that minimises β, from `function(key, theta)`, a noisy observation Z of β(θ).

    θₙ = θₙ₋₁ − (gain/n)·(Z(θ + hₙ) − Z(θ − hₙ))/(2hₙ), with hₙ = spacing·n^(−1/6) and independent
    keys. Then n^(1/3)(θₙ − θ*) tends to N(0, κ²), with
    κ² = gain²·2·Var Z/(4·spacing²·(2·gain·β″ − 2/3)), if β‴(θ*) = 0. A third derivative adds a
    bias of the same order, which a smaller spacing reduces. Pass κ² as `KnownVariance`, or let
    `GlynnWhitt()` estimate it.

    Args:
        function: A JAX function of a key and θ that returns a noisy β(θ).
        start: The first point θ₀.
        gain: The size of step n is gain/n.
        spacing: The scale of the differences hₙ.
        truth: θ*, if you know it.
        curvature: β″(θ*), if you know it.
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
    _least_pull = "1/3"

    def _observe(self, key: Array, theta: Array, h: Array) -> tuple[Array, Array, Array]:
        one, other = jax.random.split(key)
        above = self._sample(one, theta + h)
        rise = above - self._sample(other, theta - h)
        if self.curvature is None:
            curvature = (above - 2 * self._sample(one, theta) + self._sample(one, theta - h)) / h**2
        else:
            curvature = jnp.float64(self.curvature)
        return rise / (2 * h), (rise / (2 * self.spacing)) ** 2, curvature
