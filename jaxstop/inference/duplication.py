"""The checks of duplication, which ask whether some values are copies of others.

A seed that is used twice gives the same numbers twice. The copies add no information, but they make
the interval narrower. Ties alone prove nothing, since counts, proportions and resampled values have
ties by chance. The checks therefore search for long stretches that occur twice, and for values that
recur more evenly than random draws would. The stretches are sampled by their hashes, as in Broder,
"On the Resemblance and Containment of Documents".
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy import special

from .dependence import correlated
from .evidence import Evidence, Method
from .findings import Finding
from .intervals import IntervalEstimate
from .statuses import Status
from .stretch_hashes import may_repeat, share_of_originals, window_hashes

# The false-alarm rate of each test.
_SIZE = 1e-4
_FEWEST_IN_POOL, _USES_OF_A_POOL = 10, 3
# A ramp or a sine turns twice in a period, and a short cycle of round numbers may be intended.
_FEWEST_TURNS, _LONGEST_PLAIN_CYCLE = 3, 16

COPIES = Finding(
    Status.NOT_INDEPENDENT,
    "the values repeat",
    "{subject} repeats some of its own values exactly. Copies add no information, so an interval "
    "that counts them would be too narrow.",
    "Give each run or worker a different seed, seed each generator only once, and pass each value "
    "only once. If the values are drawn from a short list, compute the mean of that list directly.",
    remedy_for_replications="Check that the model creates its random generators from the whole of "
    "the seed that it is given, so that different seeds give different random numbers. If it draws "
    "its output from a short list, compute the mean of that list directly.",
)


def looks_drawn(value: float) -> bool:
    """Return whether a number has the many digits of a random draw.

    A number with at most six significant digits is taken for a setting, and a simple fraction for a
    ratio of counts.
    """
    if not math.isfinite(value) or float(f"{value:.6g}") == value:
        return False
    return not math.isclose(Fraction(value).limit_denominator(1000), value, rel_tol=1e-13)


def _too_even(counts: np.ndarray) -> bool:
    """Return whether the distinct values' counts are too nearly equal for random draws.

    It is the lower tail of Pearson's chi-squared test against equal probabilities.
    """
    mean = counts.mean()
    # The statistic moves in steps, so half of one is added.
    statistic = (np.sum((counts - mean) ** 2) + 1) / mean
    return (
        len(counts) > 2 and counts.min() > 1 and special.chdtr(len(counts) - 1, statistic) < _SIZE
    )


def _from_a_pool(levels: np.ndarray, counts: np.ndarray) -> bool:
    """Return whether the values seem to be drawn, with replacement, from a few random numbers.

    This happens when a model uses only a few different seeds. The distinct values `levels` must
    have similar `counts`, irregular gaps and many digits.
    """
    size, mean = len(levels), counts.mean()
    if size < _FEWEST_IN_POOL or mean < _USES_OF_A_POOL:
        return False
    uniform = special.chdtrc(size - 1, np.sum((counts - mean) ** 2) / mean) > _SIZE
    # The levels of a discrete distribution lie on a lattice, or on a smooth function of one.
    gaps = np.diff(levels)
    ragged = np.mean(np.abs(np.diff(gaps)) > gaps[1:] / 2) > 1 / 3
    # Draws may have been rounded, but settings seldom have three digits.
    detailed = np.mean([float(f"{level:.2g}") != level for level in levels[:100]]) > 0.5
    return bool(uniform and ragged and detailed)


def _in_repeated_stretches(codes: np.ndarray, commonest: float) -> np.ndarray:
    """Return a mask of the values that lie in a copy of an earlier stretch of the series.

    Only stretches that are too long to repeat by chance count. `codes` numbers the distinct values,
    and `commonest` is the relative frequency of the commonest one.
    """
    n = len(codes)
    length = math.ceil(math.log(2 * _SIZE / n**2) / math.log(commonest))
    if length >= n:
        return np.zeros(n, bool)
    hashes = window_hashes(codes.astype(np.uint64), length)
    again = np.ones(len(hashes), int)
    again[np.unique(hashes, return_index=True)[1]] = 0
    return (np.pad(again, (0, length)) - np.pad(again, (length, 0))).cumsum()[:n] > 0


def _originals_among_independent(values: np.ndarray, method: Method) -> int | None:
    """Return how many of the independent values are not copies, or None if no copies are found."""
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) in (1, len(values)):
        return None
    are_drawn = not (method.statistic and method.statistic.is_of_terms)
    if _too_even(counts) or (are_drawn and _from_a_pool(levels, counts)):
        return len(counts)
    copied = _in_repeated_stretches(codes, counts.max() / len(values))
    # Correlated values of a few levels repeat their stretches too.
    return int((~copied).sum()) if copied.any() and not correlated(values[~copied]) else None


def _period_of_random_block(values: np.ndarray, *, thinned: bool) -> int | None:
    """Return the period of a series that repeats one block of random-looking values, or None.

    A smooth cycle, or a short cycle of round numbers, may be intended and does not count.
    """
    if len(values) < 2 * _LONGEST_PLAIN_CYCLE or np.count_nonzero(values == values[-1]) < 2:
        return None
    words = np.ascontiguousarray(values).view(np.uint64)
    hashes = window_hashes(words ^ (words >> np.uint64(32)), len(values) // 2)
    for period in np.flatnonzero(hashes == hashes[0])[1:2]:
        steps = np.diff(values[: 2 * period])
        turns = np.count_nonzero(np.diff(steps[steps != 0] > 0)) / 2
        drawn = period > _LONGEST_PLAIN_CYCLE or any(map(looks_drawn, values[:period]))
        if thinned:  # Thinning makes any cycle longer, and adds turns to it.
            drawn = turns > period / 4 and any(map(looks_drawn, values[:_LONGEST_PLAIN_CYCLE]))
        if turns >= _FEWEST_TURNS and drawn and (values[period:] == values[:-period]).all():
            return int(period)
    return None


def _share_of_one_period(evidence: Evidence) -> float | None:
    """Return the share of a chain that is original, if it repeats one block over and over.

    This happens when a model is given the same seed again each day. The result is None if no chain
    repeats itself.
    """
    for run in evidence.chains.runs():
        if period := _period_of_random_block(run.values[:, 0], thinned=evidence.thinning > 1):
            return period / len(run) / evidence.thinning
    return None


def findings(evidence: Evidence, interval: IntervalEstimate, method: Method) -> Iterator[Finding]:
    """Yield a finding if some values are copies of others, as when a seed is used twice.

    For a mean, the finding includes the larger standard error that follows from counting only the
    values that are not copies.
    """
    chains, hashes = evidence.chains, []
    if evidence.thinning > 1 or may_repeat(chains.values):
        hashes = [summary.hashes for summary in evidence.summaries]
    if method.auto_mode == "batches":
        # The interval itself allows for chains that are the same step for step.
        hashes = list({one.hashes.tobytes(): one for one in hashes}.values())
    originals = method.assumes_independence and _originals_among_independent(chains.values, method)
    shares = (
        share_of_originals(hashes),
        originals / len(chains.values) if originals else _share_of_one_period(evidence),
    )
    if any(shares):
        dof = max(round(min(filter(None, shares)) * evidence.thinning * len(chains.values)) - 1, 1)
        least = (chains.whole.sd() / math.sqrt(dof), dof) if method.of_mean else None
        yield COPIES._replace(least_error=least)
