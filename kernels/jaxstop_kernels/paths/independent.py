"""The engine's models for independent draws and for Brownian motion."""

import jax.numpy as jnp
from jax import Array

from ..blocks import Block, WideBlock
from ..loops import apart
from ..protocols import Path
from ..samplers import Gaussian, Sampler
from ..streams import Stream
from ..structs import Traced, kernel


def draw(sampler: Sampler, stream: Stream, first: Array, steps: int) -> Array:
    """Return `steps` independent draws for each path, as an array [steps, outputs, paths].

    The draws begin at position `first` of each path's random stream.
    """
    return sampler(apart(Stream.skip, stream, first).words(steps))


@kernel
class Independent(Path[tuple[()]]):
    """The model whose values are independent draws from a sampler."""

    sampler: Sampler

    def start(self, stream: Stream) -> tuple[()]:
        return ()

    def advance(
        self, state: tuple[()], stream: Stream, now: Array, until: Array, steps: int
    ) -> tuple[tuple[()], Block, Array]:
        reached = jnp.minimum(now + steps, until)
        values = draw(self.sampler, stream, now, steps)
        return state, WideBlock.of_steps(values, reached - now), reached


@kernel
class Brownian(Path[Array]):
    """Brownian motion with drift, which reaches any later time by one exact normal increment.

    The value that it reports for an interval is the increment divided by the interval's length.
    """

    drift: Traced
    noise: Gaussian

    jumps = True

    def start(self, stream: Stream) -> Array:
        return jnp.zeros_like(stream.origin)

    def advance(
        self, state: Array, stream: Stream, now: Array, until: Array, steps: int
    ) -> tuple[Array, Block, Array]:
        span = until - now
        slope = self.drift[:, None] + draw(self.noise, stream, state, 1) / jnp.sqrt(span)
        return state + (span > 0), Block(slope, span[None]), until
