"""Checking the argument `seed`, which may be a whole number or a JAX random key."""

from typing import Any

import jax
import numpy as np

from jaxstop_kernels import streams
from jaxstop_kernels.structs import Traced, is_key

from ..jax_support.tracers import is_traced, numpy_for
from .checks import whole


def _seed_of_key(data: Traced) -> Traced:
    """Combine a JAX key's 32-bit words into a 64-bit seed, so that `jax.random.key(n)` gives n."""
    xp = numpy_for(data)
    words = xp.pad(xp.asarray(data).astype(np.uint64), (len(data) % 2, 0))
    pairs = (words[::2] << 32) | words[1::2]
    seed = pairs[:1]
    # A four-word key that was made from n holds n twice. Since `mix(0)` is 0, its seed is still n.
    for pair in pairs[1:]:
        seed = seed ^ streams.mix(seed ^ pair)
    return seed[0]


def checked_seed(value: Any) -> int:
    """Return the argument `seed` as a whole number below 2⁶⁴, converting a JAX key if need be.

    The key may be a typed key from `jax.random.key`, or a raw one from `jax.random.PRNGKey`.
    """
    if isinstance(value, jax.Array | np.ndarray):
        typed = is_key(value)
        raw = value.dtype == np.uint32 and value.shape in ((2,), (4,))
        if value.ndim and not raw:
            raise TypeError(
                f"seed must be one whole number or one JAX key, not an array of shape "
                f"{value.shape}. To use several, map simulate over them with jax.vmap, inside "
                "`with jax.enable_x64(True):`."
            )
        if typed or raw:
            with jax.enable_x64(True), jax.transfer_guard("allow"):
                value = _seed_of_key(jax.random.key_data(value) if typed else value)
    return value if is_traced(value) else whole("seed", value, 0, 2**64 - 1)
