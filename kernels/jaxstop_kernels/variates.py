"""Uniform, exponential and normal variates from 64-bit words.

XLA's float64 `log` and `erf_inv` are scalar calls on CPU, at 3.5 and 8.7 ns. Here the argument is
reduced in 64 bits, which keeps the tails out to probability 2⁻⁵³, and a minimax fit is evaluated
in float32, which leaves a relative error below 1e-6.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LN2 = np.float32(np.log(2))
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


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + np.float32(coefficient)
    return value


def negative_log(x: Array) -> Array:
    """−log(x) in float32, of a positive float32 or float64."""
    integer, digits = (np.int64, 52) if x.dtype == jnp.float64 else (np.int32, 23)
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.sqrt(0.5).astype(x.dtype).view(integer)) >> digits
    f = (lax.bitcast_convert_type(bits - (exponent << digits), x.dtype) - 1).astype(jnp.float32)
    whole = exponent.astype(jnp.int32).astype(jnp.float32)
    return whole * -_LN2 - (_polynomial(_LOG, f) * f * f + f)


def uniform(words: Array) -> Array:
    """The midpoints of 2⁵² equal parts of (0, 1), in float64."""
    one_to_two = lax.bitcast_convert_type((words >> 12) | np.uint64(0x3FF << 52), jnp.float64)
    return one_to_two - (1 - 2.0**-53)


def exponential(words: Array) -> Array:
    return negative_log(uniform(words))


def normal(words: Array) -> Array:
    """The normal quantile of `uniform(words)`, in float32."""
    two_to_four = lax.bitcast_convert_type((words >> 12) | np.uint64(0x400 << 52), jnp.float64)
    x = two_to_four - 3
    # A subtraction of 3 − 2⁻⁵² would round; the half step matters only in the tails.
    w = negative_log(((1 - 2.0**-52 - x) * (1 + 2.0**-52 + x)).astype(jnp.float32))
    return x.astype(jnp.float32) * _polynomial(_NORMAL_TOP, w) / _polynomial(_NORMAL_BOTTOM, w)
