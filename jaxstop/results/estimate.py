"""`Estimate`, which holds one estimate with its confidence interval, and ways to build one."""

import copy
import dataclasses
import math
from typing import TYPE_CHECKING, Any, Generic, Literal

import numpy as np

from ..console.messages import printable
from ..inference.judge import Verdict
from ..public import public
from . import regions
from .export.formats import number, with_error
from .outcomes import Outcomes

if TYPE_CHECKING:
    # A default for a TypeVar needs Python 3.13. Type checkers supply typing_extensions themselves.
    from typing_extensions import TypeVar

    Value = TypeVar("Value", bound=float | np.ndarray, covariant=True, default=float)
else:
    from typing import TypeVar

    Value = TypeVar("Value", covariant=True)

# An estimate that has an attribute of this name prints its time as a number of replications. It is
# not a field, so it plays no part in equality, and it is not saved with a table.
_COUNTS_REPLICATIONS = "_counts_replications"


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Estimate(Generic[Value]):
    """A point estimate with its confidence interval, or for a vector its confidence ellipsoid.

    Check `converged` before you rely on the interval. If it is false, the interval is wider than
    you asked for or cannot be trusted, and `status` says why.

    Args:
        value: The point estimate. It is a number, or an array if the target is a vector.
        half_width: Half the width of the interval. If the interval is not symmetric, this is the
            distance from the estimate to the further end. For a vector of k components, it is
            volume^(1/k)/2, where the volume is that of the ellipsoid.
        interval: The lower and the upper end of the interval. For a probability, both stay between
            0 and 1. For a quantile under `Auto`, they are two order statistics. For a vector, they
            are two arrays, which give the box around the ellipsoid.
        standard_error: The estimated standard deviation of `value`.
        confidence: The nominal coverage of the interval, such as 0.95.
        time: The simulated time that the estimate uses from each section, after the warm-up. For
            `replicate` and `select`, it is the number of replications.
        warmup: The time that was deleted from the start of each section.
        cost: All the simulated time, including every section and the warm-up.
        status: How the run ended: "converged", "running", or the name of a failure.
        remaining: A forecast of the further time, or replications, needed to reach eps. It is None
            if no eps was given.
        effective_sample_size: For the mean of recorded output, the number of independent
            observations that would give the same precision.
        ellipsoid: For a vector, the matrix E that defines the confidence ellipsoid
            {x: (x − value)ᵀ·E⁻¹·(x − value) ≤ 1}.
        note: A few words that say why the status is not "converged", why the interval is unusually
            wide for its standard error, or how much of the variance control variates removed.
        rhat: For recorded chains, the rank-normalised split R-hat. It is None for a single run.
        threshold: The value that `side` compares the interval with, or None if none was given.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.MM1(0.5), js.Sectioning(), eps=0.02)
        >>> low, high = estimate.interval
        >>> estimate.status, round(estimate.value, 1), round(high - low, 2)
        ('converged', 1.0, 0.04)
    """

    value: Value
    half_width: float
    interval: tuple[Value, Value]
    standard_error: float
    confidence: float
    time: float
    warmup: float
    cost: float
    status: str
    remaining: float | None = None
    effective_sample_size: float | None = None
    ellipsoid: np.ndarray | None = None
    note: str | None = None
    rhat: float | None = None
    threshold: float | None = None

    @property
    def converged(self) -> bool:
        """Return whether the interval passed the checks and reached the requested precision.

        With a threshold, an interval that lies wholly on one side of it also counts as converged,
        however wide it is.
        """
        return self.status == "converged"

    @property
    def side(self) -> Literal["above", "below"] | None:
        """Return "above" or "below", for the side of the threshold on which the interval lies.

        The result is None if the interval contains the threshold, if the estimate has not
        converged, or if no threshold was given.
        """
        if self.threshold is None or not self.converged:
            return None
        low, high = self.interval
        return "above" if low > self.threshold else "below" if high < self.threshold else None

    def _answer(self, *, is_precise: bool = True) -> str | None:
        """Return how the estimate compares with the threshold in words, such as "below 0.1".

        `is_precise` says whether the half-width is within eps. Only then is an interval that
        contains the threshold called "too near to tell from" it, and not "undecided".
        """
        if self.threshold is None:
            return None
        near = "too near to tell from" if self.half_width else "equal to"
        words = self.side or (near if self.converged and is_precise else "undecided about")
        return f"{words} {number(self.threshold, 12)}"

    def __repr__(self) -> str:
        low, high = self.interval
        if isinstance(value := self.value, np.ndarray):
            text = f"{number(value, 6)}, half-width {number(self.half_width, 3)}"
        elif math.isclose(
            max(high - value, value - low), self.half_width, abs_tol=4 * math.ulp(value)
        ):
            text = with_error(float(value), self.half_width)
        else:
            text = f"{number(self.value, 6)} in {number([low, high], 6)}"
        counts_replications = _COUNTS_REPLICATIONS in vars(self)
        size = number(self.time)
        size = f"{size} {_replications(size)}" if counts_replications else f"time {size}"
        parts = [f"{100 * self.confidence:g}%", size]
        if self.warmup:
            parts.append(f"warm-up {number(self.warmup)}")
        if self.effective_sample_size is not None:
            parts.append(f"effective sample size {number(self.effective_sample_size, 3)}")
        if self.rhat is not None:
            parts.append(f"R-hat {self.rhat:.3f}")
        if self.note:
            parts.append(self.note)
        parts.append(self.status if self.converged else f"NOT CONVERGED: {self.status}")
        if self.remaining and math.isfinite(self.remaining):
            more = number(self.remaining, 3)
            unit = f" {_replications(more)}" if counts_replications else ""
            parts.append(f"about {more} more{unit} needed")
        answer = f", {self._answer()}" * (self.threshold is not None)
        return printable(f"{text}{answer} ({', '.join(parts)})")


def _replications(count: str) -> str:
    return "replication" if count == "1" else "replications"


def counted_in_replications(estimate: Estimate) -> Estimate:
    """Return an equal estimate that prints "290 replications" in place of "time 290"."""
    if _COUNTS_REPLICATIONS not in vars(estimate):
        estimate = copy.copy(estimate)
        vars(estimate)[_COUNTS_REPLICATIONS] = True
    return estimate


def no_estimate(confidence: float) -> Estimate:
    """Return a placeholder estimate, with the value NaN, for a run that has no values yet."""
    nan = math.nan
    return Estimate(nan, math.inf, (nan, nan), nan, confidence, 0, 0, 0, "running", math.inf)


def _ends(centre: float, verdict: Verdict) -> tuple[float, float]:
    """Return the two ends of a confidence interval, clipped to [0, 1] for a probability.

    The ends are `verdict.ends` if those are given, and otherwise `centre` ± `verdict.half_width`.
    """
    low, high = verdict.ends or (centre - verdict.half_width, centre + verdict.half_width)
    if verdict.is_chance:
        # Control variates and likelihood ratios can put the estimate itself outside [0, 1]. The
        # interval must still contain it.
        return max(low, min(centre, 0.0)), min(high, max(centre, 1.0))
    return low, high


def revised(estimate: Estimate, verdict: Verdict) -> Estimate:
    """Return a copy of the estimate that is updated with the result of new diagnostic checks.

    The half-width, the interval, the note and the forecast of the remaining time are taken from
    that result, `verdict`.
    """
    parts: dict[str, Any] = {x: getattr(verdict, x) for x in ("half_width", "note", "remaining")}
    return dataclasses.replace(estimate, interval=_ends(estimate.value, verdict), **parts)


def estimate_from_verdict(
    value: float, verdict: Verdict, confidence: float, time: float, cost: float, **more: Any
) -> Estimate:
    """Build the `Estimate` for recorded output, from its point estimate and diagnostic checks.

    `verdict` is the result of the checks, and supplies the status, the interval and the note. The
    warm-up is `cost - time`. `more` holds any further fields of the estimate.
    """
    return Estimate(
        value=value,
        half_width=verdict.half_width,
        interval=_ends(value, verdict),
        standard_error=verdict.standard_error,
        confidence=confidence,
        time=time,
        warmup=cost - time,
        cost=cost,
        status=verdict.status,
        remaining=verdict.remaining,
        note=verdict.note,
        threshold=verdict.threshold,
        **more,
    )


def estimate_of(outcomes: Outcomes, confidence: float, verdict: Verdict) -> Estimate[Any]:
    """Build the `Estimate` for the first simulated run in `outcomes`.

    The status, the half-width and the note come from `verdict`, which is the result of the
    diagnostic checks on the run's output.
    """
    one = {name: column[0] for name, column in outcomes.columns.items()}
    value, half_width = regions.squeezed(one["estimates"]), verdict.half_width
    with np.errstate(invalid="ignore"):
        ellipsoid = one["shapes"] * half_width**2 if "shapes" in one else None
        centre = value + np.nan_to_num(one["offsets"], posinf=0, neginf=0)
        if "ends" in one and half_width == one["half_widths"]:
            verdict = verdict._replace(ends=(float(one["ends"][0]), float(one["ends"][1])))
        if ellipsoid is None:
            value, interval = float(value), _ends(float(centre), verdict)
        else:
            radii = np.sqrt(np.diag(one["shapes"])) * half_width
            value, interval = np.array(value), (centre - radii, centre + radii)
    return Estimate(
        value=value,
        half_width=half_width,
        interval=interval,
        standard_error=verdict.standard_error,
        confidence=confidence,
        time=float(one["times"]),
        warmup=float(one["warmups"]),
        cost=float(one["costs"]),
        status=verdict.status,
        remaining=verdict.remaining,
        note=verdict.note,
        threshold=verdict.threshold,
        ellipsoid=ellipsoid,
    )
