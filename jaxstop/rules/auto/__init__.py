"""The default rule."""

import dataclasses

import numpy as np

from jaxstop_kernels.accumulators.micro_batches import MicroMoments
from jaxstop_kernels.accumulators.moments import Squares
from jaxstop_kernels.accumulators.running import Extremes

from ... import checks
from ...problem import Bound, BoundRule, Problem
from ...targets.function_of_means import SmoothEstimator
from ...targets.mean import MeanEstimator
from ...targets.quantile import Quantile
from ...variance.base import means_of
from ..base import Sequential
from .batches import BATCHES
from .chains import MOST_CHAINS, ChainTests
from .looks import AutoKernel, AutoMean, AutoQuantile

# No look can tell what it has not seen. By now a 1% event has shown itself about ten times.
FIRST_CHECK = 1024


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Auto(Sequential):
    """A rule that needs no tuning and is built to cover at practical precisions.

    It serves means, smooth functions of means and quantiles, of independent or correlated output.
    It deletes an atypical start, allows for skewness and for correlation at every time scale, and
    does not stop until it has enough effectively independent data, nor ever on constant output.
    The first check is after 1,024 observations unless `min_time` says otherwise; later ones follow
    its own forecast.

    Args:
        chains: the number of independent paths to run and judge together. It does not stop while
            they differ in level or in spread. Times are those of one chain.
        min_time: the time of the first check.
        check_every: the time between checks, in place of the rule's own forecast.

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

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "chains", checks.whole("chains", self.chains, 1, MOST_CHAINS))

    def _bind(self, problem: Problem) -> BoundRule:
        target, estimand, facts = problem.target, problem.estimand, problem.facts
        grid = problem.grid(self.min_time or FIRST_CHECK * facts.time_scale, self.check_every)
        batches = problem.micro_batches(BATCHES)
        if self.chains > 1 or problem.relative == "sd":
            batches = MicroMoments(**vars(batches))
        tests = ChainTests.of(np.ones(self.chains), may_interact=facts.paths_may_interact)
        shared = grid, problem.student(), batches
        rule: AutoKernel
        if isinstance(target, Quantile):
            stores = problem.history(paths=self.chains), Extremes()
            rule = AutoQuantile(
                *shared, MeanEstimator(), self.chains, tests, *stores, float(target.p)
            )
        elif type(estimand.estimator) in (MeanEstimator, SmoothEstimator):
            problem.need_scalar(
                self,
                "Use GlynnWhitt() for a confidence ellipsoid, or give Monitor an eps for each.",
            )
            squares = Squares(needs_steps=False)
            rule = AutoMean(*shared, means_of(self, problem), self.chains, tests, squares)
        else:
            other = "Sectioning()" if estimand.errors == "none" else "GlynnWhitt()"
            raise ValueError(f"Auto serves means and quantiles, not {target!r}. Use {other}.")
        ideal = problem.ideal_time()
        return Bound(rule, self.chains, ideal and ideal / self.chains, knows_spread=True)
