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
            current, now = carry
            begins = (current.end <= now) & (now < until)
            following, value, duration, renews = self.step(
                current.state, stream, current.count, begins
            )
            end = current.end + duration
            stalled = jnp.where(end > current.end, 0, current.stalled + 1)
            # If the duration is negative or NaN, or the clock has stalled, the output becomes NaN
            # for ever. The engine reports that.
            broken = ~(duration >= 0) | (stalled > self.MOST_STALLED_STEPS)
            drawn = Holding(
                None,
                jnp.where(broken, jnp.nan, value),
                renews | current.renews,
                jnp.where(broken, jnp.inf, end),
                current.count + 1,
                stalled,
            )
            current = select(begins, drawn, current._replace(state=None))._replace(state=following)
            reached = jnp.minimum(current.end, until)
            row = Block(current.value, reached - now, current.renews, begins)
            # Report the start of a cycle exactly once, even if the step is interrupted or takes no
            # time.
            return (current._replace(renews=current.renews & (reached <= now)), reached), row

        (state, now), block = scan_rows(hold, (state, now), jnp.arange(steps))
        return state, block, now
