"""The base of models, and what they share."""

import numpy as np

from jaxstop_kernels import numerics
from jaxstop_kernels.structs import Traced

from ..components.names import Component
from ..components.traits import Traits
from ..inputs import observations
from ..inputs.checks import standardised
from ..jax_support.tracers import is_traced, numpy_for


class Model(Component):
    def _traits(self) -> Traits:
        raise NotImplementedError


def _symmetric_root(matrix: np.ndarray) -> np.ndarray:
    xp = numpy_for(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    values = xp.where(values > 1e-14 * len(values) * values[-1], values, 0)
    return vectors * xp.sqrt(values) @ vectors.T


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """A factor F with F·Fᵀ = covariance, singular or not, whatever the components' units.

    The symmetric root is unique, and stored streams depend on it. But its rounding is relative to
    the largest variance, so where it is wrong in some direction the correlation's root is scaled.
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
    """Return the largest power of two that is at most the typical duration of a step."""
    return (numerics if is_traced(duration) else observations).power_of_two_below(duration)
