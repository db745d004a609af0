"""Tools for frozen dataclasses that are also JAX pytrees, which this package calls kernels.

The ordinary fields of such a class are traced, so they are inputs of the compiled program. Fields
declared with `static()` are compile-time constants, and a new value compiles a new program.

Code that needs only NumPy uses these classes too, so importing this module does not import JAX.
"""

import dataclasses
import sys
import threading
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")

# A value that is a plain number or array in Python, and a JAX tracer inside the compiled loop.
Traced = Any
# Nested containers of arrays, in whatever form a user or a part of the plan chose.
PyTree = Any

_unregistered: list[type] = []
_registering = threading.Lock()


def jax_is_imported() -> bool:
    return sys.modules.get("jax") is not None


def is_jax(value: object) -> bool:
    """Return whether a value is a JAX array or tracer, without importing JAX."""
    return isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))


def static(**options: Any) -> Any:
    """Declare a dataclass field that JAX treats as a compile-time constant."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def kernel(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass, and register it as a JAX pytree.

    If JAX has not been imported yet, the registration waits until the next such class is defined
    after that import. The engine's modules define such classes, so every class is registered by the
    time that the engine runs.
    """
    _unregistered.append(dataclasses.dataclass(frozen=True, eq=False)(cls))
    if jax_is_imported():
        import jax

        with _registering:
            while _unregistered:
                jax.tree_util.register_dataclass(_unregistered.pop())
    return cls


def select(mask: Traced, chosen: T, other: T) -> T:
    """Return a pytree with the entries of `chosen` where `mask` is True, and else of `other`.

    The mask runs along the last axis of every leaf.
    """
    import jax

    return jax.tree.map(lambda a, b: jax.numpy.where(mask, a, b), chosen, other)


def nodes_in(tree: PyTree, kind: type[T]) -> list[T]:
    """Return every node of a pytree, at any depth, that is an instance of `kind`."""
    import jax

    found: list[T] = []

    def note(node: object) -> bool:
        found.extend([node] if isinstance(node, kind) else [])
        return False

    jax.tree.leaves(tree, is_leaf=note)
    return found


def is_key(leaf: Traced) -> bool:
    """Return whether an array holds `jax.random` keys, which NumPy cannot represent."""
    import jax

    return jax.numpy.issubdtype(leaf.dtype, jax.dtypes.prng_key)
