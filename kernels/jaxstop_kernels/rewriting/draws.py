"""Faster replacements for the samplers of `jax.random`, which draw from the same distributions.

Each takes a jaxpr equation and its inputs, with the key as `Words` (64 random bits). The same key
and parameters give the same value, whether or not the parameters are constants. Where JAX draws by
inversion, our variate also increases with `jax.random.uniform` of the same key. Our other variates
are unrelated to that uniform.
"""

import functools
import math
import types
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from .. import count_laws, gamma_law, jaxprs, keys, variates
from ..streams import child
from ..structs import Traced
from .searches import count_before
from .values import Known, Row, Value, Words, lanewise, read

# The length of the table for any Poisson or binomial distribution with constant parameters. It is
# fixed so that new parameters need no new compilation. At the largest mean that is tabulated, a
# draw lies beyond the table with probability 2e-14.
_TABULATED = 128


class UnalignedError(Exception):
    """A signal that a JAX sampler cannot be replaced, because `vmap` may have moved its axes.

    Every call of that sampler in the function is then left to JAX. Otherwise two calls with the
    same key and parameters could give different values.
    """


def from_stream(equation: core.JaxprEqn, word: Value) -> list[Value]:
    return [Words(read(word))]


def split(equation: core.JaxprEqn, key: Words) -> list[Value]:
    return [Words(keys.split(key.array, equation.params["shape"]))]


def fold_in(equation: core.JaxprEqn, key: Words, data: Value) -> list[Value]:
    return [Words(keys.fold_in(key.array, read(data)))]


def bits(equation: core.JaxprEqn, key: Words) -> list[Value]:
    return [keys.bits(key.array, equation.params["bit_width"], equation.params["shape"])]


def _replace_standard_sampler(
    sampler: Callable[[Array], Array], equation: core.JaxprEqn, key: Words
) -> list[Value] | None:
    """Replace a float64 call of JAX's normal or exponential sampler by a call of `sampler`.

    Return None for any other dtype. Under a user's `vmap`, JAX's sampler takes an array of keys and
    may transpose its result, so the same transpositions are applied here.
    """
    if equation.outvars[0].aval.dtype != np.float64:
        return None
    inside = list(jaxprs.equations(equation.params["jaxpr"]))
    (draw,) = (e for e in inside if e.primitive.name == "random_bits")
    words = keys.bits(key.array, 64, draw.params["shape"])
    for step in inside:
        if step.primitive.name == "transpose":
            words = words.transpose(step.params["permutation"])
    return [lanewise(sampler, words, dtypes=(np.float32,))[0]]


normal = functools.partial(_replace_standard_sampler, variates.normal_quantile)
exponential = functools.partial(_replace_standard_sampler, variates.exponential_quantile)


def _words(key: Words, shape: tuple[int, ...]) -> Array:
    """Return 64 random bits for each variate in an array of this shape.

    If `key` is an array of keys, its axes are the leading axes of `shape`.
    """
    return keys.bits(key.array, 64, shape[key.array.ndim :])


def _axes_line_up(equation: core.JaxprEqn) -> bool:
    """Return whether a sampler's keys and parameters surely line up with the axes of its result.

    A user's `vmap` may reorder the axes. With an array of keys, we can therefore be sure only if
    the keys and the result are vectors of one length, and each parameter is a scalar or such a
    vector.
    """
    key, *parameters = (atom.aval.shape for atom in equation.invars)
    shape = equation.outvars[0].aval.shape
    if key:
        return key == shape and len(key) == 1 and set(parameters) <= {(), shape}
    # If `vmap` maps only the parameters, the sampler reuses its random numbers for each, and so
    # draws fewer than the result has elements.
    draws = (e for e in jaxprs.within(equation) if e.primitive.name == "random_bits")
    return {draw.params["shape"] for draw in draws} == {shape}


def gamma(equation: core.JaxprEqn, key: Words, shape: Value) -> list[Value]:
    words = _words(key, equation.outvars[0].aval.shape)
    logarithm = equation.params["log_space"]
    return [*lanewise(gamma_law.gamma, words, jnp.float64(read(shape)), logarithm=logarithm)]


def _tabulated(
    words: Array,
    mean: float,
    top: float,
    ratio: Callable[..., np.ndarray],
    *,
    reverse: bool = False,
) -> Array | None:
    """Draw Poisson or binomial variates with constant parameters, by searching a table.

    The distribution is on 0 to `top`, has P(k + 1)/P(k) = ratio(k), and is no wider than a Poisson
    distribution with this mean. The variates equal those that `count_laws` finds by adding up
    probabilities. `reverse` inverts 1 − u instead of u. The result is None unless 0 < mean < 60.
    """
    if not 0 < mean < count_laws.SERIES_FROM:
        return None
    k = np.arange(_TABULATED - 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = np.append(0, np.where(k < top, np.log(ratio(k)), -np.inf).cumsum())
    cumulative, u = np.exp(levels - levels.max()).cumsum(), count_laws.uniform_to_invert(words)
    return count_before(Known(cumulative[:-1] / cumulative[-1]), 1 - u if reverse else u)


def _constant_value(value: Value) -> float:
    """Return the value of a constant whose elements are all equal, and NaN for anything else."""
    if isinstance(value, Known) and len(values := np.unique(value.value)) == 1:
        return float(values[0])
    return math.nan


def poisson(equation: core.JaxprEqn, key: Words, rate: Value) -> list[Value] | None:
    # Only the jitted function needs this test, since a primitive's keys always run along the
    # leading axes.
    if equation.primitive.name == "jit" and not _axes_line_up(equation):
        raise UnalignedError
    words, mean = _words(key, equation.outvars[0].aval.shape), _constant_value(rate)
    found = _tabulated(words, mean, math.inf, lambda k: mean / (k + 1))
    return [
        lanewise(count_laws.poisson, words, jnp.float64(read(rate)))[0] if found is None else found
    ]


def binomial(equation: core.JaxprEqn, key: Words, trials: Value, probability: Value) -> list[Value]:
    words, n, p = (
        _words(key, equation.outvars[0].aval.shape),
        _constant_value(trials) // 1,
        _constant_value(probability),
    )
    if n > 0 and 0 < p < 1:
        q = min(p, 1 - p)
        found = _tabulated(
            words, n * q, n, lambda k: (n - k) / (k + 1) * q / (1 - q), reverse=p >= 0.5
        )
        if found is not None:
            return [found if p < 0.5 else read(Known(np.array(n))) - found]
    return [
        lanewise(
            count_laws.binomial, words, *(jnp.float64(read(x)) for x in (trials, probability))
        )[0]
    ]


def _high_half_of_product(a: Array, b: Array) -> Array:
    """Return the upper 64 bits of the 128-bit product of two uint64 arrays."""
    mask = np.uint64(2**32 - 1)
    middle = (a >> 32) * (b & mask) + (((a & mask) * (b & mask)) >> 32)
    other = (a & mask) * (b >> 32) + (middle & mask)
    return (a >> 32) * (b >> 32) + (middle >> 32) + (other >> 32)


def randint(equation: core.JaxprEqn, key: Words, *bounds: Value) -> list[Value] | None:
    """Replace `jax.random.randint` by a version that scales 64 random bits by multiplication.

    JAX's version makes three divisions, which do not vectorise. The result is None, which leaves
    the call to JAX, unless the bounds are signed integers and the variates are int64.
    """
    found = equation.outvars[0].aval
    signed = all(atom.aval.dtype.kind == "i" for atom in equation.invars[1:])
    if not (signed and found.dtype == np.int64):
        return None
    if not _axes_line_up(equation):
        raise UnalignedError
    low, high = (jnp.int64(read(bound)) for bound in bounds)
    span = jnp.where(high > low, high - low, 1).astype(jnp.uint64)
    return [low + _high_half_of_product(child(_words(key, found.shape), 1), span).astype(jnp.int64)]


def _cumulative_probabilities(xp: types.ModuleType, logits: Traced) -> Traced:
    """Return the cumulative probabilities of softmax(logits) along the last axis.

    `xp` is NumPy or `jax.numpy`. If the logits define no distribution, all the probability goes to
    the first class whose weight is NaN, as in JAX.
    """
    top = xp.where(xp.isnan(logits), -xp.inf, logits).max(-1, keepdims=True)
    total = xp.cumsum(xp.exp(logits - top), -1)
    return xp.where(xp.isnan(total[..., -1:]), xp.isnan(total), total / total[..., -1:])


def categorical(equation: core.JaxprEqn, key: Words, logits: Value) -> list[Value]:
    """Replace `jax.random.categorical` by inversion of the cumulative probabilities.

    Inversion takes one uniform variate, whereas JAX draws a Gumbel variate for each class.
    """
    (axis,) = equation.params["axes"]
    u = variates.uniform(child(_words(key, equation.outvars[0].aval.shape), 2))
    if isinstance(logits, Known | Row):
        table = logits.table if isinstance(logits, Row) else logits.value[None]
        if table[0].size == table.shape[1 + axis] > 1:
            with np.errstate(invalid="ignore"):
                edges = _cumulative_probabilities(np, table.reshape(len(table), -1).astype(float))[
                    :, :-1
                ]
            entries = Row(edges, logits.index) if isinstance(logits, Row) else Known(edges[0])
            if (found := count_before(entries, u)) is not None:
                return [found]
    edges = _cumulative_probabilities(jnp, jnp.moveaxis(jnp.float64(read(logits)), axis, -1))
    return [(edges[..., :-1] < u[..., None]).sum(-1)]
