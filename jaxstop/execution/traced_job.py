"""Running a job inside the user's own `jax.jit` or `jax.vmap`, where its numbers may be tracers."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop_kernels import engine, status
from jaxstop_kernels.functions import Function
from jaxstop_kernels.lanes import WHOLE_BUDGET, Outcome, idle_lanes, lane_layout
from jaxstop_kernels.plan import Plan
from jaxstop_kernels.structs import PyTree, Traced

from ..components.binding import BoundRule, Context
from ..components.traits import Traits
from ..console.messages import warn
from ..jax_support.tracers import any_traced, is_traced
from ..jax_support.transformations import engine_input, in_turn, is_staging
from ..results.outcomes import Outcomes, columns_of
from .job import BLIND_CAP, CAP_FACTOR, CONSTANT_CAP, LEAST_CAP, LONGEST_TIME, Design, Job
from .pace import takes_over_a_day
from .stages import Stage
from .traced_forecasts import traced_ideal_time


# Under vmap, the members of the batch run one after another, because a batched loop would make each
# wait for the slowest.
@jax.jit
@in_turn
def _run_to_the_end(plan: Plan, warmups: jax.Array, valid: jax.Array) -> Outcome:
    """Run all replications to their end in one JAX computation, and return the outcomes in order.

    If `valid` is false, nothing is run, and every replication gets the status "not_finite".
    """
    count = len(warmups)
    queue = engine.Backlog(jnp.arange(count), warmups, valid * jnp.int64(count), jnp.bool_(False))
    _, report = engine.run(plan, idle_lanes(lane_layout(plan)), queue, jnp.int64(WHOLE_BUDGET))
    order = jnp.argsort(report.outcomes.replication[:count])
    outcomes = jax.tree.map(lambda column: column[order], report.outcomes)
    return outcomes._replace(
        status=jnp.where(valid, outcomes.status, status.NOT_FINITE),
        time=jnp.where(valid, outcomes.time, jnp.nan),
    )


def _traced_length(context: Context, bound: BoundRule) -> Traced:
    """Return the expected run length of one path, or None if theory does not give one."""
    length = bound.expected_time
    if length is None:
        length = traced_ideal_time(context, bound.assumed)
    return length


def _with_first_check(length: Traced, bound: BoundRule) -> Traced:
    grid = bound.kernel.grid
    times = (length, bound.earliest_stop, grid.start, grid.every)
    return functools.reduce(jnp.maximum, [time for time in times if time is not None])


class TracedJob(Job):
    """A `Job` whose numeric settings may be JAX tracers. Otherwise it acts like any `Job`."""

    _traceable = True

    def numbers(self, design: Design) -> PyTree:
        """Return a pytree of the job's inputs that affect its results and may be JAX tracers."""
        return design.plan, design.traits.parameters, design.estimand.truth, self.fixed_warmup

    def columns(self, design: Design, count: int) -> dict[str, Traced]:
        """Run `count` replications inside the enclosing JAX program, and return their results."""
        valid = self._is_valid(design, count)

        def run(stage: Stage) -> Outcomes:
            plan = stage.design.plan
            ends = _run_to_the_end(*engine_input((plan, jnp.asarray(stage.warmups), valid)))
            return Outcomes(stage.replications, columns_of(ends, plan.sections, jnp))

        stage = Stage.first(self, design, np.arange(count))
        if stage.awaiting is not None:
            stage = stage.following(run(stage))
        return stage.reported(run(stage)).columns

    def _is_valid(self, design: Design, count: int) -> jax.Array:
        """Return a JAX boolean that is false if the traced settings are invalid.

        An error cannot be raised from the value of a tracer. This flag marks the cases in which the
        same call with concrete numbers would have raised one.
        """
        # Arrays that the user's functions capture may hold NaN on purpose, so they are not checked.
        leaves = jax.tree.leaves(self.numbers(design), lambda node: isinstance(node, Function))
        faults: list[Traced] = [jnp.isnan(leaf).any() for leaf in leaves if is_traced(leaf)]
        if self.relative is True:
            faults.append(~jnp.asarray(design.estimand.truth).any())
        if not design.traits.continuous:
            faults.append(self.fixed_warmup % 1 != 0)
        if self.max_time is None:
            length = _traced_length(design.context, design.bound)
            length = _with_first_check(length, design.bound) + self.fixed_warmup
            faults.append(takes_over_a_day(design, length, count))
        return ~functools.reduce(jnp.logical_or, faults, jnp.bool_(False))

    def _design(self, traits: Traits, tier: int, most_lanes: int | None) -> Design:
        try:
            return super()._design(traits, tier, most_lanes)
        except jax.errors.JAXTypeError as error:
            if not is_traced(traits.time_scale):
                raise TypeError(
                    f"The rule {type(self.rule).__name__} with the target "
                    f"{type(self.target).__name__} needs a plain number for one of its settings, "
                    "but got a value that JAX is tracing, as under jax.jit or jax.vmap. Give the "
                    "rule and the target ordinary Python numbers, and use a Python loop to try "
                    "several values."
                ) from error
        parameters = traits.parameters, traits.time_scale
        traits = dataclasses.replace(traits, time_scale=1.0, parameters=parameters)
        design = self._design(traits, tier, most_lanes)
        warn(
            f"{self.rule!r} needs the typical duration of the model's steps as a plain number, "
            "but here that duration depends on a value that JAX is tracing, as under jax.jit or "
            "jax.vmap. The duration is taken to be 1, so the results may differ from those of "
            "the same call without tracing. To avoid this, give the model ordinary Python "
            "numbers."
        )
        return design

    def _outgrows(self, design: Design) -> bool:
        """Return whether a run may record more output than the storage in `design` can hold.

        A run inside the user's JAX program cannot be repeated with larger storage. If `max_time` is
        given, the storage must therefore hold a run of that length from the start.
        """
        if super()._outgrows(design):
            return True
        cap, traced = self.max_time, is_staging() or any_traced(self.numbers(design))
        if cap is None or is_traced(cap) or design.bound.fixed or not traced:
            return False
        return cap * (design.entries_per_time or 0) > design.capacity and design.can_grow

    def _max_time(self, context: Context, bound: BoundRule) -> Traced:
        traits, cap = context.traits, self.max_time
        if cap is not None and is_traced(cap):
            return cap if traits.continuous else jnp.maximum(jnp.floor(cap), 1)
        estimand = context.estimand
        sources = self.eps, traits.time_scale, estimand.truth, estimand.limit, bound.kernel.grid
        if cap is not None or not any_traced((sources, bound.assumed)):
            return super()._max_time(context, bound)
        length = _traced_length(context, bound)
        steps = BLIND_CAP if length is None else jnp.where(length > 0, LEAST_CAP, CONSTANT_CAP)
        likely = _with_first_check(length, bound)
        longest = jnp.maximum(steps * traits.time_scale, CAP_FACTOR * likely)
        return jnp.ceil(jnp.minimum(longest, LONGEST_TIME - 1))
