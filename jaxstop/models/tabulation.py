"""Samplers for any distribution, by tabulating it. A table that is not accurate is refused."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxstop_kernels.samplers import SCORE_LIMIT, AtomTable, QuantileTable

PIECES = 4096
# Between knots, the table may be off by this much in probability.
PROBABILITY_ERROR = 1e-6
MOST_ATOMS = 2**22
_SMALLEST_ATOM_TABLE = 2**12
_MOST_SECONDS = 30


@dataclasses.dataclass(frozen=True)
class Law:
    name: str
    support: tuple[float, float]
    quantile: Callable[[Any], Any]
    upper_quantile: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    density: Callable[[Any], Any] | None  # None if discrete
    mean: Callable[[], Any]
    variance: Callable[[], Any]
    atoms: np.ndarray | None = None  # if they are not consecutive integers

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"dist {self.name} cannot be sampled accurately: {reason}. Write its sampler as a JAX "
            "function of a key, or draw from SciPy through External."
        )


def _quantiles(law: Law, scores: np.ndarray) -> np.ndarray:
    """At normal scores; NaN where SciPy cannot say."""
    values, began = np.full(len(scores), np.nan), time.monotonic()
    pieces = np.split(np.arange(len(scores)), [2, 16, *range(64, len(scores), 256)])
    for piece in pieces:
        for side, invert in (
            (scores[piece] <= 0, law.quantile),
            (scores[piece] > 0, law.upper_quantile),
        ):
            try:
                values[piece[side]] = invert(special.ndtr(-np.abs(scores[piece[side]])))
            except (ValueError, RuntimeError, OverflowError):
                continue
        spent = time.monotonic() - began
        if spent > 2 and spent * len(scores) / (piece[-1] + 1) > _MOST_SECONDS:
            raise law.refusal("SciPy is too slow to compute its quantiles")
    return values


def _link(law: Law) -> tuple[str, float, float, Callable[[Any], Any], Callable[[Any], Any]]:
    """A map of the support onto the line that makes the tails smooth, and its inverse."""
    low, high = law.support
    if math.isfinite(low) and math.isfinite(high):
        return "expit", low, high - low, special.logit, special.expit
    if math.isfinite(low) or math.isfinite(high):
        end, sign = (low, 1.0) if math.isfinite(low) else (high, -1.0)
        return "exp", end, sign, np.log, np.exp
    first, median, third = law.quantile(np.array([0.25, 0.5, 0.75]))
    return "sinh", float(median), float(third - first), np.arcsinh, np.sinh


def quantile_table(law: Law) -> QuantileTable:
    from scipy.interpolate import PchipInterpolator

    link, loc, scale, forward, backward = _link(law)
    knots = np.arange(PIECES + 1)
    scores = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, PIECES + 1)
    values = _quantiles(law, scores)
    # A value that rounds to an end of the support is that end.
    heights = forward((values - loc) / scale)
    heights = np.where(
        np.isfinite(values), np.clip(heights, -745, 40 if link == "expit" else 700), np.nan
    )
    usable = np.isfinite(heights)
    if not usable[np.abs(scores) < 6].all():
        raise law.refusal("SciPy gives no finite quantile at some probabilities")
    curve = PchipInterpolator(knots, np.interp(knots, knots[usable], heights[usable]))

    middles = loc + scale * backward(curve(knots[:-1] + 0.5))
    wanted = special.ndtr((scores[:-1] + scores[1:]) / 2)
    blur = 4 * np.spacing(np.abs(middles)) + 1e-300
    error = np.maximum(law.cdf(middles - blur) - wanted, wanted - law.cdf(middles + blur))
    # A kink in the density spoils the few pieces around it, and little else.
    average = np.nansum(np.maximum(error, 0) * np.diff(special.ndtr(scores)))
    if average > PROBABILITY_ERROR / 10 or np.nanmax(error) > 200 * PROBABILITY_ERROR:
        raise law.refusal("its quantile function is too rough to tabulate")
    return QuantileTable(link, curve.c, loc, scale)


def atom_table(law: Law) -> AtomTable:
    atoms = law.atoms
    if atoms is None:
        low = max(float(law.quantile(2.0**-53)), law.support[0])
        span = 64
        # SciPy's own inverse may sum a heavy tail term by term, for ever.
        while (
            span <= MOST_ATOMS and low + span < law.support[1] and law.cdf(low + span) < 1 - 1e-13
        ):
            span *= 4
        if span > MOST_ATOMS or not math.isfinite(low):
            raise law.refusal(f"it takes more than {MOST_ATOMS:,} values")
        atoms = np.arange(low, min(low + span, law.support[1] + 1))
    if len(atoms) > 2**14:
        began = time.monotonic()
        law.cdf(atoms[-8:])
        if (time.monotonic() - began) * len(atoms) / 8 > 1000 * _MOST_SECONDS:
            raise law.refusal("SciPy is too slow to compute its distribution function")
    cumulative = np.asarray(law.cdf(atoms), float)
    if not np.isfinite(cumulative).all():
        raise law.refusal("SciPy gives no finite distribution function")
    used = int(np.searchsorted(np.maximum.accumulate(cumulative), 1.0)) + 1
    atoms, cumulative = atoms[:used], cumulative[:used]
    depth = (len(atoms) - 1).bit_length()
    # One size for every small table, so that a new parameter compiles nothing.
    spare = max(2**depth, _SMALLEST_ATOM_TABLE) - len(atoms)
    return AtomTable(
        np.pad(np.asarray(atoms, float), (0, spare), mode="edge"),
        np.pad(cumulative[:-1], (0, spare + 1), constant_values=1.0),
        depth,
    )
