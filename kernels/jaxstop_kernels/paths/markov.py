"""The engine's models for Markov chains that users define, in discrete and continuous time."""

import math

import jax.numpy as jnp
from jax import Array

from ..blocks import Block
from ..functions import Function
from ..loops import accelerated, apart, stored
from ..streams import Stream
from ..structs import PyTree, kernel, static
from .jumps import JumpProcess
from .recursions import Recursion

# A GPU unrolls a step of up to this many operations together with its random draws. A longer step
# would take too long to compile, so its draws are made first and stored.
_SHORT_STEP = 200
# A step that makes one random draw has up to this many operations.
_ONE_DRAW = 100


@kernel
class Chain(Recursion[PyTree]):
    """A discrete-time Markov chain that is given by a user's functions for its start and step."""

    first: Function  # word -> state
    move: Function  # word, state -> state, value, renews

    def start(self, stream: Stream) -> PyTree:
        return self.first.mapped(stream.first())

    @property
    def draws_in_step(self) -> bool:
        return self.move.operations() <= _SHORT_STEP and not self.move.has_loops()

    @property
    def _draws_ahead(self) -> bool:
        return accelerated.value and not self.draws_in_step

    def noise(self, stream: Stream, now: Array, steps: int) -> PyTree:
        words = apart(Stream.skip, stream, now).words(steps)
        if not self._draws_ahead:
            return words
        # The draws that do not depend on the state are made for the whole block in one launch.
        ahead = self.move.in_two()[0].mapped(words.ravel())
        return [jnp.moveaxis(x.reshape(*x.shape[:-1], *words.shape), -2, 0) for x in ahead]

    def advance(
        self, state: PyTree, stream: Stream, now: Array, until: Array, steps: int
    ) -> tuple[PyTree, Block, Array]:
        if accelerated.value or not self.move.program.has_rounds:
            return super().advance(state, stream, now, until, steps)
        reached = jnp.minimum(now + steps, until)
        words = stored(self.noise(stream, now, steps))
        state, values, renews = self.move.stepped(words, reached - now, state)
        return state, Block.of_steps(values, reached - now, renews), reached

    def step_where(
        self, moving: Array, state: PyTree, noise: PyTree
    ) -> tuple[PyTree, Array, Array | None]:
        move = self.move.in_two()[1] if self._draws_ahead else self.move
        return move.moved(moving, noise, state)

    def operations_a_step(self) -> int:
        if self.draws_in_step:
            return super().operations_a_step() * math.ceil(self.move.operations() / _ONE_DRAW)
        return self.move.in_two()[1].operations()


@kernel
class TimedChain(JumpProcess[PyTree]):
    """A continuous-time chain whose step function, written by the user, also gives a duration."""

    first: Function  # word -> state
    move: Function  # word, state -> state, value, duration, renews
    width: int = static()

    def initial(self, stream: Stream) -> tuple[PyTree, int]:
        return self.first.mapped(stream.first()), self.width

    def step(
        self, state: PyTree, stream: Stream, count: Array, moving: Array
    ) -> tuple[PyTree, Array, Array, Array]:
        word = stream.skip(count).words(1)[0]
        state, value, duration, renews = self.move.moved(moving, word, state)
        return state, value, duration, jnp.zeros(count.shape, bool) if renews is None else renews

    def operations_a_step(self) -> int:
        return super().operations_a_step() + self.move.operations()
