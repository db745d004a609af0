"""The engine's discrete-time models in which the next state depends on the last and on noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import variates
from ..blocks import Block
from ..loops import accelerated, apart, scan_rows
from ..protocols import Path, State
from ..samplers import Rows, Sampler
from ..streams import Stream, child
from ..structs import PyTree, Traced, kernel, select
from .independent import draw

# A step with one random draw counts as this many operations, which lets a GPU unroll 32 steps.
_WITH_A_DRAW = 32


class Recursion(Path[State]):
    """The base class for discrete-time models. A subclass gives `start`, `noise` and `step`."""

    @property
    def draws_in_step(self) -> bool:
        """Return whether a GPU draws the noise within each step, instead of storing it first."""
        return True

    def operations_a_step(self) -> int:
        return _WITH_A_DRAW

    def noise(self, stream: Stream, now: Array, steps: int) -> PyTree:
        """Draw the random inputs of the next `steps` steps, stacked along a first axis."""
        raise NotImplementedError

    def step(self, state: State, noise: PyTree) -> tuple[State, Array, Array | None]:
        """Take one step of every path, given the step's random inputs.

        Return the next state, the output [outputs, paths], and whether the step begins a
        regenerative cycle. The last is None for a model that marks no cycles.
        """
        raise NotImplementedError

    def step_where(
        self, moving: Array, state: State, noise: PyTree
    ) -> tuple[State, Array, Array | None]:
        following, value, renews = self.step(state, noise)
        return select(moving, following, state), value, renews

    def advance(
        self, state: State, stream: Stream, now: Array, until: Array, steps: int
    ) -> tuple[State, Block, Array]:
        reached = jnp.minimum(now + steps, until)

        def one(
            state: State, row: tuple[PyTree, Array]
        ) -> tuple[State, tuple[Array, Array | None]]:
            state, value, renews = self.step_where(row[1] < until - now, state, row[0])
            return state, (value, renews)

        def drawing(state: State, index: Array) -> tuple[State, tuple[Array, Array | None]]:
            noise = self.noise(ahead.skip(index), jnp.zeros((), jnp.int64), 1)
            return one(state, (jax.tree.map(lambda x: x[0], noise), index))

        if accelerated.value and self.draws_in_step:
            ahead = stream.skip(now)
            state, (values, renews) = scan_rows(drawing, state, np.arange(steps, dtype=np.float64))
        else:
            rows = self.noise(stream, now, steps), jnp.arange(steps, dtype=jnp.float64)
            state, (values, renews) = scan_rows(one, state, rows)
        return state, Block.of_steps(values, reached - now, renews), reached


@kernel
class Autoregression(Recursion[Array]):
    """A first-order autoregression: X′ − mean = phi·(X − mean) + innovation.

    The state is the deviation from the mean, so that a large mean costs no precision.
    """

    phi: Traced
    mean: Traced
    innovation: Sampler
    start_offset: Traced
    start_sd: Traced

    def start(self, stream: Stream) -> Array:
        return self.start_offset + self.start_sd * variates.normal(stream.first())[None]

    def noise(self, stream: Stream, now: Array, steps: int) -> Array:
        return draw(self.innovation, stream, now, steps)

    def step(self, state: Array, noise: Array) -> tuple[Array, Array, Array | None]:
        state = self.phi * state + noise
        return state, self.mean + state, None


@kernel
class StationaryBootstrap(Recursion[Array]):
    """A model that resamples the rows of recorded data by the stationary bootstrap.

    Each step jumps to a random row with probability `jump_chance`. Otherwise it moves to the next
    row, and from the last row to the first. The state is the index of the row. The source is
    Politis and Romano (1994), "The Stationary Bootstrap".
    """

    rows: Rows
    jump_chance: Traced

    def start(self, stream: Stream) -> Array:
        return self.rows.index(variates.uniform(stream.first()))

    def noise(self, stream: Stream, now: Array, steps: int) -> Array:
        """Return the random row to jump to at each step [steps, paths], or −1 for no jump.

        One uniform u decides both. There is a jump if u < `jump_chance`, and in that case
        u/`jump_chance` is again uniform and selects the row.
        """
        scaled = variates.uniform(apart(Stream.skip, stream, now).words(steps)) / self.jump_chance
        return jnp.where(scaled < 1, self.rows.index(jnp.minimum(scaled, 1)), -1)

    def step(self, state: Array, noise: Array) -> tuple[Array, Array, Array | None]:
        onward = jnp.where(state + 1 < len(self.rows.values), state + 1, 0)
        state = jnp.where(noise < 0, onward, noise)
        return state, self.rows.at(state), None


@kernel
class _ServiceLessGap:
    """A sampler of an M/M/1 customer's service time minus the time until the next arrival.

    That difference has a two-sided exponential distribution, so one uniform variate is enough.
    """

    arrival_rate: Traced
    service_rate: Traced

    def __call__(self, words: Array) -> Array:
        u = variates.uniform(words)
        total = self.arrival_rate + self.service_rate
        longer = u * total < self.arrival_rate
        within = jnp.where(
            longer, u * (total / self.arrival_rate), (1 - u) * (total / self.service_rate)
        )
        scale = jnp.where(longer, 1 / self.service_rate, -1 / self.arrival_rate)
        return (scale * apart(variates.negative_log, within.astype(jnp.float32)))[:, None]


@kernel
class Lindley(Recursion[Array]):
    """The waits in queue of successive M/M/1 customers, by Lindley's recursion.

    The next wait is max(wait + service time − time until the next arrival, 0). A customer who does
    not wait starts a regenerative cycle.
    """

    arrival_rate: Traced
    service_rate: Traced
    stationary: Traced

    def start(self, stream: Stream) -> Array:
        word = stream.first()
        busy = variates.uniform(child(word, 0)) * self.service_rate < self.arrival_rate
        wait = variates.exponential(word) / (self.service_rate - self.arrival_rate)
        return jnp.where(self.stationary & busy, wait, 0.0)[None]

    def noise(self, stream: Stream, now: Array, steps: int) -> Array:
        return draw(_ServiceLessGap(self.arrival_rate, self.service_rate), stream, now, steps)

    def step(self, state: Array, noise: Array) -> tuple[Array, Array, Array | None]:
        return jnp.maximum(state + noise, 0), state, state[0] == 0
