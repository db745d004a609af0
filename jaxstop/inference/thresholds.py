"""Stopping as soon as the interval lies on one side of a threshold, allowing for repeated checks.

A run with a threshold can stop in two ways, called exits, which share the error probability α. The
final exit is the usual one, when the half-width is below eps. The early exit is taken when a wider
interval, which is valid at all times at once, excludes the threshold. That interval is the normal
mixture of Robbins, "Statistical Methods Related to the Law of the Iterated Logarithm".
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxstop_kernels.structs import Traced, kernel

from . import critical_values
from .arrays import for_both, namespace
from .intervals import IntervalEstimate

# The shares of α for the early exit and the final one. They add up to more than 1 because the two
# kinds of error overlap, and because a finite run spends only part of the early exit's share.
_EARLY_SHARE, _FINAL_SHARE = 0.4, 0.8
# The share of α for the bound on an event that has never occurred. There is only one such path, and
# it crosses the bound only once, so the bound needs no allowance for repeated checks.
_UNSEEN_SHARE = 0.2
# A short run of skewed output often lacks the tail, so its mean is off to one side and yet seems
# precise. The early interval is therefore widened by 1 + this/u², where u is
# time/`Threshold.first`.
_SHORT_RUN_ALLOWANCE = 2


def confidence_of_no_event(confidence: float) -> float:
    """Return the confidence level for bounding the probability of an event that never occurred.

    This level applies when the bound is compared with a threshold. It is stricter than
    `confidence`, because the bound gets only a fifth of the error probability 1 − confidence.
    """
    return 1 - _UNSEEN_SHARE * (1 - confidence)


def squared_boundary(u: Traced, error: Traced) -> Traced:
    """Return the square of Robbins's boundary for a running mean, in standard errors.

    It is (1 + 1/u)·log((u + 1)/error²), where u is the time in units of a chosen reference time.
    The probability that the mean of normal values ever crosses the boundary is at most `error`.
    """
    return (1 + 1 / u) * namespace(u).log((u + 1) / error**2)


class Exits(NamedTuple):
    """The two intervals of a run that has a threshold, one for each way in which it can stop.

    The run stops when `final` is narrower than eps, or when `early` excludes the threshold. `early`
    is the wider one, since it must be valid at all checks at once.
    """

    final: IntervalEstimate
    early: IntervalEstimate

    @classmethod
    def scaled(
        cls, interval: IntervalEstimate, half_width_factors: tuple[Traced, Traced]
    ) -> "Exits":
        """Build the intervals for stopping at eps and for stopping early at the threshold.

        Each is `interval` with its half-width multiplied by one of the two `half_width_factors`.
        """
        return cls(
            *(interval._replace(half_width=interval.half_width * x) for x in half_width_factors)
        )

    @classmethod
    def of(
        cls,
        interval_of: Callable[[Traced], IntervalEstimate],
        half_width_factors: tuple[Traced, Traced],
    ) -> "Exits":
        """Build the intervals for stopping at eps and for stopping early at the threshold.

        Each is `interval_of(factor)`, for one of the two `half_width_factors`. A quantile needs
        such a function, because it widens its interval in ranks and not in the output's units.
        """
        return cls(*for_both(interval_of, half_width_factors[:1], half_width_factors[1:]))

    def nearer(self, level: Traced, tolerance: Traced) -> tuple[IntervalEstimate, Traced]:
        """Return the interval to report, and the half-width below which the run stops.

        If `final`, the interval for stopping at eps, is already narrower than `tolerance`, the
        results are `final` and `tolerance`. Otherwise they are `early`, the wider interval for
        stopping at the threshold `level`, and the estimate's distance from that threshold.
        """
        (final, early), xp = self, namespace(self.final.half_width)
        precise = final.half_width < tolerance
        chosen = {
            name: xp.where(precise, part, getattr(early, name))
            for name in ("half_width", "low", "high")
            if (part := getattr(final, name)) is not None
        }
        return final._replace(**chosen), xp.where(precise, tolerance, abs(final.value - level))


@kernel
class Threshold:
    """A value that the estimate is compared with, and the constants for stopping early at it."""

    level: Traced
    # The reference time of Robbins's boundary, which is the default time of the first check.
    first: Traced
    # The error probability that the early exit may spend.
    error: Traced
    # The normal critical value of an interval with no threshold.
    z: Traced
    # The factor that widens the interval for stopping at eps.
    final: Traced

    @classmethod
    def of(cls, level: Traced, first: Traced, confidence: float) -> "Threshold":
        error, z = 1 - confidence, critical_values.normal(confidence)
        final = critical_values.normal(1 - _FINAL_SHARE * error) / z
        return cls(level, first, _EARLY_SHARE * error, z, final)

    def half_width_factors(self, time: Traced) -> tuple[Traced, Traced]:
        """Return the factors that widen the half-width for stopping at eps and at the threshold.

        The two ways of stopping share the error probability α = 1 − confidence. Let z be the normal
        critical value for α. The first factor is the critical value for 0.8α, divided by z. The
        second is (1 + 2/max(u, 1)²)·B/z, where u is `time` in units of the reference time
        `self.first`. B is Robbins's boundary, which a running mean ever crosses with probability at
        most 0.4α.
        """
        xp, u = namespace(time), time / self.first
        caution = 1 + _SHORT_RUN_ALLOWANCE / xp.maximum(u, 1) ** 2
        early = caution * xp.sqrt(squared_boundary(u, self.error)) / self.z
        return self.final + xp.zeros_like(early), early

    def without_threshold(
        self, interval: IntervalEstimate, time: float, tolerance: float
    ) -> tuple[IntervalEstimate, float]:
        """Return an interval and a target half-width from which to forecast the remaining run.

        The forecast does not know about thresholds. So the first result is `interval` without the
        widening that the threshold caused. The second is the half-width which that narrower
        interval must reach for the run to stop, either at eps or at the threshold.
        """
        final, early = self.half_width_factors(max(time, 1e-300))
        widening = final if interval.half_width < tolerance else early
        wanted = max(tolerance / final, abs(interval.value - self.level) / early)
        return interval._replace(half_width=interval.half_width / widening), wanted
