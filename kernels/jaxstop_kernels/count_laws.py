"""Poisson and binomial variates, drawn by inversion, whose parameters may differ by path.

Each variate depends only on its own 64 random bits and its parameters. For the same bits, a larger
mean never gives a smaller variate. For a mean below 60 we add up the probabilities until they pass
the uniform variate. For a larger mean we use a Cornish-Fisher series, which needs no loop.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import variates
from .elementary import bits_of, log, log_of_complement, moderate_exp
from .loops import apart, cut, stored
from .masks import any_of, if_any
from .streams import child

SERIES_FROM = 60.0
# A mean below `SERIES_FROM` never needs as many as `_MOST_TERMS` probabilities.
_MOST_TERMS, _TERMS_A_ROUND = 160, 16
# Uniforms are multiplied by this, since a rounded sum of probabilities might never reach one that
# is closer to 1.
_ALMOST_ONE = 1 - 2.0**-44
# The first six corrections in the Cornish-Fisher expansion of a binomial quantile, with Sheppard's
# corrections to the cumulants. A row holds the terms with one power of the normal quantile z, and
# a column those with one power of d = 1 − 2p. Both powers rise in steps of two.
_CORRECTIONS = (
    (
        (-1 / 6,),
        (1 / 6,),
    ),
    (
        (1 / 48, -7 / 144),
        (-1 / 48, 1 / 144),
    ),
    (
        (-1 / 45, 1 / 405),
        (7 / 720, -7 / 6480),
        (1 / 240, -1 / 2160),
    ),
    (
        (181 / 23040, 349 / 34560, -433 / 622080),
        (-1 / 1920, -59 / 17280, 1 / 2430),
        (-13 / 23040, -1 / 1280, 1 / 69120),
    ),
    (
        (1 / 756, -37 / 17010, 23 / 102060),
        (-493 / 48384, -2591 / 1088640, -923 / 6531840),
        (43 / 48384, 97 / 120960, -1 / 26880),
        (5 / 12096, 13 / 90720, 1 / 544320),
    ),
    (
        (-4511 / 7741440, 158167 / 116121600, 1107901 / 1045094400, 289717 / 9405849600),
        (34817 / 23224320, 266929 / 38707200, 608771 / 1045094400, 289517 / 9405849600),
        (-1283 / 23224320, -72343 / 116121600, -58283 / 348364800, -1451 / 3135283200),
        (-97 / 2580480, -2507 / 12902400, -997 / 38707200, -139 / 348364800),
    ),
)  # fmt: skip


def uniform_to_invert(words: Array) -> Array:
    """Return a uniform variate for each random word, to invert into a Poisson or binomial variate.

    These uniforms are unrelated to what `jax.random.uniform` gives for the same key, because JAX's
    own Poisson and binomial variates are unrelated to that uniform too.
    """
    return variates.uniform(child(words, 0))


def _horner(coefficients: Sequence[Array | float], x: Array | float) -> Array | float:
    *lower, value = coefficients
    for coefficient in reversed(lower):
        value = value * x + coefficient
    return value


def _quantile_by_series(u: Array, mean: Array, variance: Array, probability: Array | None) -> Array:
    """Return the u-quantile of a binomial distribution, by a Cornish-Fisher expansion.

    `probability` is the probability of success. If it is None, the distribution is Poisson. With z
    the normal quantile of u, the result is ⌊mean + ½ + sd·z + six corrections in powers of 1/sd⌋.

    For a mean of 60 or more, each cumulative probability is right to 1e-7. A tail probability has a
    relative error of at most 2e-4 down to 1e-6, and of 3% at 1e-16. The errors shrink as the mean
    grows.
    """

    def normal_quantile(u: Array) -> Array:
        # This needs float64. In float32, neighbouring values of a wide distribution would get
        # uneven probabilities.
        return (2 * u - 1) * variates.normal_ratio(2 * jnp.minimum(u, 1 - u), lambda x: -log(x))

    def quantile(z: Array, mean: Array, variance: Array, probability: Array | None) -> Array:
        sd, d = jnp.sqrt(variance), 1.0 if probability is None else 1 - 2 * probability
        corrections = [
            _horner([_horner(row, d * d) for row in rows], z * z) * (d if order % 2 else z)
            for order, rows in enumerate(_CORRECTIONS, 1)
        ]
        return jnp.floor(mean + (0.5 + sd * z + _horner(corrections, sd / variance)))

    return apart(quantile, apart(normal_quantile, u), mean, variance, probability)


def _quantile_by_sums(odds: Array, rise: Array, fall: Array | None) -> Array:
    """Return the u-quantile of a distribution on 0, 1, ... by adding up its probabilities.

    The probabilities satisfy P(k)/P(k − 1) = rise/k − fall, where a `fall` of None means 0. `odds`
    is u/P(0), or 0 for a path that needs no variate.

    The loop carries only one number for each path, because XLA would repeat the arithmetic for a
    second. While that number is positive, it is the part of u that remains, divided by the next
    value's probability. Once the variate has been found, the number is minus the variate.
    """
    inverses = jnp.asarray(1 / np.arange(1.0, _MOST_TERMS + 1))

    def add_terms(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, odds = carry
        left, term, passed = odds, jnp.float64(1), jnp.int64(0)
        for inverse in cut(inverses, (done,), (_TERMS_A_ROUND,)):
            left -= term
            passed += bits_of(left) >> 63
            term *= rise * inverse if fall is None else rise * inverse - fall
        done += _TERMS_A_ROUND
        found = -(done + passed).astype(jnp.int32).astype(jnp.float64)
        return done, jnp.where(odds > 0, jnp.where(left > 0, left / term, found), odds)

    def pending(carry: tuple[Array, Array]) -> Array:
        return any_of(carry[1] > 0) & (carry[0] < _MOST_TERMS)

    return jnp.abs(lax.while_loop(pending, add_terms, (jnp.int64(0), odds))[1])


def poisson(words: Array, rate: Array) -> Array:
    """Return a Poisson variate for each 64-bit random word.

    As in JAX, the result is −1 for a rate that is negative or NaN.
    """
    u, rate = apart(uniform_to_invert, words), stored(rate)

    def summed() -> Array:
        odds = u * _ALMOST_ONE * moderate_exp(rate)
        return _quantile_by_sums(jnp.where(jnp.abs(rate) < SERIES_FROM, odds, 0), rate, None)

    def with_many() -> Array:
        many = _quantile_by_series(u, rate, rate, None)
        return jnp.where(rate >= SERIES_FROM, jnp.where(rate < jnp.inf, many, rate), few)

    few = if_any(rate < SERIES_FROM, summed, rate)
    return jnp.where(rate >= 0, if_any(rate >= SERIES_FROM, with_many, few), -1)


def binomial(words: Array, trials: Array, probability: Array) -> Array:
    """Return a binomial variate for each 64-bit random word.

    As in JAX, the result is NaN for parameters outside their range.
    """
    trials, probability = stored(trials), stored(probability)
    n = apart(
        lambda n, p: jnp.where((n >= 0) & (p >= 0) & (p <= 1), jnp.floor(n), jnp.nan),
        trials,
        probability,
    )
    p = apart(lambda p: jnp.where(p < 0.5, p, 1 - p), probability)
    # If p ≥ ½ we draw the failures from 1 − u, so that the successes still rise with u and with p.
    u = uniform_to_invert(words)
    u = stored(jnp.where(probability < 0.5, u, 1 - u))

    def summed() -> Array:
        odds = u * _ALMOST_ONE * moderate_exp(-n * apart(log_of_complement, p))
        fall = p / (1 - p)
        return _quantile_by_sums(jnp.where(n * p < SERIES_FROM, odds, 0), (n + 1) * fall, fall)

    def with_many() -> Array:
        return jnp.where(
            n * p < SERIES_FROM, few, _quantile_by_series(u, n * p, n * p * (1 - p), p)
        )

    few = if_any(n * p < SERIES_FROM, summed, n)
    rarer = if_any(n * p >= SERIES_FROM, with_many, few)
    rarer = jnp.where(rarer < n, rarer, n)
    return jnp.where(n < jnp.inf, jnp.where(probability < 0.5, rarer, n - rarer), n)
