"""The precision and the run length of a problem whose numbers the user's own JAX may trace."""

import jax.numpy as jnp

from jaxstop_kernels.numerics import norm
from jaxstop_kernels.structs import Traced

from ..components.binding import Context, Limit
from ..inference import critical_values
from ..jax_support.tracers import any_traced


def _traced_tolerance(context: Context) -> Traced:
    """Return what `Context.tolerance` would be, if its numbers were not traced."""
    traits, truth = context.traits, context.estimand.truth
    if context.relative == "sd":
        variance = traits.covariance if traits.independent else None
        return None if variance is None else context.eps * jnp.sqrt(jnp.diag(variance).mean())
    if context.relative:
        return None if truth is None else context.eps * norm(jnp.asarray(truth))
    return context.eps


def precision_sought(context: Context) -> Traced:
    """Return eps in the output's own units if that is known, and otherwise eps itself."""
    if not any_traced((context.eps, context.estimand.truth, context.traits.covariance)):
        return context.tolerance or context.eps
    tolerance = _traced_tolerance(context)
    return context.eps if tolerance is None else jnp.where(tolerance > 0, tolerance, context.eps)


def traced_ideal_time(context: Context, assumed: Limit | None = None) -> Traced:
    """Return `ideal_time` as a JAX number, from numbers that may be traced; or None."""
    (variance, exponent), tolerance = assumed or context.estimand.limit, _traced_tolerance(context)
    if variance is None or tolerance is None:
        return None
    scale = jnp.sqrt(jnp.trace(variance) / context.estimand.dimension)
    ratio = critical_values.for_estimate(context) * scale / tolerance
    return jnp.where(scale > 0, ratio ** (1 / exponent), 0)
