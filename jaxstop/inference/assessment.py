"""The interval for a mean from its batches, and whether to trust it."""

import math
from typing import NamedTuple

from jaxstop_kernels.structs import Traced, kernel, static

from .agreement import ChainTests, cross_chain_inflation
from .arrays import (
    first_true,
    for_both,
    namespace,
    normalised,
    only_if,
    stored,
)
from .batches import Batches, warmup_batches
from .critical_values import StudentQuantiles
from .diagnoses import Diagnosis
from .slow_start import deletes_much, lasting_bias
from .spectra import COEFFICIENTS, Error, banded, error_at_zero, models
from .tuning import TUNING, Tuning

# Values that agree to this share of their size differ by rounding alone.
ROUNDING = 1e-14
_LAST_DIGIT = 2.0**-52
# An error within this many times the effect of one observation is that of an unfinished period.
_NOISY = 1.5
_WHITE = 1.25
# Chance alone seldom inflates the variance of trusted chains this much.
PLAIN_INFLATION = 1.6


@kernel
class Criteria:
    """What a look needs besides the output."""

    student: StudentQuantiles
    tests: ChainTests | None = None
    tuning: Tuning = static(default=TUNING)
    # False if the user has asked for nothing to be deleted.
    may_delete: Traced = True

    def warmup(self, batches: Batches) -> Traced:
        """Return how many leading batches to delete."""
        return warmup_batches(batches, self.tuning) * self.may_delete


class Assessment(NamedTuple):
    """What the kept batches say about their mean."""

    mean: Traced
    standard_error: Traced  # plain, with no allowance for its own error or for skewness
    typical_error: Traced  # a little above that; what trust is judged by
    half_width: Traced
    effective_batches: Traced
    skewness: Traced  # of the estimate, not of the observations
    diagnosis: Traced
    # The variance of the mean over what it would be for independent chains, if plainly above 1.
    inflation: Traced


class _Total(NamedTuple):
    """Of the sum of the weighted deviations."""

    error: Error
    # Chains that plainly move together are one path: their mean. This is its typical error.
    as_one_path: Traced = False
    error_of_path: Traced = 0.0
    inflation: Traced = 1.0


def _total(
    x: Traced, batches: Batches, length: Traced, is_white: Traced, criteria: Criteria
) -> _Total:
    """`is_white` says that even neighbouring observations show no correlation."""
    xp, tests, tuning = namespace(x), criteria.tests, criteria.tuning
    lengths, span = batches.weights.sum(1), batches.weights.max(0).sum()
    counted = xp.arange(1, COEFFICIENTS + 1) < xp.maximum(span, 2)
    totals = x.sum(1)
    if tests is not None:
        x = x - batches.weights * (totals / xp.where(lengths > 0, lengths, 1))[:, None]
    waves = xp.where(counted[:, None], batches.cosine_coefficients(x, COEFFICIENTS), 0)
    apart = stored(2 * (waves**2).sum(1))
    alone = models(1, tuning, three_scales=tests is not None)

    def error(powers: Traced, chains: Traced, between: Traced, log_prior: Traced) -> Error:
        counts = xp.append(chains - 1.0, chains * counted)
        # The least power keeps logarithms finite where nothing varies.
        squares = xp.append(between, powers + 1e-200 * counted) * chains
        if 1 < len(x) < tuning.ample_chains:
            odds = tuning.against_few_white * math.log(
                max(len(x) - 1, 3) / (tuning.ample_chains - 1)
            )
            log_prior = log_prior + alone.has_slow_part * (
                (is_white & (inflation < PLAIN_INFLATION)) * odds
            )
        table = alone._replace(log_prior=log_prior)
        return error_at_zero(banded(squares, counts), table, length, criteria.student, tuning)

    one_path = 1.0, 0.0, alone.log_prior
    if tests is None:
        return _Total(error(apart, *one_path), inflation=xp.float64(1))
    together = stored(2 * waves.sum(1) ** 2)
    ratio, plain = cross_chain_inflation(together, apart, counted, len(x))
    inflation = xp.where(plain, together.sum() / apart.sum(), 1)
    # The differences between chains are coefficients at frequency zero.
    several = (
        1 / ((lengths / lengths.sum()) ** 2).sum(),
        (totals**2).sum(),
        models(len(x), tuning, three_scales=True).log_prior,
    )
    pooled, summed = for_both(
        error, (apart, *several), (together, *one_path), plain | tests.may_interact
    )
    # The chains' sum is one path, however they interact. Alone it knows less of slow correlation,
    # so it widens the interval only as far as they may be moving together.
    reach = xp.minimum(summed.quantile, pooled.quantile * xp.sqrt(ratio) * tests.may_interact)
    doubted = pooled._replace(quantile=xp.maximum(pooled.quantile, reach))
    parts = zip(pooled, summed, doubted, strict=True)
    found = Error(*(xp.where(plain, xp.maximum(a, b), c) for a, b, c in parts))
    # What may be chance widens the interval, and leaves the plain error as it is.
    slight = (inflation < PLAIN_INFLATION) & (summed.plain < _NOISY * pooled.plain)
    found = found._replace(plain=xp.where(slight, pooled.plain, found.plain))
    return _Total(found, plain, summed.typical, inflation)


def _skewness(x: Traced, squares: Traced, count: Traced) -> Traced:
    """Of the sum of the deviations, if they were a first-order autoregression."""
    xp, r = namespace(x), (x[:, 1:] * x[:, :-1]).sum() / squares
    # Remove the small-sample bias. Negative correlation earns no credit: it is usually noise.
    r = xp.clip(r + (1 + 3 * r) / count, 0.0, (count - 1) / (count + 1))
    tau = (1 + r) / (1 - r)
    return (x * x * x).sum() / squares * (3 * tau * tau - 1) / (2 * tau * xp.sqrt(squares * tau))


def assess(
    batches: Batches,
    first: Traced,
    sd: Traced,
    time: Traced,
    criteria: Criteria,
    *,
    faded: bool = False,
) -> Assessment:
    """The interval for the mean of the batches from `first` on, of which there are two or more.

    `sd` is the standard deviation of all observations, exactly zero if they are all equal.
    `time` is their number in a chain (in continuous time, the run length over the first batch
    size). `faded` says that the deleted batches tell nothing of how the start fades.
    """
    xp, tuning, z = namespace(batches.means), criteria.tuning, criteria.student.z
    kept = batches.after(first)
    weights = kept.weights
    count = weights.sum()
    x, mean, scale = normalised(kept.means, weights)
    # What each batch adds to the total, so that an unfinished one counts in full.
    x = stored(x * weights)
    # After a deletion, `sd` describes the transient and says nothing of what is kept.
    whole = (first == 0) & (sd > ROUNDING * abs(mean))
    varies = (scale > xp.where(whole, 0, ROUNDING * abs(mean))) & (whole | (first > 0))
    squares = xp.where(varies, (x * x).sum(), 1.0)

    length = time / batches.weights.max(0).sum()
    # A batch of independent observations has their variance, over its length.
    is_white = (
        whole & (length > 1) & (squares / count * length * xp.divide(scale, sd) ** 2 < _WHITE)
    )
    total, as_one_path, error_of_path, inflation = _total(x, kept, length, is_white, criteria)
    error = xp.where(varies, scale * total.typical / count, 0.0)
    # Periodic output cancels within batches, yet its mean is still uncertain by one observation.
    # Nor is any mean known beyond its last digit.
    floor = xp.maximum(xp.divide(sd, time) / len(x) ** 0.5, _LAST_DIGIT * abs(mean))
    floor = xp.where(whole, floor, 0.0)
    noisy = error > _NOISY * floor
    error = xp.maximum(error, floor)
    # How many batches are worth one independent batch.
    tau = xp.where(noisy, xp.maximum(total.typical**2 / squares, 1), 1.0)

    skewness = xp.where(noisy, _skewness(x, squares, count), 0.0)
    drifts = xp.bool_(False)
    if criteria.tests is not None:
        # Their mean must pass one path's tests: more chains do not average away what all share.
        path, span, as_one_path = x.sum(0)[None], weights.max(0).sum(), as_one_path & noisy
        path_squares = (path * path).sum()
        worth = span / xp.maximum(error_of_path**2 / path_squares, 1)
        drifts = as_one_path & (worth < tuning.least_effective_batches)
        skewness = xp.where(as_one_path, _skewness(path, path_squares, span), skewness)
    critical = xp.where(varies, total.quantile / total.typical, z)
    # A symmetric interval loses coverage with the square of the skewness.
    widening = 1 + (1 + z**2) * (tuning.skewness_allowance * skewness) ** 2
    plain = xp.maximum(xp.where(varies, scale * total.plain / count, 0.0), floor)
    ample = xp.where(
        first > 0,
        batches.finished > tuning.run_over_warmup * first,
        sd >= tuning.least_effective_size**0.5 * error,
    )
    margin = error * critical * widening
    left = varies & (first > 0)
    bias = 0.0 if faded else only_if(left, lambda: lasting_bias(batches, first, tuning))
    unfinished = deletes_much(batches, first, tuning) & (bias > margin)
    at_its_limit = (first > 0) & (first >= batches.finished // 2)
    diagnoses = [
        (error == 0, Diagnosis.CONSTANT),
        (at_its_limit | unfinished, Diagnosis.TRANSIENT),
        (drifts, Diagnosis.SHARED_DRIFT),
        (~(count / tau >= tuning.least_effective_batches), Diagnosis.CORRELATED),
        (~(abs(skewness) <= tuning.most_skewness), Diagnosis.SKEWED),
        (~ample, Diagnosis.TOO_EARLY_TO_STOP),
    ]
    diagnosis = first_true(diagnoses, Diagnosis.NONE)
    half_width = margin + bias
    return Assessment(mean, plain, error, half_width, count / tau, skewness, diagnosis, inflation)
