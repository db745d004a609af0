"""The next steps of Gaussian random walks, drawn ahead in float32.

`Sectioning` uses them to test many future checks of Brownian motion at once.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import variates
from .loops import apart, fold_rows, row_of_each, running_totals, unshared
from .streams import Stream
from .structs import PyTree, kernel

# A function of the walks' positions [rows, P], of the number of steps to each row [rows, 1], and of
# further arguments. It returns an array [rows, L].
Measure = Callable[..., Array]

_CHUNK = 8


@kernel
class Walks:
    """The positions of one standard normal random walk for each path, over its next steps."""

    positions: Array  # [steps, P]

    ROUNDING = 0.0

    @classmethod
    def of(cls, stream: Stream, steps: int) -> "Walks":
        return cls(running_totals(variates.normal(stream.words(steps))))

    def least(self, measure: Measure, *arguments: PyTree) -> Array:
        """Return the smallest value that a function of the random walks takes over all their steps.

        The function is called as `measure(positions, steps, *arguments)`, where `steps` counts 1,
        2, ... down the rows of `positions`. A stopping rule uses this to find its first check that
        might stop.
        """

        def measured(positions: Array, *arguments: PyTree) -> Array:
            steps = jnp.arange(1, len(positions) + 1, dtype=jnp.float32)[:, None]
            return measure(positions, steps, *arguments)

        found = apart(measured, self.positions, *arguments)
        return fold_rows(jnp.minimum, found[0], found)

    def at(self, row: Array) -> Array:
        """Return the position of each path's random walk after `row` + 1 steps."""
        return row_of_each(self.positions, row[None])[0]


def _chunk(stream: Stream) -> list[Array]:
    """Return the positions of a standard normal random walk after each of its next 8 steps."""
    noise = (jax.jit(variates.normal)(stream.skip(i + 1).first()) for i in range(_CHUNK))
    return list(itertools.accumulate(noise))


@kernel
class ChunkedWalks:
    """Standard normal random walks for a GPU, which draws chunks of 8 steps in parallel.

    The walks are the same as those of `Walks`. To save memory traffic, positions within a chunk are
    stored in float16. A search over all the steps (`least`) therefore sees positions that may be
    off by up to `ROUNDING`. A look-up of one step (`at`) computes its position again in float32.
    """

    stream: Stream
    within: list[Array]  # for each step of a chunk, the distance from the chunk's start [chunks, P]
    starts: Array

    # No normal variate exceeds 8.25, so a distance is below 128, and float16 keeps 11 bits of it.
    ROUNDING = 2.0**-5

    @classmethod
    def of(cls, stream: Stream, steps: int) -> "ChunkedWalks":
        distances = _chunk(stream.skip(jnp.arange(0, steps, _CHUNK)[:, None]))
        within, totals = unshared(([x.astype(jnp.float16) for x in distances], distances[-1]))
        return cls(stream, within, unshared(lax.cumsum(totals) - totals))

    def least(self, measure: Measure, *arguments: PyTree) -> Array:
        before = _CHUNK * jnp.arange(len(self.starts), dtype=jnp.float32)[:, None]
        found = (
            measure(self.starts + distance, before + step, *arguments)
            for step, distance in enumerate(self.within, 1)
        )
        return functools.reduce(jnp.minimum, found).min(0)

    def at(self, row: Array) -> Array:
        chunk, step = jnp.divmod(row, _CHUNK)
        within = lax.select_n(step, *_chunk(self.stream.skip(_CHUNK * chunk)))
        return Walks(self.starts).at(chunk) + within
