"""The second rewriting pass, which evaluates a function of one path for many paths at once.

It does what `jax.vmap` does, but keeps the axis of paths last in every array. So each inner loop
runs along the paths and vectorises, and the order of a sum does not depend on the number of paths.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from .. import jaxprs
from ..loops import apart, stored
from ..structs import PyTree, is_key
from . import edits, table
from .edits import Edit, Edited
from .reductions import along_an_axis
from .varying import loop_varies, settled

_ELEMENTWISE = frozenset(
    """abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e cbrt ceil clamp clz convert_element_type copy cos cosh cospi digamma div
    eq eq_to erf erf_inv erfc exp exp2 expm1 floor fma fmuladd ge gt integer_pow is_finite le le_to
    lgamma log log1p log2 logistic lt lt_to max min mul ne neg nextafter not one_minus_square or
    population_count pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi
    xor""".split()  # noqa: SIM905
)
# These operations count axes from the front, so an extra last axis does not affect them.
_BY_AXIS = frozenset(("concatenate", "rev", "split", "squeeze", "stack", "unstack"))
# For these operations, the entry to append to each parameter for the axis of paths. It is a
# function of the input's rank and the number of paths.
_EXTENDED: dict[str, dict[str, Callable[[int, int], object]]] = {
    "slice": {
        "start_indices": lambda *_: 0,
        "limit_indices": lambda _, n: n,
        "strides": lambda *_: 1,
    },
    "reshape": {"new_sizes": lambda _, n: n, "dimensions": lambda rank, _: rank},
    "transpose": {"permutation": lambda rank, _: rank},
    "tile": {"reps": lambda *_: 1},
}
# XLA recomputes a cheap value in each fused operation that uses it. We store the value instead if
# more than this many operations would be repeated.
_MOST_REPEATED = 8
# For an array of up to this many elements, comparing the index with each position is faster than a
# look-up.
_FEW = 12


class Mapped(NamedTuple):
    """A value in a function that is being evaluated for many paths at once.

    If `varies` is True, the array has a last axis of paths. Otherwise the value is the same for all
    paths, and has no such axis.
    """

    array: Array
    varies: bool
    # The number of operations that XLA would repeat for each use of the value.
    work: int = 0
    # The same value, described as a few updates of another array, if that is possible.
    edited: Edited | None = None
    # If the array is a scalar that was broadcast, that scalar.
    repeated: "Mapped | None" = None

    def as_edits(self) -> Edited:
        return self.edited or Edited(self.array)


class Loop(NamedTuple):
    """A `while` loop for many paths: its initial state, its condition and its body."""

    start: list[Array]
    varying: list[bool]
    going: Callable[[list[Array]], Array]
    # Runs the body once for the paths that a mask marks.
    step: Callable[[Array, list[Array]], list[Array]]


def on_paths(
    closed: core.ClosedJaxpr,
    arguments: Sequence[Array],
    paths: int,
    moving: Array | None,
    kept: int,
) -> list[Array]:
    """Evaluate a jaxpr of one path for all paths. Arguments and results have a last axis of paths.

    If the mask `moving` is given, the last `kept` arguments are a state, and the first `kept`
    results are its next value. Paths that are not moving get their old state back.
    """
    layout, inputs = Layout(paths), [Mapped(x, True) for x in arguments]
    found = layout.run(closed, inputs)
    if moving is not None:
        found[:kept] = layout.where(moving, found[:kept], inputs[len(inputs) - kept :])
    return layout.as_arrays(found, [True] * len(found))


@dataclasses.dataclass(frozen=True)
class Layout:
    """An interpreter that evaluates jaxprs for `paths` paths at once, along a last axis."""

    paths: int

    def run(self, closed: core.ClosedJaxpr, arguments: Sequence[Mapped]) -> list[Mapped]:
        jaxpr, consts = closed.jaxpr, (Mapped(c, False) for c in closed.consts)
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *arguments), strict=True))

        def value_of(atom: jaxprs.Atom) -> Mapped:
            return Mapped(atom.val, False) if isinstance(atom, core.Literal) else values[atom]

        equations = jaxprs.needed(jaxpr)
        uses = collections.Counter(
            map(id, itertools.chain(jaxpr.outvars, *(e.invars for e in equations)))
        )
        for equation in equations:
            found = self.applied(equation, list(map(value_of, equation.invars)))
            for variable, x in zip(equation.outvars, found, strict=True):
                values[variable] = _stored_if_costly(x) if uses[id(variable)] > 1 else x
        return list(map(value_of, jaxpr.outvars))

    def with_paths(self, x: Mapped, shape: tuple[int, ...] | None = None) -> Array:
        """Return x as an array with a last axis of paths, even if it is the same for all paths.

        If `shape` is given, each path's value is also broadcast to that shape.
        """
        own = jnp.shape(x.array)[:-1] if x.varies else jnp.shape(x.array)
        shape = own if shape is None else shape
        x = _stored_if_costly(x) if math.prod(shape) > math.prod(own) else x
        axes = (*range(len(own)), *([len(shape)] if x.varies else []))
        return lax.broadcast_in_dim(x.array, (*shape, self.paths), axes)

    def applied(self, equation: core.JaxprEqn, inputs: list[Mapped]) -> list[Mapped]:
        """Evaluate one equation for all paths, using `jax.vmap` only if no faster way applies."""
        name, inner = equation.primitive.name, jaxprs.called(equation)
        if inner is not None:
            return self.run(inner, inputs)
        if name in ("while", "scan"):
            return (self.while_loop if name == "while" else self.scan)(equation, inputs)
        if name == "put":
            return [self.put(*inputs)]
        if name == "take" and not any(x.varies for x in inputs):
            return [Mapped(_looked_up(*(x.array for x in inputs)), False)]
        # Our samplers and expansions need an axis of paths, whatever their inputs.
        if not any(x.varies for x in inputs) and name not in ("lanewise", *table.ON_ARRAYS):
            results = jaxprs.bind(equation, *(x.array for x in inputs))
            return [self.annotated(equation, inputs, Mapped(x, False)) for x in results]
        if (found := self.by_rule(equation, inputs)) is not None:
            kept = name == "lanewise" or _is_elementary(equation)
            work = 0 if kept else sum(x.work for x in inputs) + (name in _ELEMENTWISE)
            return [self.annotated(equation, inputs, Mapped(x, True, work)) for x in found]
        if (expansion := _expansion(equation)) is not None:
            return self.run(expansion, inputs)
        axes = [-1 if x.varies else None for x in inputs]
        mapped = jax.vmap(functools.partial(jaxprs.bind, equation), axes, -1, axis_size=self.paths)
        return [Mapped(x, True) for x in mapped(*(x.array for x in inputs))]

    def annotated(self, equation: core.JaxprEqn, inputs: list[Mapped], x: Mapped) -> Mapped:
        """Return x, the result of a jaxpr equation, with a note on how x was made, if that helps.

        The note says that x is a broadcast scalar, or that x is another array with a few elements
        changed. Those few elements can later be written in place, instead of copying the whole
        array.
        """
        name, (first, *others) = equation.primitive.name, inputs or [x]
        if name == "broadcast_in_dim" and not equation.invars[0].aval.shape:
            return x._replace(repeated=first)
        if not x.varies or math.prod(x.array.shape[:-1]) < edits.SMALLEST:
            return x
        if name == "select_n" and all(case.varies for case in others):
            which = first.repeated if equation.invars[0].aval.shape else first
            cases = [case.as_edits() for case in others]
            return x._replace(edited=which and edits.chosen(self.with_paths(which), cases))
        in_order = name == "reshape" and equation.params["dimensions"] is None
        same = name in ("copy", "convert_element_type") and x.array.dtype == first.array.dtype
        return x._replace(edited=first.as_edits()) if in_order or same else x

    def put(self, flat: Mapped, place: Mapped, value: Mapped) -> Mapped:
        edit = Edit(*(self.with_paths(_stored_if_costly(x)) for x in (place, value)))
        old = flat if flat.varies else Mapped(self.with_paths(flat), True)
        rows = lax.broadcasted_iota(edit.place.dtype, old.array.shape, 0)
        base, earlier = old.as_edits()
        array = jnp.where(rows == edit.place, edit.value, old.array)
        return Mapped(array, True, old.work + 2, Edited(base, (*earlier, edit)))

    def where(self, mask: Array, new: Sequence[Mapped], old: Sequence[Mapped]) -> list[Mapped]:
        def one(new: Mapped, old: Mapped) -> Mapped:
            if new.array is old.array:
                return old
            edited = new.edited and edits.chosen(mask, [old.as_edits(), new.edited])
            return Mapped(jnp.where(mask, self.with_paths(new), old.array), True, edited=edited)

        return list(map(one, new, old))

    def by_rule(self, equation: core.JaxprEqn, inputs: list[Mapped]) -> Sequence[Array] | None:
        """Evaluate a jaxpr equation for all paths directly, without `jax.vmap`.

        This covers elementwise operations, reshapes, broadcasts, look-ups, reductions and the like,
        and keeps the axis of paths last. Return None for an operation that it does not cover.
        """
        name, params = equation.primitive.name, equation.params
        shape = equation.outvars[0].aval.shape if equation.outvars else ()
        if name == "bitcast_convert_type" and shape != equation.invars[0].aval.shape:
            # It adds or takes the last axis, and `vmap` does not move the paths out of its way.
            (found,) = jaxprs.bind(equation, jnp.moveaxis(inputs[0].array, -1, 0))
            return [jnp.moveaxis(found, 0, -1)]
        if name in _ELEMENTWISE or name == "bitcast_convert_type":
            return _elementwise(equation, [self.with_paths(x, shape) for x in inputs])
        if name in _BY_AXIS:
            return jaxprs.bind(equation, *map(self.with_paths, inputs))
        if name in _EXTENDED:
            rank = equation.invars[0].aval.ndim
            more = {
                k: (*params[k], last(rank, self.paths))
                for k, last in _EXTENDED[name].items()
                if params[k] is not None
            }
            return jaxprs.bind(equation.replace(params=params | more), inputs[0].array)
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape))
            (x,), grows = inputs, math.prod(shape) > equation.invars[0].aval.size
            return [
                lax.broadcast_in_dim(
                    (_stored_if_costly(x) if grows else x).array, (*shape, self.paths), axes
                )
            ]
        if name == "lanewise":
            tables = [x.array for x in inputs[: params["tables"]]]
            operands = map(self.with_paths, inputs[len(tables) :])
            return jax.tree.leaves(
                params["function"](*tables, *operands, **dict(params["options"]))
            )
        if name == "take":
            return [self.take(*inputs)]
        if name.startswith("dynamic_") and inputs[0].varies:
            return self.at_one_corner(equation, inputs)
        return along_an_axis(equation, inputs[0].array) if len(inputs) == 1 else None

    def take(self, flat: Mapped, index: Mapped) -> Array:
        if flat.edited and flat.edited.edits:
            found = self.take(Mapped(flat.edited.flat, True), index)
            return flat.edited.seen_through(found, self.with_paths(index))
        if not index.varies:
            return _looked_up(flat.array, index.array)
        if len(flat.array) > _FEW:
            if not flat.varies:
                return apart(_looked_up, flat.array, index.array)
            return apart(_looked_up, flat.array.ravel(), edits.cells(index.array, len(flat.array)))
        shape = index.array.shape[:-1]
        rows = (Mapped(x, flat.varies) for x in lax.unstack(flat.array))
        found, *others = (self.with_paths(row, shape) for row in rows)
        for place, row in enumerate(others, 1):
            found = lax.select(index.array == place, row, found)
        return found

    def at_one_corner(self, equation: core.JaxprEqn, inputs: list[Mapped]) -> list[Array] | None:
        """Evaluate a dynamic slice, or an update of one, that starts at one place on all paths.

        Return None if the starting indices differ by path.
        """
        count = len(inputs) - equation.invars[0].aval.ndim
        if any(x.varies for x in inputs[count:]) or count == len(inputs):
            return None
        starts, params = [x.array for x in inputs[count:]], dict(equation.params)
        if "slice_sizes" in params:
            params["slice_sizes"] = (*params["slice_sizes"], self.paths)
        arrays = (*map(self.with_paths, inputs[:count]), *starts, jnp.zeros_like(starts[0]))
        return jaxprs.bind(equation.replace(params=params), *arrays)

    def as_arrays(self, found: Sequence[Mapped], varying: Sequence[bool]) -> list[Array]:
        """Convert the interpreter's `Mapped` values, `found`, to plain JAX arrays.

        The arrays that `varying` marks get a last axis of paths. A value that differs from an
        earlier array in only a few elements is made by writing those elements in place, where that
        is faster.
        """
        written = [x.edited if x.edited and x.edited.is_worth_writing() else None for x in found]
        arrays = [self.with_paths(x) if y else x.array for x, y in zip(found, varying, strict=True)]
        return edits.written(arrays, written) if any(written) else arrays

    def loop(self, equation: core.JaxprEqn, inputs: list[Mapped]) -> Loop:
        test, body, for_test, for_body, start = jaxprs.while_parts(equation, inputs)
        uneven, varying = loop_varies(equation, [x.varies for x in inputs])

        def going(carry: list[Array]) -> Array:
            return self.run(test, [*for_test, *map(Mapped, carry, varying)])[0].array

        def step(mask: Array, carry: list[Array]) -> list[Array]:
            old = list(map(Mapped, carry, varying))
            new = self.run(body, [*for_body, *old])
            return self.as_arrays(self.where(mask, new, old) if uneven else new, varying)

        return Loop(self.as_arrays(start, varying), varying, going, step)

    def while_loop(self, equation: core.JaxprEqn, inputs: list[Mapped]) -> list[Mapped]:
        start, varying, going, step = self.loop(equation, inputs)
        end = lax.while_loop(lambda c: jnp.any(going(c)), lambda c: step(going(c), c), start)
        return list(map(Mapped, end, varying))

    def scan(self, equation: core.JaxprEqn, inputs: list[Mapped]) -> list[Mapped]:
        body, fixed, start, rows = jaxprs.scan_parts(equation, inputs)
        *given, by_row = ([x.varies for x in part] for part in (fixed, start, rows))
        varying = settled(body, given[0], given[1], by_row)

        def step(carry: list[Array], row: list[Array]) -> PyTree:
            found = self.run(
                body, [*fixed, *map(Mapped, carry, varying), *map(Mapped, row, by_row)]
            )
            arrays = self.as_arrays(found, [*varying, *[True] * (len(found) - len(start))])
            return arrays[: len(start)], arrays[len(start) :]

        options = equation.params["length"], equation.params["reverse"]
        end, stacked = lax.scan(
            step, self.as_arrays(start, varying), [x.array for x in rows], *options
        )
        return [*map(Mapped, end, varying), *(Mapped(x, True) for x in stacked)]


def _stored_if_costly(x: Mapped) -> Mapped:
    """Return x, stored in memory if XLA would otherwise repeat much work for each use of it."""
    repeats = x.work > _MOST_REPEATED and not is_key(x.array)
    return x._replace(array=stored(x.array), work=0) if repeats else x


def _looked_up(rows: Array, index: Array) -> Array:
    return jnp.asarray(rows).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _expansion(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """Return a jaxpr that computes this equation by operations that vectorise across paths.

    For example, a small matrix product becomes elementwise arithmetic. The result is None if
    `table.ON_ARRAYS` has no replacement that applies to the equation.
    """
    rewrite, avals = table.ON_ARRAYS.get(equation.primitive.name), [a.aval for a in equation.invars]
    if rewrite is None or any(map(is_key, avals)):
        return None
    found = jax.make_jaxpr(lambda *inputs: rewrite(equation, *inputs))(*avals)
    return found if found.out_avals else None


def _is_elementary(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    dtype = jnp.int64 if name in table.OF_INTEGERS else jnp.float64
    return name in table.ELEMENTARY and equation.outvars[0].aval.dtype == dtype


def _elementwise(equation: core.JaxprEqn, operands: list[Array]) -> list[Array]:
    if not _is_elementary(equation):
        return jaxprs.bind(equation, *operands)
    ours, dtype = table.ELEMENTARY[equation.primitive.name], equation.outvars[0].aval.dtype
    return lax.platform_dependent(
        *(jnp.asarray(x, dtype) for x in operands),
        cpu=lambda *xs: [apart(ours, *xs)],
        default=lambda *xs: [jnp.asarray(x, dtype) for x in jaxprs.bind(equation, *xs)],
    )
