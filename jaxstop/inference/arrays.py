"""Array operations that work on both NumPy and JAX arrays, so that `Auto` is written only once.

The NumPy versions are here. The JAX versions are in `jax_arrays.py`, which is not imported until a
JAX array is met.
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
    """Return the module that goes with this array: `jax.numpy` or `numpy`."""
    return _on_jax().namespace if is_jax(array) else np


def stored(x: Traced) -> Traced:
    """Return `x` unchanged, but make XLA compute it once instead of again for each use."""
    return _on_jax().stored(x) if is_jax(x) else x


def log(x: Traced) -> Traced:
    return _on_jax().log(x) if is_jax(x) else np.log(x)


def erfc(x: Traced) -> Traced:
    return _on_jax().erfc(x) if is_jax(x) else special.erfc(x)


def sums_to_the_end(rows: Traced) -> Traced:
    """Return the reversed cumulative sums of each row: entry [r, i] is the sum of rows[r, i:]."""
    return _on_jax().sums_to_the_end(rows) if is_jax(rows) else rows[:, ::-1].cumsum(1)[:, ::-1]


def first_where(mask: Traced) -> Traced:
    """Return the index of the first True in `mask`, or the mask's length if there is none."""
    # This avoids `argmax`, which XLA compiles to scalar code, written out for each element.
    xp = namespace(mask)
    return xp.where(mask, xp.arange(len(mask)), len(mask)).min()


def largest(x: Traced) -> Traced:
    return _on_jax().largest(x) if is_jax(x) else x.max()


def sums_between(rows: Traced, edges: np.ndarray) -> Traced:
    """Sum `rows` along the last axis, from each index in `edges` to just before the next."""
    if is_jax(rows):
        return _on_jax().sums_between(rows, edges)
    return np.add.reduceat(rows, edges[:-1], -1)


def two_sums(one: Traced, other: Traced) -> tuple[Traced, Traced]:
    return _on_jax().two_sums(one, other) if is_jax(one) else (one.sum(), other.sum())


def only_if(condition: Traced, compute: Callable[[], Traced]) -> Traced:
    """Return `compute()` if the condition holds, and otherwise 0, skipping the work if possible."""
    if is_jax(condition):
        return _on_jax().only_if(condition, compute)
    return compute() if condition else np.int64(0)


def weighted_sums(weights: Traced, table: np.ndarray) -> Traced:
    return _on_jax().weighted_sums(weights, table) if is_jax(weights) else weights @ table


def matrix_product(left: Traced, right: Traced) -> Traced:
    return _on_jax().matrix_product(left, right) if is_jax(left) or is_jax(right) else left @ right


def iterate(going: Callable[[T], Traced], step: Callable[[T], T], state: Any, most: int) -> T:
    """Replace `state` by `step(state)` while `going(state)` is true, at most `most` times."""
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
    """Return `function(*one)` and `function(*other)`, in such a way that JAX compiles it only once.

    If `needs_other` is false, the second call may be skipped, and its result is then meaningless.
    """
    if is_jax(one[0]):
        return _on_jax().for_both(function, one, other, needs_other)
    return (first := function(*one)), function(*other) if needs_other else first


def first_true(cases: Iterable[tuple[Traced, Traced]], otherwise: Traced) -> Traced:
    """Return the value of the first (condition, value) pair whose condition holds, or `otherwise`.

    The choice is made for each element of the arrays.
    """
    for condition, value in reversed(list(cases)):
        otherwise = namespace(condition).where(condition, value, otherwise)
    return otherwise


@functools.lru_cache(16)
def _cosines(angles: bytes, count: int) -> np.ndarray:
    """Return the table cos(j·angle), with a row for each j from 1 to `count`.

    The angles are passed as bytes so that the result can be cached. The outputs of one summary
    table all need the same angles.
    """
    return np.cos(np.arange(1, count + 1)[:, None] * np.frombuffer(angles))


def cosine_transform(x: Traced, angles: Traced, count: int) -> Traced:
    """Return Σᵢ x[..., i]·cos(j·angles[i]) for j = 1 to `count`, along a new first axis."""
    if is_jax(x):
        return _on_jax().cosine_transform(x, angles, count)
    columns = x.reshape(-1, len(angles)).T
    return (_cosines(angles.tobytes(), count) @ columns).reshape(count, *x.shape[:-1])


def cosines_over(x: Traced, span: Traced, count: int) -> Traced:
    """Return the first `count` cosine coefficients of series of batches, along a new first axis.

    `x` is [..., batches], and `span` [batches] holds the batches' lengths: 0 for deleted ones, then
    1, and less for an unfinished last one. Coefficient j is Σᵢ x[..., i]·cos(π·j·tᵢ), where tᵢ is
    the middle of batch i on a scale from 0 to 1.
    """
    first = first_where(span > 0)
    if is_jax(x):
        return _on_jax().cosines_over(x, span, first, count)
    return cosine_transform(
        x, np.pi * (np.arange(len(span)) - first + span / 2) / span.sum(), count
    )


def normalised(
    means: Traced, weights: Traced, inside: Traced = None
) -> tuple[Traced, Traced, Traced]:
    """Centre and scale `means`, so that their squares and cubes neither overflow nor underflow.

    The centre is the weighted mean, and the scale is the range of the entries with a positive
    weight. Returns the scaled deviations, the centre and the scale, which is 0 if those entries are
    all equal. Deviations are 0 outside the mask `inside`, which by default marks the entries with a
    positive weight.
    """
    xp, shape = namespace(means), means.shape
    # The arrays are flattened, since the compiler would otherwise repeat each loop for every chain.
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
