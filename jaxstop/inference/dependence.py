"""The dependence family: is the correlation between values allowed for?

The variance of a mean is the sum of all its autocovariances, over the run length. An interval for
independent values leaves out all but the first, so any plain correlation makes it wrong. An
interval from batches includes those at distances that the run holds many times over, so it misses
only a likeness between values that are far apart. Autocorrelations are judged by their standard
errors in Bartlett, "On the Theoretical Specification and Sampling Properties of Autocorrelated
Time-Series".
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
from .tails import LEAST_REACH, heavy_tailed
from .weights import are_ordered

# The size of each single test.
_SIZE, _LONG_RUN = 0.001, 1000
# A lag-one correlation below this widens the true interval by less than 5%.
_HARMLESS_CORRELATION = 0.05
_STRETCHES, _PARTS_OF_A_LONG_RUN = 20, 128
# A distant likeness is sought in twice this many steps.
_SEARCHED, _NEAR, _ERRORS, _EVENTS = 2**16 - 2, 8, 5.5, 16
# An interval for correlated output allows for a distance that the run holds this many times.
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
    """Whether neighbours, or long stretches, are plainly alike."""
    n, ranks = len(values), ranks_of(values)
    # Rare events meet by chance far more often than the normal limit says.
    varied = n - np.unique(values, return_counts=True)[1].max()
    if varied < 10:
        return False
    chance = -special.ndtri(_SIZE) / math.sqrt(n) + 2 / varied
    if neighbour_correlation(ranks) > max(chance, _HARMLESS_CORRELATION):
        return True
    # A real drift grows plainer with the run's length, so a long run can afford fewer alarms.
    size = _SIZE * min(_LONG_RUN / n, 1)
    return groups_differ(ranks, np.arange(n) * min(_STRETCHES, varied // 5) // n, size)


def _alike_at(steps: np.ndarray) -> tuple[int, bool] | None:
    """Return a distance at which steps are alike, though not at those beside it, if there is one.

    The second result says whether they are still as alike at the furthest multiple of it.
    """
    steps, reach = steps.astype(np.float32), (len(steps) + 1) // 2
    if reach < 2 or not (varied := np.count_nonzero(steps)):
        return None
    steps -= steps.mean()
    size = 3 << (len(steps) + 3).bit_length() - 1  # room for the lags, and quick to transform
    powers = np.abs(np.fft.rfft([steps, steps * steps], size)) ** 2
    sums, squares = np.fft.irfft(powers, size)[:, : reach + 2].astype(float)
    scale = np.maximum(len(steps) - np.arange(len(sums)), 1) * (sums[0] / len(steps) or np.inf)
    alike = sums / scale
    # Bartlett's standard error; and rare events meet by chance far more often than that says.
    errors = np.sqrt((1 + 2 * np.sum(alike[1:_NEAR] ** 2)) * np.abs(squares)) / scale
    chance = np.maximum(_ERRORS * errors + _EVENTS / varied, _HARMLESS_CORRELATION)
    lags = 2 + np.flatnonzero(alike[2:-1] > chance[2:-1])
    lags = lags[alike[lags] > 4 * np.maximum(alike[lags - 1], alike[lags + 1])]
    # Values that also move against each other, at some distance, make up for it.
    if not len(lags) or alike[lags].max() < -1.1 * alike[2:].min():
        return None
    lag = int(lags[alike[lags] > alike[lags].max() / 2][0])
    # Of a faint pattern, only some multiple may stand out.
    parts = (int(d) for d in np.arange(2, lag) if not lag % d)
    lag = next((d for d in parts if alike[d:lag:d].mean() > alike[lag] / 4), lag)
    far = reach // lag * lag
    return lag, bool(alike[lag] - alike[far] < chance[far])


def distance_of_likeness(directions: np.ndarray, count: int, nearest: int) -> int | None:
    """Return a distance, of `nearest` or more, at which a run's `count` values are alike.

    `directions` say whether each of its first steps rose or fell. These are compared, since levels
    may be alike through a drift.
    """
    half, nearest = count // 2, min(nearest, _SEARCHED)
    if nearest <= half and (found := _alike_at(directions[: 2 * _SEARCHED])):
        # A season does not fade, and adds nothing to the error. Nor do chains fade in a few steps.
        lag, lasts = found
        return None if lag < nearest or (lasts and count >= _FEWEST_SEASONS * lag) else lag
    # The second half of a long run may mirror the first, as antithetic draws do.
    second = directions[half:][:_SEARCHED] if half > _SEARCHED else directions[:0]
    found = _alike_at(np.append(directions[: len(second)], second))
    return half if found and found[0] == len(second) else None


def _sticks(evidence: Evidence) -> bool:
    """Whether a sampler holds some of its draws for so long that their weights have no variance."""
    samples = [holds.sample.entries for holds in evidence.holds if holds]
    if not samples or not len(holds := np.concatenate(samples)):
        return False
    draws, lengths = holds["level"], holds["length"].astype(float)
    # A level that the output comes back to is no draw.
    return (
        lengths.max() >= LEAST_REACH * np.median(lengths)
        and len(np.unique(draws)) > 0.9 * len(draws)
        and heavy_tailed(Observations(draws[:, None], lengths))
    )


def findings(evidence: Evidence, interval: IntervalEstimate, method: Method) -> Iterator[Finding]:
    chains, independent = evidence.chains, method.assumes_independence
    if not evidence.repeatable:
        yield _KEEPS_STATE
    if evidence.weights is not None and are_ordered(evidence.weights):
        # The order then says nothing of how the values were drawn.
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
        if lag := distance_of_likeness(summary.directions, count, nearest):
            yield Finding(
                Status.NOT_INDEPENDENT if independent else Status.TOO_SHORT,
                f"values {lag:,} apart are alike",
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
