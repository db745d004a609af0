"""The base class for continuous-time models whose output is constant between jumps."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..blocks import Block
from ..loops import scan_rows
from ..protocols import Path, State
from ..streams import Stream
from ..structs import PyTree, select


class Holding(NamedTuple):
    """The state of continuous-time paths, each of which may be partway through a step.

    A path's output stays at `value` until the time `end`. `state` is the model's own state.
    """

    state: PyTree
    value: Array  # [k, P]
    renews: Array
    end: Array
    count: Array  # type: ignore[assignment]  # steps drawn
    stalled: Array  # the number of consecutive steps that did not advance the clock


class JumpProcess(Path[Holding], Generic[State]):
    """The base class for continuous-time models in which each step holds a value for some time.

    A subclass implements `initial` and `step`. `State` is the type of the state that it passes from
    one step to the next.
    """

    # After this many steps in which the clock stands still, we assume that the path will never
    # reach its check.
    MOST_STALLED_STEPS = 100_000

    def initial(self, stream: Stream) -> tuple[State, int]:
        """Return the initial state of every path, and the model's number of outputs."""
        raise NotImplementedError

    def step(
        self, state: State, stream: Stream, count: Array, moving: Array
    ) -> tuple[State, Array, Array, Array]:
        """Simulate step number `count` of each path that the mask `moving` marks.

        Return the next state, the output [outputs, paths], how long the output lasts, and whether
        the step begins a regenerative cycle. Paths that are not moving keep their state.
        """
        raise NotImplementedError

    def operations_a_step(self) -> int:
        return 64

    def start(self, stream: Stream) -> Holding:
        state, width = self.initial(stream)
        zero = jnp.zeros(stream.origin.shape)
        count = zero.astype(jnp.int64)
        return Holding(state, jnp.zeros((width, len(zero))), zero > 0, zero, count, count)

    def advance(
        self, state: Holding, stream: Stream, now: Array, until: Array, steps: int
    ) -> tuple[Holding, Block, Array]:
        def hold(carry: tuple[Holding, Array], _: Array) -> tuple[tuple[Holding, Array], Block]:
            held, now = carry
            begins = (held.end <= now) & (now < until)
            following, value, duration, renews = self.step(held.state, stream, held.count, begins)
            end = held.end + duration
            stalled = jnp.where(end > held.end, 0, held.stalled + 1)
            # If the duration is negative or NaN, or the clock has stalled, the output becomes NaN
            # for ever. The engine reports that.
            broken = ~(duration >= 0) | (stalled > self.MOST_STALLED_STEPS)
            drawn = Holding(
                None,
                jnp.where(broken, jnp.nan, value),
                renews | held.renews,
                jnp.where(broken, jnp.inf, end),
                held.count + 1,
                stalled,
            )
            held = select(begins, drawn, held._replace(state=None))._replace(state=following)
            reached = jnp.minimum(held.end, until)
            row = Block(held.value, reached - now, held.renews, begins)
            # Report the start of a cycle exactly once, even if the step is interrupted or takes no
            # time.
            return (held._replace(renews=held.renews & (reached <= now)), reached), row

        (state, now), block = scan_rows(hold, (state, now), jnp.arange(steps))
        return state, block, now
