"""Finding the calls of `jax.random.binomial` and `jax.random.categorical` in a jaxpr.

JAX inlines these two samplers, so a trace shows only their separate operations. We recognise those
operations by the Python tracebacks that JAX records with them.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator

import jax
from jax.extend import core

# These operations are ignored in comparisons, since their presence depends on the arguments' shapes
# and types.
_ADAPTERS = ("broadcast_in_dim", "convert_element_type", "random_wrap")


def _is_from(name: str, equation: core.JaxprEqn) -> bool:
    traceback = equation.source_info.traceback
    return traceback is not None and any(
        frame.function_name == name and "jax/_src/random" in frame.file_name.replace("\\", "/")
        for frame in traceback.frames
    )


def _outline(equations: Iterable[core.JaxprEqn]) -> list[str]:
    return [e.primitive.name for e in equations if e.primitive.name not in _ADAPTERS]


@functools.cache
def _binomial_outline() -> list[str]:
    key = jax.eval_shape(jax.random.key, 0)
    return _outline(jax.make_jaxpr(jax.random.binomial)(key, 1.0, 0.5).eqns)


def _binomials(jaxpr: core.Jaxpr) -> Iterator[tuple[str, core.JaxprEqn]]:
    """Yield ("binomial", equation) for each inlined call of `jax.random.binomial` in a jaxpr.

    The equation is the call's last, with the key, the trials and the probability as its inputs. The
    equations of one call share one traceback. So would those of its derivative, and we therefore
    also compare their operations with those of a plain call.
    """
    for _, group in itertools.groupby(jaxpr.eqns, lambda e: id(e.source_info.traceback)):
        call = list(group)
        names = [equation.primitive.name for equation in call]
        likely = names.count("while") == 2 and names[-1] == "select_n"
        if likely and _is_from("binomial", call[0]) and _outline(call) == _binomial_outline():
            loop, rounding, test = (call[names.index(name)] for name in ("while", "floor", "lt"))
            (key,) = (atom for atom in loop.invars if "key" in atom.aval.dtype.name)
            yield "binomial", call[-1].replace(invars=[key, rounding.invars[0], test.invars[0]])


def _categoricals(jaxpr: core.Jaxpr) -> Iterator[tuple[str, core.JaxprEqn]]:
    """Yield ("categorical", equation) for each inlined call of `jax.random.categorical`.

    Such a call appears as `argmax(gumbel(key) + logits)`. The equation is the `argmax`, with the
    key and the logits as its inputs.
    """
    makers = {id(variable): equation for equation in jaxpr.eqns for variable in equation.outvars}
    for equation in jaxpr.eqns:
        if equation.primitive.name == "argmax" and _is_from("categorical", equation):
            total = makers.get(id(equation.invars[0]))
            noise = total and total.primitive.name == "add" and makers.get(id(total.invars[0]))
            if total and noise and noise.params.get("name") == "_gumbel":
                yield "categorical", equation.replace(invars=[noise.invars[0], total.invars[1]])


def _is_aligned(name: str, call: core.JaxprEqn) -> bool:
    """Return whether the keys of a sampler's call surely line up with the axes of its result.

    A user's `vmap` may put the axes in any order. So we accept only a single key or, for the
    binomial, a vector of keys that gives a vector of results.
    """
    key, found = call.invars[0].aval.shape, call.outvars[0].aval.shape
    return not key or (name == "binomial" and len(key) == 1 and key == found)


def inlined_calls(jaxpr: core.Jaxpr) -> dict[core.Var, tuple[str, core.JaxprEqn]]:
    """Return the replaceable calls of JAX's binomial and categorical samplers in a jaxpr.

    The keys are the variables that hold the calls' results. Each value is the sampler's name and
    the call's last equation, with the call's arguments as that equation's inputs.
    """
    found = (*_binomials(jaxpr), *_categoricals(jaxpr))
    return {call.outvars[0]: (name, call) for name, call in found if _is_aligned(name, call)}


def missed_samplers(jaxpr: core.Jaxpr) -> set[str]:
    """Return the names of the JAX samplers that have a call which our faster ones cannot replace.

    Only "binomial" and "categorical" are considered. JAX inlines these two, so their calls must be
    recognised from their operations. A name is returned if `inlined_calls` fails to recognise one
    of its calls, in this jaxpr or in one nested inside it.
    """
    marks, missed = {"binomial": ("while", 2), "categorical": ("argmax", 1)}, set[str]()
    calls = [name for name, _ in inlined_calls(jaxpr).values()]
    for name, (primitive, count) in marks.items():
        seen = sum(e.primitive.name == primitive and _is_from(name, e) for e in jaxpr.eqns)
        missed |= {name} if seen > count * calls.count(name) else set()
    for equation in jaxpr.eqns:
        if not any(_is_from(name, equation) for name in marks):
            missed.update(*map(missed_samplers, core.jaxprs_in_params(equation.params)))
    return missed
