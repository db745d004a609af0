"""Cases with slow or hidden correlation, as in MCMC and molecular dynamics."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import jaxstop as js
from bench.coverage.auto_rows import Case


def _slow_step(settings, key, slow):
    phi, weight = jnp.asarray(settings)
    noise, shock = jax.random.normal(key, (2,))
    slow = phi * slow + jnp.sqrt(1 - phi**2) * shock
    return slow, noise + weight * slow


def slow(phi: float, weight: float) -> js.Markov:
    """Return a model of unit white noise plus `weight` times a stationary unit AR(1)."""
    return js.Markov(
        jax.random.normal,
        functools.partial(_slow_step, np.array([phi, weight])),
        truth=0,
        variance=1 + weight**2 * (1 + phi) / (1 - phi),
        name=f"Slow({phi:g}, {weight:g})",
    )


def slow_paths(rng: np.random.Generator, phi: float, weight: float, *shape: int) -> np.ndarray:
    """Simulate the model `slow` in NumPy, with time along the last axis."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= math.sqrt(1 - phi**2)
    return rng.normal(size=shape) + weight * signal.lfilter([1], [1, -phi], shocks)


def _spiked(key):
    first, second = jax.random.split(key)
    return jax.random.exponential(first) + 100.0 * jax.random.bernoulli(second, 0.002)


CASES = [
    Case("Slow(0.99, 0.2)", slow(0.99, 0.2), 0.05),
    Case("Slow(0.99, 0.2)", slow(0.99, 0.2), 0.15),
    Case("Slow(0.999, 0.1)", slow(0.999, 0.1), 0.05),
    Case("Metropolis on modes at ±3", js.problems.metropolis("bimodal"), 0.5),
    Case("Metropolis on t(5), E[X²]", js.problems.metropolis("t"), 0.3),
    Case("Exponential, with rare spikes", js.IID(_spiked, truth=1.2, variance=20.96), 0.12),
    Case("Exponential", js.IID(stats.expon()), 0.01, tight=True),
    Case("M/M/1 waits, ρ = 0.8", js.MM1(0.8, output="waiting_time"), 0.8),
]
