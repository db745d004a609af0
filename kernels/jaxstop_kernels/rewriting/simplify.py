"""The first rewriting pass, which simplifies a user's traced function for one path.

It computes in advance whatever depends only on constants. It also replaces each random key by the
64 bits from which the key was made, and JAX's samplers by faster ones.
"""

import contextvars
import functools
import inspect
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .. import jaxprs, keys
from ..structs import PyTree, Traced, is_key
from . import table
from .draws import UnalignedError
from .inlined import inlined_calls, missed_samplers
from .values import Known, Row, Value, Words, read

# A constant with more elements than the first limit is computed where it is used, instead of being
# stored. The second limit is for broadcasts and ranges, which are cheap to compute there.
_LARGEST_CONSTANT, _LARGEST_PATTERN = 2**22, 2**10
# These operations only rearrange elements, so they work on a key's 64 bits as well as on the key.
_MOVES = frozenset(
    """broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather reshape rev
    select_n slice split squeeze stack transpose unstack""".split()  # noqa: SIM905
)
# We evaluate these operations on constants with NumPy, since JAX would compile a program for each.
_ON_HOST: dict[str, Callable[..., np.ndarray]] = {
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [a for a in range(len(shape)) if a not in broadcast_dimensions]), shape
    ),
}
# The samplers that the user's function calls in some way that we cannot rewrite.
_left_to_jax = contextvars.ContextVar("left_to_jax", default=frozenset[str]())
# True inside one of JAX's own functions, whose constants no user can change.
_in_library = contextvars.ContextVar("in_library", default=False)
# Whether the path would really execute the present code. All paths run every branch and every pass
# of a loop, and an inner loop might never end on the values of a path that should not be there.
_reached = contextvars.ContextVar[Array | None]("reached", default=None)


def simplified(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Return an equivalent jaxpr with its constants precomputed and its samplers replaced.

    Whatever can be computed from the original's constants becomes a constant of the result. The new
    samplers draw from the same distributions as JAX's, but give different values.
    """

    def function(*arguments: Array) -> list[Array]:
        found = _run(closed, list(map(_as_value, arguments)))
        return [_as_traced(*pair) for pair in zip(found, closed.jaxpr.outvars, strict=True)]

    left = frozenset(missed_samplers(closed.jaxpr))
    while True:
        token = _left_to_jax.set(left)
        try:
            return jax.make_jaxpr(lambda *arguments: function(*arguments))(*closed.in_avals)
        except UnalignedError as error:
            left |= {error.args[0]}
        finally:
            _left_to_jax.reset(token)


def _as_value(x: Traced, literal: bool = False) -> Value:
    """Classify an array as a random key, a constant or a traced value, for the simplifier.

    A SplitMix64 key becomes `Words`, which holds the key's 64 bits. A constant becomes `Known`, so
    that work on it can be done in advance. Any other traced array is returned unchanged.
    """
    if is_key(x) and keys.is_splitmix(x):
        return Words(keys.word_of(x))
    if isinstance(x, jax.core.Tracer):
        return x
    return Known(x if is_key(x) else np.asarray(x), literal)


def _constant(x: Traced) -> Value:
    """Mark a jaxpr's constant as known in advance, copying it unless it is a tracer or a key.

    The copy is needed because the simplified program is cached, and the user might later change the
    original array in place.
    """
    opaque = isinstance(x, jax.core.Tracer) or is_key(jax.typeof(x))
    return _as_value(x if opaque else np.array(x))


def _as_traced(value: Value, atom: jaxprs.Atom) -> Array:
    """Convert a value from the simplifier's own form back to an ordinary JAX array or key.

    `atom` is the jaxpr variable that the value belongs to, and gives the type of a random key.
    """
    return keys.key_like(value.array, atom.aval) if isinstance(value, Words) else read(value)


def _carried(value: Value) -> PyTree:
    return value if isinstance(value, Words) else read(value)


def _run(closed: core.ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
    jaxpr = closed.jaxpr
    consts = map(_constant, closed.consts)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *arguments), strict=True))
    inlined = inlined_calls(jaxpr)

    def value_of(atom: jaxprs.Atom) -> Value:
        if isinstance(atom, core.Literal):
            if is_key(atom.aval):
                return _as_value(atom.val, True)
            fixed = _in_library.get() or not (
                atom.aval.dtype.kind == "f" or atom.aval.dtype == np.int64
            )
            return _as_value(np.array(atom.val, atom.aval.dtype), fixed)
        return values[atom]

    for equation in jaxprs.needed(jaxpr):
        found: Sequence[Value] | None = None
        if equation.outvars and equation.outvars[0] in inlined:
            name, call = inlined[equation.outvars[0]]
            found = _rewritten(name, call, list(map(value_of, call.invars)))
        found = found or _applied(equation, list(map(value_of, equation.invars)))
        values.update(zip(equation.outvars, found, strict=True))
    return list(map(value_of, jaxpr.outvars))


def _matches_signature(rewrite: table.Rewrite, equation: core.JaxprEqn) -> bool:
    """Return whether an equation has the inputs that `rewrite` takes, and a single result.

    The name alone is not enough. The derivative of a function has the function's name, but has
    other inputs or more results.
    """
    try:
        inspect.signature(rewrite).bind(equation, *equation.invars)
    except TypeError:
        return False
    return len(equation.outvars) == 1


def _rewritten(name: str, equation: core.JaxprEqn, inputs: list[Value]) -> list[Value] | None:
    """Evaluate a jaxpr equation by our faster version of the JAX operation called `name`.

    The module `table` lists those versions, such as our samplers. Return the equation's results, or
    None if no version applies to these inputs.
    """
    on_our_key = bool(inputs) and isinstance(inputs[0], Words)
    rewrite = (table.ON_OUR_KEYS if on_our_key else table.WITH_CONSTANTS).get(name)
    if not rewrite or name in _left_to_jax.get() or not _matches_signature(rewrite, equation):
        return None
    try:
        found = rewrite(equation, *inputs)
    except UnalignedError:
        raise UnalignedError(name) from None
    if not found:
        return None
    return [
        x if isinstance(x, Words | Row) else lax.convert_element_type(read(x), variable.aval.dtype)
        for x, variable in zip(found, equation.outvars, strict=True)
    ]


def _applied(equation: core.JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
    name, inner = equation.primitive.name, jaxprs.called(equation)
    found = _folded(equation, inputs) or _rewritten(jaxprs.library_name(equation), equation, inputs)
    if found:
        return found
    if inner is not None:
        token = _in_library.set(bool(jaxprs.library_name(equation)) if name == "jit" else False)
        try:
            return _run(inner, inputs)
        finally:
            _in_library.reset(token)
    if name in _CONTROL and (results := _CONTROL[name](equation, inputs)) is not None:
        return results
    ours = [
        isinstance(x, Words) for x, a in zip(inputs, equation.invars, strict=True) if is_key(a.aval)
    ]
    if name in _MOVES and ours and all(ours):
        moved = jaxprs.bind(
            equation, *(x.array if isinstance(x, Words) else read(x) for x in inputs)
        )
        return list(map(Words, moved))
    return list(map(_as_value, jaxprs.bind(equation, *map(_as_traced, inputs, equation.invars))))


def _folded(equation: core.JaxprEqn, inputs: list[Value]) -> list[Value] | None:
    """Evaluate an equation in advance if its inputs are constants, or else return None.

    The inputs may also be rows of constant tables, all selected by the same traced index. The
    equation is then evaluated for every row, and its results are rows of new tables.
    """
    name, rows = equation.primitive.name, [x for x in inputs if isinstance(x, Row)]
    if jaxprs.called(equation) is not None and name != "jit":
        return None  # the call's own equations are evaluated one by one instead
    if equation.effects or not all(isinstance(x, Known | Row) for x in inputs):
        return None
    size: int = sum([variable.aval.size for variable in equation.outvars])
    if size > (_LARGEST_PATTERN if name in ("iota", "broadcast_in_dim") else _LARGEST_CONSTANT):
        return None
    if jaxprs.calls_back(equation) or any(
        is_key(v.aval) and keys.is_splitmix(v.aval) for v in equation.outvars
    ):
        return None
    arrays = [x.table if isinstance(x, Row) else x.value for x in inputs]  # type: ignore[union-attr]
    if not rows:
        literal = all(x.literal for x in inputs)  # type: ignore[union-attr]
        return [_as_value(x, literal) for x in _on_host(equation, arrays)]
    if any(row.index is not rows[0].index for row in rows):
        return None
    if all(row.table[0].size == 1 for row in rows):
        return None  # arithmetic on one number is faster than another look-up
    if not 0 < size * len(rows[0].table) <= _LARGEST_CONSTANT:
        return None
    # A loop might never end on a row that no path visits.
    if jaxprs.contains(equation, "while") or any(is_key(v.aval) for v in equation.outvars):
        return None
    if name == "squeeze" or (name == "reshape" and equation.params["dimensions"] is None):
        return [Row(arrays[0].reshape(-1, *equation.outvars[0].aval.shape), rows[0].index)]
    axes = [0 if isinstance(x, Row) else None for x in inputs]
    with jax.core.eval_context():
        tables = jax.vmap(lambda *xs: jaxprs.bind(equation, *xs), axes)(*arrays)
    return [Row(np.asarray(found), rows[0].index) for found in tables]


def _on_host(equation: core.JaxprEqn, arrays: list[np.ndarray]) -> Sequence[PyTree]:
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if arrays and isinstance(arrays[0], np.ndarray):
        if name in _ON_HOST:
            return [_ON_HOST[name](*arrays, **equation.params)]
        if name == "convert_element_type" and np.can_cast(arrays[0].dtype, dtype, "same_kind"):
            with np.errstate(all="ignore"):
                return [arrays[0].astype(dtype)]
    with jax.core.eval_context():
        return jaxprs.bind(equation, *arrays)


def _where_reached(mask: Array) -> Array:
    return mask if (outer := _reached.get()) is None else mask & outer


def _run_if(
    wanted: Callable[[], Array], closed: core.ClosedJaxpr, arguments: Sequence[Value]
) -> list[PyTree]:
    """Evaluate a branch or loop body, making its loops end at once if `wanted()` is False.

    Every path runs every branch, and a loop might never end on values that were not meant for it.
    """
    loops = any(equation.primitive.name == "while" for equation in jaxprs.equations(closed.jaxpr))
    token = _reached.set(_where_reached(wanted()) if loops else None)
    try:
        return list(map(_carried, _run(closed, arguments)))
    finally:
        _reached.reset(token)


def _cond(equation: core.JaxprEqn, inputs: list[Value]) -> Sequence[Value] | None:
    """Replace a `cond` by evaluating every branch and selecting a result, as `vmap` does.

    Different paths may need different branches. Return None to leave the `cond` to JAX, if it has
    side effects or chooses by platform.
    """
    (index, *operands), branches = inputs, equation.params["branches"]
    if equation.effects or equation.params.get("branches_platforms") is not None:
        return None
    loops = jaxprs.contains(equation, "while")
    if isinstance(index, Known) and (index.literal or loops):
        return _run(branches[int(np.clip(index.value, 0, len(branches) - 1))], operands)
    results = [
        _run_if(functools.partial(jnp.equal, read(index), place), branch, operands)
        for place, branch in enumerate(branches)
    ]
    return jax.tree.map(lambda *cases: lax.select_n(read(index), *cases), *results)


def _while(equation: core.JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
    test, body, for_test, for_body, start = jaxprs.while_parts(equation, inputs)

    def going(carry: list[Value]) -> Array:
        return _where_reached(jnp.asarray(read(_run(test, [*for_test, *carry])[0])))

    def step(carry: list[Value]) -> list[Value]:
        new = _run_if(lambda: going(carry).any(), body, [*for_body, *carry])
        if not test.out_avals[0].shape:
            return new
        # Under a user's `vmap` the test is an array, along the state's leading axes.
        mask = going(carry)
        return jax.tree.map(
            lambda x, old: jnp.where(lax.expand_dims(mask, range(mask.ndim, old.ndim)), x, old),
            new,
            carry,
        )

    return lax.while_loop(lambda carry: going(carry).any(), step, list(map(_carried, start)))


def _scan(equation: core.JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
    body, fixed, start, rows = jaxprs.scan_parts(equation, inputs)

    def step(carry: list[Value], row: list[Value]) -> PyTree:
        found = list(map(_carried, _run(body, [*fixed, *carry, *row])))
        return found[: len(start)], found[len(start) :]

    first, scanned = (list(map(_carried, part)) for part in (start, rows))
    end, stacked = lax.scan(
        step, first, scanned, equation.params["length"], equation.params["reverse"]
    )
    return [*end, *stacked]


_CONTROL: dict[str, Callable[..., Sequence[Value] | None]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
