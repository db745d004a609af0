"""The compiled point estimator for a user's own subclass of `Target`."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxstop_kernels.accumulators.running import UserAccumulator
from jaxstop_kernels.functions import Function
from jaxstop_kernels.protocols import Estimator, Summary
from jaxstop_kernels.structs import PyTree, kernel

from ...components import tracing
from ...components.binding import Context, Estimand


@kernel
class UserEstimator(Estimator):
    accumulator: UserAccumulator
    read: Function  # state, time -> [d]

    def estimate(self, summary: Summary) -> Array:
        return self.read.mapped(summary.of(self.accumulator), summary.time)


def user_accumulator(
    owner: object,
    role: str,
    init: Callable[[Array], PyTree],
    update: Callable[..., PyTree],
    width: int,
) -> tuple[UserAccumulator, PyTree]:
    """Trace a user's `init` and `update`, and return their accumulator and its state's shapes.

    The accumulator applies `update` to each observation inside the compiled engine. `owner` is the
    user's target or variance estimator, and `width` is the number of outputs.
    """
    name = type(owner).__name__
    step = (tracing.vector(width), tracing.REAL)

    def fold(state: PyTree, value: Array, duration: Array) -> PyTree:
        return update(state, tracing.natural(value), duration)

    def build(make_key: tracing.KeyMaker) -> tuple[UserAccumulator, PyTree]:
        initial = tracing.shapes_of(f"{name}.init", lambda w: init(make_key(w)), tracing.WORD)
        state = tracing.settled_state(
            f"{name}.update", initial, lambda s: tracing.shapes_of(f"{name}.update", fold, s, *step)
        )
        first, _ = tracing.traced(
            f"{name}.init", lambda w: tracing.cast(init(make_key(w)), state), tracing.WORD
        )
        following, _ = tracing.traced(
            f"{name}.update", lambda *a: tracing.cast(fold(*a), state), state, *step
        )
        return UserAccumulator(first, following, role), state

    return tracing.with_fastest_keys(build)


def estimand(target: Any, context: Context) -> Estimand:
    accumulator, state = user_accumulator(
        target, "target", target.init, target.update, context.traits.width
    )
    name = f"{type(target).__name__}.estimate"
    read, shape = tracing.traced(
        name,
        lambda *a: tracing.as_vector(f"What {name} returns", target.estimate(*a)),
        state,
        tracing.REAL,
    )
    return Estimand(UserEstimator(accumulator, read), dimension=shape.shape[0])
