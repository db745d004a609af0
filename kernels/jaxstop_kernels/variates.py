"""Uniform, exponential and normal variates, each made from 64 random bits (a word).

On a CPU, XLA computes float64 `log` and `erf_inv` one element at a time, in 3.5 and 8.7 ns. Here we
form the tail probability in 64 bits, which keeps the tails out to a probability of 2⁻⁵³. We then
evaluate a minimax approximation in float32, whose error is below 1e-6 × max(1, |x|).

The two stages run as separate loops, because one 64-bit operation halves a loop's vector width. In
one loop an exponential variate took 1.06 ns, and in two it took 0.55 ns.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import apart, staged
from .numerics import polynomial

_LN2 = np.float32(np.log(2))
_MAGNIFIED = 2.0**64
# (log(1 + f) − f)/f² for 1 + f in [√½, √2], lowest power first.
_LOG = (
    -0.499999916, 0.333339504, -0.250017558, 0.199620667,
    -0.16570489, 0.149180172, -0.143076966, 0.087349388,
)  # fmt: skip
# √2·erfinv(x)/x as a ratio of polynomials in w = −log(1 − x²), for w in [0, 37].
_NORMAL_TOP = (
    1.25331431, 0.459628364, 0.094438783, 0.0130629194,
    0.00119443104, 5.25000149e-05, 1.51788158e-07,
)  # fmt: skip
_NORMAL_BOTTOM = (1.0, 0.104934062, 0.0348369266, 0.00258309847, 0.000235912971, 3.12217276e-06)


def negative_log(x: Array) -> Array:
    """Return −log(x) for a positive float32 array."""
    return _negative_log_of_parts(*_parts(x))


def _parts(x: Array) -> tuple[Array, Array]:
    """Split a float32 x into e and f such that x = 2^e·(1 + f), with 1 + f in [√½, √2]."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - np.float32(np.sqrt(0.5)).view(np.int32)) >> 23
    return exponent, lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1


def _negative_log_of_parts(exponent: Array, f: Array) -> Array:
    return exponent.astype(jnp.float32) * -_LN2 - (polynomial(_LOG, f) * f * f + f)


def uniform(words: Array) -> Array:
    """Turn 64-bit random words into float64 uniform variates, which are never 0 or 1.

    The possible values are the midpoints of 2⁵² equal parts of (0, 1).
    """
    one_to_two = lax.bitcast_convert_type((words >> 12) | np.uint64(0x3FF << 52), jnp.float64)
    return one_to_two - (1 - 2.0**-53)


def exponential(words: Array) -> Array:
    """Turn 64-bit random words into float32 unit exponential variates, −log(uniform)."""
    return apart(negative_log, uniform(words).astype(jnp.float32))


def normal_ratio(tails: Array, minus_log: Callable[[Array], Array] = negative_log) -> Array:
    """Return z/(1 − tails), where z > 0 satisfies P(|Z| > z) = tails for a standard normal Z.

    The ratio is a smooth function of w = −log(tails·(2 − tails)), and is approximated by a rational
    function of w. `minus_log` computes −log in the precision that is wanted.
    """
    w = staged(minus_log(tails * (2 - tails)))
    return polynomial(_NORMAL_TOP, w) / polynomial(_NORMAL_BOTTOM, w)


def _normal_from_tails(signed: Array) -> Array:
    tails = jnp.abs(signed)
    return jnp.copysign(1 - tails, signed) * normal_ratio(tails)


def normal(words: Array) -> Array:
    """Turn 64-bit random words into float32 standard normal variates, by inversion."""
    x = 2 * uniform(words) - 1
    return apart(_normal_from_tails, jnp.copysign(1 - jnp.abs(x), x).astype(jnp.float32))


# The built-in models only add their variates up, but a user may divide by one or take its
# logarithm. So `exponential_quantile` and `normal_quantile`, which serve users' functions, keep
# their relative accuracy near 0 and are never 0. Like JAX's variates, they increase with `uniform`.


def _exponential_from_nearer_end(end: Array) -> Array:
    """Return the exponential quantile −log(1 − u), keeping its accuracy for a small u.

    The argument `end` is −u if u is small, and 1 − u otherwise.
    """
    exponent, f = _parts(end)
    return _negative_log_of_parts(jnp.where(end < 0, 0, exponent), jnp.where(end < 0, end, f))


def exponential_quantile(words: Array) -> Array:
    """Turn 64-bit random words into float32 exponential variates, −log(1 − uniform).

    Unlike those of `exponential`, they increase with the uniform and stay accurate near 0.
    """
    u = uniform(words)
    return apart(_exponential_from_nearer_end, jnp.where(u < 0.25, -u, 1 - u).astype(jnp.float32))


def _normal_from_nearer_end(end: Array) -> Array:
    """Return the normal quantile of u, accurately both near the median and in the tails.

    The argument `end` encodes x = 2u − 1 in one float32, and has the sign of x. In the tails its
    size is 1 − |x|. Near the median its size is |x|·2⁶⁴, which can be recognised because it exceeds
    1.
    """
    size = jnp.abs(end)
    inner = size * np.float32(1 / _MAGNIFIED)
    tails, central = jnp.where(size > 1, 1 - inner, size), jnp.where(size > 1, inner, 1 - size)
    return jnp.copysign(central, end) * normal_ratio(tails)


def normal_quantile(words: Array) -> Array:
    """Turn 64-bit random words into float32 standard normal variates, by inversion.

    Unlike those of `normal`, they keep their relative accuracy near 0, and are never exactly 0.
    """
    x = 2 * uniform(words) - 1
    end = jnp.where(jnp.abs(x) < 0.5, x * _MAGNIFIED, jnp.copysign(1 - jnp.abs(x), x))
    return apart(_normal_from_nearer_end, end.astype(jnp.float32))
