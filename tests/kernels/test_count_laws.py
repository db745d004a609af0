"""Poisson and binomial inversion against the exact distribution functions, with no sampling error.

A sampler that inverts its law gives at most k exactly when its uniform is below P(X ≤ k). So
bisection on the uniform reads off the law that the sampler really has, far into both tails.
"""

import functools
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import count_laws

TAILS = 10.0 ** -np.arange(2, 13)
LEVELS = np.concatenate([TAILS[::-1], np.linspace(0.02, 0.98, 42), 1 - TAILS])


@functools.cache
def inverse(name):
    """Return the sampler as a function of its uniforms and its parameters."""
    compiled = jax.jit(lambda *arguments: getattr(count_laws, name)(*arguments))

    def invert(u, *parameters):
        with engine_settings(), mock.patch.object(count_laws, "uniform_to_invert", lambda u: u):
            return np.asarray(compiled(u, *(np.full(u.shape, float(x)) for x in parameters)))

    return invert


def assert_inverts(law, name, *parameters):
    values = law.ppf(LEVELS)
    low, high = np.zeros(len(LEVELS)), np.ones(len(LEVELS))
    for _ in range(52):
        middle = (low + high) / 2
        below = inverse(name)(middle, *parameters) <= values
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    error, tail = np.abs(high - law.cdf(values)), np.minimum(law.cdf(values), law.sf(values))
    rarer_mean = min(law.mean(), law.support()[1] - law.mean())
    if rarer_mean < count_laws.SERIES_FROM * (1 - 1e-9):
        assert error.max() < 1e-12
    else:
        # These are the bounds that the manual states.
        assert error.max() < 1e-7
        assert (error <= np.where(tail > 1e-6, 2e-4, 0.03) * tail).all()


@pytest.mark.parametrize("rate", [1e-9, 0.5, 9.9, 59.99, 60, 61.5, 200, 1e4, 1e6])
def test_poisson(rate):
    assert_inverts(stats.poisson(rate), "poisson", rate)


@pytest.mark.parametrize(
    ("trials", "chance"),
    [
        (1, 0.5),
        (20, 0.999),
        (119, 0.5),
        (120, 0.5),
        (201, 0.3),
        (201, 0.7),
        (6001, 0.01),
        (1e9, 0.4),
    ],
)
def test_binomial(trials, chance):
    assert_inverts(stats.binom(trials, chance), "binomial", trials, chance)


@given(st.floats(-6, 6))
def test_poisson_at_any_rate(power):
    assert_inverts(stats.poisson(10**power), "poisson", 10**power)


@given(st.integers(1, 10**5), st.floats(1e-4, 1 - 1e-4))
def test_binomial_at_any_parameters(trials, chance):
    assert_inverts(stats.binom(trials, chance), "binomial", trials, chance)


@given(st.floats(0, 200), st.floats(1e-3, 5))
def test_a_larger_rate_gives_no_fewer(rate, more):
    assert (inverse("poisson")(LEVELS, rate + more) >= inverse("poisson")(LEVELS, rate)).all()
