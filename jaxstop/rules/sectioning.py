"""Sequential sectioning."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop_kernels.accumulators.histogram import Histogram
from jaxstop_kernels.accumulators.history import History
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.loops import accelerated, apart, per_path
from jaxstop_kernels.paths.independent import Brownian
from jaxstop_kernels.protocols import (
    Estimator,
    LaneDecision,
    Lanes,
    Precision,
    StatelessRule,
    Summary,
)
from jaxstop_kernels.regions import fixed_width
from jaxstop_kernels.streams import Stream
from jaxstop_kernels.structs import PyTree, Traced, kernel, static
from jaxstop_kernels.walks import ChunkedWalks, Walks

from .. import theory
from ..components.binding import BoundRule, Context
from ..inference import critical_values, forecasts
from ..inputs import checks
from ..jax_support.tracers import is_traced
from ..public import public
from ..targets.estimators.quantile import QuantileEstimator
from ..targets.mean import Mean
from ..variance.sections import Sections, across_sections
from .base import MOST_SECTIONS, Sequential


@kernel
class SectioningKernel(StatelessRule):
    grid: Grid
    errors: Sections

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        region = self.errors.region(summary)
        tolerance = precision.tolerance(region.estimate)
        stop = region.half_width < tolerance
        following = self.grid.after(summary.time[: len(stop)])
        return LaneDecision(stop, fixed_width(region, stop, tolerance), following)


@kernel
class BinnedQuantile(Estimator):
    histogram: Histogram

    def estimate(self, summary: Summary) -> Array:
        return summary.of(self.histogram).value[None]


# The bins extend `_REACH` standard deviations to each side of a section's quantile, where the
# standard deviation is that of the sections when the run stops. While the half-width exceeds
# `_WIDE` times the tolerance, the bins are wider in proportion.
_REACH, _WIDE = 12.0, 3.0


@kernel
class BinnedKernel(SectioningKernel):
    """Sectioning for a quantile of stored paths, which finds it exactly only at a few checks.

    Errors of at most e in the sections' quantiles change their mean by at most e, and its standard
    error by at most e/√(m − 1). A check that fails by more than that needs only the bins.
    """

    histogram: Histogram

    def refined(self, summary: Summary, precision: Precision) -> dict[str, PyTree]:
        m, histogram, critical = self.errors.sections, self.histogram, self.errors.critical

        def in_any_section(flags: Array) -> Array:
            return flags.reshape(m, -1).any(0)

        def bin_width(half_width: Array, tolerance: Array) -> Array:
            spread = jnp.maximum(tolerance, half_width / _WIDE) * m**0.5 / critical
            return jnp.maximum(2 * _REACH * spread / histogram.bins, 1e-300)

        state, region = summary.of(histogram), self.errors.region(summary)
        error, width = state.error.reshape(m, -1).max(0), state.cursor.width.reshape(m, -1)[0]
        least = region.half_width * (1 - 1e-9) - critical * error / (m - 1) ** 0.5
        tolerance = precision.tolerance(jnp.abs(region.estimate) + error)
        too_coarse = width > 2 * bin_width(region.half_width, tolerance)
        needs_bins = too_coarse | ~jnp.isfinite(error)
        # The engine reports the estimate of a run that it ends.
        ends = (summary.time >= precision.max_time) | ~jnp.isfinite(summary.total.sum[0])
        ends |= histogram.history.overflowed(summary.of(histogram.history))
        wanted = needs_bins | ~(least >= tolerance) | in_any_section(ends)
        state = histogram.made_exact(summary, summary.due & per_path(wanted, m))

        region = self.errors.region(summary._replace(states={histogram.name: state}))
        width = bin_width(region.half_width, precision.tolerance(region.estimate))
        state = histogram.centred(state, summary.due & per_path(needs_bins, m), per_path(width, m))
        return summary.states | {histogram.name: state}


def _histogram(context: Context) -> Histogram | None:
    """Return the histogram that can stand in for the target's window, if there is one."""
    estimator = context.estimand.estimator
    # The kernel that supplies the standard deviation wraps the rule, and does not call `refined`.
    if context.accelerated or context.relative == "sd":
        return None
    if not (
        isinstance(estimator, QuantileEstimator) and isinstance(estimator.window.source, History)
    ):
        return None
    # A longer run has more checks at which it nearly stops, so it needs narrower bins.
    bins = 8 * math.isqrt(max(context.capacity, 2**18))
    return Histogram(estimator.window.level, estimator.window.source, bins)


_LEAP, _ACCELERATORS_LEAP, _LEAP_MARGIN = 63, 256, 1.001


@kernel
class LeapingKernel(SectioningKernel):
    """A fast path for the mean of Brownian motion, with evenly spaced checks.

    There every increment is followed by a check, and a full tick for each took 6.8 ns a normal. A
    leap draws the increments of the next checks as a block, in float32, and passes over those that
    fail by more than its rounding could explain. The first that might stop is left to the tick.
    """

    drift: Traced
    sigma: Traced
    leap: int = static()  # type: ignore[misc]

    # A leap's test runs along the lanes, in float32, and wants sixteen of them.
    lane_factor = 2

    def skip_ahead(self, lanes: Lanes, precision: Precision) -> Lanes:
        m, every = self.errors.sections, self.grid.every
        step = self.sigma * jnp.sqrt(every)
        origin, clock = lanes.total.origin[0], lanes.clock
        time = lanes.time

        # In increments: each section's integral beyond the first's, and the first's own.
        rows = (origin.reshape(m, -1), lanes.total.sum.reshape(m, -1))
        lead = (((rows[0] - rows[0][0]) * time + (rows[1] - rows[1][0])) / step).astype(jnp.float32)
        level = (rows[0][0] * time + rows[1][0]) / step
        stream = apart(Stream.skip, lanes.stream, lanes.path)
        walks = (ChunkedWalks if accelerated.value else Walks).of(stream, self.leap)

        def might_stop(
            positions: Array, ahead: Array, lead: Array, start: Array, slope: Array, relative: Array
        ) -> Array:
            sections = jnp.split(positions + lead, m, axis=1)
            total, squares = sum(sections[1:], sections[0]), sum(part * part for part in sections)
            moved = relative * total / m
            allowed = jnp.abs(start + slope * ahead) + jnp.abs(moved)
            if walks.ROUNDING:
                allowed += walks.ROUNDING * (m**0.5 + relative)
            cannot = squares - total * total / m * _LEAP_MARGIN > allowed * allowed
            return jnp.where(cannot, self.leap, ahead - 1)

        # The rule stops when √(sum of squares) falls below this multiple of tolerance × t.
        reach = precision.eps * _LEAP_MARGIN * (m * (m - 1)) ** 0.5 / self.errors.critical
        start = reach * jnp.where(precision.relative, level, time / step)
        slope = reach * every / step * jnp.where(precision.relative, self.drift, 1)
        bounds = (start, slope, jnp.where(precision.relative, reach, 0))
        count = walks.least(
            might_stop, lead.ravel(), *(jnp.asarray(x, jnp.float32) for x in bounds)
        )
        count = count.astype(jnp.float64)
        # The first check is further off than the others, and the cap needs the tick.
        room = jnp.floor((precision.max_time - time) / every) - 1
        count = jnp.where((time > 0) & (lanes.replication >= 0), jnp.clip(room, 0, count), 0)

        counts = per_path(count, m)
        gain = jnp.where(counts > 0, walks.at(jnp.maximum(counts - 1, 0).astype(jnp.int32)), 0)
        reached = jnp.where(count > 0, self.grid.after(time + (count - 1) * every), time)
        total = lanes.total.sum + step * gain + (self.drift - origin) * every * counts
        return lanes._replace(
            time=reached,
            check=jnp.where(count > 0, self.grid.after(reached), lanes.check),
            path=lanes.path + counts.astype(jnp.uint64),
            clock=jnp.where(counts > 0, per_path(lanes.warmup + reached, m), clock),
            total=lanes.total._replace(sum=total),
        )


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Sectioning(Sequential):
    """Runs m independent sections, and stops at the first check with r·S/√m < eps.

    S is the standard deviation of the sections' estimates, and r = √((m − 1)/(m − 3))·t_{m−3}. The
    interval is their mean ± eps.

    Args:
        sections: The number m of independent sections.
        beta: The exponent in the default `min_time`.
        naive: Whether to use r = t_{m−1}, which under-covers.
        min_time: The time before checks begin, which is eps^(−1/beta) if left out. The first check
            is at `min_time + check_every`.
        check_every: The time between checks. By default, 0.4% to 0.8% of the run so far.
        name: What tables and plots call the rule.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.MM1(0.5), js.Sectioning(10), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 1.0)

    References:
        Dong and Glynn (undated manuscript), "A New Approach to Sequential Stopping for Stochastic
            Simulation", Algorithms 1 and 2.
        Dong and Glynn (2019), "The Asymptotic Validity of Sequential Stopping Rules for Confidence
            Interval Construction Using Standardized Time Series", a related paper.
    """

    sections: int = 10
    _: dataclasses.KW_ONLY
    beta: float = 0.725
    naive: bool = False

    _always_shown = ("sections",)

    def __post_init__(self) -> None:
        super().__post_init__()
        theory.scaling_constant(self.sections)
        checks.whole("sections", self.sections, 4, MOST_SECTIONS)
        checks.number("beta", self.beta, 0.5, hint="Otherwise min_time outgrows the run itself.")
        checks.flag("naive", self.naive)

    @property
    def _paths(self) -> int:
        return self.sections

    def _bind(self, context: Context) -> BoundRule:
        start = self.min_time
        if start is None:
            eps = context.eps if is_traced(context.eps) else np.float64(context.eps)
            with np.errstate(over="ignore"):
                start = eps ** (-1 / self.beta)
        elif start == 0 and self.check_every is None and context.traits.continuous:
            start = context.traits.time_scale  # a growing grid has no first point after 0
        r = theory.scaling_constant(self.sections, confidence=context.confidence, naive=self.naive)
        grid = context.grid(start, self.check_every, at_start=False)
        errors = across_sections(self, context, self.sections, r)
        rule, path = SectioningKernel(grid, errors.kernel), context.traits.averaged_path
        if isinstance(path, Brownian) and isinstance(context.target, Mean) and self.check_every:
            leap = _ACCELERATORS_LEAP if context.accelerated else _LEAP
            rule = LeapingKernel(grid, errors.kernel, path.drift[0], path.noise.factor[0, 0], leap)
        if histogram := _histogram(context):
            binned = dataclasses.replace(errors.kernel, estimator=BinnedQuantile(histogram))
            rule = BinnedKernel(grid, binned, histogram)
        doubt = (
            "Sectioning's constant assumes an error like B(t)/t, which this estimate lacks, so its "
            "coverage may not tend to the nominal. GlynnWhitt() is valid here."
        )
        return errors.under(
            rule,
            expected_time=self._expected_time(context),
            warnings=() if context.estimand.brownian else (doubt,),
        )

    def _expected_time(self, context: Context) -> float | None:
        ideal = forecasts.ideal_time(context)
        if ideal is None or not math.isfinite(ideal):
            return ideal
        settings = {
            "sections": self.sections,
            "confidence": context.confidence,
            "naive": self.naive,
        }
        return theory.expected_time(ideal, critical_values.for_estimate(context), **settings)  # type: ignore[arg-type]
