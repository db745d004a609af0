"""Telling JAX tracers from ordinary values, without importing JAX.

If JAX has not been imported, no value can be a tracer.
"""

import sys
from types import ModuleType

import numpy as np

from jaxstop_kernels.structs import PyTree, jax_is_imported


def is_traced(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("jax.core"), "Tracer", ()))


def any_traced(tree: PyTree) -> bool:
    if not jax_is_imported():
        return False
    import jax

    return any(map(is_traced, jax.tree.leaves(tree)))


def numpy_for(*values: PyTree) -> ModuleType:
    """Return `jax.numpy` if any of the values is traced, and otherwise NumPy."""
    return sys.modules["jax.numpy"] if any_traced(values) else np
