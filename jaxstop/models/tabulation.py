"""Samplers that draw from a table of a distribution's quantiles or of its discrete values.

Each table is checked against the distribution, and an inaccurate table raises an error.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxstop_kernels.samplers import SCORE_LIMIT, AtomTable, QuantileTable, Sampler

from .effort import affordable_points

CUBICS = 4096
# The scale of the error in probability that a table of cubics may have between its knots. The
# average error may be a tenth of this, and the largest error 200 times this.
PROBABILITY_ERROR = 1e-6
MOST_ATOMS = 2**22
_SMALLEST_ATOM_TABLE, _SUMMED_FROM = 2**12, 2**14
# On average, a table of cubics may displace values by this many standard deviations.
_DISPLACEMENT = 1e-4
# The "far tails" are the parts of a distribution beyond this tail probability.
_FAR_OUT = 1e-11


class InaccurateTableError(ValueError):
    """An error that says that one kind of table is too inaccurate, though another kind may work."""


@dataclasses.dataclass(frozen=True)
class Law:
    """The functions of a univariate SciPy distribution, whether of the classic or newer kind.

    Checkpoints' fingerprints include the name of this class, so renaming it would change them.
    """

    name: str
    support: tuple[float, float]
    quantile: Callable[[Any], Any]
    upper_quantile: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    density: Callable[[Any], Any] | None  # None if discrete
    mean: Callable[[], Any]
    variance: Callable[[], Any]
    # The possible values and their probabilities, for a discrete distribution that lists them.
    # Otherwise a discrete distribution's values are consecutive integers.
    atoms: tuple[np.ndarray, np.ndarray] | None = None
    # The `loc` of a discrete distribution, which is added to its values last. Passing shifted
    # values to SciPy would cause rounding errors: (3 + 1.1) − 1.1 is below 3.
    shift: float = 0.0
    # The edges of the bins, if the distribution is a histogram.
    edges: np.ndarray | None = None
    # Whether the user defined only the density. SciPy then integrates it numerically, and can miss
    # jumps and gaps.
    only_density: bool = False
    # Whether SciPy finds the moments by numerical integration. It may then return a finite number
    # for a moment that is infinite.
    integrated: bool = False
    # The probability mass function, if SciPy's `cdf` would sum it from the start for every value.
    masses: Callable[[Any], Any] | None = None

    def refusal(self, reason: str, kind: type[ValueError] = InaccurateTableError) -> ValueError:
        """Return the error that says that this distribution cannot be tabulated, and why."""
        return kind(
            f"The distribution {self.name} cannot be sampled accurately from a table, because "
            f"{reason}. Pass IID a JAX function of a key that draws one value, or draw from SciPy "
            "in a generator and pass that to External."
        )

    def too_slow(self, function: str) -> ValueError:
        return self.refusal(f"SciPy is too slow to compute its {function}", ValueError)


@dataclasses.dataclass(frozen=True)
class Tabulated:
    """A table-based sampler of a distribution, with the points and probabilities that it implies.

    The points and probabilities approximate the sampler's distribution by a discrete one, from
    which moments and other expectations are computed.
    """

    sampler: Sampler
    # Increasing values and their probabilities, for computing expectations under the sampler.
    points: np.ndarray
    masses: np.ndarray
    # The table's quantile function, for a distribution whose quantiles SciPy gets wrong.
    quantile: Callable[[float], Any] | None = None
    # The accuracy of the table's moments, in units of the standard deviation.
    accuracy: float = 1e-6

    def moments(self, far_share: float) -> tuple[float, float, float]:
        """Return the table's mean, variance and mean absolute deviation.

        The mean or the variance is NaN if tails of probability below 1e-11 contribute more than the
        fraction `far_share` of its sum, since the true moment may then be infinite.
        """
        masses = self.masses / self.masses.sum()
        tails = np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1])
        centre = self.points[np.argmax(tails)]
        mean = centre + masses @ (self.points - centre)
        first = masses * np.abs(self.points - mean)
        second = first * np.abs(self.points - mean)
        settled = [
            terms[tails < _FAR_OUT].sum() <= far_share * terms.sum() < math.inf
            for terms in (first, second)
        ]
        return (
            mean if settled[0] else math.nan,
            second.sum() if all(settled) else math.nan,
            first.sum(),
        )


def _quantiles(distribution: Law, scores: np.ndarray) -> np.ndarray:
    """Return the quantiles at the probabilities Φ(scores), with NaN wherever SciPy fails."""
    levels = special.ndtr(scores[np.abs(scores) < 5])
    if affordable_points(distribution.quantile, levels) < len(scores):
        raise distribution.too_slow("quantiles")
    values = np.full(len(scores), np.nan)
    chunks = np.split(np.arange(len(scores)), [2, 16, *range(64, len(scores), 256)])
    for chunk in chunks:
        for side, invert in (
            (scores[chunk] <= 0, distribution.quantile),
            (scores[chunk] > 0, distribution.upper_quantile),
        ):
            try:
                values[chunk[side]] = invert(special.ndtr(-np.abs(scores[chunk[side]])))
            except (ValueError, RuntimeError, OverflowError):
                continue
    return values


def _link(
    distribution: Law,
) -> tuple[str, float, float, Callable[[Any], Any], Callable[[Any], Any]]:
    """Choose a transformation from the support to the real line that makes the tails smooth.

    Return its name, a location, a scale, the forward function and its inverse. A value x is mapped
    to forward((x − location)/scale). The function is the logit for a bounded support, the logarithm
    for a half-line, and arcsinh for the whole line.
    """
    low, high = distribution.support
    if math.isfinite(low) and math.isfinite(high):
        return "expit", low, high - low, special.logit, special.expit
    if math.isfinite(low) or math.isfinite(high):
        end, sign = (low, 1.0) if math.isfinite(low) else (high, -1.0)
        return "exp", end, sign, np.log, np.exp
    first, median, third = distribution.quantile(np.array([0.25, 0.5, 0.75]))
    return "sinh", float(median), float(third - first), np.arcsinh, np.sinh


def quantile_table(distribution: Law) -> Tabulated:
    """Build a sampler that maps a standard normal z to the quantile at Φ(z), by cubic splines.

    The quantiles are computed at 4,097 equally spaced values of z, transformed by `_link`, and
    joined by monotone cubics. Each cubic is checked at its midpoint against the distribution
    function. Raise `InaccurateTableError` if the errors are too large.
    """
    from scipy.interpolate import PchipInterpolator

    try:
        link, loc, scale, forward, backward = _link(distribution)
    except (ValueError, RuntimeError) as failure:
        raise distribution.refusal(
            f"SciPy failed to compute its quartiles ({failure})"
        ) from failure
    knots = np.arange(CUBICS + 1)
    scores = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, CUBICS + 1)
    values = _quantiles(distribution, scores)
    # A quantile that rounds to an end of the support has an infinite transform, so clip it.
    heights = forward((values - loc) / scale)
    heights = np.where(
        np.isfinite(values), np.clip(heights, -745, 40 if link == "expit" else 700), np.nan
    )
    usable = np.isfinite(heights)
    if not usable[np.abs(scores) < 6].all():
        raise distribution.refusal("SciPy gives no finite quantile for it at some probabilities")
    curve = PchipInterpolator(knots, np.interp(knots, knots[usable], heights[usable]))

    middles = loc + scale * backward(curve(knots[:-1] + 0.5))
    wanted = special.ndtr((scores[:-1] + scores[1:]) / 2)
    blur = 4 * np.spacing(np.abs(middles)) + 1e-300
    error = np.maximum(
        distribution.cdf(middles - blur) - wanted, wanted - distribution.cdf(middles + blur)
    )
    # A kink in the density affects only the few cubics around it, so the largest error may be much
    # greater than the average error.
    masses = np.diff(special.ndtr(scores))
    average = np.nansum(np.maximum(error, 0) * masses)
    if (
        average > PROBABILITY_ERROR / 10
        or np.nanmax(error) > 200 * PROBABILITY_ERROR
        or _displaces(loc + scale * backward(curve(knots)), masses, np.abs(scores[1:]) < 6)
    ):
        raise distribution.refusal("its quantile function is too irregular to interpolate")
    sampler = QuantileTable(link, curve.c, loc, scale)
    return Tabulated(sampler, middles, masses, accuracy=10 * _DISPLACEMENT)


def _displaces(values: np.ndarray, masses: np.ndarray, checked: np.ndarray) -> bool:
    """Return whether a spline of quantiles bridges gaps in the support enough to shift a moment.

    The spline approximates a quantile function by cubic pieces. A piece that spans a gap puts a
    little probability far from where it belongs. Such a piece is recognised by covering more than
    twice the range of values of a neighbour. `values` has the quantiles at the knots, `masses` the
    probability of each piece, and `checked` says which pieces to test.
    """
    widths, ends, masses = np.diff(values)[checked], values[1:][checked], masses[checked]
    distances = np.abs(ends - np.average(ends, weights=masses))
    sd = np.sqrt(masses @ distances**2)
    smooth = 2 * np.minimum(widths[:-2], widths[2:]) + 4 * np.spacing(np.abs(ends[1:-1]))
    moved = masses[1:-1] * np.maximum(widths[1:-1] - smooth, 0) / 2
    distance = np.maximum(distances[:-2], distances[1:-1])
    return bool(moved @ np.maximum(distance, sd) > _DISPLACEMENT * sd**2)


def atom_table(distribution: Law) -> Tabulated:
    """Build a sampler for a discrete distribution from its values and cumulative probabilities."""
    if distribution.atoms is None:
        atoms, cumulative = _integer_atoms(distribution)
    else:
        atoms, cumulative = distribution.atoms[0], np.cumsum(distribution.atoms[1])
    used = int(np.searchsorted(np.maximum.accumulate(cumulative), 1.0)) + 1
    atoms, cumulative = np.asarray(atoms[:used], float) + distribution.shift, cumulative[:used]
    masses = np.diff(np.r_[0, cumulative[:-1], 1])
    return Tabulated(bisection_table(atoms, cumulative), atoms, masses)


def _integer_atoms(distribution: Law) -> tuple[np.ndarray, np.ndarray]:
    """Return the integers that hold nearly all the probability, and the cdf at each of them."""
    low = max(float(distribution.quantile(2.0**-53)), distribution.support[0])
    span = 64
    # Search for the upper end with the cdf. SciPy's quantile function may sum a heavy tail term by
    # term, and never finish.
    while (
        span <= MOST_ATOMS
        and low + span < distribution.support[1]
        and distribution.cdf(low + span) < 1 - 1e-13
    ):
        span *= 4
    if span > MOST_ATOMS or not math.isfinite(low):
        raise distribution.refusal(
            f"it has more than {MOST_ATOMS:,} values that are likely enough to need an entry"
        )
    # Include the last value only if it is likely enough to matter, since that one extra entry would
    # double the size of the padded table.
    last = min(low + span, distribution.support[1])
    atoms = np.arange(low, last + (last < low + span or distribution.cdf(last - 1) < 1 - 1e-12))
    if len(atoms) > _SUMMED_FROM and distribution.masses is not None:
        cumulative = distribution.cdf(low - 1) + np.cumsum(distribution.masses(atoms))
    elif len(atoms) > _SUMMED_FROM and affordable_points(distribution.cdf, atoms) < len(atoms):
        raise distribution.too_slow("distribution function")
    else:
        cumulative = np.asarray(distribution.cdf(atoms), float)
    if not np.isfinite(cumulative).all():
        raise distribution.refusal(
            "the distribution function that SciPy computes for it is not finite"
        )
    return atoms, cumulative


def bisection_table(atoms: np.ndarray, cumulative: np.ndarray) -> AtomTable:
    """Return a sampler that draws one of `atoms` by binary search of `cumulative` probabilities.

    The sampler's arrays are padded to a length that is a power of two.
    """
    depth = (len(atoms) - 1).bit_length()
    # Pad all small tables to one size, so that changing a parameter needs no new compilation.
    spare = max(2**depth, _SMALLEST_ATOM_TABLE) - len(atoms)
    return AtomTable(
        np.pad(np.asarray(atoms, float), (0, spare), mode="edge"),
        np.pad(cumulative[:-1], (0, spare + 1), constant_values=1.0),
        depth,
    )
