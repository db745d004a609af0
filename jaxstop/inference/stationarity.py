"""The checks of stationarity, which ask whether every chain has settled at the same steady state.

An interval for a steady-state value assumes that, after the warm-up, every stretch of every chain
has the same distribution. The calculation of the interval already compares the chains' means, and
tests for a drift that they share. These checks find what means hide: a chain that stops moving, a
warm-up that was really another steady level, and chains whose ranks differ. R-hat is that of
Vehtari and others, "Rank-Normalization, Folding, and Localization".
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from ..inputs.axes import centred, groups_differ, ranks_of
from ..inputs.chains import Chains
from .agreement import ChainTests
from .arrays import cosine_transform
from .assessment import CLEAR_INFLATION
from .cutting import Cuts
from .diagnoses import Diagnosis
from .evidence import Evidence, Method
from .findings import CHAINS_DISAGREE, FOR_DIAGNOSIS, Finding
from .intervals import IntervalEstimate
from .run_summary import RunSummary
from .statuses import Status
from .tallies import HOLD
from .tuning import TUNING
from .weights import are_ordered

_SIZE = 0.001
# Long stationary chains seldom exceed this R-hat, so the test that follows can be a sensitive one.
_WORST_RHAT, _SIZE_AFTER_RHAT = 1.05, 0.01
# Above this, each chain is worth fewer than about ten independent values.
_RHAT_OF_SHORT_CHAINS = 1.1
_DRIFT_PARTS, _DRIFT_COEFFICIENTS, _DRIFT_SIZE, _SIZE_AMONG_CHAINS = 64, 24, 0.0006, 0.005
_MANY_CHAINS = 16
# A stay at one value counts as frozen only if it lasts for at least this share of the run.
_FEWEST_HOLDS, _LEAST_HOLD = 20, 0.02
# A transient from a distant start has a wide range too, but crosses its median less often.
_COLLAPSE, _CROSSINGS = 1000, 12
# A jump is sought among this many means, and must be this many times their noise.
_JUMP_PARTS, _PLAIN_JUMP = 32, 4
# The last sixteenth of a stationary run moves its mean by a quarter of a standard error or so.
_ENDING, _MOST_HALF_WIDTHS, _FEWEST_FOR_AN_ENDING = 16, 2.0, 37

FROZEN = Finding(
    Status.TOO_SHORT,
    "the output has stopped moving",
    "{subject} has held one value for much of its length, although it varies elsewhere. A sampler "
    "may be stuck, or the model may have entered an absorbing state, and in either case the "
    "interval cannot be trusted.",
    "Find out why the output stopped changing. If it can move again, simulate for longer.",
)
_COLLAPSED = Finding(
    Status.TOO_SHORT,
    "the output has almost stopped moving",
    "{subject} varied steadily at first, and now moves less than a thousandth as much. A "
    "sampler's step size may have collapsed, which would make the interval far too narrow.",
    "Check the step size. If the wide variation at the start is expected, delete that part by "
    "passing its length as warmup= (on the command line, --warmup).",
)
_LOST_CHAIN = Finding(
    Status.CHAINS_DISAGREE,
    "a chain ends before the others finish their warm-up",
    "{subject} has a chain that ends before the longer chains have finished their warm-up, so that "
    "chain cannot confirm the level at which they settle.",
    "Run the short chains for longer, or leave them out.",
)
_LEVEL_OF_EACH_CHAIN = Finding(
    Status.CHAINS_DISAGREE,
    "each chain is constant, at a different value",
    "{subject} is constant within each chain, but has different values in different chains, so "
    "there is no common mean to estimate.",
    "If it is a setting, such as a step size, leave it out of the analysis. Otherwise the chains "
    "are stuck at their starting values, and the sampler needs fixing.",
)
_UNLIKE_COLUMNS = Finding(
    Status.NOT_INDEPENDENT,
    "the columns or rows disagree",
    "{subject} is a table whose columns or rows disagree by more than chance can explain. With "
    "independent=True, all its values are taken for draws of one quantity, so their pooled mean "
    "may be meaningless.",
    "If the columns are different outputs, analyze each by itself, as in "
    "js.analyze(values[:, 0], independent=True).",
)
_SHARED_START = Finding(
    Status.TOO_SHORT,
    "the chains are too short to forget their start",
    "{subject} has chains that all start on the same side of their later level, and that are too "
    "short for the warm-up to be found and deleted. The estimate of the steady state is therefore "
    "biased.",
    "Run each chain for longer, and delete its start with warmup= (on the command line, --warmup). "
    "If the start is part of what you study, as in a day that begins with an empty queue, pass one "
    "number for each chain, such as its mean, with independent=True.",
)
HIGH_RHAT = Finding(
    Status.TOO_SHORT,
    "the chains disagree in R-hat",
    "{subject} is too short to trust. Its chains disagree, with an R-hat that is above 1.05 and is "
    "higher than chains of this length would have by chance.",
    "Run the chains for longer.",
)
_ONE_CHAIN_DRIFTS = Finding(
    Status.TOO_SHORT,
    "one chain drifts",
    "{subject} is too short to trust. One of its chains drifts while the others stay level, so "
    "that chain has not reached the steady state.",
    "Run the chains for longer.",
)
BAD_ENDING = Finding(
    Status.TOO_SHORT,
    "the last values are far from the rest",
    "{subject} is too short to trust. It has last values far from the rest, which shift the "
    "estimate by much more than the interval allows for.",
    "Run the simulation for longer with a smaller eps, or use the rule js.Auto().",
)


def _has_frozen(evidence: Evidence) -> bool:
    """Return whether a chain is stuck: it stayed at one value far longer than at any other."""
    every = [holds for holds in evidence.holds if holds]
    finished = np.concatenate(
        [x for holds in every for x in (holds.sample.entries, holds.longest)] or [np.zeros(0, HOLD)]
    )
    for holds, (summary, begin) in zip(evidence.holds, evidence.each, strict=True):
        if not holds or len(holds.sample.entries) < _FEWEST_HOLDS or not len(holds.longest):
            continue
        count = summary.sample.count - summary.count_before(begin)
        *shorter, longest = np.sort(np.append(holds.longest, holds.latest), order="length")
        if longest["length"] <= _LEAST_HOLD * count:
            continue
        # A level that the output comes back to, such as 0, may well hold for long.
        alike = finished[finished["level"] == longest["level"]]
        usual = max(shorter[-1]["length"], alike["length"].max(initial=0))
        if longest == holds.latest[0] and longest["length"] > max(10 * usual, count / 4):
            return True
        if (alike["end"] == longest["end"]).all() and longest["length"] > 20 * shorter[-3:][0][
            "length"
        ]:
            return True
    return False


def _has_collapsed(summary: RunSummary) -> bool:
    """Return whether a chain once varied steadily, and now moves less than a thousandth as much.

    The warm-up is examined too, since the early, lively part would have been deleted as a warm-up.
    A chain that does not move at all is left to `_has_frozen`.
    """
    values = summary.sample.entries[:, 0]
    late = np.ptp(values[-1 - len(values) // 4 :])
    for start in (
        values[: len(values) // 2],
        summary.tallies.opening if summary.tallies else values[:0],
    ):
        while len(start) >= 4 * _CROSSINGS and np.ptp(start) > _COLLAPSE * late > 0:
            start, early = start[: len(start) // 2], start[len(start) // 2 :]
            first, second = (np.ptp(half) for half in np.array_split(early, 2))
            steady = first < 3 * second and second < 3 * first and second > _COLLAPSE * late
            if steady and np.count_nonzero(np.diff(early > np.median(early))) >= _CROSSINGS:
                return True
    return False


def _misfit(means: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Regress `means` [n] on each row of `shapes` [m, n], and return the m squared errors."""
    shapes = shapes - shapes.mean(1, keepdims=True)
    return means @ means - (shapes @ means) ** 2 / (shapes * shapes).sum(1)


def _time_of_jump(evidence: Evidence, summary: RunSummary, begin: float) -> float | None:
    """Return the time at which a chain jumped from one steady level to another, or None.

    The test covers the start of the chain, up to twice the length of its deleted warm-up. That part
    is reduced to the means of 32 equal pieces. A true warm-up fades gradually, so an exponential or
    a ramp fits those means well. A jump is reported if a step fits them clearly better, and no
    chain returns to the level before the step.
    """
    length, index = (
        min(2 * (begin - summary.start), summary.time - summary.start),
        np.arange(_JUMP_PARTS),
    )
    levels = summary.means(
        summary.start, summary.start + length, _JUMP_PARTS, evidence.chains.values[-1]
    )
    means = centred(levels)
    spans, places = (
        np.geomspace(0.25, 4 * _JUMP_PARTS, 40)[:, None],
        np.arange(3, _JUMP_PARTS - 3, 0.25),
    )
    gradual = _misfit(means, np.vstack([np.exp(-index / spans), np.maximum(1 - index / spans, 0)]))
    steps = np.clip(places[:, None] - index, 0, 1)
    best = (abrupt := _misfit(means, steps)).argmin()
    jump = np.average(means, weights=steps[best]) - np.average(means, weights=1 - steps[best])
    plain = jump**2 > _PLAIN_JUMP**2 * abrupt[best] / _JUMP_PARTS
    if not (plain and 1.5 * abrupt[best] < gradual.min()):
        return None
    # A level that some chain reaches again is an ordinary excursion.
    first, later = np.average(levels, weights=steps[best]), evidence.means(_JUMP_PARTS)
    return None if later.min() <= first <= later.max() else length * places[best] / _JUMP_PARTS


def _jumps(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding if the deleted warm-up was a steady level, and so may be a second mode.

    There is no finding if the run after the jump is at least 16 times as long as the run before it,
    which is also how long `Auto` waits after any warm-up.
    """
    times = TUNING.run_over_warmup
    for summary, begin in evidence.each:
        if not 0 < summary.time - begin < times * (begin - summary.start):
            continue
        if (
            when := _time_of_jump(evidence, summary, begin)
        ) and summary.time - begin < times * when:
            yield Finding(
                Status.TOO_SHORT,
                "the output jumps between two levels",
                "{subject} held one steady level and then jumped to another. The first level was "
                "deleted as a warm-up, but it may be a second mode to which a longer run would "
                "return, and the estimate would then be biased.",
                f"Run the simulation until the part after the jump is {times:g} times as long as "
                "the part before it. If you know that the first level is not part of the steady "
                "state, delete it by passing its length as warmup= (on the command line, "
                "--warmup).",
            )
            return


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace each value by the standard normal quantile of its rank among all the values."""
    return special.ndtri(ranks_of(values.ravel()) / values.size).reshape(values.shape)


def _start_alike(evidence: Evidence) -> bool:
    """Return whether the chains tend to start above, or below, the level at which they end.

    It is a paired t-test on the normal scores of each chain's first and last value. The first value
    counts even if it was deleted as warm-up.
    """
    ends = np.array([one.after(one.start).values[[0, -1], 0] for one in evidence.summaries])
    gaps = np.diff(_normal_scores(ends))
    critical = special.stdtrit(len(gaps) - 1, 1 - _SIZE / 2)
    return bool(abs(gaps.mean()) * math.sqrt(len(gaps)) > critical * gaps.std(ddof=1))


def _causes_of_high_rhat(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding if R-hat is high for a reason other than that the chains are short.

    Short chains have a high R-hat even when they are stationary, so R-hat alone proves nothing. One
    real cause is that the chains' ranks differ by more than their standard errors explain. Ranks
    reveal differences between heavy-tailed chains that means and variances cannot. The other cause
    is a start outside the steady state, whose end cannot be found in such short chains.
    """
    if (evidence.rhat or 1) <= _WORST_RHAT:
        return
    scores = dataclasses.replace(evidence.chains, values=_normal_scores(evidence.chains.values))
    cuts = Cuts(scores)
    if (tests := ChainTests.of(cuts.times, may_interact=True, size=_SIZE_AFTER_RHAT)) is None:
        return
    if tests.disagree(cuts.batches(scores.values)):
        yield HIGH_RHAT
    elif (evidence.rhat or 1) > _RHAT_OF_SHORT_CHAINS and _start_alike(evidence):
        yield _SHARED_START


def _drifts(evidence: Evidence, interval: IntervalEstimate) -> Iterator[Finding]:
    """Yield a finding if one of several chains drifts, or if they all drift together.

    A drift shows as a large first cosine coefficient of a chain, or of the chains' mean. Two F
    tests must both reject. The coefficient must be far larger than the later coefficients of the
    same series, which prevents false alarms on rare excursions. It must also be far larger than the
    other chains' first coefficients, which prevents false alarms on slowly decaying correlation.
    """
    count, lengths = len(evidence.summaries), evidence.chains.lengths * evidence.thinning
    if count < 2 or lengths.min() < 4 * _DRIFT_PARTS:
        return
    # Among many skewed chains, a few have a long excursion by chance. Normal scores damp those.
    means = (_normal_scores if count > _MANY_CHAINS else centred)(evidence.means(_DRIFT_PARTS))
    angles = np.pi * (np.arange(_DRIFT_PARTS) + 0.5) / _DRIFT_PARTS
    times = np.array([summary.time - begin for summary, begin in evidence.each])
    coefficients = cosine_transform(means, angles, _DRIFT_PARTS - 1) * np.sqrt(times / times.max())
    used = math.ceil(_DRIFT_COEFFICIENTS / (count - 1))

    def stands_out(powers: np.ndarray, others: np.ndarray, size: float, tests: int) -> np.ndarray:
        own = special.fdtri(1, len(powers) - 1, 1 - size / tests) * powers[1:].mean(0)
        among = special.fdtri(1, used * (count - 1), 1 - _SIZE_AMONG_CHAINS / tests) * others
        return powers[0] > np.maximum(own, among) + 1e-20

    powers = coefficients**2
    low = powers[:used].mean(0)
    lone = stands_out(powers, (low.sum() - low) / (count - 1), _DRIFT_SIZE, count)
    if count > _MANY_CHAINS:
        lone &= powers[0] > 6 * np.sort(powers[0])[-3]
    if lone.any():
        yield _ONE_CHAIN_DRIFTS
    # Chains that clearly move together have already been tested as a single path.
    elif interval.inflation < CLEAR_INFLATION:
        contrasts = coefficients[:used].var(1, ddof=1).mean()
        if stands_out(count * coefficients.mean(1) ** 2, contrasts, _DRIFT_SIZE / 3, 1):
            yield FOR_DIAGNOSIS[Diagnosis.SHARED_DRIFT]


def _columns_differ(chains: Chains) -> bool:
    """Return whether the columns, or the rows, of a table of independent values differ in mean.

    Both are tested, because we cannot know which way round the user meant the table.
    """
    values, lengths = chains.values, chains.lengths
    groupings = [np.repeat(np.arange(len(lengths)), lengths)]
    if len(set(lengths)) == 1:
        groupings.append(np.arange(len(values)) % lengths[0])
    return any(groups_differ(values, groups, _SIZE) for groups in groupings)


def _ends_badly(evidence: Evidence, interval: IntervalEstimate) -> bool:
    """Return whether the last sixteenth of the run moves the mean by more than two half-widths.

    Published rules can miss this, because they leave an unfinished batch or cycle out of the
    interval.
    """
    if evidence.chains.lengths.min() < _FEWEST_FOR_AN_ENDING:
        return False
    means = evidence.means(_ENDING).mean(0)
    shift = abs(means[-1] - means[_ENDING // 2 : -1].mean()) / _ENDING
    return shift > max(_MOST_HALF_WIDTHS * interval.half_width, 1e-12 * abs(means).max())


def findings(evidence: Evidence, interval: IntervalEstimate, method: Method) -> Iterator[Finding]:
    """Yield a finding for each sign that the chains are not all in one steady state."""
    chains = evidence.chains
    if evidence.weights is not None and are_ordered(evidence.weights):
        return  # Sorted samples are not meant to be stationary.
    if method.assumes_independence and len(chains.lengths) > 1 and _columns_differ(chains):
        yield _UNLIKE_COLUMNS
    if not chains.lengths.all():
        yield _LOST_CHAIN
        return
    if interval.diagnosis == Diagnosis.CHAINS_DISAGREE:
        flat = all(len(run) > 1 and not np.ptp(run.values) for run in chains.runs())
        yield _LEVEL_OF_EACH_CHAIN if flat else CHAINS_DISAGREE
    if _has_frozen(evidence):
        yield FROZEN
    elif any(map(_has_collapsed, evidence.summaries)):
        yield _COLLAPSED
    if method.auto_mode == "batches":
        yield from _jumps(evidence)
        # With these diagnoses, it is already known why the chains differ.
        explained = Diagnosis.CHAINS_DISAGREE, Diagnosis.SHARED_DRIFT, Diagnosis.TRANSIENT
        if interval.diagnosis not in explained:
            yield from _causes_of_high_rhat(evidence)
            yield from _drifts(evidence, interval)
    elif method.auto_mode is None and method.of_mean and _ends_badly(evidence, interval):
        yield BAD_ENDING
