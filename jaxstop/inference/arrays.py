"""What differs between NumPy and JAX, so that the look is written once and runs on both.

The NumPy half is here. The JAX half is `jax_arrays.py`, which is imported for the first JAX array.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from scipy import special

from jaxstop_kernels.structs import Traced, is_jax

T = TypeVar("T")


def _on_jax() -> Any:
    from . import jax_arrays

    return jax_arrays


def namespace(array: Traced) -> Any:
    return _on_jax().namespace if is_jax(array) else np


def stored(x: Traced) -> Traced:
    """The same array. XLA would otherwise compute it again for each use."""
    return _on_jax().stored(x) if is_jax(x) else x


def log(x: Traced) -> Traced:
    return _on_jax().log(x) if is_jax(x) else np.log(x)


def erfc(x: Traced) -> Traced:
    return _on_jax().erfc(x) if is_jax(x) else special.erfc(x)


def sums_to_the_end(rows: Traced) -> Traced:
    return _on_jax().sums_to_the_end(rows) if is_jax(rows) else rows[:, ::-1].cumsum(1)[:, ::-1]


def first_where(mask: Traced) -> Traced:
    """Its length if there is none. XLA's `argmax` is scalar code, written out for each element."""
    xp = namespace(mask)
    return xp.where(mask, xp.arange(len(mask)), len(mask)).min()


def largest(x: Traced) -> Traced:
    return _on_jax().largest(x) if is_jax(x) else x.max()


def sums_between(rows: Traced, edges: np.ndarray) -> Traced:
    """Along the last axis, from each edge up to the next."""
    if is_jax(rows):
        return _on_jax().sums_between(rows, edges)
    return np.add.reduceat(rows, edges[:-1], -1)


def two_sums(one: Traced, other: Traced) -> tuple[Traced, Traced]:
    return _on_jax().two_sums(one, other) if is_jax(one) else (one.sum(), other.sum())


def only_if(condition: Traced, compute: Callable[[], Traced]) -> Traced:
    """The result where the condition holds, and 0 elsewhere."""
    if is_jax(condition):
        return _on_jax().only_if(condition, compute)
    return compute() if condition else np.int64(0)


def weighted_sums(weights: Traced, table: np.ndarray) -> Traced:
    return _on_jax().weighted_sums(weights, table) if is_jax(weights) else weights @ table


def matrix_product(left: Traced, right: Traced) -> Traced:
    return _on_jax().matrix_product(left, right) if is_jax(left) or is_jax(right) else left @ right


def iterate(going: Callable[[T], Traced], step: Callable[[T], T], state: Any, most: int) -> T:
    """Apply `step` while `going` holds, at most `most` times."""
    if is_jax(state[0]):
        return _on_jax().iterate(going, step, state, most)
    for _ in range(most):
        if not going(state):
            break
        state = step(state)
    return state


def for_both(
    function: Callable[..., T], one: tuple, other: tuple, needs_other: Traced = True
) -> tuple[T, T]:
    """The function of each set of arguments, which JAX compiles once. Unless it is needed, the
    second result may be anything."""
    if is_jax(one[0]):
        return _on_jax().for_both(function, one, other, needs_other)
    return (first := function(*one)), function(*other) if needs_other else first


def first_true(cases: Iterable[tuple[Traced, Traced]], otherwise: Traced) -> Traced:
    """The value that goes with the first true condition."""
    for condition, value in reversed(list(cases)):
        otherwise = namespace(condition).where(condition, value, otherwise)
    return otherwise


@functools.lru_cache(16)
def _waves(angles: bytes, count: int) -> np.ndarray:
    """The outputs of one table share their angles."""
    return np.cos(np.arange(1, count + 1)[:, None] * np.frombuffer(angles))


def cosine_transform(x: Traced, angles: Traced, count: int) -> Traced:
    """Σᵢ x[..., i]·cos(j·angles[i]) for j = 1 to `count`, along a new first axis."""
    if is_jax(x):
        return _on_jax().cosine_transform(x, angles, count)
    columns = x.reshape(-1, len(angles)).T
    return (_waves(angles.tobytes(), count) @ columns).reshape(count, *x.shape[:-1])


def cosines_over(x: Traced, span: Traced, count: int) -> Traced:
    """The same, at the middles of stretches of these lengths, on a scale from 0 to π."""
    first = first_where(span > 0)
    if is_jax(x):
        return _on_jax().cosines_over(x, span, first, count)
    return cosine_transform(
        x, np.pi * (np.arange(len(span)) - first + span / 2) / span.sum(), count
    )


def normalised(
    means: Traced, weights: Traced, inside: Traced = None
) -> tuple[Traced, Traced, Traced]:
    """Centre and scale by the means that have weight, so that powers neither overflow nor vanish.

    Returns the deviations (zero outside `inside`, or where there is no weight), the centre, and
    the scale (zero if flat).
    """
    xp, shape = namespace(means), means.shape
    # Along two axes, the compiler would write each loop out for every chain.
    means, weights = _flat(means), _flat(weights)
    reference = weights > 0
    inside = reference if inside is None else inside
    # Subtracting one of the means first makes equal means exactly zero.
    anchor = largest(xp.where(reference, means, -xp.inf))
    shifted = xp.where(inside, means - anchor, 0.0)
    below = xp.where(reference, shifted, 0.0)
    scale, offset = largest(-below), (below * weights).sum() / weights.sum()
    divisor = scale if inside is reference else xp.where(scale > 0, scale, largest(abs(shifted)))
    deviations = xp.where(inside & (divisor > 0), (shifted - offset) / divisor, 0.0)
    shaped = deviations if len(shape) == 1 else stored(deviations).reshape(shape)
    return shaped, anchor + offset, scale


def _flat(x: Traced) -> Traced:
    return x if x.ndim == 1 else stored(x.ravel())
