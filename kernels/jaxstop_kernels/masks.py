"""Fast tests of whether any element of a mask is True, used to skip work that no path needs."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .loops import accelerated

# For a reduction over more elements than this, XLA's CPU back end stores the input and then reads
# it a byte at a time.
_LONGEST_FUSED = 32
_MOST_ROWS = 4


def any_of(mask: Array) -> Array:
    """Return `mask.any()`, in a form that XLA vectorises."""
    width = math.gcd(mask.size, _LONGEST_FUSED)
    if accelerated.value or not 0 < mask.size <= _MOST_ROWS * width:
        return mask.any()
    rows = mask.astype(jnp.int64).reshape(-1, width)
    return lax.reduce_or(functools.reduce(jnp.bitwise_or, rows), (0,)) != 0


def if_any(wanted: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
    """Return `compute()` if any element of the mask `wanted` is True, and else `otherwise`."""
    return lax.cond(any_of(wanted), compute, lambda: otherwise)
