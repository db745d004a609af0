"""The default rule."""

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

# No look can tell what it has not seen. By now a 1% event has shown itself about ten times.
FIRST_CHECK = 1024

_SERVED = (
    "means, controlled means, functions of means, quantiles, standard deviations and shortfalls"
)


def _statistic_in(context: Context) -> Any:
    return context.estimand.statistic or context.target._statistic


@public
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Auto(Sequential):
    """A rule that needs no tuning and is built to cover at practical precisions.

    It serves means, with control variates or without, smooth functions of means, quantiles,
    standard deviations and shortfalls, of independent or correlated output.
    It deletes an atypical start, allows for skewness and for correlation at every time scale, and
    does not stop until it has enough effectively independent data, nor ever on constant output.
    The first check is after 1,024 observations unless `min_time` says otherwise; later ones follow
    its own forecast.

    Args:
        chains: the number of independent paths to run and judge together. It does not stop while
            they differ in level or in spread. Times are those of one chain.
        independent: the observations are independent and costly, as replications are. The rule is
            then Student's interval for their mean, widened for skewness and for a small sample,
            and is checked from 20 observations on. A quantile's comes from order statistics.
            With the target `Best`, it is the rule of `select`.
        threshold: also stop as soon as the interval lies on one side of this value, which
            `Estimate.side` then names. The interval is widened for having looked many times.
        min_time: the time of the first check.
        check_every: the time between checks, in place of the rule's own forecast.
        name: What tables and plots call the rule.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.AR1(0.5, mean=10), js.Auto(), eps=0.1)
        >>> estimate.converged, round(estimate.value)
        (True, 10)

    References:
        It is this project's own heuristic, with no theorem behind it. Its use of the lowest
        frequencies follows Müller and Watson (2017), "Low-Frequency Econometrics".
    """

    chains: int = 1
    independent: bool = False
    threshold: float | None = None

    # bench/coverage/tuning.py tries others.
    _tuning = TUNING
    _is_scalar = True
    _selects = True
    _is_auto = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "chains", checks.whole("chains", self.chains, 1, MOST_CHAINS))
        if checks.flag("independent", self.independent) and self.chains > 1:
            raise ValueError("Independent observations need no chains. Give only one of the two.")
        if self.threshold is not None:
            hint = "For one on each output, use replicate, or a Monitor for each."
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
        # The user's own chains may be the walkers of an ensemble, or share a generator.
        tests = ChainTests.of(np.ones(self.chains), may_interact=context.traits.on_host)
        student = critical_values.student_kernel(context.confidence)
        return Criteria(student, tests, self._tuning, context.may_delete)

    def _threshold(self, context: Context) -> Threshold | None:
        first = FEWEST if self.independent else FIRST_CHECK * context.traits.time_scale
        level = self.threshold
        return None if level is None else Threshold.of(level, 1.0 * first, context.confidence)

    def _expected_time(self, context: Context) -> float | None:
        ideal, truth = forecasts.ideal_time(context), context.estimand.truth
        if not ideal or truth is None or self.threshold is None:
            return ideal
        # The early exit needs about twice the plain half-width.
        reach = max(abs(float(truth[0]) - self.threshold) / 2, context.tolerance or 0)
        return forecasts.ideal_time(dataclasses.replace(context, eps=reach, relative=False))

    def _bind_selection(self, context: Context) -> BoundRule:
        if not self.independent or self.threshold is not None:
            raise ValueError(f"Best needs Auto(independent=True) or KimNelson(), not {self!r}.")
        first = max(self.min_time or 0, FEWEST)
        return selecting(self, context, Careful, first, self.check_every or 1)

    def _bind_independent(self, context: Context) -> BoundRule:
        statistic, traits = _statistic_in(context), context.traits
        if statistic is None or (traits.continuous and not traits.jumps):
            raise ValueError(
                f"{self!r} is for plain observations, with no durations; and for {_SERVED}, with "
                "no other target. Use Auto()."
            )
        context.need_scalar(self, "Give Monitor an eps for each, or use replicate.")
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
            other = "Sectioning()" if context.estimand.errors == "none" else "GlynnWhitt()"
            raise ValueError(f"Auto serves {_SERVED}, not {context.target!r}. Use {other}.")
        context.need_scalar(
            self, "Use GlynnWhitt() for a confidence ellipsoid, or give Monitor an eps for each."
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
