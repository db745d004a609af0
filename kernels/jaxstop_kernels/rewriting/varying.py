"""Working out which values in a user's traced function may differ from one path to another."""

from collections.abc import Sequence

from jax.extend import core

from .. import jaxprs
from . import table


def varying_results(jaxpr: core.Jaxpr, inputs: Sequence[bool]) -> list[bool]:
    """Return, for each result of a jaxpr, whether it may differ from path to path.

    `inputs` says the same for each of the jaxpr's arguments.
    """
    varying = {
        id(variable) for variable, varies in zip(jaxpr.invars, inputs, strict=True) if varies
    }
    for equation in jaxpr.eqns:
        inside = (e.primitive.name for e in jaxprs.within(equation))
        if any(id(atom) in varying for atom in equation.invars) or any(
            name in ("lanewise", "scan", *table.ON_ARRAYS) for name in inside
        ):
            varying.update(map(id, equation.outvars))
    return [id(atom) in varying for atom in jaxpr.outvars]


def settled(
    body: core.ClosedJaxpr, fixed: Sequence[bool], start: Sequence[bool], rows: Sequence[bool]
) -> list[bool]:
    """Return, for each part of a loop's state, whether it may ever differ from path to path.

    `fixed`, `start` and `rows` say the same for the loop's constants, its initial state and its
    scanned inputs. A plain counter, for example, stays equal on all paths.
    """
    varying = list(start)
    for _ in start:
        found = varying_results(body.jaxpr, [*fixed, *varying, *rows])
        varying = [old or new for old, new in zip(varying, found, strict=False)]
    return varying


def loop_varies(equation: core.JaxprEqn, inputs: list[bool]) -> tuple[bool, list[bool]]:
    """Return whether a `while` loop's number of passes may differ from path to path.

    The second result says the same for each part of the loop's state, and `inputs` says it for each
    input of the equation.
    """
    test, body, for_test, for_body, start = jaxprs.while_parts(equation, inputs)
    varying = settled(body, for_body, start, [])
    (uneven,) = varying_results(test.jaxpr, [*for_test, *varying])
    return uneven, [varies or uneven for varies in varying]
