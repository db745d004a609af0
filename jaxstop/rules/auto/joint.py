"""`Auto`'s compiled kernels for a statistic of several outputs, such as a ratio of means."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop_kernels import status
from jaxstop_kernels.accumulators.history import chunk_size, fold_history
from jaxstop_kernels.accumulators.micro_batches import MicroMoments
from jaxstop_kernels.accumulators.moments import Squares
from jaxstop_kernels.loops import at, map_where, stored
from jaxstop_kernels.protocols import LaneDecision, Precision, Summary
from jaxstop_kernels.structs import PyTree, kernel

from ...inference.arrays import first_true
from ...inference.assessment import ROUNDING
from ...inference.batches import Batches
from ...inference.diagnoses import Diagnosis
from ...inference.intervals import IntervalEstimate
from ...inference.joint import Columns, Joint, along, inverse, spread_along
from .kernels import AutoKernel, Reading
from .with_history import AutoIndependentStatistic

# If the statistic is undefined or its control variates are degenerate, the run goes on for this
# many steps before it gives up. The engine's first allocation of history holds that many.
PATIENCE = 2**17
_TROUBLES = {
    Diagnosis.UNDEFINED: status.NOT_FINITE,
    Diagnosis.COLLINEAR_CONTROLS: status.SINGULAR,
    Diagnosis.EXACT_FIT: status.SINGULAR,
}


def _with_failure_status(decision: LaneDecision, steps: Array) -> LaneDecision:
    """Add to a decision the status to report if the statistic is unusable, and whether to give up.

    The run gives up at once if a control variate's stated mean is clearly wrong. It gives up after
    `PATIENCE` steps if the function is undefined, or the controls are collinear or fit exactly.
    """
    assert decision.findings is not None
    diagnosis = decision.findings[0]
    waits = [(diagnosis == one, code) for one, code in _TROUBLES.items()]
    wrong = diagnosis == Diagnosis.WRONG_CONTROL
    doubted = (wrong | (diagnosis == Diagnosis.DOUBTED_CONTROL), status.WRONG_CONTROL)
    return decision._replace(
        trouble=first_true([*waits, doubted], decision.trouble),
        hopeless=wrong | ((first_true(waits, 0) > 0) & (steps >= PATIENCE)),
    )


class _InBatches:
    """The batch means of one replication's outputs, offered through the `Outputs` protocol."""

    def __init__(
        self, rule: "AutoJoint", summary: Summary, precision: Precision, lane: Array
    ) -> None:
        entries, count, share, self.size = rule.entries(summary, lane)
        entries, width = stored(jnp.moveaxis(entries, -1, 0)), len(summary.mean)
        self.means, self.weights = entries[:width], Batches.whole(entries[0], count, share).weights
        self.steps, self.criteria = at(summary.time, lane) / precision.time_scale, rule.criteria
        self._within = entries[width:] if isinstance(rule.batches, MicroMoments) else None
        self._covariance = at(rule.squares.pooled(summary, rule.chains), lane, 2)
        self._overall, self._unit = rule.overall(summary, lane), summary.unit

    def combined(self, slopes: Array) -> tuple[Batches, Array]:
        series = along(slopes, self.means.reshape(len(slopes), -1) - self._overall)
        batches = Batches(series.reshape(self.weights.shape), self.weights)
        if self._within is not None:
            pairs = (slopes * slopes[:, None]).ravel()
            variances = along(pairs, self._within.reshape(len(pairs), -1))
            sds = jnp.sqrt(jnp.maximum(variances, 0)) * self._unit
            batches = batches._replace(sds=sds.reshape(self.weights.shape))
        return batches, spread_along(slopes, self._covariance) * self._unit


@kernel
class AutoJoint(AutoKernel):
    """`Auto`'s compiled kernel for a statistic of several correlated outputs."""

    statistic: Joint
    squares: Squares

    def interval(
        self, summary: Summary, precision: Precision, lane: Array, hint: PyTree
    ) -> Reading:
        outputs = _InBatches(self, summary, precision, lane)
        first = self.statistic.warmup(outputs)
        columns, fit = self.statistic.fit_after(outputs, first)
        interval, sd = self.statistic.of_correlated(outputs, first, columns, fit)(1.0), None
        if precision.of_sd:
            sd = outputs.combined(fit.output * inverse(columns.sd))[0].after(first).sd()
        return Reading(interval, first * outputs.size, sd)

    def decide(
        self, state: PyTree, summary: Summary, precision: Precision
    ) -> tuple[PyTree, LaneDecision]:
        state, decision = super().decide(state, summary, precision)
        steps = summary.time[: len(decision.stop)] / precision.time_scale
        return state, _with_failure_status(decision, steps)


@kernel
class AutoIndependentJoint(AutoIndependentStatistic):
    """`Auto`'s compiled kernel for a statistic of several outputs with independent observations."""

    statistic: Joint

    def _columns(self, summary: Summary, squares: Array, lane: Array) -> Columns:
        """Return the means, standard deviations and correlations of one replication's outputs."""
        n, mean = at(summary.time, lane), at(summary.mean, lane, 1)
        covariance = at(squares, lane, 2) / n
        spread = jnp.sqrt(jnp.maximum((covariance * np.eye(len(mean))).sum(0), 0))
        spread = jnp.where(spread * summary.unit > ROUNDING * abs(mean), spread, 0)
        correlation = stored(covariance * inverse(spread) * inverse(spread)[:, None])

        def sums(function: Callable[[Array], Array]) -> Array:
            def add(totals: Array, values: Array, weights: Array) -> Array:
                return totals + jnp.where(weights > 0, function(stored(found.scores(values.T))), 0)

            start = jnp.zeros((len(mean) + 3, chunk_size()))
            return fold_history(summary.of(self.history), lane, add, start).sum(1)

        found = Columns(n, mean, stored(spread * summary.unit), correlation, sums)
        return found

    def intervals(self, summary: Summary) -> IntervalEstimate:
        squares = self.squares.centred(summary)

        def of_lane(lane: Array) -> IntervalEstimate:
            columns = self._columns(summary, squares, lane)
            fit = self.statistic.fit(columns)
            return self.statistic.of_independent(columns, fit, self.criteria)(1.0)

        return map_where(summary.due, of_lane)

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        return _with_failure_status(super().check(summary, precision), summary.time)
