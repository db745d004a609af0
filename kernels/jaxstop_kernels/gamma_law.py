"""Gamma variates from 64 random bits each, whose shape parameter may differ by path.

Each variate depends only on its own bits and its shape parameter. The method is that of Marsaglia
and Tsang (2000), "A Simple Method for Generating Gamma Variables".
"""

import jax.numpy as jnp
from jax import Array, lax

from . import variates
from .elementary import exp, log
from .loops import apart, stored
from .masks import any_of, if_any
from .numerics import polynomial
from .streams import child

# A cap on the proposals, so that the loop always ends. Any valid shape needs far fewer.
_MOST_ROUNDS = 200
# These are the terms of log(1 + w) from w⁴ on, divided by w⁴.
_LOG_REMAINDER = tuple((-1) ** (k + 1) / k for k in range(4, 12))


def _accepted_or_nan(x: Array, exponential: Array, c: Array) -> Array:
    """Return the normal variate x if Marsaglia and Tsang's gamma sampler accepts it, else NaN.

    `exponential` is an independent unit exponential variate, and `c` is 1/√(9·shape − 3).
    """
    # With w = cx, the log of the acceptance probability is x²(log(1 + w) − w + w²/2 − w³/3)/(3w²).
    # Near w = 0 we use its series, which avoids cancellation, so float32 is accurate enough.
    w = c * x
    series = w * w * polynomial(_LOG_REMAINDER, w)
    direct = (-variates.negative_log(1 + w) - w) / (w * w) + 0.5 - w / 3
    level = x * x / 3 * jnp.where(jnp.abs(w) < 0.25, series, direct)
    return jnp.where((w > -1) & (level + exponential > 0), x, jnp.nan)


def _accepted_normal(words: Array, c: Array) -> Array:
    """Return, for each path, a normal variate that Marsaglia and Tsang's gamma sampler accepts.

    The loop makes new proposals until every path has accepted one. `c` is 1/√(9·shape − 3).
    """

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, found = carry
        exponential = variates.exponential(child(words, 2 * tries + 1))
        candidate = apart(
            _accepted_or_nan, variates.normal(child(words, 2 * tries + 2)), exponential, c
        )
        return tries + 1, jnp.where(jnp.isnan(found), candidate, found)

    def pending(carry: tuple[Array, Array]) -> Array:
        return any_of(jnp.isnan(carry[1])) & (carry[0] < _MOST_ROUNDS)

    start = jnp.where(c > 0, jnp.nan, 0).astype(jnp.float32)
    return lax.while_loop(pending, attempt, (jnp.int64(0), start))[1]


def gamma(words: Array, shape: Array, *, logarithm: bool) -> Array:
    """Return gamma variates with these shape parameters, or their logarithms if `logarithm`.

    Each variate is made from one 64-bit random word. A negative shape gives NaN.
    """
    shape = stored(shape)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    # XLA would turn a division by a square root into a scalar call.
    c = apart(lambda d: jnp.sqrt(d) / (3 * d), d)
    found = d * (1 + c * _accepted_normal(words, c.astype(jnp.float32))) ** 3
    found = jnp.where(
        shape > 0, jnp.where(shape < jnp.inf, found, shape), jnp.where(shape == 0, 0, jnp.nan)
    )
    found = apart(log, found) if logarithm else found

    def with_small() -> Array:
        # Gamma(a) is Gamma(a + 1) times U^(1/a). A small a needs all 52 bits of U.
        shrink = apart(log, stored(variates.uniform(child(words, 0)))) / jnp.abs(shape)
        return jnp.where(
            shape < 1, found + shrink if logarithm else found * apart(exp, shrink), found
        )

    return if_any(shape < 1, with_small, found)
