"""The seed of a study, which may be given as a JAX key."""

from typing import Any

import jax
import numpy as np

from jaxstop_kernels import streams
from jaxstop_kernels.structs import Traced, is_key

from ..jax_support.tracers import is_traced, numpy_for
from .checks import whole


def _seed_of_key(data: Traced) -> Traced:
    """Join a key's 32-bit words into one seed, so that `jax.random.key(n)` gives n."""
    xp = numpy_for(data)
    words = xp.pad(xp.asarray(data).astype(np.uint64), (len(data) % 2, 0))
    pairs = (words[::2] << 32) | words[1::2]
    seed = pairs[:1]
    # A longer key that was made from n repeats it, and `mix` takes 0 to 0.
    for pair in pairs[1:]:
        seed = seed ^ streams.mix(seed ^ pair)
    return seed[0]


def checked_seed(value: Any) -> int:
    """Return a whole number below 2⁶⁴, from such a number or from one JAX key of either style."""
    if isinstance(value, jax.Array | np.ndarray):
        typed = is_key(value)
        raw = value.dtype == np.uint32 and value.shape in ((2,), (4,))
        if value.ndim and not raw:
            raise TypeError(
                f"seed must be one whole number or one JAX key, not an array of shape "
                f"{value.shape}. To use several, map simulate over them with jax.vmap."
            )
        if typed or raw:
            with jax.enable_x64(True), jax.transfer_guard("allow"):
                value = _seed_of_key(jax.random.key_data(value) if typed else value)
    return value if is_traced(value) else whole("seed", value, 0, 2**64 - 1)
