"""The translation of a `Rule` subclass into a kernel, the form that the compiled engine runs.

A user writes `decide`, or `init`, `observe` and `step`, for one replication. This module traces
those methods with JAX, checks what they return, and maps them over many replications at once.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop_kernels.accumulators.micro_batches import MicroBatches
from jaxstop_kernels.accumulators.running import UserAccumulator
from jaxstop_kernels.functions import Function
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.loops import map_where
from jaxstop_kernels.protocols import LaneDecision, Precision, RuleKernel, Summary, VarianceKernel
from jaxstop_kernels.regions import Region
from jaxstop_kernels.structs import PyTree, kernel, static

from ..components import tracing
from ..components.binding import Context
from ..components.subclassing import keeping_no_memory
from ..inference import critical_values
from ..variance.sections import Sections
from .protocol import Decision, Figures, NeedsSectionsError, RuleLook

# The batches of `look.batch_means` are assembled from short stored stretches, the micro-batches.
# These numbers keep the batches nearly equal in length, without making the engine pause every few
# observations to close a micro-batch.
_MICRO_BATCHES_A_BATCH, _FEWEST_A_BATCH, _ENOUGH_MICRO_BATCHES = 32, 8, 2048
# In continuous time, `Decision.next_check` is at least this share of the model's time scale ahead.
_LEAST_STEP = 2.0**-10


def _reported(region: Region, decision: Decision, deletes: Array) -> Region:
    """Return the interval to report, which is the one in the rule's `Decision`.

    `region` is the variance estimator's interval. It supplies the standard error, and the estimate
    if the decision has none. Where `deletes` is true, the rule has deleted a warm-up, and the
    decision's offset moves the estimate as well as the interval.
    """
    estimate = region.estimate if decision.estimate is None else jnp.asarray(decision.estimate)
    if decision.half_width is not None:
        # An interval with no centre, or whose ends are swapped, must not count as a success.
        is_interval = jnp.isfinite(decision.offset) & jnp.greater_equal(decision.half_width, 0)
        return region._replace(
            estimate=estimate + jnp.where(deletes, decision.offset, 0),
            half_width=jnp.where(is_interval, decision.half_width, jnp.nan),
            offset=region.offset + jnp.where(deletes, 0, decision.offset),
        )
    ends = jnp.asarray([decision.low, decision.high])
    low, high = ends = jnp.where(ends[0] <= ends[1], ends, jnp.nan)
    offset = jnp.where(jnp.isinf(high - low), 0, (low + high) / 2 - estimate[0])
    return Region(estimate, (high - low) / 2, offset, region.standard_error, ends=ends)


@kernel
class UserRuleKernel(RuleKernel[PyTree]):
    """The compiled form of a rule that defines `decide`, or `init` and `step`."""

    grid: Grid
    errors: VarianceKernel
    micro_batches: MicroBatches | None
    # If the rule has `observe`, this accumulator holds its state, and the kernel's own is empty.
    observer: UserAccumulator | None
    first: Function  # -> the kernel's state
    step: Function  # state, figures, batch means, sections' estimates -> state, decision
    batches: int = static()
    sections: int = static()
    skips_checks: bool = static()  # type: ignore[misc]

    @property
    def fits_blocks_to_checks(self) -> bool:  # type: ignore[override]
        return not self.skips_checks

    def start(self, lanes: int) -> PyTree:
        return jax.vmap(lambda _: self.first(), out_axes=-1)(jnp.zeros(lanes))

    def _by_lane(self, of_paths: PyTree) -> PyTree:
        """Reshape arrays from [..., paths] to [sections, ..., lanes], if the rule has sections.

        A lane is one replication's slot in the vectorised loop, and has one path for each section.
        """

        def split(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], self.sections, -1), -2, 0)

        return of_paths if self.sections == 1 else jax.tree.map(split, of_paths)

    def _by_path(self, of_lanes: PyTree) -> PyTree:
        """Merge the axes for sections and for replications into one last axis for all paths.

        Each replication runs one path for each section. The arrays are reshaped from [sections,
        ..., replications] to [..., paths], unless the rule has only one section.
        """

        def join(x: Array) -> Array:
            return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

        return of_lanes if self.sections == 1 else jax.tree.map(join, of_lanes)

    def decide(
        self, state: PyTree, summary: Summary, precision: Precision
    ) -> tuple[PyTree, LaneDecision]:
        region, means, estimates = self.errors.region(summary), None, None
        time = summary.time[: len(region.half_width)]
        if (store := self.micro_batches) is not None:
            means = map_where(summary.due, lambda p: store.batch_means(summary, p, self.batches))
        if isinstance(self.errors, Sections):
            estimates = self.errors.estimator.estimate(summary)[0]
        tolerance = precision.tolerance(region.estimate)
        figures = (time, region.estimate, region.half_width, region.standard_error, tolerance)
        seen = state if self.observer is None else self._by_lane(summary.of(self.observer))
        seen, parts = self.step.mapped(seen, figures, *self._by_lane((means, estimates)))
        decision = Decision(**parts)
        deleted = jnp.where(parts["deleted"] > 0, jnp.minimum(decision.deleted, time), 0)
        following = self.grid.after(time)
        if decision.next_check is not None:
            least = _LEAST_STEP * precision.time_scale
            following = self.grid.requested(time, parts["next_check"], least)
        region = _reported(region, decision, deleted > 0)
        found = LaneDecision(parts["stop"] != 0, region, following, deleted=deleted)
        if self.observer is None:
            return seen, found
        return state, found._replace(revised={self.observer.name: self._by_path(seen)})


def _parts(name: str, decision: Decision, dimension: int) -> dict[str, Array]:
    """Check the `Decision` that a rule returned, and return its given fields as float64 arrays.

    `name` is the rule's method, for messages, and `dimension` is the length of the estimate.
    """
    given = {field: part for field, part in decision._asdict().items() if part is not None}
    if getattr(decision.half_width, "dtype", type(decision.half_width)) == bool:  # noqa: E721
        raise TypeError(
            f"{name} gives True or False as the half-width, so its two results are probably "
            "swapped. Return stop first, and the half-width second."
        )
    has_offset = tracing.is_traced(decision.offset) or decision.offset != 0
    form = {"half_width", "low", "high"} & given.keys()
    if form not in ({"half_width"}, {"low", "high"}) or (has_offset and "low" in form):
        raise TypeError(
            f"{name} must give its interval in one way, and completely. Return either "
            "Decision(stop, half_width), with an optional offset, or Decision(stop, low=..., "
            "high=...) with both ends and no offset."
        )
    if dimension > 1 and (has_offset or "low" in form or "estimate" in given):
        raise ValueError(
            f"{name} returns a Decision with offset, low, high or estimate. Those fields work "
            f"only for a target that is one number, and this estimate is a vector of {dimension}. "
            "Give the half-width alone, as in Decision(stop, half_width)."
        )
    parts = {x: tracing.as_scalar(f"The {x} that {name} returns", given[x]) for x in given}
    return parts | ({"estimate": parts["estimate"][None]} if "estimate" in parts else {})


@dataclasses.dataclass(frozen=True)
class Methods:
    """The methods of a user's rule that JAX is to trace, each written for one replication."""

    rule: object
    init: Callable[[], PyTree]
    observe: Callable[[PyTree, Array, Array], PyTree] | None
    step: Callable[[PyTree, RuleLook], tuple[PyTree, Decision]]
    # The name of the method that the user wrote, for messages: "step" or "decide".
    step_name: str

    def _name(self, method: str) -> str:
        return f"{type(self.rule).__name__}.{method}"

    def _answer(
        self, confidence: float, state: PyTree, figures: PyTree, means: PyTree, estimates: PyTree
    ) -> tuple[PyTree, Decision]:
        """Build the `RuleLook` for a check, call the rule's `step`, and return its results."""
        time, estimate, *others = figures
        look = RuleLook(time, tracing.natural(estimate), *others)
        look._batch_means = None if means is None else tracing.natural(means.T).T
        look._section_estimates, look._confidence = estimates, confidence
        look._student = critical_values.student_kernel(confidence)
        with keeping_no_memory(self.rule, self.step_name):
            answer = self.step(state, look)
        if isinstance(answer, tuple | list) and len(answer) == 2 and type(answer[1]) is Decision:
            return answer[0], answer[1]
        raise TypeError(
            f"{self._name(self.step_name)} must return (state, jaxstop.Decision(stop, "
            "half_width)), a pair of the rule's new state and its decision. It returned "
            "something else."
        )

    def reads_sections(self, batches: int) -> bool:
        """Return whether the rule reads `look.section_estimates`, by tracing one trial check."""
        seen = _shapes_seen(1, 1, batches, 1)
        try:
            tracing.shapes_of("step", lambda *x: self._answer(0.95, self.init(), *x)[0], *seen)
        except Exception as error:  # Other errors are reported later, by `kernel`.
            return isinstance(error, NeedsSectionsError)
        return False

    def kernel(
        self, context: Context, grid: Grid, errors: VarianceKernel, batches: int, sections: int
    ) -> UserRuleKernel:
        """Trace the rule's methods for one model and target, and return the kernel that runs them.

        `batches` is the length of `look.batch_means`, or 0 if no batch means are to be kept.
        """
        name, dimension = self._name(self.step_name), context.estimand.dimension
        seen = _shapes_seen(dimension, context.traits.width, batches, sections)
        observation = tracing.vector(context.traits.width), tracing.REAL
        # Each section observes its own path, and `step` gets all their states together.
        stacked = (sections,) if self.observe and sections > 1 else ()
        if stacked:
            name += " (whose state has an extra first axis of sections, which it must keep)"

        def stack(state: PyTree) -> PyTree:
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct(stacked + x.shape, x.dtype), state)

        def checked(state: PyTree, *rest: PyTree) -> tuple[PyTree, dict[str, Array]]:
            state, decision = self._answer(context.confidence, state, *rest)
            return state, _parts(name, decision, dimension)

        def observed(state: PyTree, value: Array, duration: Array) -> PyTree:
            with keeping_no_memory(self.rule, "observe"):
                return self.observe(state, tracing.natural(value), duration)  # type: ignore[misc]

        def with_observations(state: PyTree) -> PyTree:
            if not self.observe:
                return state
            return _settled(self._name("observe"), observed, state, *observation)

        def following(state: PyTree) -> PyTree:
            """Return the shapes and dtypes of the rule's state after a check and more values."""
            after = _settled(name, lambda *x: checked(*x)[0], stack(state), *seen)
            state = jax.tree.map(lambda x, y: jax.ShapeDtypeStruct(x.shape, y.dtype), state, after)
            return with_observations(state)

        initial = with_observations(tracing.shapes_of(self._name("init"), self.init))
        state = tracing.settled_state(name, initial, following)

        def step(*arguments: PyTree) -> PyTree:
            new, parts = checked(*arguments)
            return tracing.cast(new, state), parts

        def first(*word: Array) -> PyTree:
            return tracing.cast(self.init(), state)

        def update(*arguments: PyTree) -> PyTree:
            return tracing.cast(observed(*arguments), state)

        observer = self.observe and UserAccumulator(
            tracing.traced(self._name("init"), first, tracing.WORD)[0],
            tracing.traced(self._name("observe"), update, state, *observation)[0],
            "rule",
        )
        traced_step, (_, parts) = tracing.traced(name, step, stack(state), *seen)
        slots = min(_MICRO_BATCHES_A_BATCH * batches, _ENOUGH_MICRO_BATCHES)
        slots = max(slots, _FEWEST_A_BATCH * batches)
        return UserRuleKernel(
            grid,
            errors,
            context.micro_batches(slots, "rule") if batches else None,
            observer,
            tracing.traced(self._name("init"), tuple if observer else first)[0],
            traced_step,
            batches,
            sections,
            skips_checks="next_check" in parts,
        )


def _settled(name: str, method: Callable[..., PyTree], state: PyTree, *others: PyTree) -> PyTree:
    """Return the shapes and dtypes that the state keeps when `method` updates it repeatedly."""
    return tracing.settled_state(name, state, lambda x: tracing.shapes_of(name, method, x, *others))


def _shapes_seen(dimension: int, width: int, batches: int, sections: int) -> tuple[PyTree, ...]:
    """Return the shapes of the inputs with which JAX traces one check of a user's rule.

    The first result is for the time, estimate, half-width, standard error and tolerance. The second
    is for the batch means, and the third is for the estimates of the sections (the parallel paths).
    Each of the last two is None if the rule does not receive that input.
    """
    real, axis = tracing.REAL, (sections,) if sections > 1 else ()
    figures = tuple(tracing.vector(dimension) if x == "estimate" else real for x in Figures._fields)
    means = jax.ShapeDtypeStruct((*axis, batches, width), real.dtype) if batches else None
    return figures, means, tracing.vector(sections) if axis else None
