"""Saving the engine's state as named NumPy arrays, and restoring it to equal or larger storage."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop_kernels.protocols import Lanes
from jaxstop_kernels.structs import PyTree, is_key


def _trimmed(array: np.ndarray) -> np.ndarray:
    """Return the array without its unused storage: the trailing zeros along its second axis."""
    if array.ndim < 2:
        return array
    used = np.flatnonzero(array.any(tuple(axis for axis in range(array.ndim) if axis != 1)))
    return array[:, : used[-1] + 1 if len(used) else 0].copy()


def saved(lanes: Lanes) -> dict[str, np.ndarray]:
    return {
        jax.tree_util.keystr(path): _trimmed(
            np.array(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        )
        for path, leaf in jax.tree.leaves_with_path(lanes)
    }


def restored(arrays: dict[str, np.ndarray], layout: Lanes) -> Lanes:
    """Rebuild the engine's state from the arrays that `saved` returned.

    `layout` gives the shape and dtype of each array. A smaller saved array is padded with zeros.
    """

    def restore(path: jax.tree_util.KeyPath, like: PyTree) -> PyTree:
        stored = arrays[jax.tree_util.keystr(path)]
        plain = jax.eval_shape(jax.random.key_data, like) if is_key(like) else like
        array: Any = np.zeros(plain.shape, plain.dtype)
        array[tuple(map(slice, stored.shape))] = stored
        if not is_key(like):
            return array
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(jnp.zeros((), like.dtype)))

    return jax.tree.map_with_path(restore, layout)
