"""Stopping as soon as the interval clears a threshold, with allowance for looking many times.

There are two exits, and each has a share of the error. The early one uses Robbins's normal mixture,
whose interval holds at all times at once. The other is the usual one, at eps.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxstop_kernels.structs import Traced, kernel

from . import critical_values
from .arrays import for_both, namespace
from .intervals import IntervalEstimate

# As shares of the error that is allowed. They overlap, and the first is spent over endless time.
_EARLY_SHARE, _FINAL_SHARE = 0.4, 0.8
# An event that has not come gives one path and one look, so its bound needs no mixture.
_UNSEEN_SHARE = 0.2
# The first looks at skewed output often lack its tail, and so lean one way and seem precise.
_YOUTH_ALLOWANCE = 2


def confidence_of_no_event(confidence: float) -> float:
    return 1 - _UNSEEN_SHARE * (1 - confidence)


def squared_boundary(u: Traced, error: Traced) -> Traced:
    """In standard errors, what a normal mean ever strays beyond with this chance, at time u."""
    return (1 + 1 / u) * namespace(u).log((u + 1) / error**2)


class Exits(NamedTuple):
    """The look with the interval for eps, and the one whose interval holds at every look."""

    final: IntervalEstimate
    early: IntervalEstimate

    @classmethod
    def scaled(
        cls, interval: IntervalEstimate, half_width_factors: tuple[Traced, Traced]
    ) -> "Exits":
        return cls(
            *(interval._replace(half_width=interval.half_width * x) for x in half_width_factors)
        )

    @classmethod
    def of(
        cls,
        interval_of: Callable[[Traced], IntervalEstimate],
        half_width_factors: tuple[Traced, Traced],
    ) -> "Exits":
        """Take the look at each of the two widenings, which a quantile applies to its ranks."""
        return cls(*for_both(interval_of, half_width_factors[:1], half_width_factors[1:]))

    def nearer(self, level: Traced, tolerance: Traced) -> tuple[IntervalEstimate, Traced]:
        """The look to report, and what its half-width must be below for the run to stop."""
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
    level: Traced
    # The time about which the mixture is centred.
    first: Traced
    error: Traced
    z: Traced
    final: Traced

    @classmethod
    def of(cls, level: Traced, first: Traced, confidence: float) -> "Threshold":
        error, z = 1 - confidence, critical_values.normal(confidence)
        final = critical_values.normal(1 - _FINAL_SHARE * error) / z
        return cls(level, first, _EARLY_SHARE * error, z, final)

    def half_width_factors(self, time: Traced) -> tuple[Traced, Traced]:
        """Of the half-width, for the final exit and for the early one."""
        xp, u = namespace(time), time / self.first
        youth = 1 + _YOUTH_ALLOWANCE / xp.maximum(u, 1) ** 2
        early = youth * xp.sqrt(squared_boundary(u, self.error)) / self.z
        return self.final + xp.zeros_like(early), early

    def as_plain(
        self, interval: IntervalEstimate, time: float, tolerance: float
    ) -> tuple[IntervalEstimate, float]:
        """A reported look and the nearer exit, as they would be with no threshold."""
        final, early = self.half_width_factors(max(time, 1e-300))
        widening = final if interval.half_width < tolerance else early
        reach = max(tolerance / final, abs(interval.value - self.level) / early)
        return interval._replace(half_width=interval.half_width / widening), reach
