"""Random streams from SplitMix64, in which any position can be computed directly.

A stream is a sequence of 64-bit words, and word n is `mix(origin + n·gamma)`. Each simulated path
has its own origin and its own odd gamma, so no path's stream is a shifted copy of another's, and
the 64-bit counter does not wrap.

The source is Steele, Lea and Flood (2014), "Fast Splittable Pseudorandom Number Generators".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import on_avx2, staged

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FEWEST_BIT_FLIPS = 24


def _first_round(z: Array) -> Array:
    return (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)


def _second_round(z: Array) -> Array:
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def mix(z: Array) -> Array:
    return _second_round(_first_round(z))


def _as_word(count: Array | int) -> Array:
    """Convert a count to uint64. If the count is a float, it must be whole and below 2⁵²."""
    count = jnp.asarray(count)
    if count.dtype != jnp.float64 or not on_avx2():
        return count.astype(jnp.uint64)
    # AVX2 has no vector instruction for this conversion. Adding 2⁵² puts the count in the float's
    # lowest 52 bits.
    return lax.bitcast_convert_type(count + 2.0**52, jnp.uint64) & np.uint64(2**52 - 1)


def child(parent: Array, index: Array | int) -> Array:
    """Return 64 new random bits: output number `index` of SplitMix64 seeded with `parent`."""
    return mix(parent + (jnp.asarray(index).astype(jnp.uint64) + 1) * GOLDEN)


class Stream(NamedTuple):
    """A stream of random 64-bit words for each path. Word n is `mix(origin + n·gamma)`."""

    origin: Array
    gamma: Array

    def skip(self, count: Array | int) -> "Stream":
        return Stream(self.origin + _as_word(count) * self.gamma, self.gamma)

    def first(self) -> Array:
        """Return the stream's word 0 (64 random bits), which is reserved for the initial state."""
        return mix(self.origin)

    def words(self, count: int) -> Array:
        """Return the stream's random 64-bit words 1 to `count`, with the shape [count, paths]."""
        counters = jnp.arange(1, count + 1, dtype=jnp.uint64)[:, None]
        halfway = _first_round(self.origin + counters * self.gamma)
        return _second_round(staged(halfway) if count > 1 else halfway)


def open_stream(seed: Array, replication: Array, section: Array) -> Stream:
    """Return the random stream of one section of one replication, for this seed."""
    root = child(child(child(seed, 0), replication), section)
    gamma = child(root, 1) | 1
    # A gamma with long runs of equal bits mixes poorly. Steele, Lea and Flood repair it by flipping
    # every other bit.
    regular = lax.population_count(gamma ^ (gamma >> 1)) < _FEWEST_BIT_FLIPS
    return Stream(
        child(root, 0), jnp.where(regular, gamma ^ np.uint64(0xAAAA_AAAA_AAAA_AAAA), gamma)
    )
