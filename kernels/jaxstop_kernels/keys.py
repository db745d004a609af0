"""The `jax.random` keys that users' functions receive, which use the SplitMix64 generator.

Each key is made from one word (64 bits) of a simulated path's random stream.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

from .streams import child
from .structs import Traced

# These constants keep `split`, `fold_in` and `bits` of the same key on unrelated sequences.
_SPLIT = np.uint64(0x6A09E667F3BCC909)
_FOLD = np.uint64(0xBB67AE8584CAA73B)


def _halves(word: Array) -> Array:
    # JAX compiles key operations later, under the caller's settings. Those may forbid rank
    # promotion, so the ranks must match.
    shifts = np.array([32, 0], np.uint64, ndmin=word.ndim + 1)
    return (word[..., None] >> shifts).astype(jnp.uint32)


def _word(halves: Array) -> Array:
    return (halves[..., 0].astype(jnp.uint64) << 32) | halves[..., 1].astype(jnp.uint64)


def _children(words: Array, shape: tuple[int, ...]) -> Array:
    index = lax.iota(jnp.uint64, math.prod(shape)).reshape((1,) * words.ndim + shape)
    return child(words.reshape(words.shape + (1,) * len(shape)), index)


def split(words: Array, shape: tuple[int, ...]) -> Array:
    return _children(words ^ _SPLIT, shape)


def fold_in(words: Array, data: Array) -> Array:
    return child(words ^ _FOLD, data)


def bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    return (_children(words, shape) >> (64 - width)).astype(f"uint{width}")


# We define our own kind of key because JAX's default, Threefry, is slow on a CPU: it runs as a loop
# that is not unrolled, at about 6 ns a word.
_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _halves(child(seed.astype(jnp.uint64), 0)),
    split=lambda key, shape: _halves(split(_word(key), shape)),
    random_bits=lambda key, width, shape: bits(_word(key), width, shape),
    fold_in=lambda key, data: _halves(fold_in(_word(key), jnp.asarray(data))),
    name="splitmix64",
    tag="mix",
)


# This function and the next are jitted so that the rewrites can find them by name in a trace.
@jax.jit
def splitmix_key(word: Array) -> Array:
    return jax.random.wrap_key_data(_halves(word), impl=_SPLITMIX)


@jax.jit
def threefry_key(word: Array) -> Array:
    """Make a key of JAX's default kind, Threefry, from 64 random bits.

    It is needed to trace samplers that accept no other kind, such as `jax.random.poisson`.
    """
    return jax.random.wrap_key_data(_halves(word), impl="threefry2x32")


def is_splitmix(key: Traced) -> bool:
    return key.dtype.name == "key<mix>"


def word_of(key: Array) -> Array:
    return _word(jax.random.key_data(key))


def key_like(words: Array, like: Traced) -> Array:
    return (splitmix_key if is_splitmix(like) else threefry_key)(words)
