"""The checks of the tails, which ask whether the output has a finite variance.

A normal confidence interval needs a finite variance. Beyond a high threshold, the excesses of
almost any distribution follow a generalised Pareto distribution, whose shape ξ says which moments
exist (Pickands, "Statistical Inference Using Extreme Order Statistics"). We fit ξ, and object only
if it is significantly too large, and also larger than lognormal values would show. A separate test
of skewness, in the calculation of the interval, rejects a mean that a few values dominate.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..inputs.chains import Chains
from ..inputs.observations import Observations
from .empirical import EmpiricalDistribution
from .evidence import Evidence, Method
from .findings import Finding
from .intervals import IntervalEstimate
from .statistic import MEAN, Statistic, estimate_and_terms
from .statuses import Status
from .tallies import Extremes
from .weights import Weighted

# A tail P(X > x) ~ x^(−1/ξ) has a moment of order k only if its shape ξ is below 1/k.
_MOST_SHAPE_OF_WEIGHTS = 0.7
_TAIL_POWER = 0.7
_FEWEST_IN_TAIL = 20
_TAIL_MARGIN = 2.2  # standard errors
_EXTREMES = _FEWEST_LEVELS = 10
_GOLDEN = (math.sqrt(5) - 1) / 2
# A tail whose largest excess is within this many times its median one needs no fit.
LEAST_MAX_OVER_MEDIAN = 10

_HEAVY_WEIGHTS = Finding(
    Status.HEAVY_TAILS,
    "a few weighted values outweigh the rest",
    "{subject} has weights, or weighted values, that are too heavy-tailed to trust. A few of them "
    "dominate the estimate, and more draws would probably bring still larger ones, so the "
    "interval is too narrow.",
    "Draw the sample from a proposal distribution with heavier tails than the target distribution.",
)
_INEXACT_RATIOS = Finding(
    Status.AMBIGUOUS,
    "the likelihood ratios are too large",
    "{subject} has likelihood ratios whose mean is well above 1. Exact likelihood ratios have a "
    "mean of at most 1, so the estimate is probably wrong.",
    "Check that each ratio is the target's density divided by the proposal's, and not the other "
    "way round. If you know the ratios only up to a constant factor, pass them as weights= instead "
    "of likelihood_ratio=.",
    remedy_for_replications="Check that each ratio is the target's density divided by the "
    "proposal's, and not the other way round. If you know the ratios only up to a constant factor, "
    "pass the replications' values to js.summary with weights= and independent=True.",
)
_HEAVY_RATIOS = Finding(
    Status.HEAVY_TAILS,
    "the proposal seldom draws the values that this estimate depends on",
    "{subject} depends on values that the proposal distribution seldom draws. Their likelihood "
    "ratios are so heavy-tailed that more draws would probably bring much larger ones, so the "
    "interval is too narrow.",
    "For this estimate, draw from a proposal that is closer to the target distribution. A proposal "
    "that is aimed at one tail is good only for estimates of that tail.",
)


class _Values(NamedTuple):
    """The data for the tail tests: a sorted sample of a run, its extreme values, and its length."""

    ordered: np.ndarray
    # The largest and smallest values with their positions, or all values if the run is short.
    extremes: Extremes
    count: int  # type: ignore[assignment]


def _all_of(values: np.ndarray) -> _Values:
    return _Values(np.sort(values), Extremes(values, np.arange(len(values))), len(values))


def _pareto_shape(excesses: np.ndarray) -> float:
    """Estimate the shape ξ of a generalised Pareto distribution from excesses in ascending order.

    The parameter θ = ξ/σ is averaged over a grid of 40 points, weighted by the profile likelihood,
    and ξ is then the mean of log(1 + θx). This is the method of Zhang and Stephens, "A New and
    Efficient Estimation Method for the Generalized Pareto Distribution".
    """
    x, points = excesses / excesses[len(excesses) // 4], 40
    thetas = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / 3 - 1 / x[-1]
    thetas = thetas[thetas != 0]
    shapes = np.log1p(thetas[:, None] * x).mean(1)
    weights = special.softmax(len(x) * (np.log(thetas / shapes) - shapes))
    return float(np.log1p(weights @ thetas * x).mean())


def _lognormal_shape(ordered: np.ndarray, thinning: float, count: int) -> float:
    """Return the Pareto shape ξ that the `count` largest values would show if they were lognormal.

    A lognormal distribution has a finite variance, but in a finite sample its tail can seem too
    heavy for one. A shifted lognormal is fitted to the 0.1, 0.5 and 0.9 quantiles of the sorted
    sample `ordered`, and the tail test requires a shape above the one returned.
    """
    if ordered[len(ordered) // 10] == ordered[len(ordered) // 2]:
        # Most values are the same, such as a loss of 0, so fit the distribution of the rest.
        ordered = ordered[ordered > ordered[len(ordered) // 2]]
    n = len(ordered)
    low, middle, high = ordered[[n // 10, n // 2, n - 1 - n // 10]]
    if not high - middle > middle - low > 0:
        return 0.0
    sigma = min(math.log((high - middle) / (middle - low)) / special.ndtri(0.9), 10)
    count = min(count, int(n * thinning) - 1)
    scores = -special.ndtri(np.append(count, np.arange(count)[::-1] + 0.5) / (n * thinning))
    return _pareto_shape(np.expm1(sigma * (scores[1:] - scores[0])))


def _upper_tail_is_heavy(run: _Values, order: int) -> bool:
    """Return whether the upper tail is too heavy for the moment of this order to be finite.

    The Pareto shape ξ is fitted to the largest n^0.7 values, or fewer. It must exceed both 1/order
    and the shape of a lognormal by 2.2 standard errors. The very largest values must also keep
    growing as they would in a power tail.
    """
    ordered, values, places = run.ordered, run.extremes.values, run.extremes.places
    top = ordered if len(values) == run.count else np.sort(values)
    # The extremes of a long run come from both ends, and some may have been deleted.
    count = min(int(run.count**_TAIL_POWER), run.count // 4, len(top) // 3)
    threshold, middle, thinning = (
        top[-1 - count],
        ordered[len(ordered) // 2],
        run.count / len(ordered),
    )
    if top[-count * 3 // 2] == middle < top[-4 * _FEWEST_IN_TAIL :][0]:
        # Nearly all values are the same, such as a loss of 0, so test the tail of the rest.
        return _upper_tail_is_heavy(_all_of(values[values > middle]), order)
    # One long excursion of a correlated run is one piece of evidence.
    beyond = places[values > threshold]
    visits = np.count_nonzero(np.diff(beyond, prepend=-1) != 1)
    if visits < _FEWEST_IN_TAIL:
        return False
    tail = top[-len(beyond) :]
    if tail[-1] - threshold < LEAST_MAX_OVER_MEDIAN * (tail[len(tail) // 2] - threshold):
        return False
    shape = _pareto_shape(tail - threshold)

    def exceeds(harmless: float) -> bool:
        return shape > harmless + _TAIL_MARGIN * (1 + harmless) / math.sqrt(visits)

    if not (exceeds(1 / order) and exceeds(_lognormal_shape(ordered, thinning, len(tail)))):
        return False
    # A mixture of two scales also looks heavy, until its largest values are seen to level off.
    # In a true power tail, the j largest log excesses add up to ξ times a gamma variate.
    logs = np.log(np.sort(np.abs(top - middle))[::-1][: len(tail)])
    counts = np.unique(np.geomspace(2, len(tail) - 1, 12).astype(int))
    sums = logs.cumsum()[counts - 1] - counts * logs[counts]
    least = shape - 0.5 * (1 + shape) / math.sqrt(visits)
    # With many tail values, a real levelling off is obvious, so this test can be stricter.
    size = 0.005 * min(150 / len(tail), 1) ** 3
    return bool((special.gammainc(counts, sums / least) > size).all())


def _without_ties(run: _Values) -> _Values:
    """Jitter discrete values between their levels, since the tail fits cannot handle ties."""
    gaps = np.diff(run.ordered)
    gaps = gaps[gaps > 0]
    if not _FEWEST_LEVELS <= len(gaps) < len(run.ordered) / 2:
        return run
    # On a lattice, the least gap is a common one.
    if np.count_nonzero(gaps < 1.01 * gaps.min()) < max(len(gaps) / 10, 3):
        return run
    places = run.extremes.places
    values = run.extremes.values + gaps.min() * (places * _GOLDEN % 1)
    some = run.ordered + gaps.min() * (np.arange(len(run.ordered)) * _GOLDEN % 1)
    ordered = np.sort(values if len(values) == run.count else some)
    return _Values(ordered, Extremes(values, places), run.count)


def _either_tail_is_heavy(run: _Values, order: int) -> bool:
    run = _without_ties(run)
    mirrored = Extremes(-run.extremes.values, run.extremes.places)
    sides = run, _Values(-run.ordered[::-1], mirrored, run.count)
    with np.errstate(all="ignore"):
        return any(_upper_tail_is_heavy(side, order) for side in sides)


def heavy_tailed(run: Observations, order: int = 2) -> bool:
    """Return whether any output has a tail too heavy for the moment of this order to be finite."""
    for values in run.values.T if len(run) > _FEWEST_IN_TAIL else ():
        if run.durations is not None:
            # What each step adds to the total: a long stay weighs as much as a large value.
            centre = np.quantile(values, 0.5, weights=run.durations, method="inverted_cdf")
            values = (values - centre) * run.durations
        if _either_tail_is_heavy(_all_of(values), order):
            return True
    return False


def _any_heavy_tail(chains: Chains, order: int) -> bool:
    """Return whether the pooled chains have a heavy tail, or one chain has a heavy tail by itself.

    A single chain is tested if it contains all ten of the most extreme values, since pooling it
    with the others would dilute its tail.
    """
    if heavy_tailed(chains.whole, order):
        return True
    if len(chains.lengths) == 1 or len(chains.values) <= _EXTREMES:
        return False
    distances = np.abs(chains.values - np.median(chains.values[:: len(chains.values) // 1000 + 1]))
    extremes = np.argpartition(distances, -_EXTREMES)[-_EXTREMES:]
    owners = np.searchsorted(chains.lengths.cumsum(), extremes, "right")
    return not np.ptp(owners) and heavy_tailed(chains.runs()[owners[0]], order)


def _of_long_chains(evidence: Evidence) -> _Values | None:
    """Pool the stored extreme values of chains that were too long to keep whole.

    The result is None if the chains were kept whole, or if too many of the stored extremes lie in
    the deleted warm-up.
    """
    values, places, count = [], [], 0
    for summary, begin in evidence.each:
        if summary.tallies is None:
            return None
        extremes, first = summary.tallies.extremes, summary.count_before(begin)
        kept = extremes.places >= first
        if np.count_nonzero(kept) < 0.9 * summary.sample.room / 4:
            return None
        values.append(extremes.values[kept])
        places.append(count + extremes.places[kept] - first)
        count += summary.sample.count - first
    extremes = Extremes(np.concatenate(values), np.concatenate(places))
    return _Values(np.sort(evidence.chains.values), extremes, count)


def _has_heavy_tail(evidence: Evidence, statistic: Statistic) -> bool:
    """Return whether the output lacks the finite moment that this statistic's interval needs."""
    chains, order = evidence.chains, statistic.moment
    long = None if chains.durations is not None else _of_long_chains(evidence)
    if statistic.upper_tail_only:
        if long:
            return _upper_tail_is_heavy(_without_ties(long), order)
        terms = estimate_and_terms(statistic, EmpiricalDistribution.of(chains.whole))[1]
        chains = Chains(terms, chains.lengths, chains.durations)
    if long and _either_tail_is_heavy(long, order):
        return True
    return not (long and len(chains.lengths) == 1) and _any_heavy_tail(chains, order)


def _heavy_weights(weights: np.ndarray, most_shape: float = _MOST_SHAPE_OF_WEIGHTS) -> bool:
    """Return whether importance weights are too heavy-tailed for a reliable estimate.

    The Pareto shape of the largest min(n/5, 3√n) weights is compared with min(1 − 1/log₁₀ n,
    most_shape), as in Vehtari and others, "Pareto Smoothed Importance Sampling".
    """
    n, ordered = len(weights), _without_ties(_all_of(weights)).ordered
    count = int(min(n / 5, 3 * math.sqrt(n)))
    excesses = ordered[n - count :] - ordered[n - count - 1]
    excesses = excesses[excesses > 0]
    if len(excesses) < _EXTREMES or excesses[-1] < LEAST_MAX_OVER_MEDIAN * np.median(excesses):
        return False
    return _pareto_shape(excesses) > min(1 - 1 / math.log10(n), most_shape)


def _missed_values_matter(terms: np.ndarray, ratios: np.ndarray) -> bool:
    """Return whether values that importance sampling has not yet drawn could move the estimate.

    `terms` holds each value's contribution to the estimate, and `ratios` its likelihood ratio.
    Heavy-tailed ratios do no harm where the terms are 0, as they are outside a quantile's tail.

    Exact ratios have the mean 1, so the shortfall of their sample mean estimates the probability of
    the region that has not been sampled. The result is True if the ratios are heavy-tailed, and
    that probability, times the size of the terms at the largest ratios, exceeds the standard error.
    """
    if len(ratios) <= _EXTREMES or not _heavy_weights(ratios, 0.5):
        return False
    largest = np.argpartition(ratios, -_EXTREMES)[-_EXTREMES:]
    sizes = np.abs(terms[largest] - terms[ratios.argmin()]) / ratios[largest]
    missed = max(1 - ratios.mean(), ratios.max() / len(ratios))
    return bool(missed * np.nanmean(sizes) > terms.std() / math.sqrt(len(terms)))


def _ratios_are_too_large(ratios: np.ndarray) -> bool:
    """Return whether the mean likelihood ratio is significantly above 1, which is impossible.

    Exact ratios have a mean of at most 1. They are capped at their 0.9-quantile, which gives them a
    finite variance, and a t-test is made on up to 32 batch means.
    """
    capped = np.minimum(ratios, np.quantile(ratios, 0.9))
    means = np.array([part.mean() for part in np.array_split(capped, min(len(ratios), 32))])
    critical = special.stdtrit(len(means) - 1, 1 - 1e-5)
    return bool(means.mean() - 1 > critical * means.std(ddof=1) / math.sqrt(len(means)) + 1e-6)


def findings(evidence: Evidence, interval: IntervalEstimate, method: Method) -> Iterator[Finding]:
    """Yield a finding if the values, their weights or their likelihood ratios are heavy-tailed."""
    chains, weights, statistic = evidence.chains, evidence.weights, method.statistic
    if weights is not None and _heavy_weights(weights):
        yield _HEAVY_WEIGHTS
    elif method.assumes_variance and statistic and weights is not None:
        terms = estimate_and_terms(statistic, Weighted(chains.values, weights))[1]
        if _any_heavy_tail(Chains(terms, chains.lengths), 2):
            yield _HEAVY_WEIGHTS
    elif evidence.ratios is not None:
        if len(evidence.ratios) > 1 and _ratios_are_too_large(evidence.ratios):
            yield _INEXACT_RATIOS
        elif _missed_values_matter(chains.values, evidence.ratios) or _any_heavy_tail(chains, 2):
            yield _HEAVY_RATIOS
    elif method.assumes_variance and _has_heavy_tail(evidence, statistic or MEAN):
        yield (statistic or MEAN).if_heavy_tailed
