"""Families from practice on which `Auto`'s constants were not set. Do not tune on them.

The cycles and the slow start are held out only in their details: the test of a shared drift and the
allowance for a slow start were made for such output, and set on other cases of it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

import jaxstop as js
from bench.coverage.auto_rows import Case

DAY, WEEK = 1440, 10_080  # in minutes


def _metropolis_step(log_density, scale, key, x):
    move, accept = jax.random.split(key)
    proposal = x + scale * jax.random.normal(move, x.shape)
    gain = log_density(proposal) - log_density(x)
    x = jnp.where(-jax.random.exponential(accept) < gain, proposal, x)
    return x, x[-1]


def _scattered(dimension, key):
    return jax.random.normal(key, (dimension,))


def _well(x):
    return -4 * (x[0] ** 2 - 1) ** 2 - 0.5 * x[0]


def double_well() -> js.Markov:
    """Return a Metropolis sampler in the double-well potential 4(x² − 1)² + x/2.

    The right well has about a quarter of the probability.
    """
    mass, moment = (
        integrate.quad(lambda x, k=k: x**k * np.exp(_well([x])), -4, 4)[0] for k in (0, 1)
    )
    step = functools.partial(_metropolis_step, _well, 0.25)
    return js.Markov(functools.partial(_scattered, 1), step, truth=moment / mass)


def _banana(x):
    return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / (2 * 0.5**2)


def curved_posterior() -> js.Markov:
    """Return a Metropolis sampler for x ~ N(0, 1) and y ~ N(x², 1/4), whose output is y."""
    step = functools.partial(_metropolis_step, _banana, 0.5)
    return js.Markov(functools.partial(_scattered, 2), step, truth=1)


_PHI = np.exp(-1 / np.array([1.0, 10, 100, 1000]))
_WEIGHTS = np.array([1, 0.5, 0.25, 0.125])


def _decades_step(key, x):
    x = _PHI * x + np.sqrt(1 - _PHI**2) * jax.random.normal(key, x.shape)
    return x, (_WEIGHTS * x).sum()


def three_decades() -> js.Markov:
    """Return a sum of four AR(1) processes with time constants of 1, 10, 100 and 1,000 steps.

    Each has half the standard deviation of the one before.
    """
    variance = np.sum(_WEIGHTS**2 * (1 + _PHI) / (1 - _PHI))
    return js.Markov(functools.partial(_scattered, 4), _decades_step, truth=0, variance=variance)


def _at_zero(key):
    return 0.0


def _cycle_step(period, key, t):
    return t + 1, 10 + 2 * jnp.sin(2 * jnp.pi * t / jnp.asarray(period)) + 3 * jax.random.normal(
        key
    )


def cycle(period: float) -> js.Markov:
    """Return the model 10 + 2·sin(2πt/period) + 3·noise, in which all chains share the clock."""
    return js.Markov(_at_zero, functools.partial(_cycle_step, np.array(float(period))), truth=10)


def _power_step(key, t):
    return t + 1, 3 / jnp.sqrt(t + 1) + jax.random.normal(key)


def power_start() -> js.Markov:
    """Return the model 3/√t + unit noise, whose bias never falls below its standard error."""
    return js.Markov(_at_zero, _power_step, truth=0)


# Chains that all start so may rightly never be trusted.
_SLOW_START_CAP = 200_000
# Each at a loose eps, and at a tighter one.
CASES = [
    Case(name, model, eps, max_time=_SLOW_START_CAP if "power" in name else None)
    for name, model, widths in [
        ("Tilted double well", double_well(), (0.3, 0.1)),
        ("Curved posterior", curved_posterior(), (0.3, 0.1)),
        ("Correlation over three decades", three_decades(), (0.2, 0.07)),
        ("Daily cycle", cycle(DAY), (0.5, 0.2)),
        ("Weekly cycle", cycle(WEEK), (0.5, 0.2)),
        ("A start that decays as a power", power_start(), (0.2, 0.05)),
    ]
    for eps in widths
]
