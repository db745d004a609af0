"""Confidence intervals and confidence ellipsoids, as arrays with one entry for each path.

Each has the form Y − Γ·A/φ(t). Y is the estimate at time t, and φ(t) its rate of convergence. Γ is
the scale of its error, and A a set that holds the standardised error with the nominal probability.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .numerics import pivots
from .structs import Traced

# A covariance counts as singular if a pivot is at most this fraction of the corresponding variance,
# since such a pivot is only rounding error.
_SINGULAR = 1e-10


class Region(NamedTuple):
    """A confidence interval or a confidence ellipsoid for each path.

    If `shape` is None, the region is the interval `estimate + offset ± half_width`. Otherwise it is
    the ellipsoid {x: (x − estimate)ᵀ shape⁻¹ (x − estimate) ≤ half_width²} in d dimensions. Its
    `half_width` is volume^(1/d)/2, and is infinite if the covariance is singular.
    """

    estimate: Array  # [d, P]
    half_width: Array
    offset: Array
    standard_error: Array
    shape: Array | None = None  # [d, d, P]
    # [2, P]: the interval's ends, where a rule gives them. They take the place of the formula
    # above, whose rounding could exclude a truth that lies exactly on an end.
    ends: Array | None = None


def interval(estimate: Array, error: Array, critical: Traced) -> Region:
    return Region(estimate, critical * error, jnp.zeros_like(error), error)


def skewed_interval(estimate: Array, error: Array, low: Traced, high: Traced) -> Region:
    """Return the interval from `estimate − high·error` to `estimate − low·error`.

    `low` and `high` are quantiles of (estimate − truth)/error, whose distribution may be skewed.
    """
    return Region(estimate, (high - low) / 2 * error, -(high + low) / 2 * error, error)


def normal_region(estimate: Array, covariance: Array, critical: Traced, unit: Array) -> Region:
    """Return the confidence interval or ellipsoid for a normally distributed estimate.

    `estimate` has the shape [d, paths]. `covariance` [d, d, paths] is the covariance matrix of the
    estimate, divided by `unit`². `critical` is the region's radius in standard errors.
    """
    d = len(estimate)
    if d == 1:
        return interval(estimate, jnp.sqrt(jnp.maximum(covariance[0, 0], 0)) * unit, critical)
    found = pivots(covariance)
    variances = jnp.stack([covariance[i, i] for i in range(d)])
    regular = (found > _SINGULAR * variances).all(0)
    size = jnp.exp(jnp.log(found).mean(0))
    error = jnp.where(regular, jnp.sqrt(size) * unit, jnp.inf)
    half_side = math.sqrt(math.pi) / math.exp(math.lgamma(d / 2 + 1) / d) / 2
    shape = covariance / (size * half_side**2)
    return interval(estimate, error, critical * half_side)._replace(shape=shape)


def fixed_width(region: Region, stop: Array, tolerance: Array) -> Region:
    """Return the region with its half-width set to `tolerance` wherever `stop` is True.

    This serves rules that report estimate ± eps when they stop.
    """
    return region._replace(half_width=jnp.where(stop, tolerance, region.half_width))
