"""Adapting the Python callbacks in users' JAX functions to 64-bit types and to many paths.

XLA runs a callback on one of its own threads. JAX's 64-bit types are off there, so JAX would
truncate every 64-bit argument and result to 32 bits. We therefore pass such arrays as 32-bit
integers along a new last axis, and reassemble them on the other side.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .jaxprs import equations

_CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
_WIDE = ("float64", "int64", "uint64", "complex128")


def _packed_type(aval: jax.core.ShapedArray) -> jax.core.ShapedArray:
    if aval.dtype.name not in _WIDE:
        return aval
    return jax.core.ShapedArray((*aval.shape, aval.dtype.itemsize // 4), np.dtype(np.uint32))


def _pack(array: Array) -> Array:
    return array[..., None].view(jnp.uint32) if array.dtype.name in _WIDE else array


def _unpack(words: Array, aval: jax.core.ShapedArray) -> Array:
    return lax.squeeze(words.view(aval.dtype), [-1]) if aval.dtype.name in _WIDE else words


def _pack_on_host(array: Array, aval: jax.core.ShapedArray) -> Array | np.ndarray:
    if aval.dtype.name not in _WIDE:
        return array
    return np.array(array, aval.dtype, order="C")[..., None].view(np.uint32)


def _unpack_on_host(words: Array, aval: jax.core.ShapedArray) -> Array:
    if aval.dtype.name not in _WIDE:
        return words
    return jax.device_put(np.ascontiguousarray(words).view(aval.dtype)[..., 0])


def _widened(equation: core.JaxprEqn) -> core.JaxprEqn:
    """Return a callback's equation, wrapped so that 64-bit arrays pass as 32-bit integers."""
    inputs: list[Any] = [atom.aval for atom in equation.invars]
    outputs: list[Any] = [atom.aval for atom in equation.outvars]

    def on_host(*words: Array) -> list[Array | np.ndarray]:
        with jax.enable_x64(True), jax.transfer_guard("allow"):
            results = equation.params["callback"](*map(_unpack_on_host, words, inputs))
            return [_pack_on_host(*pair) for pair in zip(results, outputs, strict=True)]

    params = equation.params | {"callback": on_host}
    if "result_avals" in params:
        params["result_avals"] = tuple(map(_packed_type, outputs))
    if params.get("vmap_method", "") is None:
        # The user wrote a function for one path, and we add the `vmap`, so call it for each path in
        # turn.
        params["vmap_method"] = "sequential"

    def call(*args: Array) -> list[Array]:
        return list(map(_unpack, equation.primitive.bind(*map(_pack, args), **params), outputs))

    (wrapped,) = jax.make_jaxpr(jax.jit(call))(*inputs).eqns
    return wrapped.replace(invars=equation.invars, outvars=equation.outvars)


def with_wide_callbacks(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Return the program with every Python callback wrapped to keep 64-bit precision."""
    if not any(equation.primitive.name in _CALLBACKS for equation in equations(jaxpr)):
        return jaxpr

    def inside(parameter: object) -> object:
        if isinstance(parameter, core.ClosedJaxpr):
            return parameter.map_jaxpr(with_wide_callbacks)
        if isinstance(parameter, core.Jaxpr):
            return with_wide_callbacks(parameter)
        return tuple(map(inside, parameter)) if type(parameter) is tuple else parameter

    def rewrite(equation: core.JaxprEqn) -> core.JaxprEqn:
        if equation.primitive.name in _CALLBACKS:
            return _widened(equation)
        return equation.replace(params={k: inside(v) for k, v in equation.params.items()})

    return jaxpr.replace(eqns=[rewrite(equation) for equation in jaxpr.eqns])
