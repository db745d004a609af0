"""Counter-based random streams: SplitMix64.

Steele, Lea and Flood, "Fast Splittable Pseudorandom Number Generators". Word n of a stream is
`mix(origin + n·gamma)`. Each path has its own origin and its own odd gamma, so two paths are not
shifts of one sequence, and the 64-bit counter does not wrap.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FEWEST_BIT_FLIPS = 24


def mix(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def child(parent: Array, index: Array | int) -> Array:
    """Output `index` of the standard generator seeded with `parent`."""
    return mix(parent + (jnp.asarray(index).astype(jnp.uint64) + 1) * GOLDEN)


class Stream(NamedTuple):
    origin: Array
    gamma: Array

    def skip(self, count: Array | int) -> "Stream":
        return Stream(self.origin + jnp.asarray(count).astype(jnp.uint64) * self.gamma, self.gamma)

    def first(self) -> Array:
        """Word 0, which is kept for a path's initial state."""
        return mix(self.origin)

    def words(self, count: int) -> Array:
        """Words 1 to `count`, as [count, P]."""
        counters = jnp.arange(1, count + 1, dtype=jnp.uint64)[:, None]
        return mix(self.origin + counters * self.gamma)


def open_stream(seed: Array, replication: Array, section: Array) -> Stream:
    root = child(child(child(seed, 0), replication), section)
    gamma = child(root, 1) | 1
    # The paper's repair of increments with long runs of equal bits, which mix poorly.
    regular = lax.population_count(gamma ^ (gamma >> 1)) < _FEWEST_BIT_FLIPS
    return Stream(
        child(root, 0), jnp.where(regular, gamma ^ np.uint64(0xAAAA_AAAA_AAAA_AAAA), gamma)
    )
