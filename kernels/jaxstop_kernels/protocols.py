"""The interfaces between the engine and the models, accumulators, estimators and rules.

A `Path` simulates the model in blocks of steps. Each `Accumulator` keeps something of those values,
such as batch means. At a check, the `RuleKernel` gets a `Summary` of what was kept. It passes the
summary to an `Estimator` and a `VarianceKernel`, and decides whether to stop.

Each of these parts is a frozen pytree that holds the other parts which it uses. Anything that
changes during a run is in a separate state, which the engine carries. `State` is its type.
"""

import dataclasses
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from . import status
from .blocks import Block, Total
from .grid import Grid
from .numerics import norm, power_of_two_below
from .regions import Region
from .streams import Stream
from .structs import PyTree, Traced, kernel, select, static

State = TypeVar("State")


class Path(Generic[State]):
    """The base class for models as the engine runs them: many paths, a block of steps at a time."""

    # True if one block can reach any time, however distant, as for Brownian motion.
    jumps = False
    # True if the path reads recorded data, and may stand still until Python supplies more.
    waits_for_data = False
    # True if a block holds only the average of its steps, and costs little compared with a tick.
    averages = False
    # True if the class implements `advance_in_parts`.
    advances_in_parts = False

    def start(self, stream: Stream) -> State:
        raise NotImplementedError

    def advance(
        self, state: State, stream: Stream, now: Array, until: Array, steps: int
    ) -> tuple[State, Block, Array]:
        """Simulate up to `steps` steps of each path from the time `now`, but not past `until`.

        Both times have the shape [paths]. Return the new state, the block of simulated values, and
        the time that each path has reached.
        """
        raise NotImplementedError

    def advance_in_parts(
        self, state: State, stream: Stream, now: Array, ends: Array, steps: int
    ) -> tuple[State, Block, Array]:
        """Simulate up to `steps` steps of each path, and divide the values at the times `ends`.

        `ends` [parts, paths] increases along its first axis, and no path goes past its last time.
        Return the new state, the block of values, and the time that each path has reached. The
        block's last axis has length parts × paths, with all the paths of the first part first.
        """
        raise NotImplementedError

    def with_squares(self) -> "Path[State] | None":
        """Return a version of this model whose blocks also give the integral of the squared output.

        This matters only for a model that reports averages over its steps. The result is None if
        there is no such version.
        """
        return None

    def operations_a_step(self) -> int:
        """Estimate how many operations in one step of the model depend on the previous step.

        The engine uses the number to limit how many steps it unrolls on a GPU.
        """
        return 0


class Summary(NamedTuple):
    """All that has been accumulated about each path up to a given time, for a rule to read."""

    time: Array  # [P]: the time since the end of the warm-up
    total: Total
    states: dict[str, PyTree]  # each accumulator's state, by its name
    due: Array  # [P]: whether the path is at a check, so that estimates from it will be used
    warmup: Array  # [P]
    # A power of two near the precision sought; values are divided by it before squaring.
    unit: Array

    @property
    def mean(self) -> Array:
        return self.total.mean(self.time)

    def of(self, accumulator: "Accumulator[State]") -> State:
        return self.states[accumulator.name]


class Accumulator(Generic[State]):
    """The base class for running summaries of the simulated paths, such as their batch means.

    The engine finds every accumulator that the stopping rule holds, and passes each block of
    simulated steps to its `add`. An accumulator can also name two kinds of time. At a *cut* a block
    must end, and `at_cut` is called. At a *boundary* all the paths of a replication pause, as they
    do at a check, and `close` is called.
    """

    # False if the accumulator needs only each block's integral, and not the single steps.
    needs_steps = True
    # True if it also needs each block's integral of the squared output.
    needs_squares = False
    # True if one call of `close` costs as much as simulating many blocks of averages.
    slow_to_close: ClassVar[bool] = False
    # The number of steps in a block with which the accumulator is fastest, if that matters.
    best_steps: ClassVar[int | None] = None
    # True if it reads blocks only through `fold_centred`. A GPU then need not unroll a `WideBlock`.
    takes_long_blocks: ClassVar[bool] = False
    # The most steps that the accumulator can handle after one call of `prepare`.
    steps_a_trip: ClassVar[int | None] = None

    @property
    def name(self) -> str:
        """Return the key under which the engine keeps this accumulator's state.

        Accumulators with the same name share one state. Pickled monitors store the name too.
        """
        return f"{getattr(self, 'role', '')} {type(self).__name__}".strip()

    def start(self, width: int, stream: Stream) -> State:
        raise NotImplementedError

    def restart(self, state: State, width: int, stream: Stream, mask: Array) -> State:
        """Reset the state of the paths that `mask` marks, for a new replication.

        An accumulator with a large buffer overrides this, to avoid clearing the buffer.
        """
        return select(mask, self.start(width, stream), state)

    def add(self, state: State, block: Block, summary: Summary) -> State:
        """Return the state after a new block of simulated steps has been added.

        `summary` describes the paths at the end of the block. Here `summary.due` marks the paths
        that advanced during the block.
        """
        return state

    def cut(self, state: State) -> Array | None:
        """Return the next time [paths] at which a block of steps must end, or None for no limit.

        An example is the end of a batch. The paths go straight on with their next block.
        """
        return None

    def at_cut(self, state: State, summary: Summary, reached: Array) -> State:
        """Finish a batch, or other interval, on the paths that have just reached its end.

        The end is the time that `cut` returned, and the mask `reached` marks those paths. The
        engine calls this after every block of steps, and keeps the state that it returns.
        """
        return state

    def cuts(self, state: State, count: int) -> Array | None:
        """Return the ends [count, paths] of this accumulator's next `count` batches or intervals.

        The engine can then simulate one long block of steps across those times, and pass it to
        `add_parts`. An accumulator that does not implement `add_parts` returns None, the default.
        """
        return None

    def add_parts(self, state: State, parts: Block, summary: Summary, reached: Array) -> State:
        """Add a block of steps that spans several batches, or other intervals, to the state.

        The block comes divided into one part for each interval, at the times that `cuts` returned.
        This does the work of `add` and `at_cut` for each part. The mask `reached` [parts, paths]
        says which intervals each path has completed.
        """
        raise NotImplementedError

    def boundary(self, state: State, time: Array) -> Array | None:
        """Return the first time after `time` at which the paths must pause so `close` can run.

        Return None if the accumulator needs no pauses besides the stopping rule's checks.
        """
        return None

    def close(self, state: State, summary: Summary, paused: Array) -> State:
        """Bring the state up to date for the paths that have paused at `summary.time`.

        Paths pause at each check of the stopping rule, and at the times that `boundary` returns.
        """
        return state

    def prepare(self, state: State, summary: Summary) -> State:
        """Return the state, made ready for the next series of steps that a GPU runs by itself.

        For example, a quantile's accumulator makes and sorts the coming draws in advance here. The
        engine never calls this on a CPU.
        """
        return state

    def waiting(self, state: State) -> Array | None:
        """Return a mask of the paths for which this accumulator cannot yet give its statistic.

        For example, a path's quantile may have left the sorted values that `prepare` set up on a
        GPU. The engine postpones the stopping rule's check of such paths until `prepare` has run
        again, and then calls `close` for them again. None means that no path ever waits.
        """
        return None

    def overflowed(self, state: State) -> Array | None:
        """Return a mask of the paths that have run out of storage, or None if none ever can."""
        return None

    def operations_a_step(self) -> int:
        """Estimate how many operations it takes to add one step, if steps must be added in order.

        Only operations that depend on the previous step count. The engine uses the number to limit
        how many steps it unrolls on a GPU.
        """
        return 0

    def stored_bytes(self, width: int) -> int:
        """Return the bytes of storage for one path with `width` outputs, or 0 if negligible."""
        return 0

    def entries_per_time(self, steps_per_time: float) -> float | None:
        """Return how many entries of storage a path fills in one unit of simulated time.

        The result is 0 if the storage fills ever more slowly, and None if it can never become full.
        """
        return None


class Estimator:
    """The base class for point estimators, which compute an estimate from a path's summary."""

    def estimate(self, summary: Summary) -> Array:
        """Return each path's estimate, with the shape [dimensions, paths].

        The result is meaningful only for the paths that are at a check, which `summary.due` marks.
        """
        raise NotImplementedError

    def rate(self, time: Array) -> Array:
        """Return the rate of convergence φ(t), which is √t by default.

        The estimator's error at time t, multiplied by φ(t), has a limiting distribution.
        """
        return jnp.sqrt(time)

    def with_scale(self, summary: Summary) -> tuple[Array, Array]:
        """Return the estimate, and the scale Γ [paths] of its error's limiting distribution.

        Only estimators that can estimate their own scale implement this.
        """
        raise NotImplementedError


class VarianceKernel:
    """The base class for methods that put a confidence interval or ellipsoid around an estimate."""

    @property
    def native(self) -> bool:
        """Return whether XLA can compile this method into the simulation loop's one CPU kernel.

        A method that scatters, sorts or calls a library must return False. See `loops.native`.
        """
        return True

    def region(self, summary: Summary) -> Region:
        raise NotImplementedError

    def soonest(self, summary: Summary, half_width: Array) -> Array | None:
        """Return a time before which the interval cannot shrink to `half_width`, whatever the data.

        A stopping rule can skip its checks until then. This applies only to the mean of one output.
        None means that no such bound is known.
        """
        return None


@kernel
class Precision:
    """The half-width at which a run may stop, and the longest time for which it may run."""

    eps: Traced
    relative: Traced
    max_time: Traced
    magnitude: Traced  # roughly the half-width that is sought, in the output's units
    time_scale: Traced
    # True if eps is a fraction of the output's standard deviation. A rule supplies that through
    # `given`.
    of_sd: bool = static(default=False)
    sd: Traced = None

    def given(self, sd: Array | None) -> "Precision":
        return dataclasses.replace(self, sd=sd)

    @property
    def unit(self) -> Array:
        return power_of_two_below(self.magnitude)

    def tolerance(self, estimate: Array) -> Array:
        """Return the half-width to reach, in the output's units, even if eps is relative."""
        if self.of_sd:
            return self.eps * self.sd
        return jnp.where(self.relative, self.eps * norm(estimate), self.eps)


class LaneDecision(NamedTuple):
    """A stopping rule's decision at a check, for all the replications that run side by side.

    Each array has a last axis of lanes, with one lane for each replication.
    """

    stop: Array
    region: Region
    next_check: Array
    # The status to report if the run ends at this check although the rule has not stopped.
    trouble: Array | int = status.MAX_TIME
    # True if more data cannot help, so that the run ends now with the status `trouble`.
    hopeless: Array | bool = False
    # The time at the start of the path that the rule leaves out of its estimate.
    deleted: Array | float = 0.0
    # True if the rule's own tests of its assumptions pass.
    trusted: Array | bool = True
    # The output's standard deviation, where the precision is relative to it.
    sd: Array | None = None
    # [n, L]: figures that say why the rule has or has not stopped. The engine only passes them on.
    findings: Array | None = None
    # The cost of the run since its warm-up, if that is not the time multiplied by the sections.
    cost: Array | None = None
    # New states for some of the accumulators, by name. They have a last axis of paths.
    revised: dict[str, PyTree] | None = None


class Lanes(NamedTuple):
    """The whole state of the engine's loop, for all the replications that run side by side.

    Each replication has a slot called a lane, and each lane has one path for each section or chain.
    The fields before `stream` have an entry for each lane, and the others for each path.
    """

    replication: Array  # [L]: the replication's number, or a negative number if the lane is idle
    warmup: Array  # [L]
    time: Array  # [L]: the time of the last pause, counted from the end of the warm-up
    check: Array  # [L]: the time of the next check, counted in the same way
    rule: PyTree
    stream: Stream
    path: PyTree
    clock: Array  # [P]: the time that each path has reached, including the warm-up
    total: Total
    accumulators: dict[str, PyTree]


class RuleKernel(Generic[State]):
    """The base class for stopping rules as array code, which decide for many replications at once.

    The rule's first check is at the first time in its `grid`.
    """

    grid: Grid
    # The rule runs fastest with this multiple of the usual number of lanes.
    lane_factor: ClassVar[int] = 1
    # True if the rule skips checks at which it cannot stop. Its grid then says little about how
    # often it pauses.
    skips_checks: ClassVar[bool] = False
    # True if blocks should shrink to the gap between the rule's checks, however small that is.
    fits_blocks_to_checks: ClassVar[bool] = False
    # The number of checks that `skip_ahead` can pass in one tick.
    leap: ClassVar[int] = 0
    # On an accelerator, the steps to run between checks that are far apart and unevenly spaced.
    steps_a_check: ClassVar[int | None] = None

    def start(self, lanes: int) -> State:
        raise NotImplementedError

    def decide(
        self, state: State, summary: Summary, precision: Precision
    ) -> tuple[State, LaneDecision]:
        """Decide whether each replication should stop. Return the rule's new state and decision.

        The engine uses both only for the replications that are at a check.
        """
        raise NotImplementedError

    def refined(self, summary: Summary, precision: Precision) -> dict[str, PyTree]:
        """Return the accumulators' states, after any costly work that the coming decision needs.

        For example, a rule may usually know only bounds on a quantile, and compute the exact
        quantile here if the bounds do not settle whether to stop. The engine calls this just before
        `decide`. If one rule wraps another, the engine calls only the outer rule's method.
        """
        return summary.states

    def skip_ahead(self, lanes: Lanes, precision: Precision) -> Lanes:
        """Advance replications past checks at which they certainly cannot stop.

        A rule overrides this if it has a cheaper way to do so than making each check in turn.
        """
        return lanes


class StatelessRule(RuleKernel[tuple[()]]):
    """The base class for stopping rules that remember nothing from one check to the next."""

    def start(self, lanes: int) -> tuple[()]:
        return ()

    def decide(
        self, state: tuple[()], summary: Summary, precision: Precision
    ) -> tuple[tuple[()], LaneDecision]:
        return (), self.check(summary, precision)

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        raise NotImplementedError
