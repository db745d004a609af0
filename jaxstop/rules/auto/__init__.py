"""The default stopping rule, `Auto`, which picks a compiled kernel for the model and target."""

import dataclasses
from typing import Any

import numpy as np

from jaxstop_kernels.accumulators.micro_batches import MicroMoments
from jaxstop_kernels.accumulators.moments import Cubes, Squares
from jaxstop_kernels.protocols import StatelessRule

from ...components.binding import Bound, BoundRule, Context
from ...inference import critical_values, forecasts
from ...inference.agreement import ChainTests
from ...inference.assessment import Criteria
from ...inference.batches import BATCHES
from ...inference.intervals import FEWEST
from ...inference.thresholds import Threshold
from ...inference.tuning import TUNING
from ...inputs import checks
from ...inputs.chains import MOST_CHAINS
from ...public import public
from ..base import Rule, Sequential
from ..selecting import Careful, selecting
from .joint import AutoIndependentJoint, AutoJoint
from .kernels import AutoIndependent, AutoKernel, AutoMean, AutoStatistic
from .with_history import AutoIndependentStatistic, AutoWithHistory

# The default time of the first check. No check can allow for an event that has not yet occurred,
# and by this time an event with a probability of 1% has occurred about ten times.
FIRST_CHECK = 1024

_SERVED = (
    "means, controlled means, functions of means, quantiles, standard deviations and shortfalls"
)


def _unsupported_target(context: Context) -> ValueError:
    """Return the error for a target that `Auto` cannot estimate, naming a rule that can."""
    other = "Sectioning()" if context.estimand.errors == "none" else "GlynnWhitt()"
    return ValueError(
        f"Auto cannot estimate the target {context.target!r}. It estimates only {_SERVED}. "
        f"Use the rule {other} instead."
    )


def _statistic_in(context: Context) -> Any:
    """Return the `Statistic` to estimate, or None if `Auto` cannot estimate the target."""
    return context.estimand.statistic or context.target._statistic


@public
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Auto(Sequential):
    """The default stopping rule, designed to reach nominal coverage with no tuning.

    It estimates means, with or without control variates, smooth functions of means, quantiles,
    standard deviations and expected shortfalls. The output may be independent or correlated.

    At each check, the rule deletes the start of the run if that is atypical, and computes an
    interval that allows for skewness and for both fast and slow correlation. It stops when the
    half-width is below eps and the run holds enough effectively independent data. It never stops on
    constant output. The first check is after 1,024 observations, and each later one is timed by a
    forecast of how long the run must be.

    Args:
        chains: The number of independent paths to run side by side and combine into one estimate.
            The rule does not stop while the paths differ in mean or in spread. Times, such as
            `min_time`, are those of one chain.
        independent: Whether the observations are known to be independent, as replications are. The
            rule can then stop after as few as 20 observations. It uses Student's interval, widened
            for skewness and for a small sample, or order statistics for a quantile. With the
            target `Best`, it is the rule that `select` uses.
        threshold: A value to compare the estimate with. The rule also stops as soon as the
            interval lies wholly on one side of this value, and `Estimate.side` says which side.
            The interval is widened to allow for the repeated checks.
        min_time: The time of the first check.
        check_every: The time between checks. By default, the rule's forecast sets it.
        name: The rule's label in tables and plots.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.AR1(0.5, mean=10), js.Auto(), eps=0.1)
        >>> estimate.converged, round(estimate.value)
        (True, 10)

    References:
        The rule is this project's own heuristic, with no theorem behind it. Its use of the lowest
        frequencies follows Müller and Watson (2017), "Low-Frequency Econometrics".
    """

    chains: int = 1
    independent: bool = False
    threshold: float | None = None

    # bench/coverage/tuning.py replaces these constants, to try other values.
    _tuning = TUNING
    _is_scalar = True
    _selects = True
    _is_auto = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "chains", checks.whole("chains", self.chains, 1, MOST_CHAINS))
        if checks.flag("independent", self.independent) and self.chains > 1:
            raise ValueError(
                f"Auto was given both independent=True and chains={self.chains}, but independent "
                "observations need no chains. If the observations are independent, leave out "
                "chains. If they are correlated, leave out independent=True."
            )
        if self.threshold is not None:
            hint = (
                "To run with no threshold, leave the argument out. To give each of several outputs "
                "its own threshold, use replicate, or make one Monitor for each output."
            )
            object.__setattr__(
                self, "threshold", checks.number("threshold", self.threshold, hint=hint)
            )

    @property
    def _pools_chains(self) -> bool:  # type: ignore[override]
        return not self.independent

    @property
    def _paths(self) -> int:
        return self.chains

    def _criteria(self, context: Context) -> Criteria:
        # Chains that the user supplies may be the walkers of an ensemble, or share a generator.
        tests = ChainTests.of(np.ones(self.chains), may_interact=context.traits.on_host)
        student = critical_values.student_kernel(context.confidence)
        return Criteria(student, tests, self._tuning, context.may_delete)

    def _threshold(self, context: Context) -> Threshold | None:
        first = FEWEST if self.independent else FIRST_CHECK * context.traits.time_scale
        level = self.threshold
        return None if level is None else Threshold.of(level, 1.0 * first, context.confidence)

    def _expected_time(self, context: Context) -> float | None:
        """Return a rough forecast of the run's cost, or None if the model's σ² is not known."""
        ideal, truth = forecasts.ideal_time(context), context.estimand.truth
        if not ideal or truth is None or self.threshold is None:
            return ideal
        # The interval for stopping at the threshold is about twice as wide as the usual one.
        needed = max(abs(float(truth[0]) - self.threshold) / 2, context.tolerance or 0)
        return forecasts.ideal_time(dataclasses.replace(context, eps=needed, relative=False))

    def _bind_selection(self, context: Context) -> BoundRule:
        """Build the kernel that chooses the best of several systems, for the target `Best`."""
        if not self.independent or self.threshold is not None:
            raise ValueError(
                f"The rule {self!r} cannot choose the best of several systems, as the target Best "
                "asks. Use Auto(independent=True), with no threshold, or KimNelson()."
            )
        first = max(self.min_time or 0, FEWEST)
        return selecting(self, context, Careful, first, self.check_every or 1)

    def _bind_independent(self, context: Context) -> BoundRule:
        """Build the kernel for independent observations."""
        statistic, traits = _statistic_in(context), context.traits
        if statistic is None:
            raise _unsupported_target(context)
        if traits.continuous and not traits.jumps:
            raise ValueError(
                f"{self!r} needs separate observations with no durations, but this output is a "
                "path in continuous time. To estimate its time average, leave out "
                "independent=True."
            )
        context.need_scalar(
            self,
            "To get an interval for each component, give a Monitor a list with one eps for each, "
            "or use replicate.",
        )
        grid = context.grid(self.min_time or FEWEST, self.check_every)
        shared = grid, self._criteria(context), self._threshold(context)
        rule: StatelessRule = AutoIndependent(*shared, Squares(), Cubes())
        if not statistic.is_mean:
            kind = AutoIndependentJoint if statistic.is_joint else AutoIndependentStatistic
            rule = kind(*shared, context.history(), Squares(), statistic)
        return Bound(
            rule,
            expected_time=self._expected_time(context),
            independent=self,
            auto_mode="independent",
            threshold=shared[2],
        )

    def _bind(self, context: Context) -> BoundRule:
        if context.target._chooses:
            return self._bind_selection(context)
        if self.independent:
            return self._bind_independent(context)
        statistic, traits = _statistic_in(context), context.traits
        if statistic is None:
            raise _unsupported_target(context)
        context.need_scalar(
            self,
            "To get one confidence ellipsoid for all the components, use the rule GlynnWhitt(). To "
            "get an interval for each component, give a Monitor a list with one eps for each.",
        )
        grid = context.grid(self.min_time or FIRST_CHECK * traits.time_scale, self.check_every)
        batches = context.micro_batches(BATCHES, first_check=grid.start)
        if self.chains > 1 or context.relative == "sd" or statistic.needs_squares:
            batches = MicroMoments(**vars(batches))
        shared = grid, self._criteria(context), self._threshold(context), batches, self.chains
        rule: AutoKernel
        if statistic.is_mean:
            rule = AutoMean(*shared, Squares(needs_steps=False))
        elif statistic.is_joint:
            rule = AutoJoint(*shared, statistic, Squares(needs_steps=False))
        elif statistic.needs_history:
            history = context.history(paths=self.chains)
            rule = AutoWithHistory(*shared, statistic, traits.continuous, history)
        else:
            rule = AutoStatistic(*shared, statistic, traits.continuous)
        ideal = self._expected_time(context)
        return Bound(
            rule,
            self.chains,
            ideal and ideal / self.chains,
            knows_sd=True,
            auto_mode="batches",
            threshold=shared[2],
        )


AUTO: Rule = Auto()
