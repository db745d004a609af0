"""Tracing users' functions, with errors that say which function failed and why."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxstop_kernels import keys
from jaxstop_kernels.functions import Function, from_trace, trace
from jaxstop_kernels.jaxprs import least_bytes
from jaxstop_kernels.structs import PyTree, is_key

from .. import resources
from ..jax_support.tracers import is_traced as is_traced
from ..jax_support.transformations import engine_program, manual_axes, varying
from ..user_code.repeatability import traces_alike
from .estimation import WIDEST_OUTPUT

T = TypeVar("T")

WORD = jax.ShapeDtypeStruct((), jnp.uint64)
REAL = jax.ShapeDtypeStruct((), jnp.float64)

KeyMaker = Callable[[Array], Array]


def vector(width: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((width,), jnp.float64)


def natural(values: Array) -> Array:
    """Users see a scalar where the engine has a vector of one."""
    return values[0] if len(values) == 1 else values


def _typed_for_mesh(function: Callable[..., T], examples: PyTree) -> Callable[..., T]:
    """In `shard_map`, a state that meets a varying number in a loop must vary from the start."""
    if axes := frozenset(manual_axes()):
        try:
            trace(function, *examples)
        except TypeError:
            return lambda *arguments: function(*varying(arguments, axes))
    return function


def _trace(
    name: str, function: Callable[..., PyTree], *examples: PyTree
) -> tuple[ClosedJaxpr, PyTree]:
    try:
        return trace(function, *examples)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} must be written in JAX: use jax.numpy for NumPy and jnp.where for `if`. "
            "A simulator in plain Python can go through External or Monitor."
        ) from error
    except (TypeError, ValueError) as error:
        if "key<" in str(error):
            error.add_note(f"{name} takes the key first, and can only draw from it or split it.")
        raise


def shapes_of(name: str, function: Callable[..., PyTree], *examples: PyTree) -> PyTree:
    return _trace(name, _typed_for_mesh(function, examples), *examples)[1]


def traced(
    name: str, function: Callable[..., PyTree], *examples: PyTree
) -> tuple[Function, PyTree]:
    """The function as the engine runs it, and the shapes of its results."""
    function = _typed_for_mesh(function, examples)
    closed, shapes = _trace(name, function, *examples)
    if not traces_alike(function, examples, closed):
        raise TypeError(
            f"{name} does not trace the same way twice: it draws from np.random, random or a "
            "Generator, or reads a counter or a clock. JAX runs its Python only once, so one value "
            "would be frozen into every step. Draw with jax.random from the key, and keep counters "
            "in the state. A simulator in plain Python can go through External or Monitor."
        )
    resources.need_memory(
        f"One call of {name}",
        least_bytes(closed.jaxpr),
        "Make its arrays smaller, or work through them in pieces with jax.lax.scan.",
    )
    return from_trace(engine_program(closed), shapes), shapes


def with_fastest_keys(build: Callable[[KeyMaker], T]) -> T:
    try:
        return build(keys.splitmix_key)
    except NotImplementedError:  # a sampler, such as jax.random.poisson, that insists on Threefry
        return build(keys.threefry_key)


def _real_array(name: str, value: object) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a 1-D array, not {value!r}.") from None
    if not (jnp.isdtype(array.dtype, ("bool", "integral", "real floating"))):
        raise TypeError(f"{name} must be real, not {array.dtype}.")
    return array.astype(jnp.float64)


def as_vector(name: str, value: object) -> Array:
    array = _real_array(name, value)
    if array.ndim > 1 or not 1 <= array.size <= WIDEST_OUTPUT:
        raise ValueError(
            f"{name} must be a number, or a 1-D array of at most {WIDEST_OUTPUT} outputs, but has "
            f"shape {array.shape}. Return one observation; jaxstop does the batching."
        )
    return array.reshape(-1)


def as_scalar(name: str, value: object) -> Array:
    array = _real_array(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return array.reshape(())


def settled_state(name: str, first: PyTree, following: Callable[[PyTree], PyTree]) -> PyTree:
    """The shapes and types that a state keeps from step to step.

    A state that starts as 0 and goes on as a float is a float, as it would be in Python.
    """
    state = first
    for _ in range(4):
        after = following(state)
        shapes = [jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (state, after)]
        structures = {jax.tree.structure(tree) for tree in (state, after)}
        if len(structures) > 1 or shapes[0] != shapes[1]:
            raise ValueError(
                f"{name} must return a state with the structure and shapes that init gives: "
                f"{shapes[0]} became {shapes[1]}."
            )
        state, previous = jax.tree.map(_common_type, state, after), state
        if state == previous:
            break
    for leaf in jax.tree.leaves(state):
        # JAX packs these on the device, and then cannot pass them back to a compiled program.
        if not is_key(leaf) and leaf.dtype != bool and jax.dtypes.itemsize_bits(leaf.dtype) < 8:
            raise TypeError(
                f"The state of {name} holds {leaf.dtype}. Use a type of 8 bits or more there."
            )
    return state


def _common_type(old: jax.ShapeDtypeStruct, new: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    same = old.dtype == new.dtype
    return jax.ShapeDtypeStruct(old.shape, old.dtype if same else jnp.result_type(old, new))


def cast(state: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, shape: jnp.asarray(leaf, shape.dtype), state, like)
