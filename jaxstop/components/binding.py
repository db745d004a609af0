"""The inputs and results of binding, which applies a component to one particular problem.

A component is a model, a target, a variance estimator or a rule. A `Context` describes the problem:
the model, the target, eps and the confidence. A component's `_bind` method takes the context,
changes nothing, and returns an `Estimand` (for a target) or a `Bound` (for a rule or a variance
estimator). The result holds a kernel, which is the array code that the engine compiles.

A rule binds its target and its variance estimator, so the rule's kernel contains their kernels.
"""

import dataclasses
import functools
import math
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from jaxstop_kernels.accumulators.history import History
from jaxstop_kernels.accumulators.micro_batches import MicroBatches
from jaxstop_kernels.accumulators.moments import Squares, Steps
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.protocols import Estimator, RuleKernel
from jaxstop_kernels.structs import PyTree, Traced

from ..jax_support.tracers import is_traced, numpy_for
from .estimation import Relative, TargetBase
from .names import Component
from .traits import Traits

FIRST_CAPACITY = 2**18
CAPACITY_GROWTH = 8

Kernel = TypeVar("Kernel", covariant=True)


class Limit(NamedTuple):
    """The limit theorem for an estimate: the rate of convergence and the asymptotic variance.

    At time t, t^exponent × (estimate − truth) converges in distribution. `variance` is the
    covariance matrix Γ² of the limit, with shape [d, d], or None if the matrix is not known.
    """

    variance: np.ndarray | None = None
    exponent: float = 0.5


@dataclasses.dataclass(frozen=True)
class Estimand:
    """A target applied to one model: the code that estimates it, and its true value if known."""

    estimator: Estimator
    dimension: int = 1
    truth: np.ndarray | None = None  # [d]
    limit: Limit = dataclasses.field(default_factory=Limit)
    # How a standard error is found. "means": from the covariance of the output's means. "own": the
    # estimator computes one itself. "none": the target offers no standard error.
    errors: Literal["means", "own", "none"] = "none"
    # Whether the error at time t behaves like B(t)/t for a Brownian motion B. Sequential sectioning
    # assumes that it does.
    brownian: bool = True
    # The `Statistic` that `Auto`'s kernels should use. None means the target's `_statistic`.
    statistic: Any = None


@dataclasses.dataclass(frozen=True)
class Bound(Generic[Kernel]):
    """A rule or a variance estimator applied to one problem: its array code and assumptions."""

    kernel: Kernel
    sections: int = 1
    # The approximate run length of one section (one independent path), if theory predicts it.
    expected_time: float | None = None
    # A time before which the rule cannot stop, in addition to the time of the first check.
    earliest_stop: float = 0.0
    # Whether the run length is fixed, so that the run always ends at the first check.
    fixed: bool = False
    # The asymptotic variance and rate that the variance estimator assumes instead of estimating
    # them. They determine the run length, and may differ from the model's true values.
    assumed: Limit | None = None
    # The component that assumes independent observations, if there is one.
    independent: Component | None = None
    needs_finite_variance: bool = True
    # Whether the interval follows from known bounds on the output. Such an interval is valid even
    # if the output has been constant so far.
    knows_bounds: bool = False
    # Whether the kernel estimates the output's standard deviation itself, for relative="sd".
    knows_sd: bool = False
    # Which of `Auto`'s two methods the kernel uses to build and diagnose its intervals, if either.
    auto_mode: Literal["batches", "independent"] | None = None
    warnings: tuple[str, ...] = ()
    # The `Threshold` at which the rule may stop early. The interval is widened to allow for it.
    threshold: Any = None

    def under(self, rule: RuleKernel[PyTree], **changes: Any) -> "BoundRule":
        """Return the `Bound` of a stopping rule that is built on this variance estimator.

        `rule` is the stopping rule's array code, which replaces the estimator's. The other fields,
        such as the estimator's assumptions, are kept unless a keyword argument replaces them.
        """
        return Bound(**{**vars(self), "kernel": rule, **changes})


BoundRule = Bound[RuleKernel[PyTree]]


class RuleBase(Component):
    """The base class of all stopping rules, with the private attributes that the engine reads."""

    # `calibrate` sets this to (nominal confidence, working level). The rule builds its intervals at
    # the working level in order to achieve the nominal coverage.
    _levels: tuple[float, float] | None = None

    # Whether the rule can combine any number of chains into one interval.
    _pools_chains = False
    # Whether the rule treats each of several outputs separately, and never as one vector.
    _is_scalar = False
    # Whether the rule selects the best of several outputs instead of estimating a number.
    _selects = False
    # Whether the rule builds its interval from the target's `Statistic`, as `Auto` does.
    _is_auto = False

    @property
    def _paths(self) -> int:
        """Return the number of independent paths that the rule runs side by side."""
        return 1

    def __repr__(self) -> str:
        # Rules that were pickled up to release 0.5 hold their levels in the instance.
        levels = vars(self).get("_levels")
        return super().__repr__() + ("" if levels is None else f" at level {levels[1]:.12g}")

    def _working_level(self, confidence: float) -> float:
        """Return the confidence level at which the rule should build its intervals.

        This is `confidence` itself, unless `calibrate` has tuned the level. A tuned rule raises an
        error if it is used with a confidence for which it was not tuned.
        """
        if self._levels is not None and confidence not in self._levels:
            raise ValueError(
                f"{self!r} was calibrated for confidence={self._levels[0]:g}, so its coverage at "
                f"confidence={confidence:g} is not known. Pass confidence={self._levels[0]:g}, or "
                f"call calibrate again with confidence={confidence:g}."
            )
        return confidence if self._levels is None else self._levels[1]

    def _bind(self, context: "Context") -> BoundRule:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Context:
    """The problem to which a rule is applied: a model, a target, eps and a confidence level."""

    traits: Traits
    target: TargetBase
    eps: Traced
    relative: Relative
    confidence: float
    # The true value that the user passed. It replaces the value that the model knows.
    truth: np.ndarray | None = None
    # The size class of the buffers that store a path, counted from 0. A run that fills its buffer
    # is repeated with the buffers of the next tier, which are `CAPACITY_GROWTH` times as large.
    tier: int = 0
    # Whether the run will be on an accelerator, such as a GPU.
    accelerated: bool = False
    # The limit on the run length that the user passed, if any.
    max_time: float | None = None
    # Whether the rule may delete a warm-up. It is False if the user passed warmup=0.
    may_delete: bool = True

    @functools.cached_property
    def estimand(self) -> Estimand:
        """Return the target applied to this model, with the user's true value if one was passed."""
        found = self.target._bind(self)
        if self.truth is not None and not self.target._chooses:
            if len(self.truth) != found.dimension:
                raise ValueError(
                    f"truth has {len(self.truth)} value(s), but the estimate has "
                    f"{found.dimension} component(s). Pass truth= with one value for each "
                    "component."
                )
            found = dataclasses.replace(found, truth=self.truth)
        plain_truth = None if is_traced(found.truth) else found.truth
        if self.relative is True and plain_truth is not None and not plain_truth.any():
            raise ValueError(
                "relative=True needs a truth other than 0. It makes eps a fraction of the "
                "estimate, which tends to 0 here, so the run would not stop. Leave out "
                "relative=True, and give eps in the output's units."
            )
        return found

    @property
    def tolerance(self) -> float | None:
        """Return the requested half-width in the output's units, or None if it is not yet known.

        An absolute eps is returned as it is. A relative eps is multiplied by the size of the true
        value, or by the output's standard deviation, if the model knows that number. The result is
        None if any of these numbers is being traced by JAX.
        """
        if is_traced(self.eps):
            return None
        if not self.relative:
            return self.eps
        if self.relative == "sd":
            # σ² equals the variance of one observation only if the observations are independent.
            variance = self.traits.covariance if self.traits.independent else None
            if variance is None or is_traced(variance):
                return None
            return self.eps * math.sqrt(np.diag(variance).mean())
        truth = self.estimand.truth
        return None if truth is None or is_traced(truth) else self.eps * math.hypot(*truth)

    def whole_time(self, name: str, time: float) -> float:
        """Return `time` as a float, or raise an error if it is fractional and time is discrete."""
        if not self.traits.continuous and time != math.floor(time):
            raise ValueError(
                f"{name} must be a whole number, not {time:g}, because this model's time counts "
                "observations."
            )
        return float(time)

    def grid(self, start: Traced, every: float | None = None, *, at_start: bool = True) -> Grid:
        """Return the schedule of times at which a rule checks whether to stop.

        The checks begin at `start`, or just after it if `at_start` is false. They are `every` apart
        if that is given, and otherwise their spacing grows in proportion to the time.
        """
        if every is not None:
            every = self.whole_time("check_every", every)
        if not is_traced(start):
            start = float(start)
            if every is not None and start / every > 1e12:
                raise ValueError(
                    f"check_every={every:g} is too small beside the time of the first check, "
                    f"{start:g}. The ratio is above 1e12, so rounding would spoil the times of "
                    "later checks. Pass a larger check_every."
                )
        return Grid(start, every, not self.traits.continuous, at_start)

    @property
    def capacity(self) -> int:
        """Return the number of values of each path's output that a run has room to record."""
        return FIRST_CAPACITY * CAPACITY_GROWTH**self.tier

    def history(self, *, upper_tail: bool = False, paths: int = 1) -> History:
        """Return an accumulator that stores every observation of a path.

        If one run consists of several `paths`, each is shorter, so they divide the capacity among
        them.
        """
        return History(
            self.capacity // min(2 ** int(math.log2(paths)), 128),
            self.traits.continuous,
            upper_tail,
        )

    def series(self) -> History | MicroBatches:
        """Return an accumulator that stores the output as an equally spaced time series.

        In discrete time the series has every observation. In continuous time it has the output's
        mean over each interval of length `traits.time_scale`.
        """
        if self.traits.continuous:
            return MicroBatches(self.capacity, self.traits.time_scale, math.inf, grows="steadily")
        return self.history()

    def micro_batches(self, most: int, role: str = "", first_check: Traced = 0) -> MicroBatches:
        """Return an accumulator of small batches of the output, from which larger ones are built.

        Neighbouring batches are merged as the run grows, so that a long enough run always has
        between `most`/2 and `most` − 1 of them. If nothing reads the batches before the first
        check, they start at the size that they would have reached by then, which saves the early
        merges.
        """
        size = self.traits.time_scale
        if not self.traits.on_host:
            xp = numpy_for(first_check, self.max_time, size)
            unseen = xp.minimum(first_check, math.inf if self.max_time is None else self.max_time)
            size = size * xp.ldexp(0.5, xp.frexp(xp.maximum(2 * unseen / size / most, 1))[1])
        return MicroBatches(most, size, float(most), role=role)

    def moments(self) -> Squares | Steps:
        """Return an accumulator of the sums of squares needed for the variance of independent data.

        In continuous time it also accumulates the steps' durations, which weight the values.
        """
        return Steps() if self.traits.continuous else Squares()

    def need_scalar(self, who: object, remedy: str) -> None:
        """Raise an error if the estimate is a vector.

        `who` is the rule or estimator that needs a scalar, and `remedy` is a sentence of advice.
        """
        if self.estimand.dimension != 1:
            raise ValueError(
                f"{who!r} needs a scalar estimate, but this model and target give a vector with "
                f"{self.estimand.dimension} components. {remedy}"
            )
