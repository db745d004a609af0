"""Small numerical helpers shared by accumulators, estimators and rules."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from .structs import Traced, kernel


def power_of_two_below(x: Array) -> Array:
    """Return the largest power of two that is at most x, exactly, for a positive x."""
    bits = lax.bitcast_convert_type(jnp.asarray(x, jnp.float64), jnp.uint64)
    return lax.bitcast_convert_type(bits & jnp.uint64(0x7FF0 << 48), jnp.float64)


def whole_power(n: Array, power: Array) -> Array:
    """Return ⌊n^power⌋, allowing for a power that is rounded to just below a whole number."""
    return jnp.floor(n**power * (1 + 1e-14))


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Evaluate a polynomial at x, in the precision of x. The constant coefficient comes first."""
    value = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def outer(a: Array, b: Array) -> Array:
    """Return each path's outer product, of shape [..., k, k, paths], from two [..., k, paths]."""
    return a[..., :, None, :] * b[..., None, :, :]


def add_up(rows: Array) -> Array:
    """Return `rows.sum(0)`, adding up to 64 rows in order so that the other axes vectorise."""
    return sum(rows[1:], rows[0]) if len(rows) <= 64 else rows.sum(0)


def norm(vectors: Array) -> Array:
    """Return the Euclidean norm along the first axis, scaling first to avoid underflow."""
    if len(vectors) == 1:
        return jnp.abs(vectors[0])
    largest = jnp.abs(vectors).max(0)
    return largest * jnp.sqrt(add_up((vectors / jnp.where(largest > 0, largest, 1)) ** 2))


def pivots(matrix: Array) -> Array:
    """Return the pivots [d, paths] of Gaussian elimination on symmetric matrices [d, d, paths].

    The product of a matrix's pivots is its determinant. We do not call LAPACK, because XLA could
    then not compile the simulation loop as one CPU kernel.
    """
    found = []
    for _ in range(len(matrix)):
        pivot, edge = matrix[0, 0], matrix[0, 1:]
        found.append(pivot)
        matrix = matrix[1:, 1:] - outer(edge, edge) / pivot
    return jnp.stack(found)


def _fisher_expansion(z: Array, dof: Array) -> Array:
    """Approximate a quantile of Student's t with many degrees of freedom, `dof`.

    `z` is the normal quantile at the same probability. The formula is Fisher's expansion in powers
    of 1/dof, to the fourth power (Abramowitz and Stegun, 26.7.5).
    """
    s = z * z
    g1 = (s + 1) / 4
    g2 = ((5 * s + 16) * s + 3) / 96
    g3 = (((3 * s + 19) * s + 17) * s - 15) / 384
    g4 = ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160
    x = 1 / dof
    return z * (1 + x * (g1 + x * (g2 + x * (g3 + x * g4))))


@kernel
class Student:
    """The critical value of Student's t at one confidence level, for any degrees of freedom."""

    table: Traced  # for 1 to `TABULATED` degrees of freedom, and then the normal quantile

    # Beyond this many degrees of freedom an expansion gives t to twelve digits.
    TABULATED: ClassVar[int] = 512

    @property
    def z(self) -> Array:
        return self.table[-1]

    def __call__(self, dof: Array) -> Array:
        tabled = self.table.at[jnp.clip(dof - 1, 0, 1e6).astype(jnp.int32)].get(mode="clip")
        return jnp.where(dof <= self.TABULATED, tabled, _fisher_expansion(self.z, dof))

    def between(self, dof: Array) -> Array:
        """Return the t critical value for fractional degrees of freedom, by linear interpolation.

        The interpolated value is slightly too large, so intervals err on the wide side.
        """
        whole = jnp.floor(dof)
        part = jnp.where(dof > whole, dof - whole, 0)  # 0, and not NaN, if dof is infinite
        return self(whole) + part * (self(whole + 1) - self(whole))
