"""Tracing of users' JAX functions, with errors that say which function failed and why.

To trace a function is to run its Python once on placeholder arrays, which records its arithmetic
for compilation. The argument `name` of these helpers is what an error calls the function or value.
"""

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

# Placeholders for tracing: the 64 random bits from which a key is made, and a real number.
WORD = jax.ShapeDtypeStruct((), jnp.uint64)
REAL = jax.ShapeDtypeStruct((), jnp.float64)

KeyMaker = Callable[[Array], Array]


def vector(width: int) -> jax.ShapeDtypeStruct:
    """Return a placeholder for a float64 vector of length `width`, to trace a function with."""
    return jax.ShapeDtypeStruct((width,), jnp.float64)


def natural(values: Array) -> Array:
    """Return a vector of length 1 as a scalar, and any longer vector unchanged.

    The engine always works with vectors, but users' functions expect a single output as a scalar.
    """
    return values[0] if len(values) == 1 else values


def _typed_for_mesh(function: Callable[..., T], examples: PyTree) -> Callable[..., T]:
    """Return `function`, wrapped if necessary so that it can be traced inside `shard_map`.

    Inside `shard_map`, an array's type says whether it varies between devices, and a loop's state
    must keep one type. If tracing fails with a TypeError, the wrapper marks every argument as
    varying.
    """
    if axes := frozenset(manual_axes()):
        try:
            trace(function, *examples)
        except TypeError:
            return lambda *arguments: function(*varying(arguments, axes))
    return function


def _trace(
    name: str, function: Callable[..., PyTree], *examples: PyTree
) -> tuple[ClosedJaxpr, PyTree]:
    """Trace a function on placeholder arguments, and explain the most common errors."""
    try:
        return trace(function, *examples)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} must be written in JAX, but it uses a JAX array where Python or NumPy needs "
            "an actual value. Use jax.numpy in place of NumPy, and jnp.where in place of `if`. "
            "To use a simulator in plain Python, wrap it in External or feed its output to a "
            "Monitor."
        ) from error
    except (TypeError, ValueError) as error:
        if "key<" in str(error):
            error.add_note(
                f"A random key was used as a number. Check the order of the arguments: {name} "
                "takes the key first. A key can only be passed to the functions of jax.random."
            )
        raise


def shapes_of(name: str, function: Callable[..., PyTree], *examples: PyTree) -> PyTree:
    """Return the shapes and dtypes of a function's results, for arguments like `examples`."""
    return _trace(name, _typed_for_mesh(function, examples), *examples)[1]


def traced(
    name: str, function: Callable[..., PyTree], *examples: PyTree
) -> tuple[Function, PyTree]:
    """Trace a user's function, and return a form that the engine can run and its results' shapes.

    Raise an error if two traces of the function differ, or if one call would not fit in memory.
    """
    function = _typed_for_mesh(function, examples)
    closed, shapes = _trace(name, function, *examples)
    if not traces_alike(function, examples, closed):
        raise TypeError(
            f"{name} does not trace the same way twice, so it probably draws from np.random, "
            "random or a Generator, or reads a counter or a clock. JAX runs the function's "
            "Python only once, to compile it, so every step would reuse the same value. Draw "
            "with jax.random from the key, and keep counters in the state. To use a simulator in "
            "plain Python, wrap it in External or feed its output to a Monitor."
        )
    resources.need_memory(
        f"One call of {name}",
        least_bytes(closed.jaxpr),
        "Make the function's arrays smaller, or process them in chunks with jax.lax.scan.",
    )
    return from_trace(engine_program(closed), shapes), shapes


def with_fastest_keys(build: Callable[[KeyMaker], T]) -> T:
    """Return `build(make_key)`, using the fastest kind of JAX random key that `build` accepts.

    `make_key` creates SplitMix keys at first. If the code that `build` traces does not support
    those, `build` is called again with slower Threefry keys.
    """
    try:
        return build(keys.splitmix_key)
    # Some of JAX's samplers, such as jax.random.poisson, accept only Threefry keys.
    except NotImplementedError:
        return build(keys.threefry_key)


def _real_array(name: str, value: object) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a 1-D array, not {value!r}.") from None
    if not (jnp.isdtype(array.dtype, ("bool", "integral", "real floating"))):
        raise TypeError(
            f"{name} must be real, but has the type {array.dtype}. Return a float, an integer or "
            "a boolean."
        )
    return array.astype(jnp.float64)


def as_vector(name: str, value: object) -> Array:
    """Return a value from a user's function as a 1-D float64 array, or raise an error."""
    array = _real_array(name, value)
    if array.ndim > 1 or not 1 <= array.size <= WIDEST_OUTPUT:
        raise ValueError(
            f"{name} must be a number, or a 1-D array of 1 to {WIDEST_OUTPUT} outputs, but has "
            f"shape {array.shape}. Return a single observation. jaxstop calls the function "
            "repeatedly to get more."
        )
    return array.reshape(-1)


def as_scalar(name: str, value: object) -> Array:
    """Return a value from a user's function as a float64 scalar, or raise an error."""
    array = _real_array(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return array.reshape(())


def settled_state(name: str, first: PyTree, following: Callable[[PyTree], PyTree]) -> PyTree:
    """Return the shapes and dtypes that a user's state must have at every step of a compiled loop.

    `first` describes the initial state, and `following` maps one description to the next. Dtypes
    are promoted until they stop changing. For example, a state that starts as the integer 0 and is
    then updated with floats becomes a float, as it would in Python. A change of shape is an error.
    """
    state = first
    for _ in range(4):
        after = following(state)
        shapes = [jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (state, after)]
        structures = {jax.tree.structure(tree) for tree in (state, after)}
        if len(structures) > 1 or shapes[0] != shapes[1]:
            raise ValueError(
                f"{name} must return a state with the structure and shapes that init gives, "
                f"because a compiled loop cannot change them. Here the shapes {shapes[0]} became "
                f"{shapes[1]}. Make init return a state with the final shapes."
            )
        state, previous = jax.tree.map(_common_type, state, after), state
        if state == previous:
            break
    for leaf in jax.tree.leaves(state):
        # JAX packs types of under 8 bits on the device, and then cannot pass them back to a
        # compiled program.
        if not is_key(leaf) and leaf.dtype != bool and jax.dtypes.itemsize_bits(leaf.dtype) < 8:
            raise TypeError(
                f"The state of {name} holds an array of type {leaf.dtype}, but JAX cannot pass a "
                "type of under 8 bits between compiled programs. Use a type of 8 bits or more, "
                "such as int8."
            )
    return state


def _common_type(old: jax.ShapeDtypeStruct, new: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    same = old.dtype == new.dtype
    return jax.ShapeDtypeStruct(old.shape, old.dtype if same else jnp.result_type(old, new))


def cast(state: PyTree, like: PyTree) -> PyTree:
    """Convert each array in `state` to the dtype of the corresponding entry of `like`."""
    return jax.tree.map(lambda leaf, shape: jnp.asarray(leaf, shape.dtype), state, like)
