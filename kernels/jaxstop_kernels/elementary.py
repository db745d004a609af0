"""Elementary functions of float64 arrays, written without branches so that they vectorise.

On a CPU, XLA computes most such functions by one library call for each element, which is slow. The
versions here are accurate with or without fused multiply-adds. Like XLA on a CPU, they treat
subnormal numbers as zero. XLA simplifies (x + a) + b for constants a and b, so nothing here relies
on such a sum to round or to split a number.

The tuples of coefficients are Chebyshev interpolants, with the lowest power first. The comment
above each gives the function that it approximates, and the variable of the polynomial.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import variates
from .loops import apart
from .masks import any_of
from .numerics import polynomial

# log 2 in two parts. The first has 40 bits, so its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.6931471805592082, 7.371002565167799e-13
# (exp(r) − 1 − r)/r² for |r| ≤ ½ log 2.
_EXP = (
    0.5, 0.1666666666666667, 0.04166666666666667,
    0.008333333333326136, 0.001388888888888375, 0.00019841269874815834,
    2.480158732554432e-05, 2.7557255406285044e-06, 2.7557273647451087e-07,
    2.5105214474751413e-08, 2.0914685161418076e-09,
)  # fmt: skip
# 2(atanh(s) − s)/s³ in s², for |s| ≤ 3 − 2√2.
_LOG = (
    0.666666666666667, 0.3999999999989945, 0.28571428626001427,
    0.22222211130560726, 0.18182889433757515, 0.15331711346672997,
    0.14616576421644387,
)  # fmt: skip
# 2(atanh(s) − s − s³/3)/s⁵ in s², likewise.
_POW = (
    0.4, 0.28571428571429364, 0.22222222221655907,
    0.181818183353876, 0.15384594963074136, 0.13334804663624336,
    0.11706237148816372, 0.11723170160799075,
)  # fmt: skip
# erf(x)/x − 1 in x², for |x| ≤ 1.
_ERF = (
    0.12837916709551256, -0.37612638903183543, 0.11283791670945006,
    -0.02686617064323777, 0.0052239776071164225, -0.0008548325975389692,
    0.00012055294904839707, -1.492473690741966e-05, 1.6447424703317362e-06,
    -1.6208483801871705e-07, 1.3720064546777686e-08, -7.795898827002142e-10,
)  # fmt: skip
# ((1 + 2x)·exp(x²)·erfc(x) − 1)/u in u − ½, where u = x/(x + 4) and x is in [0, 27].
_ERFC = (
    0.465990237251105, -1.4904649418644598, 3.1039671005499385,
    -5.118381333024754, 7.003512552874381, -8.008123665879674,
    7.525960508930971, -5.537037037314469, 2.780834188932985,
    -0.40893127410189073, -0.7340560163938546, 0.651960978933011,
    -0.07004417031251531, -0.2597417329353975, 0.1518595289882803,
    0.07121719244261686, -0.10400380136522501, -0.012769594392228223,
    0.06134342770183174, 0.006023479021040336, -0.02925177471394158,
    -0.011766024142743123,
)  # fmt: skip
# log Γ(x)·(x + 2.5)/((x − 1)(x − 2)) − 2 in (x − 2.5)/(x + 2.5), for x in [0.7, 8].
_LGAMMA = (
    -0.1021141968472056, 0.03129644929030857, 0.6528513835207306,
    0.0008202764483382099, 0.40427745162854767, -0.008143532751265331,
    0.2953201319219214, -0.010760639667269756, 0.2332327348257866,
    -0.011233357102777772, 0.19288751780824726, -0.010953906381954818,
    0.16449530731122278, -0.01042905189164172, 0.14354303514043182,
    -0.009753090242434738, 0.12590503344195245, -0.009825115493864167,
    0.12401580296079359, -0.005312054584776549, 0.04772376952475715,
    -0.02222352557758101, 0.3252434079133774, 0.03380061144938381,
    -0.5843231564542626, -0.09143101359188606, 1.4109108200645024,
    0.10077468760753608, -1.5591051928961246, -0.07716762372784561,
    1.0691937456102716,
)  # fmt: skip
# x(log Γ(x) − (x − ½) log x + x − ½ log 2π) in 1/x², for x ≥ 8.
_STIRLING = (
    0.0833333333333333, -0.002777777777606244, 0.0007936506649488252,
    -0.0005952025951802712, 0.0008372834512071336, -0.0016526004455595122,
)  # fmt: skip
# (sin(πx)/(πx) − 1)/x² in x², for |x| ≤ ½.
_SINC = (
    -1.6449340668482264, 0.8117424252833519, -0.19075182412194128,
    0.026147847813078808, -0.0023460809634923995, 0.00014842817816693618,
    -6.972960555564221e-06, 2.459180384815939e-07,
)  # fmt: skip
_TINY = 2.0**-1022
# Consecutive floats near this value are consecutive whole numbers, and their bit patterns are
# consecutive too.
_SHIFT = np.float64(1.5 * 2**52)


def bits_of(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def float_of(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def _two_to(k: Array) -> Array:
    """Return 2ᵏ for a whole number k in [−1022, 1023], by writing the float's exponent bits."""
    # Adding 2⁵² leaves the biased exponent, k + 1023, in the lowest bits.
    return float_of(bits_of(k + (2.0**52 + 1023)) << 52)


def _leading_bits(x: Array, bits: int) -> Array:
    """Return x truncated to `bits` significant bits, so that products of such numbers are exact."""
    return float_of(bits_of(x) & (-1 << (53 - bits)))


def nearest(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def beyond(
    far: Array, quick: Callable[..., Array], exact: Callable[..., Array], *operands: Array
) -> Array:
    """Return `exact(*operands)` where the mask `far` is True, and `quick(*operands)` elsewhere.

    The slow function `exact` is not evaluated at all if `far` is False everywhere.
    """
    return lax.cond(any_of(far), lambda *x: jnp.where(far, exact(*x), quick(*x)), quick, *operands)


def _scales(k: Array) -> tuple[Array, Array]:
    """Return two floats whose product is 2ᵏ, for a whole number k up to 1024.

    One float would not do, because 2¹⁰²⁴ overflows although a result such as 0.8 × 2¹⁰²⁴ does not.
    """
    top = k > 1023
    return _two_to(jnp.where(top, 1023.0, k)), jnp.where(top, 2.0, 1.0)


def _exp_parts(x: Array, low: Array | None = None) -> tuple[Array, Array]:
    """Return a whole number k and a small e such that exp(x + low) = 2ᵏ(1 + e).

    `low` is an optional tiny correction to x, which would be lost if it were added to x first.
    """
    k = nearest(x * (1 / np.log(2)))
    r = (x - k * _LN2_HIGH) - (k * _LN2_LOW if low is None else k * _LN2_LOW - low)
    return k, r + r * r * polynomial(_EXP, r)


def exp(x: Array) -> Array:
    """Return exp(x) for a float64 array. Below x = −708.5 the result is rounded to 0."""
    k, e = _exp_parts(x)
    a, b = _scales(k)
    return jnp.where(x > 710, np.inf, jnp.where(x < -708.5, 0.0, (e * a + a) * b))


def moderate_exp(x: Array) -> Array:
    """Return exp(x) for |x| below 700, without the tests for overflow and underflow."""
    k, e = _exp_parts(x)
    return (1 + e) * _two_to(k)


def expm1(x: Array) -> Array:
    k, e = _exp_parts(jnp.where(x < -40, -40.0, x))
    a, b = _scales(k)
    return jnp.where(x > 710, np.inf, jnp.where(x == 0, x, (e * a + (a - 1)) * b))


def _log_parts(x: Array) -> tuple[Array, Array]:
    """Split a positive x into k and f such that x = 2ᵏ(1 + f), with 1 + f in [√½, √2)."""
    k = (bits_of(x) - np.sqrt(0.5).view(np.int64)) >> 52
    # Convert by way of int32, since only AVX-512 has a vector conversion from int64.
    return k.astype(jnp.int32).astype(jnp.float64), float_of(bits_of(x) - (k << 52)) - 1


def _log_from(k: Array, f: Array) -> Array:
    # log(1 + f) = 2 atanh(s), and 2s = f − sf keeps the division's error out of the leading term.
    s = f / (2 + f)
    z = s * s
    return k * _LN2_HIGH + (f - (s * (f - z * polynomial(_LOG, z)) - k * _LN2_LOW))


def _log_limits(x: Array, value: Array) -> Array:
    """Correct `value`, a computed log x, where x is zero, negative, infinite or NaN.

    The logarithm is then −inf, NaN, inf or NaN respectively. Elsewhere `value` is unchanged.
    """
    outside = jnp.where(x == 0, -np.inf, jnp.where(x < 0, np.nan, x))
    # Not x > 0, which LLVM turns into a test of bits that lets subnormal numbers through.
    return jnp.where((x >= _TINY) & (x < np.inf), value, outside)


def log(x: Array) -> Array:
    return _log_limits(x, _log_from(*_log_parts(x)))


def log1p(x: Array) -> Array:
    k, f = _log_parts(1 + x)
    # Take f from x itself, wherever rounding 1 + x lost something that matters.
    scale = _two_to(-k)
    f = jnp.where(k < 53, x * scale + (scale - 1), f)
    return jnp.where(x == 0, x * 0, _log_limits(1 + x, _log_from(k, f)))


def log_of_complement(p: Array) -> Array:
    """Return log(1 − p) for p in [0, ½]."""
    halved = p > 1 - np.sqrt(0.5)
    return _log_from(jnp.where(halved, -1.0, 0.0), jnp.where(halved, 1 - 2 * p, -p))


def _extended_log(x: Array) -> tuple[Array, Array]:
    """Return log x to about 65 bits, as two floats: its leading 26 bits, and the remainder."""
    k, f = _log_parts(x)
    # log(1 + f) = 2 atanh(s) + 2 atanh(d). As s has only 15 bits, the leading terms of its series
    # are exact.
    s = _leading_bits(f / (2 + f), 15)
    f_high = _leading_bits(f, 26)
    d = (((f - 2 * s) - s * f_high) - s * (f - f_high)) / ((2 + f) - s * f)
    z = s * s
    cube = z * s
    # 171/256 − 1/768 = ⅔.
    whole, first, third = k * _LN2_HIGH, 2 * s, cube * (171 / 256)
    rest = cube * (z * polynomial(_POW, z) - 1 / 768) + (d * d * d * (2 / 3) + k * _LN2_LOW)
    # `head` depends only on exact terms, so it has the same value wherever XLA recomputes it.
    head = _leading_bits(whole + (first + third), 26)
    return head, ((((whole - head) + first) + third) + 2 * d) + rest


def pow(x: Array, y: Array) -> Array:
    """Return x to the power y, treating zeros, infinities and negative x as C's `pow` does."""
    size = jnp.abs(x)
    head, tail = _extended_log(size)
    y_high = _leading_bits(y, 26)
    high, low = y_high * head, (y - y_high) * head + y * tail
    power = y * _log_limits(size, head + tail)
    k = nearest(power * (1 / np.log(2)))
    high, low = high - k * _LN2_HIGH, low - k * _LN2_LOW
    r = high + low
    # 1 + coarse is exact, so only the last sum rounds much, and powers such as 10³ come out whole.
    coarse = nearest(r * 2.0**30) * 2.0**-30
    fine = ((high - coarse) + low) + r * r * polynomial(_EXP, r)
    a, b = _scales(k)
    value = ((1 + coarse) + fine) * a * b
    # Just inside these limits the product overflows or underflows by itself.
    value = jnp.where(power > 710, np.inf, jnp.where(power < -709, 0.0, value))

    fractional = nearest(y) != y
    odd = ~fractional & (nearest(y * 0.5) != y * 0.5)
    value = jnp.where((y == 0) | (x == 1) | (size == 1) & ~fractional, 1.0, value)
    value = jnp.where(odd & (bits_of(x) < 0), -value, value)
    return jnp.where(fractional & (x <= -_TINY) & (x > -np.inf), np.nan, value)


def _upper_tail(x: Array) -> Array:
    """Return the complementary error function erfc(x), for x ≥ 0."""
    u = x / (x + 4)
    p = u * polynomial(_ERFC, u - 0.5)
    # Split x², since rounding it would cost hundreds of units in the last place for a large x.
    high = _leading_bits(x, 26)
    k, e = _exp_parts(-high * high, (high - x) * (high + x))
    return jnp.where(x > 26.6, 0.0, (1 + (p + e + p * e)) / (1 + 2 * x) * _two_to(k))


def erfc(x: Array) -> Array:
    tail = _upper_tail(jnp.abs(x))
    return jnp.where(x < 0, 2 - tail, tail)


def erf(x: Array) -> Array:
    size = jnp.abs(x)
    near = size + size * polynomial(_ERF, x * x)
    return jnp.copysign(jnp.where(size < 1, near, 1 - _upper_tail(size)), x)


def lgamma(x: Array) -> Array:
    """Return log |Γ(x)|, the logarithm of the absolute value of the gamma function.

    For a negative x the result is a difference, from the reflection formula. Its error is then a
    few units in the last place of the two terms, which may be larger than the result.
    """
    size = jnp.abs(x)
    log_size = _log_from(*_log_parts(size))
    # Below 0.7 this is log Γ(1 + size). The zeros are factored out to keep relative accuracy.
    small = size < 0.7
    shifted = size + jnp.where(small, 3.5, 2.5)
    zeros = (size - 1) * jnp.where(small, size, size - 2) / shifted
    w = (size - jnp.where(small, 1.5, 2.5)) / shifted
    near = jnp.where(x == 1, 0.0, 2 * zeros + zeros * polynomial(_LGAMMA, w))  # Not −0.
    inverse = 1 / size
    series = inverse * polynomial(_STIRLING, inverse * inverse) + (np.log(2 * np.pi) - 1) / 2
    value = jnp.where(size < 8, near, (size - 0.5) * (log_size - 1) + series)

    # Γ(−a)·Γ(1 + a) = −π/sin(πa).
    t = jnp.abs(size - nearest(size))
    sine = t + t * (t * t * polynomial(_SINC, t * t))
    reflected = -_log_from(*_log_parts(jnp.where(small, sine, sine * size))) - value
    value = jnp.where(x < 0, reflected, jnp.where(small, value - log_size, value))
    pole = (x < _TINY) & (t < _TINY)
    return jnp.where(pole | (size == np.inf), np.inf, value)


def asinh(x: Array) -> Array:
    size = jnp.abs(x)
    huge = size > 1e150
    rise = jnp.where(huge, size, size + size * size / (1 + jnp.sqrt(1 + size * size)))
    return jnp.copysign(log1p(rise) + jnp.where(huge, np.log(2), 0), x)


def acosh(x: Array) -> Array:
    huge = x > 1e150
    rise = jnp.where(huge, x, (x - 1) + jnp.sqrt((x - 1) * (x + 1)))
    return jnp.where(x < 1, np.nan, log1p(rise) + jnp.where(huge, np.log(2), 0))


def atanh(x: Array) -> Array:
    size = jnp.abs(x)
    return jnp.copysign(log1p(2 * size / (1 - size)) / 2, x)


def cbrt(x: Array) -> Array:
    size = jnp.abs(x)
    near = apart(lambda size: exp(log(size) / 3), size)
    root = near + (size / (near * near) - near) / 3
    return jnp.copysign(jnp.where((size >= _TINY) & (size < np.inf), root, near), x)


def erf_inv(x: Array) -> Array:
    """Return the inverse error function, by one Halley step from a float32 approximation."""
    size = jnp.abs(x)
    ratio = apart(variates.normal_ratio, (1 - size).astype(jnp.float32))
    y = size * ratio * np.sqrt(0.5)
    excess = jnp.where(y < 0.5, y + y * polynomial(_ERF, y * y) - size, (1 - size) - _upper_tail(y))
    step = excess * exp(y * y) * (np.sqrt(np.pi) / 2)
    outside = jnp.where(size == 1, np.inf, np.nan)
    return jnp.copysign(jnp.where(size < 1, y - step / (1 + y * step), outside), x)


def _integer_division(
    quick: Callable[..., Array], exact: Callable[..., Array], x: Array, y: Array
) -> Array:
    """Return an int64 quotient or remainder, computed in floats where that is exact.

    Processors have no vector instruction for integer division, but below 2⁵⁰ a float quotient
    truncates to the right integer. `quick` is the operation on floats. `exact` is the operation on
    integers, which is used instead if any operand is too large or any divisor is 0.
    """

    def through_floats(x: Array, y: Array) -> Array:
        # Only AVX-512 converts vectors of int64, so the integers pass through a float's low bits.
        x, y = (float_of(whole + _SHIFT.view(np.int64)) - _SHIFT for whole in (x, y))
        return bits_of(quick(x, y) + _SHIFT) - _SHIFT.view(np.int64)

    far = ((((x + 2**50) | (y + 2**50)) >> 51) != 0) | (y == 0)
    return lax.cond(any_of(far), exact, through_floats, x, y)


def _truncated(x: Array, y: Array) -> Array:
    ratio = x / y
    return jnp.copysign(jnp.floor(jnp.abs(ratio)), ratio)


def div(x: Array, y: Array) -> Array:
    """Return the quotient of int64 arrays, rounded toward zero."""
    return _integer_division(_truncated, lax.div, x, y)


def rem(x: Array, y: Array) -> Array:
    """Return the remainder of int64 arrays, with the sign of x."""
    return _integer_division(lambda x, y: x - y * _truncated(x, y), lax.rem, x, y)
