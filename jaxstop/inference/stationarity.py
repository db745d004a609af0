"""The stationarity family: is this one steady level, in every chain?

An interval for a steady-state value assumes that, after the warm-up, every stretch of every chain
has the same law. The interval's own calculation compares the chains' means, and looks for a drift
that they share. These checks look for what means hide: a chain that stops moving, a start that was
another steady level, and chains whose ranks differ. R-hat is that of Vehtari and others,
"Rank-Normalization, Folding, and Localization".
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
from .cutting import Cuts
from .evidence import Evidence, Method
from .findings import CHAINS_DISAGREE, Finding, too_short
from .look import Look
from .obstacles import Obstacle
from .run_summary import RunSummary
from .statuses import Status
from .tallies import Holds
from .terms import are_ordered
from .tuning import TUNING

_SIZE = 0.001
# Long, sound chains seldom have a higher R-hat, so the test that follows it can be a keen one.
_WORST_RHAT, _SIZE_AFTER_RHAT = 1.05, 0.01
_DRIFT_PARTS, _DRIFT_COEFFICIENTS, _DRIFT_SIZE, _SIZE_AMONG_CHAINS = 64, 24, 0.0006, 0.005
# A hold counts from this share of the run.
_FEWEST_HOLDS, _LEAST_HOLD = 20, 0.02
# A way in from a far start is wide too, but does not cross its own middle this often.
_COLLAPSE, _CROSSINGS = 1000, 12
# A jump is sought among this many means, and must be this many times their noise.
_JUMP_PARTS, _PLAIN_JUMP = 32, 4
# The last sixteenth of a sound run moves its mean by a quarter of a standard error or so.
_ENDING, _MOST_HALF_WIDTHS, _FEWEST_FOR_AN_ENDING = 16, 2.0, 37

FROZEN = Finding(
    Status.TOO_SHORT,
    "the output has stopped moving",
    "varies, but has held one value for much of the run",
    "A sampler may be stuck, or the model absorbed. Mend it, or run on if it can move again",
)
_COLLAPSED = Finding(
    Status.TOO_SHORT,
    "the output has all but stopped moving",
    "varied steadily at first, and now moves less than a thousandth as much",
    "A sampler's step may have collapsed. If that start is meant, delete it with warmup=",
)
_LOST_CHAIN = Finding(
    Status.CHAINS_DISAGREE,
    "a chain ends before the others settle",
    "has a chain that ends before the longer ones reach their level, so nothing bears that out",
    "Run the short chains for longer, or leave them out",
)
_LEVEL_OF_EACH_CHAIN = Finding(
    Status.CHAINS_DISAGREE,
    "each chain holds a value of its own",
    "is constant within each chain, and differs between them",
    "If it is a setting, such as a step size, leave it out. If not, the chains are stuck",
)
_UNLIKE_COLUMNS = Finding(
    Status.NOT_INDEPENDENT,
    "the columns or rows disagree",
    "has columns or rows that disagree by more than chance allows, so they are not draws of one "
    "quantity, and their pooled mean may mean nothing",
    "Analyze each output by itself",
)
HIGH_RHAT = too_short(
    "the chains disagree in R-hat",
    "its chains disagree, with an R-hat above 1.05 and above what their length explains",
)
_ONE_CHAIN_DRIFTS = too_short("one chain drifts", "one of its chains drifts, and the others do not")
BAD_ENDING = too_short(
    "the last values are far from the rest", "it has last values far from the rest"
)


def _has_frozen(holds: Holds, count: int) -> bool:
    """Whether one value has held for much of the run, and far longer than others do."""
    if len(holds.sample.entries) < _FEWEST_HOLDS:
        return False
    if holds.latest["length"][0] > max(10 * holds.longest["length"].max(initial=1), count / 4):
        return True
    longest = np.sort(np.append(holds.longest, holds.latest), order="length")
    # A level that the output comes back to, such as 0, may well hold for long.
    others = np.append(holds.sample.entries, longest)
    alone = (others[others["level"] == longest[-1]["level"]] == longest[-1]).all()
    return alone and longest[-1]["length"] > max(
        20 * longest[-4:][0]["length"], _LEAST_HOLD * count
    )


def _has_collapsed(summary: RunSummary) -> bool:
    """Whether it once varied steadily, and now moves by a tiny share of that.

    The warm-up is included, since the lively part would be taken for one.
    """
    values = summary.sample.entries[:, 0]
    late = np.ptp(values[-1 - len(values) // 4 :])
    for start in (
        values[: len(values) // 2],
        summary.tallies.opening if summary.tallies else values[:0],
    ):
        while len(start) >= 4 * _CROSSINGS and np.ptp(start) > _COLLAPSE * late:
            start, early = start[: len(start) // 2], start[len(start) // 2 :]
            first, second = (np.ptp(half) for half in np.array_split(early, 2))
            steady = first < 3 * second and second < 3 * first and second > _COLLAPSE * late
            if steady and np.count_nonzero(np.diff(early > np.median(early))) >= _CROSSINGS:
                return True
    return False


def _misfit(means: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Return the sum of squares that is left by each row of `shapes`, scaled and shifted to fit."""
    shapes = shapes - shapes.mean(1, keepdims=True)
    return means @ means - (shapes @ means) ** 2 / (shapes * shapes).sum(1)


def _time_of_jump(summary: RunSummary, begin: float) -> float | None:
    """Return when the warm-up ended, if it was one steady level and then an abrupt jump.

    A true warm-up fades, so an exponential or a ramp fits it better than a step does.
    """
    length, index = (
        min(2 * (begin - summary.start), summary.time - summary.start),
        np.arange(_JUMP_PARTS),
    )
    level = summary.sample.entries[-1, 0]
    means = centred(summary.means(summary.start, summary.start + length, _JUMP_PARTS, level))
    spans, places = (
        np.geomspace(0.25, 4 * _JUMP_PARTS, 40)[:, None],
        np.arange(3, _JUMP_PARTS - 3, 0.25),
    )
    gradual = _misfit(means, np.vstack([np.exp(-index / spans), np.maximum(1 - index / spans, 0)]))
    steps = np.clip(places[:, None] - index, 0, 1)
    best = (abrupt := _misfit(means, steps)).argmin()
    jump = np.average(means, weights=steps[best]) - np.average(means, weights=1 - steps[best])
    plain = jump**2 > _PLAIN_JUMP**2 * abrupt[best] / _JUMP_PARTS
    if plain and 1.5 * abrupt[best] < gradual.min():
        return length * places[best] / _JUMP_PARTS
    return None


def _jumps(evidence: Evidence) -> Iterator[Finding]:
    """A running rule would not stop either before it has outlasted its warm-up so many times."""
    times = TUNING.run_over_warmup
    for summary, begin in evidence.each:
        if not 0 < summary.time - begin < times * (begin - summary.start):
            continue
        if (when := _time_of_jump(summary, begin)) and summary.time - begin < times * when:
            yield Finding(
                Status.TOO_SHORT,
                "the output jumps between two levels",
                "held one steady level and then jumped to another. The first was deleted as a "
                "warm-up, but it may be a second mode, to which a longer run would return",
                f"Run it until the part after the jump is {times:g} times as long as the part "
                "before. If you know that the first level is no part of the steady state, delete "
                "it with warmup=",
            )
            return


def _normal_scores(values: np.ndarray) -> np.ndarray:
    return special.ndtri(ranks_of(values.ravel()) / values.size).reshape(values.shape)


def _ranks_disagree(evidence: Evidence) -> bool:
    """Whether R-hat is high, and the chains' ranks differ by more than their own errors explain.

    Short chains have a high R-hat however sound they are. Ranks show differences between
    heavy-tailed chains that means and squares cannot.
    """
    if (evidence.rhat or 1) <= _WORST_RHAT:
        return False
    chains = evidence.chains
    scores = _normal_scores(chains.values)
    cuts = Cuts(dataclasses.replace(chains, values=scores))
    tests = ChainTests.of(cuts.times, may_interact=True, size=_SIZE_AFTER_RHAT)
    return tests is not None and bool(tests.disagree(cuts.batches(scores)))


def _one_chain_drifts(evidence: Evidence) -> bool:
    """Whether some chain's first cosine coefficient is far beyond its next ones and the others'.

    The first condition holds false alarms down on rare excursions, and the second on slow
    correlation.
    """
    count, lengths = len(evidence.summaries), evidence.chains.lengths * evidence.thinning
    if count < 2 or lengths.min() < 4 * _DRIFT_PARTS:
        return False
    angles = np.pi * (np.arange(_DRIFT_PARTS) + 0.5) / _DRIFT_PARTS
    # Normal scores keep one long excursion of skewed output from outweighing all the rest.
    means = evidence.means(_DRIFT_PARTS)
    means = centred(means) if count <= 8 else _normal_scores(means)
    times = np.array([summary.time - begin for summary, begin in evidence.each])
    powers = cosine_transform(means, angles, _DRIFT_PARTS - 1) ** 2 * times / times.max()
    used = math.ceil(_DRIFT_COEFFICIENTS / (count - 1))
    low, dof = powers[:used].mean(0), used * (count - 1)
    own = special.fdtri(1, len(powers) - 1, 1 - _DRIFT_SIZE / count) * powers[1:].mean(0)
    others = special.fdtri(1, dof, 1 - _SIZE_AMONG_CHAINS / count) * (low.sum() - low) / (count - 1)
    return bool((powers[0] > np.maximum(own, others) + 1e-20).any())


def _columns_differ(chains: Chains) -> bool:
    """Which way a table of independent values was meant cannot be known, so both are tested."""
    values, lengths = chains.values, chains.lengths
    groupings = [np.repeat(np.arange(len(lengths)), lengths)]
    if len(set(lengths)) == 1:
        groupings.append(np.arange(len(values)) % lengths[0])
    return any(groups_differ(values, groups, _SIZE) for groups in groupings)


def _ends_badly(evidence: Evidence, look: Look) -> bool:
    """Batches and cycles leave an unfinished one out of the interval, by their definitions."""
    if evidence.chains.lengths.min() < _FEWEST_FOR_AN_ENDING:
        return False
    means = evidence.means(_ENDING).mean(0)
    shift = abs(means[-1] - means[_ENDING // 2 : -1].mean()) / _ENDING
    return shift > max(_MOST_HALF_WIDTHS * look.half_width, 1e-12 * abs(means).max())


def findings(evidence: Evidence, look: Look, method: Method) -> Iterator[Finding]:
    chains = evidence.chains
    if evidence.weights is not None and are_ordered(evidence.weights):
        return  # Sorted samples are not meant to be steady.
    if method.assumes_independence and len(chains.lengths) > 1 and _columns_differ(chains):
        yield _UNLIKE_COLUMNS
    if not chains.lengths.all():
        yield _LOST_CHAIN
        return
    if look.obstacle == Obstacle.CHAINS_DISAGREE:
        flat = all(len(run) > 1 and not np.ptp(run.values) for run in chains.runs())
        yield _LEVEL_OF_EACH_CHAIN if flat else CHAINS_DISAGREE
    counts = (
        summary.sample.count - summary.count_before(begin) for summary, begin in evidence.each
    )
    if any(
        holds and _has_frozen(holds, n) for holds, n in zip(evidence.holds, counts, strict=True)
    ):
        yield FROZEN
    elif any(map(_has_collapsed, evidence.summaries)):
        yield _COLLAPSED
    if method.look == "batches":
        yield from _jumps(evidence)
        # With these, the interval's own calculation has already found why the chains differ.
        explained = Obstacle.CHAINS_DISAGREE, Obstacle.SHARED_DRIFT, Obstacle.TRANSIENT
        if look.obstacle not in explained and _ranks_disagree(evidence):
            yield HIGH_RHAT
        if look.obstacle not in explained and _one_chain_drifts(evidence):
            yield _ONE_CHAIN_DRIFTS
    elif method.look is None and method.of_mean and _ends_badly(evidence, look):
        yield BAD_ENDING
