"""Running a user's step function that contains a loop of random length, such as rejection.

If all paths took each step together, every step would last as long as the slowest path's loop.
Instead we work in *rounds*. A round runs the loop until enough paths have left it. Those paths
finish their step and begin the next in the following round, while the others stay in the loop.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from .. import jaxprs
from ..loops import apart
from ..structs import PyTree, is_key, select
from .layout import Layout, Mapped
from .varying import loop_varies, varying_results

# The overhead of a round, in operations, on top of the step's own work.
_ROUND = 60


def uneven_loop(jaxpr: core.Jaxpr) -> core.JaxprEqn | None:
    """Return a jaxpr's last `while` loop if its length may differ by path, and otherwise None.

    Only the last loop qualifies, because the code after it also runs on unfinished values, and so
    must be sure to end. The result is also None if the loop is nested in another operation or
    carries a random key, or if the jaxpr has side effects.
    """
    loops = [e for e in jaxprs.needed(jaxpr) if jaxprs.contains(e, "while")]
    if not loops or loops[-1].primitive.name != "while" or jaxpr.effects:
        return None
    loop = loops[-1]
    if any(is_key(variable.aval) for variable in loop.outvars):
        return None
    before = jaxpr.replace(outvars=loop.invars, debug_info=jaxpr.debug_info.with_unknown_names())
    given = varying_results(before, [True] * len(jaxpr.invars))
    return loop if loop_varies(loop, given)[0] else None


@dataclasses.dataclass(frozen=True)
class _Round(Layout):
    """An interpreter that runs a user's step for all paths, without waiting for the slowest.

    The step contains a `while` loop of random length, `equation`. One run, called a round, leaves
    that loop once enough paths have finished it. The other paths resume the loop in the next round.
    """

    equation: core.JaxprEqn
    # The round ends once the paths have waited this many passes of the loop, on average.
    patience: float
    active: Array
    # A mask of the paths that are partway through the loop, and the loop's state.
    inside: Array
    carry: list[Array]
    # Filled in by the round: the loop's state and that mask, as they are at the round's end.
    left: list[PyTree]

    def while_loop(self, equation: core.JaxprEqn, inputs: list[Mapped]) -> list[Mapped]:
        if equation is not self.equation:
            return super().while_loop(equation, inputs)
        start, varying, going, step = self.loop(equation, inputs)
        start = select(self.inside, self.carry, start)
        wanted = self.active.sum()

        def one_pass(state: PyTree) -> PyTree:
            carry, mask, _, waited = state
            mask = going(carry := step(mask, carry)) & self.active
            return carry, mask, (count := mask.sum()), waited + wanted - count

        def keep_running(state: PyTree) -> Array:
            return (state[2] > 0) & (state[3] <= self.patience * self.paths)

        mask = going(start) & self.active
        end, mask, *_ = lax.while_loop(keep_running, one_pass, (start, mask, mask.sum(), 0))
        self.left[:] = end, mask
        return list(map(Mapped, end, varying))


def in_rounds(
    closed: core.ClosedJaxpr, words: Array, counts: Array, state: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    """Run `counts[p]` steps of each path p, for a step that has a loop of random length.

    A path that leaves the loop early goes on to its next step without waiting for all the others.
    `words` [steps, paths] holds the random bits of each step. Return the final state, and the
    step's other results, each with a first axis of steps.
    """
    (steps, paths), loop = words.shape, uneven_loop(closed.jaxpr)
    assert loop is not None
    inner = jaxprs.work(loop.params["body_jaxpr"].jaxpr) + 1
    patience = (jaxprs.work(closed.jaxpr) - inner + _ROUND) / inner

    def one_round(carried: PyTree) -> PyTree:
        index, state, carry, inside, rows = carried
        layout = _Round(paths, loop, patience, index < counts, inside, carry, [])
        old, place = [Mapped(x, True) for x in state], jnp.minimum(index, steps - 1)[None]
        word = apart(
            lambda x, i: jnp.take_along_axis(x, i, 0, mode="promise_in_bounds"), words, place
        )
        # For a path that is still in the loop, the code before the loop runs again and gives the
        # same values.
        found = layout.run(closed, [Mapped(word[0], True), *old])
        carry, inside = layout.left
        ended = layout.active & ~inside
        found[: len(old)] = layout.where(ended, found[: len(old)], old)
        arrays = layout.as_arrays(found, [True] * len(found))
        state, results = arrays[: len(old)], arrays[len(old) :]

        def noted(row: Array, result: Array) -> Array:
            here = lax.broadcasted_iota(index.dtype, row.shape, 0) == jnp.where(ended, index, -1)
            return jnp.where(here, result, row)

        return index + ended, state, carry, inside, list(map(noted, rows, results))

    def blank(variables: Sequence[PyTree], *lead: int) -> list[Array]:
        return [jnp.zeros((*lead, *x.aval.shape, paths), x.aval.dtype) for x in variables]

    index, rows = jnp.zeros(paths, jnp.int64), blank(closed.jaxpr.outvars[len(state) :], steps)
    start = index, list(state), blank(loop.outvars), index < 0, rows
    _, state, _, _, rows = lax.while_loop(lambda c: (c[0] < counts).any(), one_round, start)
    return list(state), rows
