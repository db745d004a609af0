"""The checks of dependence, which ask whether the interval allows for the autocorrelation.

The variance of a mean is the sum of the autocovariances at all lags, divided by the run length. An
interval for independent values uses only lag 0, so any clear autocorrelation makes it wrong. An
interval from batch means includes the lags that are much shorter than the run, so it misses only
correlation at long lags. The standard errors of autocorrelations are those of Bartlett, "On the
Theoretical Specification and Sampling Properties of Autocorrelated Time-Series".
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from ..inputs.axes import groups_differ, neighbour_correlation, ranks_of
from ..inputs.observations import Observations
from .diagnoses import Diagnosis
from .evidence import Evidence, Method
from .findings import Finding
from .intervals import IntervalEstimate
from .statuses import Status
from .tails import LEAST_MAX_OVER_MEDIAN, heavy_tailed
from .weights import are_ordered

# The false-alarm rate of each test, which is lowered in runs that are longer than `_LONG_RUN`.
_SIZE, _LONG_RUN = 0.001, 1000
# A lag-one correlation below this widens the true interval by less than 5%.
_HARMLESS_CORRELATION = 0.05
_STRETCHES, _PARTS_OF_A_LONG_RUN = 20, 128
# Autocorrelation is sought up to this lag, in the first twice as many steps.
_SEARCHED = 2**16 - 2
# It must exceed `_ERRORS` standard errors, which are estimated from the lags below `_NEAR`, plus
# `_EVENTS` over the number of steps at which the value changed.
_NEAR, _ERRORS, _EVENTS = 8, 5.5, 16
# An interval for correlated output allows for any lag that fits into the run this many times.
_DISTANCES_A_RUN, _LEAST_DISTANCE, _FEWEST_SEASONS = 200, 16, 32

CORRELATED = Finding(
    Status.NOT_INDEPENDENT,
    "the values are correlated or drift",
    "{subject} has values that appear to be correlated with their neighbours, or to drift. The "
    "interval assumes independent values, so it is probably too narrow.",
    "If the values are successive steps of one run, use a method that allows for correlation: "
    "leave out independent=True, or replace a rule for independent values by js.Auto(). If they "
    "are replications, check whether the model carries some state from one to the next.",
    remedy_for_replications="Check whether the model carries some state, such as a global "
    "variable, from one replication to the next. If it does not, this is a false alarm, which "
    "about 1 output in 500 gets by chance. Repeat the study with another seed= to confirm that.",
)
_KEEPS_STATE = Finding(
    Status.NOT_INDEPENDENT,
    "a replication depends on more than its seed",
    "{subject} changed when a replication was repeated with the same seed. It therefore depends on "
    "earlier replications, or on the process in which it ran, so the replications may not be "
    "independent.",
    "Create all of the model's state and random generators inside its function, from the seed.",
)
_STICKS = Finding(
    Status.TOO_SHORT,
    "the output sticks at a few values",
    "{subject} sticks at a few of its values for a very long time. A longer run would probably "
    "stick for longer still, so the interval is too narrow.",
    "If the values come from a Metropolis-Hastings sampler, give it a proposal with heavier tails.",
)
_ORDERED_WEIGHTS = Finding(
    Status.TOO_SHORT,
    "the weights follow the order of the rows",
    "{subject} has values and weights that both change steadily from the first row to the last, as "
    "they do when samples are sorted by likelihood. Read as the steps of a chain, these rows have "
    "not reached a steady state.",
    "If the rows are independent points, such as those of nested sampling, pass independent=True "
    "(on the command line, --independent). If they are the steps of a chain, run it for longer.",
)


def correlated(values: np.ndarray) -> bool:
    """Return whether values [n] that should be independent are autocorrelated or drift.

    There are two tests on the ranks, each with a false-alarm rate of at most 0.001. The first asks
    whether the lag-one autocorrelation is significantly positive, and above 0.05. The second asks
    whether the mean differs between up to 20 consecutive stretches of the values.
    """
    n, ranks = len(values), ranks_of(values)
    # Rare events fall next to each other by chance far more often than the normal limit says.
    varied = n - np.unique(values, return_counts=True)[1].max()
    if varied < 10:
        return False
    chance = -special.ndtri(_SIZE) / math.sqrt(n) + 2 / varied
    if neighbour_correlation(ranks) > max(chance, _HARMLESS_CORRELATION):
        return True
    # A real drift is easier to detect in a long run, so the test can be stricter there.
    size = _SIZE * min(_LONG_RUN / n, 1)
    return groups_differ(ranks, np.arange(n) * min(_STRETCHES, varied // 5) // n, size)


def _autocorrelation_peak(steps: np.ndarray) -> tuple[int, bool] | None:
    """Find a lag at which a series has an isolated peak of positive autocorrelation.

    The result is None if there is no such peak. Otherwise it is the lag, and whether the
    autocorrelation is still as high at the largest multiple of that lag, as it is for a seasonal
    cycle.
    """
    steps, longest_lag = steps.astype(np.float32), (len(steps) + 1) // 2
    if longest_lag < 2 or not (varied := np.count_nonzero(steps)):
        return None
    steps -= steps.mean()
    size = 3 << (len(steps) + 3).bit_length() - 1  # Padded for the lags, to a fast length.
    powers = np.abs(np.fft.rfft([steps, steps * steps], size)) ** 2
    sums, squares = np.fft.irfft(powers, size)[:, : longest_lag + 2].astype(float)
    scale = np.maximum(len(steps) - np.arange(len(sums)), 1) * (sums[0] / len(steps) or np.inf)
    alike = sums / scale
    # Bartlett's standard error, plus a term for rare events, which often coincide by chance.
    errors = np.sqrt((1 + 2 * np.sum(alike[1:_NEAR] ** 2)) * np.abs(squares)) / scale
    chance = np.maximum(_ERRORS * errors + _EVENTS / varied, _HARMLESS_CORRELATION)
    lags = 2 + np.flatnonzero(alike[2:-1] > chance[2:-1])
    lags = lags[alike[lags] > 4 * np.maximum(alike[lags - 1], alike[lags + 1])]
    # A stronger negative correlation at another lag cancels the effect on the mean.
    if not len(lags) or alike[lags].max() < -1.1 * alike[2:].min():
        return None
    lag = int(lags[alike[lags] > alike[lags].max() / 2][0])
    # If the pattern is faint, only a multiple of its true lag may have stood out.
    parts = (int(d) for d in np.arange(2, lag) if not lag % d)
    lag = next((d for d in parts if alike[d:lag:d].mean() > alike[lag] / 4), lag)
    far = longest_lag // lag * lag
    return lag, bool(alike[lag] - alike[far] < chance[far])


def correlated_lag(directions: np.ndarray, count: int, nearest: int) -> int | None:
    """Return a lag of at least `nearest` at which a run's values are correlated, or None.

    This finds chains that were flattened into one array, and antithetic draws. The run has `count`
    values, and `directions` says whether each of its first steps rose or fell. Directions are used
    in place of values, because a drift would make the values correlated at every lag.
    """
    half, nearest = count // 2, min(nearest, _SEARCHED)
    if nearest <= half and (found := _autocorrelation_peak(directions[: 2 * _SEARCHED])):
        # A correlation that does not decay is a seasonal cycle, and many cycles average out.
        lag, lasts = found
        return None if lag < nearest or (lasts and count >= _FEWEST_SEASONS * lag) else lag
    # The second half of a long run may mirror the first, as antithetic draws do.
    second = directions[half:][:_SEARCHED] if half > _SEARCHED else directions[:0]
    found = _autocorrelation_peak(np.append(directions[: len(second)], second))
    return half if found and found[0] == len(second) else None


def _sticks(evidence: Evidence) -> bool:
    """Return whether a sampler repeats a few draws for so long that the mean has infinite variance.

    Each distinct draw is weighted by the number of steps for which the chain stayed on it, and the
    weighted draws are tested for a heavy tail.
    """
    samples = [holds.sample.entries for holds in evidence.holds if holds]
    if not samples or not len(holds := np.concatenate(samples)):
        return False
    draws, lengths = holds["level"], holds["length"].astype(float)
    # A sampler's draws are nearly all distinct, unlike the levels of a discrete process.
    return (
        lengths.max() >= LEAST_MAX_OVER_MEDIAN * np.median(lengths)
        and len(np.unique(draws)) > 0.9 * len(draws)
        and heavy_tailed(Observations(draws[:, None], lengths))
    )


def findings(evidence: Evidence, interval: IntervalEstimate, method: Method) -> Iterator[Finding]:
    """Yield a finding for each kind of correlation that the interval does not allow for."""
    chains, independent = evidence.chains, method.assumes_independence
    if not evidence.repeatable:
        yield _KEEPS_STATE
    if evidence.weights is not None and are_ordered(evidence.weights):
        # The rows have been sorted, so their order says nothing of how the values were drawn.
        if interval.diagnosis in (Diagnosis.CORRELATED, Diagnosis.SHARED_DRIFT):
            yield _ORDERED_WEIGHTS
        return
    # A slow drift that is slight shows only in the means of all the values.
    parts = max(_PARTS_OF_A_LONG_RUN // len(chains.lengths), 1)
    means = evidence.means(parts) if independent and evidence.thinning > 1 else None
    if independent and any(x is not None and correlated(x.ravel()) for x in (chains.values, means)):
        yield CORRELATED
    if len(chains.lengths) == 1:
        (summary,) = evidence.summaries
        count = summary.sample.count
        nearest = 2 if independent else max(count // _DISTANCES_A_RUN, _LEAST_DISTANCE)
        if lag := correlated_lag(summary.directions, count, nearest):
            yield Finding(
                Status.NOT_INDEPENDENT if independent else Status.TOO_SHORT,
                f"values {lag:,} steps apart are correlated",
                f"{{subject}} has values that are correlated with those {lag:,} steps before them, "
                "and the interval does not allow for that. This happens when several chains are "
                "flattened into one array, or when draws are antithetic.",
                "If the array holds several chains, reshape it so that each chain is a column, and "
                "pass chain_axis=1. If it holds antithetic pairs or a cycle, pass the mean of each "
                "pair or each cycle.",
                remedy_for_replications="Check whether the model carries some state from one "
                "replication to the next, such as a counter or a list of inputs that it cycles "
                "through. Each replication should depend on its seed alone.",
            )
    plain = evidence.weights is None and chains.durations is None
    if method.auto_mode == "batches" and plain and _sticks(evidence):
        yield _STICKS
