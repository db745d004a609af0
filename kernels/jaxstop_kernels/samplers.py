"""Samplers, each of which turns 64 random bits (a word) into one draw from a distribution."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import variates
from .functions import Function
from .loops import accelerated, stored
from .numerics import add_up
from .streams import child
from .structs import Traced, kernel, static

# Quantile tables cover normal scores within ± this limit, which no value of `variates.normal`
# exceeds.
SCORE_LIMIT = 8.25


class Sampler(Protocol):
    def __call__(self, words: Array) -> Array:
        """Turn 64-bit random words [steps, paths] into float64 draws [steps, outputs, paths]."""


def _wide(values: Array) -> Array:
    return values.astype(jnp.float64)


_STANDARD = {
    "normal": lambda words, _: _wide(variates.normal(words)),
    "exponential": lambda words, _: _wide(variates.exponential(words)),
    "uniform": lambda words, _: variates.uniform(words),
    "lognormal": lambda words, s: jnp.exp(s * _wide(variates.normal(words))),
    "pareto": lambda words, b: jnp.exp(_wide(variates.exponential(words)) / b),
    "weibull": lambda words, c: jnp.exp(jnp.log(_wide(variates.exponential(words))) / c),
    "bernoulli": lambda words, p: _wide(variates.uniform(words) < p),
}


@kernel
class ClosedForm:
    """A sampler for a family of distributions, such as the normal, that has a direct formula."""

    family: str = static()
    shape: Traced
    loc: Traced
    scale: Traced

    def __call__(self, words: Array) -> Array:
        return self.loc + self.scale * _STANDARD[self.family](words[:, None], self.shape)


@kernel
class QuantileTable:
    """A sampler for any continuous distribution, from a table of its quantile function.

    It draws a standard normal z, and evaluates a piecewise cubic in z. The function that `link`
    names (sinh, exp or expit) then maps the result to the distribution's support.
    """

    link: str = static()
    cubics: Traced  # [4, segments], highest power first
    loc: Traced
    scale: Traced

    def __call__(self, words: Array) -> Array:
        segments = self.cubics.shape[1]
        position = (_wide(variates.normal(words)) + SCORE_LIMIT) * (segments / (2 * SCORE_LIMIT))
        segment = position.astype(jnp.int32)
        a, b, c, d = (row.at[segment].get(mode="clip") for row in self.cubics)
        x = position - segment
        inverse = {"sinh": _sinh, "exp": jnp.exp, "expit": jax.nn.sigmoid}[self.link]
        return (self.loc + self.scale * inverse(((a * x + b) * x + c) * x + d))[:, None]


def _sinh(y: Array) -> Array:
    growth = jnp.exp(y)
    return (growth - 1 / growth) / 2


@kernel
class AtomTable:
    """A sampler for any discrete distribution, by bisection in its cumulative probabilities."""

    atoms: Traced
    cumulative: Traced  # padded with ones
    depth: Traced

    def __call__(self, words: Array) -> Array:
        u = variates.uniform(words)

        def halve(level: Array, index: Array) -> Array:
            stride = jnp.int32(1) << (self.depth - 1 - level).astype(jnp.int32)
            below = self.cumulative.at[index + stride - 1].get(mode="clip") < u
            return jnp.where(below, index + stride, index)

        index = lax.fori_loop(0, self.depth, halve, jnp.zeros(u.shape, jnp.int32))
        return self.atoms.at[index].get(mode="clip")[:, None]


@kernel
class Rows:
    """A sampler that draws rows of a table with replacement, each with equal probability."""

    values: Traced  # [n, k]

    def index(self, uniform: Array) -> Array:
        return (uniform * len(self.values)).astype(jnp.int32)

    def at(self, index: Array) -> Array:
        """Return the table's rows at `index` [..., paths], with the shape [..., columns, paths]."""
        return jnp.moveaxis(self.values.at[index].get(mode="clip"), -1, -2)

    def __call__(self, words: Array) -> Array:
        return self.at(self.index(variates.uniform(words)))


@kernel
class Gaussian:
    """A sampler of normal vectors, `mean + factor @ z`, where z is standard normal."""

    mean: Traced
    factor: Traced

    def __call__(self, words: Array) -> Array:
        width = len(self.mean)
        if width > 1:
            words = child(words, jnp.arange(width)[:, None, None])
        z = _wide(variates.normal(words.reshape(width, *words.shape[-2:])))
        return self.mean[:, None] + add_up(self.factor.T[:, None, :, None] * z[:, :, None])


# The limit is for one path, so that the program's structure does not depend on the number of lanes.
_MOST_BYTES_AT_ONCE = 2**9


@kernel
class FromFunction:
    """A sampler that calls a user's JAX function for each draw."""

    draw: Function  # word -> [k]

    def steps_at_once(self, steps: int) -> int:
        """Return how many of a block's `steps` to draw at once, so as to limit memory on a CPU.

        The result divides `steps`, and is small if the user's function has large arrays. A shorter
        block would save as much memory, but would change the order of every sum.
        """
        if accelerated.value:
            return steps
        fitting = min(_MOST_BYTES_AT_ONCE // self.draw.program.likely_bytes, steps)
        return max((n for n in range(1, fitting + 1) if steps % n == 0), default=1)

    def __call__(self, words: Array) -> Array:
        if self.draw.program.has_rounds and not accelerated.value:
            return self.draw.stepped(stored(words), jnp.full(words.shape[1], len(words)))
        together = self.steps_at_once(len(words))

        def draw(steps: Array) -> Array:
            values = self.draw.mapped(steps.ravel())
            return jnp.moveaxis(values.reshape(-1, *steps.shape), 0, 1)

        if together == len(words):
            return draw(words)
        values = lax.map(draw, words.reshape(-1, together, words.shape[1]))
        return values.reshape(len(words), *values.shape[2:])
