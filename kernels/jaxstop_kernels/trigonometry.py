"""Trigonometric functions and their inverses for float64 arrays, written so as to vectorise."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import beyond, bits_of, float_of, nearest
from .numerics import polynomial

# π in four parts. The first three have 31 bits, so their products with a count of turns are exact.
_PI = (3.1415926534682512, 1.215420100718692e-10, 5.8254641096454e-20, 2.5413117520279757e-29)
_PI_LOW, _LARGEST_ANGLE = 1.2246467991473532e-16, 6e6
# (sin(r)/r − 1)/r² in r², for |r| ≤ π/2.
_SINE = (
    -0.16666666666666666, 0.008333333333333316, -0.00019841269841254795,
    2.7557319219115013e-06, -2.505210761086116e-08, 1.6058976915095007e-10,
    -7.643957622560617e-13, 2.7312868913092307e-15,
)  # fmt: skip
# (atan(t)/t − 1)/t² in t², for |t| ≤ ½.
_ARCTANGENT = (
    -0.33333333333333326, 0.199999999999916, -0.14285714284106285,
    0.11111110990139533, -0.09090904370311348, 0.07692198451257941,
    -0.06665052856794013, 0.058664967492257074, -0.05157516225552972,
    0.04283578705573422, -0.02895352123252625, 0.011152908092096214,
)  # fmt: skip


def _sine(x: Array, ahead: float) -> Array:
    """Return sin(x + π·ahead). `ahead` is 0 for the sine of x, and ½ for its cosine."""
    k = nearest(x * (1 / np.pi) + ahead)
    r = x
    for part in _PI:
        r = r - (k - ahead) * part
    value = r + r * (r * r * polynomial(_SINE, r * r))
    # Flip the sign if k is odd. Adding 1.5·2⁵² leaves the parity of k in the last bit.
    return float_of(bits_of(value) ^ (bits_of(k + 1.5 * 2.0**52) << 63))


def near_sin(x: Array) -> Array:
    """Return sin(x), accurately only for |x| up to a few million."""
    return jnp.where(x == 0, x, _sine(x, 0.0))


def near_cos(x: Array) -> Array:
    return _sine(x, 0.5)


def _of_any_angle(
    near: Callable[[Array], Array], exact: Callable[[Array], Array], x: Array
) -> Array:
    return beyond(jnp.abs(x) > _LARGEST_ANGLE, near, exact, x)


def sin(x: Array) -> Array:
    return _of_any_angle(near_sin, lax.sin, x)


def cos(x: Array) -> Array:
    return _of_any_angle(near_cos, lax.cos, x)


def tan(x: Array) -> Array:
    return _of_any_angle(lambda x: near_sin(x) / near_cos(x), lax.tan, x)


def atan2(y: Array, x: Array) -> Array:
    up, along = jnp.abs(y), jnp.abs(x)
    steep = up > along
    less, more = jnp.where(steep, along, up), jnp.where(steep, up, along)
    # If the slope exceeds ½, rotate back by 45°. Halving large terms keeps their sum finite.
    turned, half = less > more * 0.5, jnp.where(more > 1, 0.5, 1.0)
    t = jnp.where(turned, (less - more) * half, less) / jnp.where(
        turned, less * half + more * half, more
    )
    t, turned = jnp.where(less == more, 0.0, t), turned | (less == np.inf)
    back = bits_of(x) < 0
    quarters = jnp.where(turned, 0.25, 0.0)
    quarters = jnp.where(steep, 0.5 - quarters, quarters)
    quarters, t = jnp.where(back, 1 - quarters, quarters), jnp.where(steep ^ back, -t, t)
    rest = t + (t * (t * t * polynomial(_ARCTANGENT, t * t)) + quarters * _PI_LOW)
    return jnp.copysign(quarters * np.pi + rest, y)


def atan(x: Array) -> Array:
    return atan2(x, jnp.ones_like(x))


def asin(x: Array) -> Array:
    return atan2(x, jnp.sqrt((1 - x) * (1 + x)))


def acos(x: Array) -> Array:
    return atan2(jnp.sqrt((1 - x) * (1 + x)), x)
