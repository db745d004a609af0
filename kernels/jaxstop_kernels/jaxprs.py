"""Tools for inspecting JAX's traced programs (jaxprs): their equations, loops and memory use."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import jax
from jax.extend import core

from .structs import Traced

T = TypeVar("T")
Atom = core.Var | core.Literal

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
# XLA cannot fuse these into their consumers, so their results exist in full.
_STORED = ("cum", "dot_general", "random_bits", "scan", "scatter", "sort", "while")


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield a jaxpr's equations in order, each followed by the equations nested inside it."""
    for equation in jaxpr.eqns:
        yield from within(equation)


def within(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """Yield an equation of a jaxpr, and then all the equations nested inside it."""
    yield equation
    for inner in core.jaxprs_in_params(equation.params):
        yield from equations(inner)


def needed(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    """Return the equations of a jaxpr that have a side effect or that its results depend on."""
    wanted, kept = _variables(jaxpr.outvars), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(equation.outvars):
            wanted |= _variables(equation.invars)
            kept.append(equation)
    return kept[::-1]


def in_two(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, core.Jaxpr]:
    """Split a jaxpr into the part that needs only its first argument, and the rest.

    The second program takes the first program's results in place of that argument.
    """
    first, *others = jaxpr.invars
    early, late = {first: None}, set(others)
    for equation in jaxpr.eqns:
        inputs = _variables(equation.invars)
        if equation.effects or calls_back(equation) or inputs & late:
            late.update(equation.outvars)
        elif inputs & early.keys():
            early |= dict.fromkeys(equation.outvars)
    before = [e for e in jaxpr.eqns if not e.effects and late.isdisjoint(e.outvars)]
    after = [e for e in jaxpr.eqns if early.keys().isdisjoint(e.outvars)]
    used = _variables([*jaxpr.outvars, *(atom for e in after for atom in e.invars)])
    passed = [variable for variable in early if variable in used] or [first]
    unnamed = jaxpr.debug_info.with_unknown_names()
    return (
        jaxpr.replace(
            invars=[first], outvars=passed, eqns=before, effects=set(), debug_info=unnamed
        ),
        jaxpr.replace(invars=[*passed, *others], eqns=after, debug_info=unnamed),
    )


def bind(equation: core.JaxprEqn, *inputs: Traced) -> list[Traced]:
    """Evaluate one equation of a jaxpr on these inputs, and return its results as a list.

    The equation must not be a call of another jaxpr.
    """
    with equation.ctx.manager:  # the JAX settings under which the equation was traced
        found = equation.primitive.bind(*inputs, **equation.params)
    return list(found) if equation.primitive.multiple_results else [found]


def called(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """Return the jaxpr that an equation calls, or None if the equation is not a plain call.

    A call with custom derivatives counts as plain, because the engine never differentiates.
    """
    if equation.primitive.name == "call_hi_primitive":  # newer JAX's `einsum` and `searchsorted`
        expand = functools.partial(equation.primitive.to_lojax, **equation.params)
        return jax.make_jaxpr(expand)(*(atom.aval for atom in equation.invars))
    if equation.primitive.name not in _CALLS:
        return None
    inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return inner if isinstance(inner, core.ClosedJaxpr) else core.ClosedJaxpr(inner, ())


def library_name(equation: core.JaxprEqn) -> str:
    """Return the name under which an equation is looked up in the tables of rewrites.

    That is the name of its primitive, or "name()" for a call of a jitted function of JAX or of this
    package. It is "" for a user's jitted function, whose name says nothing about what it does.
    """
    if equation.primitive.name != "jit":
        return equation.primitive.name
    source = (equation.params["jaxpr"].jaxpr.debug_info.func_src_info or "").replace("\\", "/")
    known = "jax/_src/" in source or "jaxstop_kernels/" in source
    return f"{equation.params['name']}()" if known else ""


def contains(equation: core.JaxprEqn, name: str) -> bool:
    return any(inner.primitive.name == name for inner in within(equation))


def calls_back(equation: core.JaxprEqn) -> bool:
    return any(inner.primitive.name.endswith("callback") for inner in within(equation))


def while_parts(
    equation: core.JaxprEqn, inputs: list[T]
) -> tuple[core.ClosedJaxpr, core.ClosedJaxpr, list[T], list[T], list[T]]:
    """Unpack a `while` equation, and divide its `inputs` by their roles.

    Return the loop's condition, its body, the condition's constants, the body's constants and the
    initial state.
    """
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    parts = inputs[:first], inputs[first:second], inputs[second:]
    return params["cond_jaxpr"], params["body_jaxpr"], *parts


def scan_parts(
    equation: core.JaxprEqn, inputs: list[T]
) -> tuple[core.ClosedJaxpr, list[T], list[T], list[T]]:
    """Unpack a `scan` equation, and divide its `inputs` by their roles.

    Return the loop's body, the body's constants, the initial state and the arrays that are scanned.
    """
    params = equation.params
    if "ft_in" in params:  # newer JAX
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    rows = fixed + carried
    return params["jaxpr"], inputs[:fixed], inputs[fixed:rows], inputs[rows:]


def work(jaxpr: core.Jaxpr) -> int:
    """Estimate a jaxpr's number of scalar operations. A `while` loop counts as one pass."""

    def of(equation: core.JaxprEqn) -> int:
        if inner := list(core.jaxprs_in_params(equation.params)):
            return equation.params.get("length", 1) * sum(map(work, inner))
        arrays = equation.invars if equation.primitive.name == "dot_general" else equation.outvars
        indexes = equation.primitive.name.startswith(("scatter", "dynamic_update", "reshape"))
        return 1 if indexes else max((getattr(x.aval, "size", 1) for x in arrays), default=0)

    return sum(map(of, jaxpr.eqns))


def _size(variables: Iterable[Any]) -> int:
    arrays = (variable.aval for variable in variables if hasattr(variable.aval, "dtype"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def _variables(atoms: Iterable[core.Var | core.Literal]) -> set[core.Var]:
    return {atom for atom in atoms if not isinstance(atom, core.Literal)}


def _peak_bytes(jaxpr: core.Jaxpr) -> int:
    """Return the most memory that a jaxpr's intermediate arrays take at one time, in bytes.

    Only arrays that depend on the arguments count. Those that are computed from constants alone are
    shared by all the simulated paths.
    """
    last_use = {v: i for i, equation in enumerate(jaxpr.eqns) for v in _variables(equation.invars)}
    last_use |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
    made: set[core.Var] = set()
    arguments, live, peak = set(jaxpr.invars), 0, 0
    for index, equation in enumerate(jaxpr.eqns):
        used = _variables(equation.invars)
        if used.isdisjoint(arguments) and used.isdisjoint(made):
            continue
        inside = max(map(_peak_bytes, core.jaxprs_in_params(equation.params)), default=0)
        made.update(equation.outvars)
        live += _size(equation.outvars)
        peak = max(peak, live + inside)
        live -= _size(v for v in (*used & made, *equation.outvars) if last_use.get(v, 0) <= index)
    return peak


def likely_bytes(jaxpr: core.Jaxpr) -> int:
    """Estimate the bytes that one call of a jaxpr needs, assuming that XLA fuses nothing.

    The estimate is seldom too low, so it is used to decide how many paths to run at once.
    """
    return _size(jaxpr.invars) + _size(jaxpr.outvars) + _peak_bytes(jaxpr)


def least_bytes(jaxpr: core.Jaxpr) -> int:
    """Return a lower bound on the bytes that one call of a jaxpr needs, however it is compiled.

    The bound is used to refuse a function that cannot fit in memory.
    """
    stored = (e.outvars for e in equations(jaxpr) if e.primitive.name.startswith(_STORED))
    return max(_size(jaxpr.invars), _size(jaxpr.outvars), *map(_size, stored))
