"""Users' own chains, in discrete and continuous time."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..functions import Function
from ..loops import apart
from ..streams import Stream
from ..structs import kernel, static
from .base import JumpProcess
from .recursions import Recursion


@kernel
class Chain(Recursion):
    first: Function  # word -> state
    move: Function  # word, state -> state, value, renews

    def start(self, stream: Stream) -> Any:
        return self.first.mapped(stream.first())

    def noise(self, stream: Stream, now: Array, steps: int) -> Array:
        return apart(Stream.skip, stream, now).words(steps)

    def step(self, state: Any, noise: Array) -> tuple[Any, Array, Array | None]:
        return self.move.mapped(noise, state)


@kernel
class TimedChain(JumpProcess):
    first: Function  # word -> state
    move: Function  # word, state -> state, value, duration, renews
    width: int = static()

    def initial(self, stream: Stream) -> tuple[Any, int]:
        return self.first.mapped(stream.first()), self.width

    def step(self, state: Any, stream: Stream, count: Array) -> tuple[Any, Array, Array, Array]:
        state, value, duration, renews = self.move.mapped(stream.skip(count).words(1)[0], state)
        return state, value, duration, jnp.zeros(count.shape, bool) if renews is None else renews
