"""Users' JAX functions, traced once and stored as pytrees that the engine can call.

A function is identified by the program (jaxpr) that tracing it gives. The arrays that it closes
over are leaves of the pytree, and so are inputs of the compiled code. A changed global variable
therefore never gets a stale result from a cache. Nor does an equal lambda, or a new value of a
closed-over array, cause a new compilation.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from . import jaxprs
from .callbacks import with_wide_callbacks
from .identity import Identity, current_settings, identity_of, without_constants
from .rewriting.layout import on_paths
from .rewriting.rounds import in_rounds, uneven_loop
from .rewriting.simplify import simplified
from .structs import PyTree, Traced, kernel, nodes_in, select, static

# If True, a rewrite that fails raises its error instead of falling back to the user's program. The
# tests set it.
STRICT = False
# Primitives known to compile inside a native CPU kernel (see `loops.native`).
_NATIVE_PRIMITIVES = frozenset(
    """abs acos acosh acospi add add_any and argmax argmin asin asinh asinpi atan atan2 atan2pi
    atanh atanpi bessel_i0e bessel_i1e bitcast_convert_type broadcast_in_dim cbrt ceil clamp clz
    concatenate cond convert_element_type copy cos cosh cospi cumsum custom_jvp_call digamma div
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor fma fmuladd gather
    ge gt integer_pow iota is_finite jit le le_to lgamma log log1p log2 logistic lt lt_to max min
    mul ne neg nextafter not one_minus_square or pad platform_index polynomial population_count pow
    random_bits random_clone random_fold_in random_seed random_split random_unwrap random_wrap
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt
    scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sinpi slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tanpi tile transpose unstack while
    xla_metadata_value xor""".split()  # noqa: SIM905
)


@dataclasses.dataclass(frozen=True)
class Trace:
    """The traced program of a user's function, without the values of its constants."""

    identity: Identity
    out_tree: PyTree
    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)
    # False if the speed-up rewrites failed, so that `jaxpr` is the user's original program.
    rewritten: bool
    # The memory that one call needs for one path: an estimate, and a lower bound.
    likely_bytes: int = dataclasses.field(compare=False)
    least_bytes: int = dataclasses.field(compare=False)

    @property
    def has_rounds(self) -> bool:
        """Return whether the program has a `while` loop whose length differs from path to path.

        Only a loop that `in_rounds` can run counts. That function lets a path which leaves the loop
        early go on to its next step.
        """
        return self.rewritten and uneven_loop(self.jaxpr) is not None

    @property
    def slow_operation(self) -> str | None:
        """Return the name of the first operation that cannot be in a native CPU kernel, or None.

        A native kernel is the whole simulation loop compiled as one function, which is much faster.
        """
        return _slow_operation(self)


@kernel
class Function:
    """A user's traced function, with the arrays that it closes over as pytree leaves."""

    consts: tuple[Traced, ...]
    program: Trace = static()

    def __call__(self, *args: PyTree) -> PyTree:
        """Evaluate the function for one path, on arguments that have no axis of paths."""
        found = _mapped(self, jax.tree.map(lambda x: jnp.asarray(x)[..., None], args), 1)
        return jax.tree.map(lambda x: x[..., 0], found)

    def mapped(self, *args: PyTree) -> PyTree:
        """Evaluate the function for all paths. Arguments and results have a last axis of paths."""
        return _mapped(self, args, jax.tree.leaves(args)[0].shape[-1])

    def moved(self, moving: Array, word: PyTree, state: PyTree) -> PyTree:
        """Evaluate a step function for all paths, but advance only those that `moving` marks.

        `word` holds each path's random bits. The function's first result is the next state. For a
        path that is not moving, that result is the old state.
        """
        return _mapped(self, (word, state), len(moving), moving)

    def stepped(self, words: Array, counts: Array, *state: PyTree) -> PyTree:
        """Apply this step function `counts[p]` times to each path p, each at its own pace.

        This is for a function with a `while` loop of random length, such as a rejection sampler, so
        `program.has_rounds` must be True. `words` [steps, paths] holds the random bits of each
        step. Return the last state, if the function has a state, and then its other results, each
        with a first axis of steps.
        """
        closed = core.ClosedJaxpr(self.program.jaxpr, self.consts)
        last, rows = in_rounds(closed, words, counts, jax.tree.leaves(state))
        return jax.tree.unflatten(self.program.out_tree, [*last, *rows])

    def operations(self) -> int:
        """Estimate the function's cost as a count of its JAX operations.

        A loop, a sort or a call of one of our samplers counts as 64 operations.
        """
        names = (e.primitive.name for e in jaxprs.equations(self.program.jaxpr))
        return sum(64 if name in ("lanewise", "while", "scan", "sort") else 1 for name in names)

    def has_loops(self) -> bool:
        """Return whether the function loops or sorts, in its own code or in a sampler it calls."""
        return _has_loops(self.program)

    def in_two(self) -> tuple["Function", "Function"]:
        """Split the function into the part that needs only its first argument, and the rest.

        The first argument is the random bits, so the first part makes the draws that do not depend
        on the state. The second part takes the first part's results in place of that argument.
        """
        ahead, rest = _in_two(self.program)
        return Function(self.consts, ahead), Function(self.consts, rest)


@functools.lru_cache(32)
def _in_two(program: Trace) -> tuple[Trace, Trace]:
    ahead, rest = jaxprs.in_two(program.jaxpr)
    tree = jax.tree.structure([0] * len(ahead.outvars))
    first, second = (identity_of(without_constants(part)) for part in (ahead, rest))
    return (
        dataclasses.replace(program, identity=first, jaxpr=ahead, out_tree=tree),
        dataclasses.replace(program, identity=second, jaxpr=rest),
    )


@functools.partial(jax.jit, static_argnums=2)
def _mapped(function: Function, args: PyTree, paths: int, moving: Array | None = None) -> PyTree:
    program, leaves = function.program, jax.tree.leaves(args)
    closed = core.ClosedJaxpr(program.jaxpr, function.consts)
    state = [] if moving is None else jax.tree.leaves(args[-1])
    if program.rewritten:
        found = on_paths(closed, leaves, paths, moving, len(state))
    else:
        # JAX maps a bitcast between widths wrongly along a last axis.
        leading = (jnp.moveaxis(leaf, -1, 0) for leaf in leaves)
        found = jax.vmap(core.jaxpr_as_fun(closed), 0, -1, axis_size=paths)(*leading)
        found[: len(state)] = select(moving, found[: len(state)], state)  # type: ignore[arg-type]
    return jax.tree.unflatten(program.out_tree, found)


@functools.lru_cache(256)
def _slow_operation(program: Trace) -> str | None:
    return next((name for name in _primitives(program) if name not in _NATIVE_PRIMITIVES), None)


@functools.lru_cache(256)
def _has_loops(program: Trace) -> bool:
    return not {"while", "scan", "sort"}.isdisjoint(_primitives(program))


def _primitives(program: Trace) -> tuple[str, ...]:
    """Return the names of the JAX primitives that a program uses when it runs on many paths.

    The names are in order of first use.
    """

    def shape(variable: Traced, *more: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*variable.aval.shape, *more), variable.aval.dtype)

    function = Function(tuple(map(shape, program.jaxpr.constvars)), program)
    arguments = [shape(variable, 2) for variable in program.jaxpr.invars]
    with jax.enable_x64(True):
        mapped = trace(lambda *x: _mapped(*x, 2), function, arguments)[0]
    return tuple(dict.fromkeys(one.primitive.name for one in jaxprs.equations(mapped.jaxpr)))


def trace(function: Callable[..., PyTree], *examples: PyTree) -> tuple[core.ClosedJaxpr, PyTree]:
    """Trace a function on example arguments. Return its jaxpr and the shapes of its results."""
    # The new lambda bypasses JAX's cache of traces, which would miss a change in a global variable.
    return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)


@dataclasses.dataclass(frozen=True)
class _Source:
    """A traced function, as a key for the cache of rewritten functions.

    Two keys are equal if their programs, their constants and JAX's settings are equal.
    """

    identity: Identity
    settings: object
    out_tree: PyTree
    closed: core.ClosedJaxpr = dataclasses.field(compare=False)


def from_trace(closed: core.ClosedJaxpr, shapes: PyTree) -> Function:
    """Turn a user's traced function into a `Function`, rewritten for speed where possible."""
    # Copy the constants, because the result is cached and the user may later change an array in
    # place.
    closed = core.ClosedJaxpr(
        closed.jaxpr, [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    )
    source = _Source(identity_of(closed), current_settings(), jax.tree.structure(shapes), closed)
    traced = any(isinstance(thing, jax.core.Tracer) for thing in source.identity.objects)
    return _rewritten.__wrapped__(source) if traced else _rewritten(source)


# This is cached because each row of a study traces the same functions again.
@functools.lru_cache(32)
def _rewritten(source: _Source) -> Function:
    try:
        function = _function(simplified(source.closed), source)
        _slow_operation(function.program)  # fails here if the second pass, `layout`, would fail
    except Exception:  # The rewrites use JAX's internals, so a failure may only cost speed.
        if STRICT:
            raise
        function = _function(source.closed, source)
    return function


def _function(closed: core.ClosedJaxpr, source: _Source) -> Function:
    program = Trace(
        identity_of(without_constants(closed.jaxpr)),
        source.out_tree,
        with_wide_callbacks(closed.jaxpr),
        closed is not source.closed,
        jaxprs.likely_bytes(source.closed.jaxpr),
        jaxprs.least_bytes(source.closed.jaxpr),
    )
    return Function(tuple(closed.consts), program)


def programs_in(tree: PyTree) -> set[Trace]:
    return {function.program for function in nodes_in(tree, Function)}


def slow_operations(tree: PyTree) -> list[str]:
    """Return the operations that stop a pytree's functions from compiling as one CPU kernel.

    The result is sorted, and names the first such JAX primitive in each user's function.
    """
    return sorted({name for program in programs_in(tree) if (name := program.slow_operation)})
