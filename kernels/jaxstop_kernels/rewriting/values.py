"""The values and JAX primitives with which users' traced functions are rewritten for speed.

The values stand for constants (`Known`), rows of constant tables (`Row`) and random keys (`Words`).
The primitives read or write single elements (`take`, `put`), or call a function on all the
simulated paths at once (`lanewise`).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend import core

from ..structs import Traced


class Words(NamedTuple):
    """Random keys from a path's stream, each represented by the 64 bits that it is made from."""

    array: Array


@dataclasses.dataclass(frozen=True)
class Known:
    """A constant in a user's function, which depends on no argument and is computed only once."""

    value: Traced
    # True if the value may be written into the compiled program. A value that depends on a user's
    # number must be an input instead, so that changing the number needs no new compilation.
    literal: bool = False


@dataclasses.dataclass(frozen=True)
class Row:
    """The row `table[index]` of a constant table, where the index is known only at run time.

    Anything that is computed from the row and constants alone can be computed in advance for all
    rows.
    """

    table: np.ndarray
    index: Array  # within bounds


Value = Array | Words | Known | Row


def read(value: Value) -> Array:
    """Return a traced array, a constant or a deferred table look-up as an ordinary array.

    A deferred look-up (a `Row`) is carried out here. A random key raises `TypeError`.
    """
    if isinstance(value, Row):
        size = value.table[0].size
        offsets = np.arange(size, dtype=np.int32).reshape(value.table.shape[1:])
        return take(jnp.asarray(value.table.ravel()), value.index * size + offsets)
    if isinstance(value, Known):
        if value.literal or value.value.ndim or not isinstance(value.value, np.ndarray):
            return value.value
        return lax.reshape(value.value[None], ())  # as a scalar, JAX would make it a literal
    if isinstance(value, Words):
        raise TypeError("A random key cannot be read as an ordinary array.")
    return value


# JAX cannot run these primitives. Only the second pass, `layout`, evaluates them.
take_p = core.Primitive("take")
take_p.def_abstract_eval(lambda flat, index: ShapedArray(index.shape, flat.dtype))
put_p = core.Primitive("put")
put_p.def_abstract_eval(lambda flat, place, value: ShapedArray(flat.shape, flat.dtype))
lanewise_p = core.Primitive("lanewise")
lanewise_p.multiple_results = True
lanewise_p.def_abstract_eval(
    lambda *avals, dtypes, **_: [ShapedArray(avals[-1].shape, dtype) for dtype in dtypes]
)


def take(flat: Array, index: Array) -> Array:
    """Return `flat[index]`, for a vector `flat` and indices that are known to be in bounds."""
    return take_p.bind(flat, index)


def put(flat: Array, place: Array, value: Array) -> Array:
    """Return the vector `flat` with `value` at index `place`, or unchanged if `place` < 0.

    The index must be less than the vector's length.
    """
    return put_p.bind(flat, place, value)


def lanewise(
    function: Callable[..., Array | list[Array]],
    *operands: Traced,
    dtypes: tuple[jax.typing.DTypeLike, ...] = (np.float64,),
    tables: tuple[Traced, ...] = (),
    **options: object,
) -> list[Array]:
    """Record a call of `function(*tables, *operands, **options)` that handles all paths at once.

    The caller is code for one path. When that code is later evaluated for many paths, `function` is
    called once, with a last axis of paths on each operand. Its loops can then share one counter and
    one test among the paths. The operands are broadcast to one shape, which the results have too.
    `tables` are constants that all paths share, and `dtypes` lists the results' types.
    """
    return lanewise_p.bind(
        *tables,
        *jnp.broadcast_arrays(*operands),
        function=function,
        dtypes=tuple(map(np.dtype, dtypes)),
        tables=len(tables),
        options=tuple(options.items()),
    )
