"""Naming a program's loops and branches, and counting what each does when it runs."""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jaxstop_kernels import jaxprs

# How often each loop made each number of passes, and each conditional took each branch.
Counts = collections.Counter[tuple[str, int]]
# The name of the program's first loop of unknown length, which in the engine holds all the others.
OUTER_LOOP = "site0"


def _is_dynamic(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    return name == "while" or (name == "cond" and not equation.params.get("branches_platforms"))


def marked(closed: core.ClosedJaxpr, counts: Counts | None = None) -> Callable[..., list[Any]]:
    """The same function, with each loop of unknown length and each branch in a scope `siteN`.

    Given `counts`, running it adds one to `counts["siteN", k]` each time that the loop ends after
    k passes, or that the conditional takes branch k. Two calls number the sites alike.
    """
    numbers = itertools.count(1)

    def note(site: str, value: Any) -> None:
        if counts is not None:
            jax.debug.callback(lambda k: counts.update([(site, int(k))]), value)

    sites: dict[tuple[int, ...], str] = {}

    def number(jaxpr: core.Jaxpr, place: tuple[int, ...]) -> None:
        for index, equation in enumerate(jaxpr.eqns):
            if _is_dynamic(equation):
                outer = equation.primitive.name == "while" and OUTER_LOOP not in sites.values()
                sites[(*place, index)] = OUTER_LOOP if outer else f"site{next(numbers)}"
            for part, inner in enumerate(_parts(equation)):
                number(inner.jaxpr, (*place, index, part))

    def run(closed: core.ClosedJaxpr, place: tuple[int, ...], inputs: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True)
        )

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for index, equation in enumerate(jaxpr.eqns):
            found = apply(equation, (*place, index), list(map(read, equation.invars)))
            values.update(zip(equation.outvars, found, strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(equation: core.JaxprEqn, place: tuple[int, ...], inputs: list[Any]) -> list[Any]:
        name, parts = equation.primitive.name, _parts(equation)
        if name not in ("custom_jvp_call", "closed_call") and not (
            parts and any(map(_is_dynamic, jaxprs.within(equation)))
        ):
            return jaxprs.bind(equation, *inputs)

        def part(index: int, *arguments: Any) -> list[Any]:
            return run(parts[index], (*place, index), arguments)

        if name == "scan":
            _, fixed, start, rows = jaxprs.scan_parts(equation, inputs)

            def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
                found = part(0, *fixed, *carry, *row)
                return found[: len(start)], found[len(start) :]

            options = (equation.params[k] for k in ("length", "reverse", "unroll"))
            end, stacked = lax.scan(step, start, rows, *options)
            return [*end, *stacked]
        if place not in sites:
            return part(0, *inputs)
        site = sites[place]
        with jax.named_scope(site):
            if name == "cond":
                note(site, inputs[0])
                branches = [functools.partial(part, i) for i in range(len(parts))]
                return lax.switch(inputs[0], branches, *inputs[1:])
            _, _, for_test, for_body, start = jaxprs.while_parts(equation, inputs)

            def body(carry: list[Any]) -> list[Any]:
                following = part(1, *for_body, *carry)
                if not parts[0].out_avals[0].shape:
                    return following
                # Under `vmap`, each lane has its own test.
                going = part(0, *for_test, *carry)[0]
                return [
                    lax.select(lax.broadcast_in_dim(going, old.shape, range(going.ndim)), new, old)
                    for new, old in zip(following, carry, strict=True)
                ]

            # The program that is compiled for the GPU must not gain a counter of passes.
            end, passes = lax.while_loop(
                lambda carry: part(0, *for_test, *carry[0])[0].any(),
                lambda carry: (body(carry[0]), None if counts is None else carry[1] + 1),
                (start, None if counts is None else 0),
            )
            note(site, passes)
            return end

    number(closed.jaxpr, ())
    return lambda *inputs: run(closed, (), inputs)


def _parts(equation: core.JaxprEqn) -> list[core.ClosedJaxpr]:
    """Return the functions that are nested inside one equation of a traced program.

    Platform-specific versions are left out, since their loops do not differ.
    """
    name = equation.primitive.name
    if name == "while":
        return [equation.params["cond_jaxpr"], equation.params["body_jaxpr"]]
    if name == "cond":
        return list(equation.params["branches"]) if _is_dynamic(equation) else []
    inner = equation.params["jaxpr"] if name == "scan" else jaxprs.called(equation)
    return [] if inner is None else [inner]
