"""What a rule is asked to solve, and what it answers with.

A piece's `_bind` takes a frozen `Context` and changes nothing. A rule binds its own target and
variance estimator, and its kernel holds theirs.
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
    """t^exponent × the error of an estimate tends to a law with this variance, Γ² [d, d]."""

    variance: np.ndarray | None = None
    exponent: float = 0.5


@dataclasses.dataclass(frozen=True)
class Estimand:
    """A target as it applies to one model."""

    estimator: Estimator
    dimension: int = 1
    truth: np.ndarray | None = None  # [d]
    limit: Limit = dataclasses.field(default_factory=Limit)
    # Which standard errors apply: those of means, the estimator's own, or none.
    errors: Literal["means", "own", "none"] = "none"
    # Its error behaves like B(t)/t, as sequential sectioning assumes.
    brownian: bool = True
    # The `Statistic` for `Auto`'s kernels, if it is not the target's own.
    statistic: Any = None


@dataclasses.dataclass(frozen=True)
class Bound(Generic[Kernel]):
    """A rule or a variance estimator as it applies to one problem."""

    kernel: Kernel
    sections: int = 1
    # Roughly how long a section will run, if theory can say.
    expected_time: float | None = None
    # A bound on the run length besides the first check.
    earliest_stop: float = 0.0
    # The run length is the first check.
    fixed: bool = False
    # What the variance estimator takes as given. It sets the run length, and may be wrong.
    assumed: Limit | None = None
    # The piece that assumes independent observations, if one does.
    independent: Component | None = None
    needs_finite_variance: bool = True
    # Its interval rests on known bounds, and so holds even if the output has been constant.
    knows_bounds: bool = False
    # Its kernel finds the output's standard deviation itself.
    knows_sd: bool = False
    # Which of `Auto`'s looks its kernel takes, and reports the findings of.
    auto_mode: Literal["batches", "independent"] | None = None
    warnings: tuple[str, ...] = ()
    # The `Threshold` that its interval allows for.
    threshold: Any = None

    def under(self, rule: RuleKernel[PyTree], **changes: Any) -> "BoundRule":
        """A rule that rests on this variance estimator, and so shares its assumptions."""
        return Bound(**{**vars(self), "kernel": rule, **changes})


BoundRule = Bound[RuleKernel[PyTree]]


class RuleBase(Component):
    # From `calibrate`: a nominal confidence, and the level at which to work in order to reach it.
    _levels: tuple[float, float] | None = None

    # It judges any number of chains together.
    _pools_chains = False
    # It takes each of several outputs by itself, and never as a vector.
    _is_scalar = False
    # It serves a target that is a choice.
    _selects = False
    # It works from a target's `Statistic`.
    _is_auto = False

    @property
    def _paths(self) -> int:
        """How many it runs side by side."""
        return 1

    def __repr__(self) -> str:
        # Rules that were pickled up to release 0.5 hold their levels in the instance.
        levels = vars(self).get("_levels")
        return super().__repr__() + ("" if levels is None else f" at level {levels[1]:.12g}")

    def _working_level(self, confidence: float) -> float:
        if self._levels is not None and confidence not in self._levels:
            raise ValueError(
                f"{self!r} was calibrated for confidence={self._levels[0]:g}. Pass that, or "
                f"calibrate it again for {confidence:g}."
            )
        return confidence if self._levels is None else self._levels[1]

    def _bind(self, context: "Context") -> BoundRule:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Context:
    traits: Traits
    target: TargetBase
    eps: Traced
    relative: Relative
    confidence: float
    # Given by the user, in place of the model's.
    truth: np.ndarray | None = None
    # Stores grow by tiers. A run that outgrows one is repeated in the next.
    tier: int = 0
    # The plan is for an accelerator.
    accelerated: bool = False
    # The user's own cap.
    max_time: float | None = None
    # False with warmup=0, which asks that nothing be deleted.
    may_delete: bool = True

    @functools.cached_property
    def estimand(self) -> Estimand:
        found = self.target._bind(self)
        if self.truth is not None and not self.target._chooses:
            if len(self.truth) != found.dimension:
                raise ValueError(
                    f"truth has {len(self.truth)} value(s), but the estimate has {found.dimension}."
                )
            found = dataclasses.replace(found, truth=self.truth)
        plain_truth = None if is_traced(found.truth) else found.truth
        if self.relative is True and plain_truth is not None and not plain_truth.any():
            raise ValueError(
                "relative=True needs a truth other than 0: no run is ever within a share of zero. "
                "Use an absolute eps."
            )
        return found

    @property
    def tolerance(self) -> float | None:
        """eps in the output's own units, if that is a plain number which is known in advance."""
        if is_traced(self.eps):
            return None
        if not self.relative:
            return self.eps
        if self.relative == "sd":
            # Only of independent values is σ² their own variance.
            variance = self.traits.covariance if self.traits.independent else None
            if variance is None or is_traced(variance):
                return None
            return self.eps * math.sqrt(np.diag(variance).mean())
        truth = self.estimand.truth
        return None if truth is None or is_traced(truth) else self.eps * math.hypot(*truth)

    def whole_time(self, name: str, time: float) -> float:
        if not self.traits.continuous and time != math.floor(time):
            raise ValueError(
                f"{name} must be a whole number of observations for a discrete-time model, "
                f"not {time:g}."
            )
        return float(time)

    def grid(self, start: Traced, every: float | None = None, *, at_start: bool = True) -> Grid:
        if every is not None:
            every = self.whole_time("check_every", every)
        if not is_traced(start):
            start = float(start)
            if every is not None and start / every > 1e12:
                raise ValueError(f"check_every={every:g} is too small for a run of {start:g}.")
        return Grid(start, every, not self.traits.continuous, at_start)

    @property
    def capacity(self) -> int:
        """The entries that a growing store holds of each path."""
        return FIRST_CAPACITY * CAPACITY_GROWTH**self.tier

    def history(self, *, upper_tail: bool = False, paths: int = 1) -> History:
        """`paths` share the work of a run, and so its room."""
        return History(
            self.capacity // min(2 ** int(math.log2(paths)), 128),
            self.traits.continuous,
            upper_tail,
        )

    def series(self) -> History | MicroBatches:
        """Every observation; in continuous time, the mean over each unit of the time scale."""
        if self.traits.continuous:
            return MicroBatches(self.capacity, self.traits.time_scale, math.inf, grows="steadily")
        return self.history()

    def micro_batches(self, most: int, role: str = "", first_check: Traced = 0) -> MicroBatches:
        """Between half of `most` and all but one of them, once the run is that long.

        They start at the size that they would have at the first check, if nothing sees them sooner.
        """
        size = self.traits.time_scale
        if not self.traits.on_host:
            xp = numpy_for(first_check, self.max_time, size)
            unseen = xp.minimum(first_check, math.inf if self.max_time is None else self.max_time)
            size = size * xp.ldexp(0.5, xp.frexp(xp.maximum(2 * unseen / size / most, 1))[1])
        return MicroBatches(most, size, float(most), role=role)

    def moments(self) -> Squares | Steps:
        """The number of observations and their squares."""
        return Steps() if self.traits.continuous else Squares()

    def need_scalar(self, who: object, remedy: str) -> None:
        if self.estimand.dimension != 1:
            raise ValueError(
                f"{who!r} needs a scalar estimate, but this one has {self.estimand.dimension} "
                f"components. {remedy}"
            )
