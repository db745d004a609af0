"""The base class of models, and helpers that several models use."""

from typing import TYPE_CHECKING, NewType

import numpy as np
from numpy import typing as npt

from jaxstop_kernels import numerics
from jaxstop_kernels.structs import Traced

from ..components.names import Component
from ..components.traits import Traits
from ..inputs import observations
from ..inputs.checks import standardised
from ..jax_support.tracers import is_traced, numpy_for

if TYPE_CHECKING:
    ArrayLike = npt.ArrayLike
else:
    # `help` would print NumPy's alias in full, which takes 300 characters for each argument.
    ArrayLike = NewType("ArrayLike", npt.ArrayLike)


class Model(Component):
    """The base class of everything that can be simulated. `_traits` describes it to the engine."""

    def _traits(self) -> Traits:
        raise NotImplementedError


def _symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """Return the symmetric square root of a covariance matrix, treating tiny eigenvalues as 0."""
    xp = numpy_for(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    values = xp.where(values > 1e-14 * len(values) * values[-1], values, 0)
    return vectors * xp.sqrt(values) @ vectors.T


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix F with F·Fᵀ = covariance, for drawing correlated normal vectors.

    The covariance may be singular, and its components may differ greatly in scale. The symmetric
    square root is preferred, because it is unique and saved results depend on it. However, its
    rounding error is relative to the largest variance, and can swamp a small one. If the symmetric
    root is inaccurate in any direction, the result is instead the root of the correlation matrix,
    scaled by the standard deviations.
    """
    xp, root = numpy_for(covariance), _symmetric_root(covariance)
    scales, correlation = standardised(covariance)
    values, vectors = xp.linalg.eigh(correlation)
    rotated, sizes = vectors.T @ (root / scales[:, None]), xp.sqrt(xp.abs(values))
    error = xp.abs(rotated @ rotated.T - xp.diag(values))
    accurate = (error <= 1e-6 * xp.outer(sizes, sizes) + 1e-13 * len(values)).all()
    scaled = xp.sqrt(xp.abs(xp.diag(covariance)))[:, None] * _symmetric_root(correlation)
    return xp.where(accurate, root, scaled)


def time_scale_of(duration: Traced) -> Traced:
    """Return the largest power of two that is at most `duration`, a step's typical duration."""
    return (numerics if is_traced(duration) else observations).power_of_two_below(duration)
