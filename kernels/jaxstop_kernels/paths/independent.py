"""Independent draws, and Brownian motion."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..loops import apart
from ..samplers import Gaussian, Sampler
from ..streams import Stream
from ..structs import Traced, kernel
from .base import Block, Path, unit_weights


def draw(sampler: Sampler, stream: Stream, first: Array, steps: int) -> Array:
    """Draws `first` onwards of each path, as [steps, k, P]."""
    return sampler(apart(Stream.skip, stream, first).words(steps))


@kernel
class Independent(Path):
    sampler: Sampler

    def advance(
        self, state: Any, stream: Stream, now: Array, until: Array, steps: int
    ) -> tuple[Any, Block, Array]:
        weights, reached = unit_weights(now, until, steps)
        return state, Block(draw(self.sampler, stream, now, steps), weights), reached


@kernel
class Brownian(Path):
    """One exact increment for each interval, however long; the value is its average slope."""

    drift: Traced
    noise: Gaussian

    jumps = True

    def start(self, stream: Stream) -> Any:
        return jnp.zeros_like(stream.origin)

    def advance(
        self, state: Any, stream: Stream, now: Array, until: Array, steps: int
    ) -> tuple[Any, Block, Array]:
        span = until - now
        slope = self.drift[:, None] + draw(self.noise, stream, state, 1) / jnp.sqrt(span)
        return state + (span > 0), Block(slope, span[None]), until
