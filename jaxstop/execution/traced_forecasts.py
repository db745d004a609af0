"""The absolute precision and the ideal run length, computed from inputs that JAX may trace."""

import jax.numpy as jnp

from jaxstop_kernels.numerics import norm
from jaxstop_kernels.structs import Traced

from ..components.binding import Context, Limit
from ..inference import critical_values
from ..jax_support.tracers import any_traced


def _traced_tolerance(context: Context) -> Traced:
    """Return the requested half-width in the output's units, or None if it is not known in advance.

    This is the version of `Context.tolerance` that accepts JAX tracers.
    """
    traits, truth = context.traits, context.estimand.truth
    if context.relative == "sd":
        variance = traits.covariance if traits.independent else None
        return None if variance is None else context.eps * jnp.sqrt(jnp.diag(variance).mean())
    if context.relative:
        return None if truth is None else context.eps * norm(jnp.asarray(truth))
    return context.eps


def precision_sought(context: Context) -> Traced:
    """Return the requested half-width in the output's units, or eps itself if that is not known.

    The two differ only if eps is relative to the estimate or to the standard deviation.
    """
    if not any_traced((context.eps, context.estimand.truth, context.traits.covariance)):
        return context.tolerance or context.eps
    tolerance = _traced_tolerance(context)
    return context.eps if tolerance is None else jnp.where(tolerance > 0, tolerance, context.eps)


def traced_ideal_time(context: Context, assumed: Limit | None = None) -> Traced:
    """Return the run length at which the half-width would reach eps if the variance were known.

    The length is (z·σ/eps)^(1/γ), where z is the critical value, σ² is the asymptotic variance
    (averaged over a vector's components), eps is in the output's units, and the error shrinks as
    time^(−γ). The inputs may be JAX tracers. Return None if σ² or the absolute eps is not known.
    """
    (variance, exponent), tolerance = assumed or context.estimand.limit, _traced_tolerance(context)
    if variance is None or tolerance is None:
        return None
    scale = jnp.sqrt(jnp.trace(variance) / context.estimand.dimension)
    ratio = critical_values.for_estimate(context) * scale / tolerance
    return jnp.where(scale > 0, ratio ** (1 / exponent), 0)
