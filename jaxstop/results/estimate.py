"""The result of one run."""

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

if TYPE_CHECKING:  # A default needs Python 3.13, and checkers bring this module themselves.
    from typing_extensions import TypeVar

    Value = TypeVar("Value", bound=float | np.ndarray, covariant=True, default=float)
else:
    from typing import TypeVar

    Value = TypeVar("Value", covariant=True)


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Estimate(Generic[Value]):
    """A point estimate with its confidence set. Unless `converged`, the set is not as asked.

    Args:
        value: The point estimate: a number, or an array for a vector.
        half_width: Half the width of the interval, or its longer arm if it is not symmetric. For a
            vector, volume^(1/k)/2 of the ellipsoid.
        interval: The ends of the interval. Those of a chance stay within 0 and 1, and `Auto` gives
            a quantile two order statistics. For a vector, two arrays: the box around the ellipsoid.
        standard_error: The estimated standard deviation of `value`.
        confidence: The nominal coverage.
        time: The time that the estimate uses, per section and after the warm-up.
        warmup: The time that was deleted, per section.
        cost: All simulated time, with every section and the warm-up.
        status: How the run ended: "converged", "running", or the name of a failure.
        remaining: A forecast of the further time needed to reach eps; None if no eps was given.
        effective_sample_size: Of a recorded mean, how many independent observations the output
            is worth.
        ellipsoid: For a vector, the set is {x: (x − value)ᵀ·ellipsoid⁻¹·(x − value) ≤ 1}.
        note: What stands in the way of "converged", why the half-width is many standard errors, or
            how much of the variance control variates removed.
        rhat: Of recorded chains, the rank-normalised split R-hat; None for a single run.
        threshold: The value that `side` compares with; None if none was given.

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
        """Whether the rule stopped of its own accord, so that the set is as asked."""
        return self.status == "converged"

    @property
    def side(self) -> Literal["above", "below"] | None:
        """Where the true value lies from the threshold; None if the interval holds that, or the
        estimate has not converged."""
        if self.threshold is None or not self.converged:
            return None
        low, high = self.interval
        return "above" if low > self.threshold else "below" if high < self.threshold else None

    def _answer(self, *, is_precise: bool = True) -> str | None:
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
        parts = [f"{100 * self.confidence:g}%", f"time {number(self.time)}"]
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
            parts.append(f"about {number(self.remaining, 3)} more needed")
        answer = f", {self._answer()}" * (self.threshold is not None)
        return printable(f"{text}{answer} ({', '.join(parts)})")


def no_estimate(confidence: float) -> Estimate:
    """Return that of a run which has no values yet."""
    nan = math.nan
    return Estimate(nan, math.inf, (nan, nan), nan, confidence, 0, 0, 0, "running", math.inf)


def _ends(centre: float, verdict: Verdict) -> tuple[float, float]:
    low, high = verdict.ends or (centre - verdict.half_width, centre + verdict.half_width)
    if verdict.is_chance:  # Controls and likelihood ratios can move the estimate itself outside.
        return max(low, min(centre, 0.0)), min(high, max(centre, 1.0))
    return low, high


def revised(estimate: Estimate, verdict: Verdict) -> Estimate:
    """Give the estimate the width, the note and the forecast of this verdict."""
    parts: dict[str, Any] = {x: getattr(verdict, x) for x in ("half_width", "note", "remaining")}
    return dataclasses.replace(estimate, interval=_ends(estimate.value, verdict), **parts)


def estimate_from_verdict(
    value: float, verdict: Verdict, confidence: float, time: float, cost: float, **more: Any
) -> Estimate:
    """Of output that the engine did not run. What its time falls short of its cost was warm-up."""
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
    """From the first of these replications."""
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
            reach = np.sqrt(np.diag(one["shapes"])) * half_width
            value, interval = np.array(value), (centre - reach, centre + reach)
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
