"""Replacements for small matrix products, factorisations and solves in users' functions.

They use elementwise arithmetic, which vectorises across the simulated paths, instead of a library
call. Each takes a jaxpr equation and its inputs for one path. It returns the results, or None to
leave the operation to JAX.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ..identity import identity_of
from ..loops import stored
from .values import Known, Value, lanewise, read

# Beyond these sizes a library call is faster, even though the loop can then not be one native CPU
# kernel.
_LARGEST_PRODUCT, _LARGEST_MATRIX = 2**14, 8
_LONGEST_UNROLLED = 16


def _stored(x: Array) -> Array:
    """Return x unchanged, but make XLA store it instead of recomputing it for each later use."""
    return lanewise(stored, x, dtypes=(x.dtype,))[0]


def dot_general(equation: core.JaxprEqn, *operands: Array) -> list[Array] | None:
    (summed, shared), found = equation.params["dimension_numbers"], equation.outvars[0].aval
    terms = math.prod(operands[0].shape[axis] for axis in summed[0])
    if not 0 < terms * found.size <= _LARGEST_PRODUCT or found.dtype.itemsize < 4:
        return None
    sides = []
    for x, sums, batches in zip(operands, summed, shared, strict=True):
        free = [axis for axis in range(x.ndim) if axis not in (*sums, *batches)]
        count = math.prod(x.shape[axis] for axis in batches)
        sides.append(
            x.astype(found.dtype).transpose(*sums, *batches, *free).reshape(terms, count, -1)
        )
    a, b = sides[0][..., :, None], sides[1][..., None, :]
    if terms > _LONGEST_UNROLLED:
        return [(a * b).sum(0, found.dtype).reshape(found.shape)]
    return [functools.reduce(jnp.add, (a[i] * b[i] for i in range(terms))).reshape(found.shape)]


def _is_small(matrix: Array) -> bool:
    real = jnp.issubdtype(matrix.dtype, jnp.floating)
    return real and matrix.ndim == 2 and 0 < len(matrix) <= _LARGEST_MATRIX


def cholesky(equation: core.JaxprEqn, matrix: Array) -> list[Array] | None:
    """Return the Cholesky factor of a real matrix of up to 8 rows, or None for any other.

    The factor is the only item of a list. As in JAX, it is all NaN if the matrix is not positive
    definite.
    """
    if not _is_small(matrix):
        return None
    index, factor, definite = np.arange(len(matrix)), jnp.zeros_like(matrix), jnp.bool_(True)
    for j in index:
        definite &= matrix[j, j] > 0
        column = _stored(jnp.where(index >= j, matrix[:, j] / jnp.sqrt(matrix[j, j]), 0))
        factor = jnp.where(index == j, column[:, None], factor)
        matrix = matrix - column[:, None] * column
    return [jnp.where(definite, factor, jnp.nan)]


def _substituted(a: Array, b: Array, lower: bool, unit: bool = False) -> Array:
    """Solve a·x = b for a triangular matrix a, whose diagonal counts as ones if `unit`."""
    index = np.arange(len(a))
    for j in index if lower else index[::-1]:
        row = _stored(b[j] if unit else b[j] / a[j, j])
        later = (index > j if lower else index < j)[:, None]
        b = jnp.where((index == j)[:, None], row, jnp.where(later, b - a[:, j, None] * row, b))
    return b


def triangular_solve(equation: core.JaxprEqn, a: Array, b: Array) -> list[Array] | None:
    if not _is_small(a):
        return None
    options = equation.params
    lower, left = options["lower"], options["left_side"]
    if options["transpose_a"] == left:
        a, lower = a.T, not lower
    found = _substituted(a, b if left else b.T, lower, options["unit_diagonal"])
    return [found if left else found.T]


def _is_plain_solve(equation: core.JaxprEqn) -> bool:
    """Return whether an equation named "solve" is exactly a call of `jnp.linalg.solve`.

    The name and the shapes are not enough. A user's `vmap` of that function has the same name, and
    may have the same shapes while it solves for rows instead of columns.
    """
    (call,) = jax.make_jaxpr(lambda *x: jnp.linalg.solve(*x))(
        *(x.aval for x in equation.invars)
    ).eqns
    return identity_of(call.params["jaxpr"]) == identity_of(equation.params["jaxpr"])


def solve(equation: core.JaxprEqn, matrix: Value, right: Value) -> list[Value] | None:
    """Replace `jnp.linalg.solve` by Gaussian elimination with partial pivoting.

    Return None, which leaves the call to JAX, unless it solves one real system of up to 8 rows.
    """
    found, a, b = equation.outvars[0].aval, jnp.asarray(read(matrix)), jnp.asarray(read(right))
    if (
        not _is_small(a)
        or b.ndim not in (1, 2)
        or len(b) != len(a)
        or not _is_plain_solve(equation)
    ):
        return None
    n = len(a)
    index = np.arange(n)[:, None]
    rows = jnp.concatenate([a, b.reshape(n, -1)], 1, dtype=found.dtype)
    for j in range(n - 1):
        best = _stored(j + jnp.argmax(jnp.abs(rows[j:, j])))
        pivot = _stored(rows[best])
        rows = jnp.where(index == best, rows[j], rows)
        reduced = rows - rows[:, j, None] / pivot[j] * pivot
        rows = _stored(jnp.where(index == j, pivot, jnp.where(index > j, reduced, rows)))
    return [_substituted(rows[:, :n], rows[:, n:], lower=False).reshape(found.shape)]


def power(equation: core.JaxprEqn, x: Value, exponent: Value) -> list[Value] | None:
    """Replace a power by multiplications, if its exponents are constant small whole numbers.

    This covers −2, −1, 1, 2, 3 and 4, even as floats or in an array, and avoids a logarithm. For
    other exponents the result is None, which leaves the power as it is.
    """
    if not isinstance(exponent, Known) or exponent.value.dtype.kind == "c":
        return None
    exponents, places = np.unique(exponent.value, return_inverse=True)
    if not (exponents.size and np.isin(exponents, (-2, -1, 1, 2, 3, 4)).all()):
        return None
    base = jnp.broadcast_to(read(x), equation.outvars[0].aval.shape)
    powers = [lax.integer_pow(base, int(y)) for y in exponents]
    return [powers[0] if len(powers) == 1 else lax.select_n(places.astype(np.int32), *powers)]


def quotient(equation: core.JaxprEqn, x: Value, divisor: Value) -> list[Value] | None:
    """Replace a division by a constant float with a multiplication by its reciprocal.

    XLA does the same for a constant in the program's text, but we pass users' constants as inputs.
    For any other division the result is None, which leaves it as it is.
    """
    if not isinstance(divisor, Known) or divisor.literal or divisor.value.ndim:
        return None
    if divisor.value.dtype.kind not in "fc":
        return None
    with np.errstate(all="ignore"):
        return [read(x) * read(Known(np.asarray(1 / divisor.value)))]
