"""Dong and Glynn's rule `Sectioning`, which runs several independent paths side by side.

Besides the plain check, this module has two faster ones for special cases: `BinnedKernel` for
quantiles, and `LeapingKernel` for Brownian motion.
"""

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
    """The compiled check of `Sectioning`, which stops once half-width < tolerance."""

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
    """An estimator that reads each path's quantile from a histogram of the path's values."""

    histogram: Histogram

    def estimate(self, summary: Summary) -> Array:
        return summary.of(self.histogram).value[None]


# The bins extend `_RANGE_IN_SDS` standard deviations to each side of a section's quantile. The
# standard deviation meant is that of the sections' estimates when the run stops. While the
# half-width exceeds `_WIDE` times the tolerance, the bins are wider in proportion.
_RANGE_IN_SDS, _WIDE = 12.0, 3.0


@kernel
class BinnedKernel(SectioningKernel):
    """A faster check of `Sectioning` for a quantile, which seldom computes the exact quantiles.

    A histogram gives the quantile of each of the m sections to within some error e. The mean of the
    m quantiles is then right to within e, and its standard error to within e/√(m − 1). If the check
    fails by more than those errors could explain, the histogram is enough. Only at the other checks
    are the exact quantiles computed from the stored paths.
    """

    histogram: Histogram

    def refined(self, summary: Summary, precision: Precision) -> dict[str, PyTree]:
        """Make the sections' quantiles exact in every replication that could stop at this check.

        Elsewhere the quantiles stay approximate, as read from a histogram. A histogram whose bins
        have become too wide for the present half-width is rebuilt with narrower ones.
        """
        m, histogram, critical = self.errors.sections, self.histogram, self.errors.critical

        def in_any_section(flags: Array) -> Array:
            return flags.reshape(m, -1).any(0)

        def bin_width(half_width: Array, tolerance: Array) -> Array:
            spread = jnp.maximum(tolerance, half_width / _WIDE) * m**0.5 / critical
            return jnp.maximum(2 * _RANGE_IN_SDS * spread / histogram.bins, 1e-300)

        state, region = summary.of(histogram), self.errors.region(summary)
        error, width = state.error.reshape(m, -1).max(0), state.cursor.width.reshape(m, -1)[0]
        least = region.half_width * (1 - 1e-9) - critical * error / (m - 1) ** 0.5
        tolerance = precision.tolerance(jnp.abs(region.estimate) + error)
        too_coarse = width > 2 * bin_width(region.half_width, tolerance)
        needs_bins = too_coarse | ~jnp.isfinite(error)
        # A run that ends for any other reason also reports its estimate, which must be exact.
        ends = (summary.time >= precision.max_time) | ~jnp.isfinite(summary.total.sum[0])
        ends |= histogram.history.overflowed(summary.of(histogram.history))
        wanted = needs_bins | ~(least >= tolerance) | in_any_section(ends)
        state = histogram.made_exact(summary, summary.due & per_path(wanted, m))

        region = self.errors.region(summary._replace(states={histogram.name: state}))
        width = bin_width(region.half_width, precision.tolerance(region.estimate))
        state = histogram.centred(state, summary.due & per_path(needs_bins, m), per_path(width, m))
        return summary.states | {histogram.name: state}


def _histogram(context: Context) -> Histogram | None:
    """Return a histogram for approximating the target quantile, or None if none can be used.

    A histogram is used only on a CPU, for a `Quantile` of a model whose whole path is stored.
    """
    estimator = context.estimand.estimator
    # With relative="sd", another kernel wraps this rule's, and does not call `refined`.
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
    """A faster check of `Sectioning`, for the mean of Brownian motion with evenly spaced checks.

    In that case every random increment is followed by a check, and one pass of the engine's main
    loop for each increment took 6.8 ns per normal draw. This kernel instead "leaps": it draws the
    increments of the next `leap` checks as one block, in float32. It skips the checks that fail by
    more than rounding could explain. The first check that might stop the run is left to the main
    loop, which makes it in full precision.
    """

    drift: Traced
    sigma: Traced
    leap: int = static()  # type: ignore[misc]

    # The leap's test is vectorised over replications in float32, and is fastest with sixteen of
    # them at once, which is twice the usual number.
    lane_factor = 2

    def skip_ahead(self, lanes: Lanes, precision: Precision) -> Lanes:
        m, every = self.errors.sections, self.grid.every
        step = self.sigma * jnp.sqrt(every)
        origin, clock = lanes.total.origin[0], lanes.clock
        time = lanes.time

        # Both are in standard deviations of one increment. `lead` is each section's integral minus
        # the first section's, and `level` is the first section's integral.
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
        multiple = precision.eps * _LEAP_MARGIN * (m * (m - 1)) ** 0.5 / self.errors.critical
        start = multiple * jnp.where(precision.relative, level, time / step)
        slope = multiple * every / step * jnp.where(precision.relative, self.drift, 1)
        bounds = (start, slope, jnp.where(precision.relative, multiple, 0))
        count = walks.least(
            might_stop, lead.ravel(), *(jnp.asarray(x, jnp.float32) for x in bounds)
        )
        count = count.astype(jnp.float64)
        # Do not leap before the first check, which is further off than the others. Do not leap to
        # `max_time` either, since the main loop must end the run there.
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
    """A rule that runs several independent paths, and stops when their estimates agree closely.

    The m paths are called sections. Let S be the standard deviation of their m estimates. The rule
    stops at the first check at which r·S/√m < eps, and reports the mean of the estimates ± eps. The
    constant is r = √((m − 1)/(m − 3))·t, where t is the Student quantile with m − 3 degrees of
    freedom. This r exceeds the usual Student quantile, to make up for the rule's tendency to stop
    when S happens to be small.

    Args:
        sections: The number m of independent sections.
        beta: The exponent in the default `min_time`, which is eps^(−1/beta). It must exceed 0.5.
        naive: Whether r is the usual Student quantile, with m − 1 degrees of freedom. The coverage
            is then below the nominal level.
        min_time: The time before checks begin, which is eps^(−1/beta) if left out. The first check
            is at `min_time + check_every`.
        check_every: The time between checks. By default, the rule is checked each time that the run
            has grown by 0.4% to 0.8%.
        name: The name that tables and plots show for the rule.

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
        checks.number(
            "beta",
            self.beta,
            0.5,
            hint=(
                "With beta at 0.5 or less, the default min_time, eps^(-1/beta), grows at least "
                "as fast as the run length that eps needs. Use a larger beta, such as the "
                "default, 0.725."
            ),
        )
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
            # Checks that are spaced in proportion to the time so far cannot start from 0.
            start = context.traits.time_scale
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
            "Sectioning assumes that the estimate's error behaves like that of a sample mean, as "
            "B(t)/t for a Brownian motion B. This estimate's error does not, so the coverage may "
            "not approach the nominal level, however small eps is. Use GlynnWhitt(), which is "
            "valid for this estimate."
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
