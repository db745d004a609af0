"""Users' functions, traced into pytrees.

A function is identified by the program that it traces to, and the arrays that it closes over are
leaves. So an edited global is never served from a stale cache, and an equal lambda or a new
closed-over array compiles nothing.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from . import variates
from .structs import is_key, kernel, static

# Primitives known to compile inside a native CPU kernel (see `loops.native`).
_NATIVE_PRIMITIVES = frozenset(
    """abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    concatenate cond convert_element_type copy cos cumsum custom_jvp_call div dynamic_slice eq erf
    erf_inv erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma log
    log1p logistic lt max min mul ne neg nextafter not or pad pow random_bits random_fold_in
    random_split random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh
    transpose unstack while xor""".split()  # noqa: SIM905
)
# `jax.random`'s float64 samplers, by the name of their jitted core.
_FASTER_SAMPLERS = {"_normal_real": variates.normal, "_exponential": variates.exponential}


@dataclasses.dataclass(frozen=True)
class _Program:
    digest: str
    out_tree: Any
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    native: bool = dataclasses.field(compare=False)


@kernel
class Function:
    consts: tuple[Any, ...]
    program: _Program = static()

    def __call__(self, *args: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.program.jaxpr, self.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.out_tree, flat)

    def mapped(self, *args: Any) -> Any:
        """The function on every path: arguments and results have a last axis of paths."""
        return jax.vmap(self, in_axes=-1, out_axes=-1)(*args)


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Function, Any]:
    """The traced function and the shapes of its results."""
    # A new lambda defeats JAX's own cache of traces.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    digest = hashlib.sha256(str(closed.jaxpr).encode())
    native = True
    for equation in _equations(closed.jaxpr):
        native &= equation.primitive.name in _NATIVE_PRIMITIVES
        for constant in _hidden_constants(equation):
            digest.update(_as_bytes(constant))
    program = _Program(
        digest.hexdigest(), jax.tree.structure(shapes), _faster(closed.jaxpr), native
    )
    return Function(tuple(closed.consts), program), shapes


def all_native(tree: Any) -> bool:
    """Whether every function in a pytree can be part of a native kernel."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Function))
    return all(leaf.program.native for leaf in leaves if isinstance(leaf, Function))


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _hidden_constants(equation: Any) -> Iterator[Any]:
    """Values that a printed program leaves out or may abbreviate."""
    yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
    for parameter in jax.tree.leaves(list(equation.params.values())):
        yield from getattr(parameter, "consts", ())


def _as_bytes(constant: Any) -> bytes:
    if is_key(jax.typeof(constant)):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()


def _faster(jaxpr: Any) -> Any:
    """Swap in our own normal and exponential samplers, which draw the same laws."""

    def rewrite(equation: Any) -> Any:
        if equation.primitive.name != "jit":
            return equation
        inner = equation.params["jaxpr"]
        sampler = _FASTER_SAMPLERS.get(equation.params["name"])
        if sampler and _is_jax_sampler(inner):
            shape = inner.out_avals[0].shape
            inner = jax.make_jaxpr(
                lambda key: sampler(jax.random.bits(key, shape, jnp.uint64)).astype(jnp.float64)
            )(jax.ShapeDtypeStruct((), inner.in_avals[0].dtype))
        else:
            inner = inner.map_jaxpr(_faster)
        return equation.replace(params={**equation.params, "jaxpr": inner})

    return jaxpr.replace(eqns=[rewrite(equation) for equation in jaxpr.eqns])


def _is_jax_sampler(closed: Any) -> bool:
    """A user's own jitted function may have the same name."""
    source = (closed.jaxpr.debug_info.func_src_info or "").replace("\\", "/")
    return (
        "jax/_src/random" in source
        and len(closed.in_avals) == 1
        and closed.out_avals[0].dtype == jnp.float64
    )
