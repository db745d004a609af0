"""The confidence interval for the mean of correlated output, computed from its batch means."""

import functools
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
from .spectra import COEFFICIENTS, ErrorAtZero, banded, error_at_zero, models
from .tuning import TUNING, Tuning

# Values that differ by less than this share of their size are taken to differ by rounding alone.
ROUNDING = 1e-14
_LAST_DIGIT = 2.0**-52
# One standard error counts as clearly larger than another if it is this many times as large.
_CLEARLY_LARGER = 1.5
# Output counts as uncorrelated if its batch means have less than this many times the variance that
# independent observations would give them.
_MOST_UNCORRELATED = 1.25
# Chains that move together inflate the variance of their mean. For independent chains that are long
# enough to be trusted, the estimated inflation seldom reaches this factor.
CLEAR_INFLATION = 1.6


@kernel
class Criteria:
    """The settings that `Auto` needs, besides the data, to compute an interval."""

    # Gives the critical values for the confidence level.
    student: StudentQuantiles
    # The test of whether the chains agree. It is None for a single chain.
    tests: ChainTests | None = None
    tuning: Tuning = static(default=TUNING)
    # False if the user has asked for no warm-up to be deleted.
    may_delete: Traced = True

    def warmup(self, batches: Batches) -> Traced:
        """Return how many leading batches to delete as a warm-up."""
        return warmup_batches(batches, self.tuning) * self.may_delete


class Assessment(NamedTuple):
    """The mean of the batches after the warm-up, with its error and whether to trust it."""

    mean: Traced
    # The standard error that is reported. It has no allowance for skewness or for being estimated.
    standard_error: Traced
    # A slightly larger estimate of the standard error, which decides whether the run is trusted.
    typical_error: Traced
    half_width: Traced
    # The number of independent batches that would give the same standard error.
    effective_batches: Traced
    # The skewness of the mean's sampling distribution, and not of single observations.
    skewness: Traced
    diagnosis: Traced
    # The variance of the mean, divided by what it would be if the chains were independent. It is 1
    # unless a test shows that the chains move together.
    inflation: Traced


class _Deviations(NamedTuple):
    """The batch means after the warm-up, centred on their mean and divided by their range."""

    # [chains, BATCHES]. Each is multiplied by its batch's weight, so it is 0 in the warm-up.
    x: Traced
    mean: Traced
    # The range of the batch means, which is the unit of `x`.
    scale: Traced
    # The number of batches in all chains. An unfinished batch counts as a fraction.
    count: Traced
    # The sum of x², or 1 if the batch means do not vary.
    squares: Traced
    # Whether the batch means differ by more than rounding.
    varies: Traced
    # Whether the observations vary and none was deleted. After a deletion, the standard deviation
    # of all observations mostly describes the transient, and says nothing of the kept part.
    sd_applies: Traced


class _LowFrequencies(NamedTuple):
    """The lowest cosine coefficients of each chain's batch means."""

    # [COEFFICIENTS, chains], for the frequencies from 1 on.
    coefficients: Traced
    # [COEFFICIENTS]: the power at each frequency, added up over the chains.
    powers: Traced
    # [COEFFICIENTS]: which frequencies exist. A run of n batches has only n − 1 of them.
    counted: Traced
    # [chains]: the sum of each chain's deviations from the mean of all chains.
    totals: Traced
    # [chains]: each chain's number of batches.
    lengths: Traced


class _ErrorOfSum(NamedTuple):
    """The estimated error of the sum of all batch means, and whether the chains move together."""

    error: ErrorAtZero
    move_together: Traced = False
    # The typical error that results from adding the chains up and treating them as one path.
    error_as_one_path: Traced = 0.0
    inflation: Traced = 1.0


def _deviations(kept: Batches, first: Traced, sd: Traced) -> _Deviations:
    """Centre and scale the kept batch means, and find out whether they vary at all."""
    xp, count = namespace(kept.means), kept.weights.sum()
    x, mean, scale = normalised(kept.means, kept.weights)
    # With the weights, the sum of x includes every observation of an unfinished batch.
    x = stored(x * kept.weights)
    sd_applies = (first == 0) & (sd > ROUNDING * abs(mean))
    varies = (scale > xp.where(sd_applies, 0, ROUNDING * abs(mean))) & (sd_applies | (first > 0))
    squares = xp.where(varies, (x * x).sum(), 1.0)
    return _Deviations(x, mean, scale, count, squares, varies, sd_applies)


def _is_uncorrelated(deviations: _Deviations, sd: Traced, batch_length: Traced) -> Traced:
    """Return whether the batch means vary about as little as those of independent values would.

    The mean of b independent observations has the variance sd²/b. Positive correlation, even
    between neighbouring observations alone, makes the variance of a batch mean larger.
    """
    xp, is_testable = namespace(deviations.x), deviations.sd_applies & (batch_length > 1)
    variance = deviations.squares / deviations.count
    ratio = variance * batch_length * xp.divide(deviations.scale, sd) ** 2
    return is_testable & (ratio < _MOST_UNCORRELATED)


def _low_frequencies(x: Traced, kept: Batches, criteria: Criteria) -> _LowFrequencies:
    """Compute the lowest cosine coefficients of the deviations `x`, of shape [chains, BATCHES].

    A chain's coefficient at frequency j is cⱼ = Σᵢ xᵢ·cos(π·j·tᵢ), where tᵢ is the middle of batch
    i on a scale from 0 to 1. Its power is 2·cⱼ². For white noise, the expected power equals the
    variance of the chain's sum. Each of several chains is first centred on its own mean.
    """
    xp = namespace(x)
    lengths, span = kept.weights.sum(1), kept.weights.max(0).sum()
    counted = xp.arange(1, COEFFICIENTS + 1) < xp.maximum(span, 2)
    totals = x.sum(1)
    if criteria.tests is not None:
        x = x - kept.weights * (totals / xp.where(lengths > 0, lengths, 1))[:, None]
    coefficients = xp.where(counted[:, None], kept.cosine_coefficients(x, COEFFICIENTS), 0)
    powers = stored(2 * (coefficients**2).sum(1))
    return _LowFrequencies(coefficients, powers, counted, totals, lengths)


def _extrapolated(
    powers: Traced,
    chains: Traced,
    between: Traced,
    log_prior: Traced,
    *,
    low: _LowFrequencies,
    batch_length: Traced,
    is_uncorrelated: Traced,
    inflation: Traced,
    criteria: Criteria,
) -> ErrorAtZero:
    """Estimate the error of the sum of the batch means, from their spectrum at low frequencies.

    `powers` [COEFFICIENTS] holds twice the squared cosine coefficient at each frequency from 1,
    summed over `chains` independent chains. Each power thus has `chains` degrees of freedom.
    `between` is the sum of the chains' squared totals. It measures frequency zero directly, with
    `chains` − 1 degrees of freedom. Candidate spectra are fitted to these numbers, and `log_prior`
    holds the logarithm of each candidate's prior weight.
    """
    xp, tuning, paths = namespace(powers), criteria.tuning, len(low.totals)
    table = models(1, tuning, three_scales=criteria.tests is not None)
    counts = xp.append(chains - 1.0, chains * low.counted)
    # The tiny extra power keeps the logarithms finite if nothing varies.
    squares = xp.append(between, powers + 1e-200 * low.counted) * chains
    if 1 < paths < tuning.ample_chains:
        # The means of a few chains sometimes lie far apart by accident, which looks like slow
        # correlation. That explanation is less likely if the output shows no correlation at all.
        odds = tuning.against_few_white * math.log(max(paths - 1, 3) / (tuning.ample_chains - 1))
        log_prior = log_prior + table.has_slow_part * (
            (is_uncorrelated & (inflation < CLEAR_INFLATION)) * odds
        )
    table = table._replace(log_prior=log_prior)
    return error_at_zero(banded(squares, counts), table, batch_length, criteria.student, tuning)


def _allowing_for_interaction(
    pooled: ErrorAtZero,
    summed: ErrorAtZero,
    ratio: Traced,
    move_together: Traced,
    inflation: Traced,
    tests: ChainTests,
) -> ErrorAtZero:
    """Combine two estimates of the error of several chains' sum, as the chains may be correlated.

    `pooled` assumes that the chains are independent. `summed` treats their sum as one path, which
    is valid however they interact, but has less evidence about slow correlation. `ratio` is the
    largest factor by which correlation between the chains was seen to inflate the variance.

    If the chains clearly move together, the larger of the two estimates is used. If they show no
    clear correlation but are not known to be independent, the pooled half-width is multiplied by
    √`ratio`, but not beyond the summed half-width.
    """
    xp = namespace(ratio)
    inflated = xp.minimum(summed.quantile, pooled.quantile * xp.sqrt(ratio) * tests.may_interact)
    cautious = pooled._replace(quantile=xp.maximum(pooled.quantile, inflated))
    parts = zip(pooled, summed, cautious, strict=True)
    found = ErrorAtZero(*(xp.where(move_together, xp.maximum(a, b), c) for a, b, c in parts))
    # A slight inflation may be an accident. It widens the interval, but not the standard error.
    slight = (inflation < CLEAR_INFLATION) & (summed.reported < _CLEARLY_LARGER * pooled.reported)
    return found._replace(reported=xp.where(slight, pooled.reported, found.reported))


def _error_of_sum(
    x: Traced, kept: Batches, batch_length: Traced, is_uncorrelated: Traced, criteria: Criteria
) -> _ErrorOfSum:
    """Estimate the error of the sum of all batch means, from their deviations `x`.

    `x` is [chains, BATCHES], and the error is in the units of `x`. For one chain, its spectrum is
    extrapolated to frequency zero. For several, that is done twice: once for the chains taken as
    independent, and once for their sum taken as one path. The two results are then combined.
    """
    xp, tests, tuning = namespace(x), criteria.tests, criteria.tuning
    low = _low_frequencies(x, kept, criteria)
    extrapolate = functools.partial(
        _extrapolated,
        low=low,
        batch_length=batch_length,
        is_uncorrelated=is_uncorrelated,
        criteria=criteria,
    )
    one_path = 1.0, 0.0, models(1, tuning, three_scales=tests is not None).log_prior
    if tests is None:
        error = extrapolate(low.powers, *one_path, inflation=1.0)
        return _ErrorOfSum(error, inflation=xp.float64(1))
    powers_of_sum = stored(2 * low.coefficients.sum(1) ** 2)
    ratio, move_together = cross_chain_inflation(powers_of_sum, low.powers, low.counted, len(x))
    inflation = xp.where(move_together, powers_of_sum.sum() / low.powers.sum(), 1)
    several = (
        # The effective number of chains, which is their number if they are equally long.
        1 / ((low.lengths / low.lengths.sum()) ** 2).sum(),
        (low.totals**2).sum(),
        models(len(x), tuning, three_scales=True).log_prior,
    )
    pooled, summed = for_both(
        functools.partial(extrapolate, inflation=inflation),
        (low.powers, *several),
        (powers_of_sum, *one_path),
        move_together | tests.may_interact,
    )
    error = _allowing_for_interaction(pooled, summed, ratio, move_together, inflation, tests)
    return _ErrorOfSum(error, move_together, summed.typical, inflation)


def _least_error(deviations: _Deviations, sd: Traced, time: Traced) -> Traced:
    """Return a lower limit for the standard error of the mean: sd/(time·√chains).

    Periodic output may cancel within batches, yet one more observation would still move its mean by
    about that much. The limit is also at least the mean's last binary digit. It is 0 if the output
    is constant or a warm-up was deleted.
    """
    xp, chains = namespace(deviations.x), len(deviations.x)
    least = xp.maximum(xp.divide(sd, time) / chains**0.5, _LAST_DIGIT * abs(deviations.mean))
    return xp.where(deviations.sd_applies, least, 0.0)


def _skewness(x: Traced, squares: Traced, count: Traced) -> Traced:
    """Estimate the skewness of the mean of `count` batches, allowing for their correlation.

    `x` [chains, BATCHES] holds the deviations, and `squares` is Σx². The batches are modelled as a
    first-order autoregression with their lag-one autocorrelation r. With τ = (1 + r)/(1 − r), the
    result is Σx³/(Σx²)^1.5 × (3τ² − 1)/(2τ^1.5).
    """
    xp, r = namespace(x), (x[:, 1:] * x[:, :-1]).sum() / squares
    # Remove the small-sample bias of r. A negative r is usually noise, so it is taken as 0.
    r = xp.clip(r + (1 + 3 * r) / count, 0.0, (count - 1) / (count + 1))
    tau = (1 + r) / (1 - r)
    return (x * x * x).sum() / squares * (3 * tau * tau - 1) / (2 * tau * xp.sqrt(squares * tau))


def _tested_as_one_path(
    x: Traced, kept: Batches, total: _ErrorOfSum, noisy: Traced, skewness: Traced, tuning: Tuning
) -> tuple[Traced, Traced]:
    """Return whether several chains share a drift, and the skewness to use for their mean.

    More chains do not average away a movement that all of them share. So if the chains move
    together, they are added up into one path. A drift is reported if that path has fewer
    effectively independent batches than are required of a single chain. The skewness of that path's
    mean then replaces `skewness`, whether or not there is a drift.
    """
    xp = namespace(x)
    path, span, applies = x.sum(0)[None], kept.weights.max(0).sum(), total.move_together & noisy
    squares = (path * path).sum()
    effective_batches = span / xp.maximum(total.error_as_one_path**2 / squares, 1)
    drifts = applies & (effective_batches < tuning.least_effective_batches)
    return drifts, xp.where(applies, _skewness(path, squares, span), skewness)


def _is_long_enough_to_stop(
    batches: Batches, first: Traced, sd: Traced, error: Traced, tuning: Tuning
) -> Traced:
    """Return whether the run is long enough for a sequential rule to stop on it.

    If `first` batches were deleted as a warm-up, the run must be over 16 times as long as those.
    Otherwise its effective sample size, (sd/error)², must be at least 120.
    """
    return namespace(batches.means).where(
        first > 0,
        batches.finished > tuning.run_over_warmup * first,
        sd >= tuning.least_effective_size**0.5 * error,
    )


def _signs_of_transient(
    batches: Batches, first: Traced, bias: Traced, margin: Traced, tuning: Tuning
) -> tuple[Traced, Traced]:
    """Return two flags, either of which means that the run has not yet reached its steady state.

    The first is True if the warm-up of `first` batches is half of the run, which is the most that
    can be deleted. The second is True if the warm-up is over a fifth of the run, and the `bias`
    left by the start still exceeds `margin`, the half-width due to sampling error.
    """
    mostly_bias = deletes_much(batches, first, tuning) & (bias > margin)
    return (first > 0) & (first >= batches.finished // 2), mostly_bias


def assess(
    batches: Batches,
    first: Traced,
    sd: Traced,
    time: Traced,
    criteria: Criteria,
    *,
    faded: bool = False,
) -> Assessment:
    """Compute a confidence interval for the mean of correlated output, and diagnose the run.

    1. Estimate the error of the mean, by extrapolating the spectrum of the batch means to frequency
       zero. This gives a standard error and a half-width h.
    2. Estimate the skewness γ of the mean, and multiply h by 1 + (1 + z²)(1.5γ)².
    3. If a warm-up was deleted, add to h the bias that the start is estimated to leave.
    4. Name the first reason, if there is one, not to trust the interval or not to stop on it.

    The method is this project's own, and docs/the-default-rule.md gives every formula. Step 1
    follows the idea of Müller and Watson, "Low-Frequency Econometrics".

    Args:
        batches: The batch means of the whole run, of shape [chains, BATCHES].
        first: The number of leading batches to leave out. At least two must remain.
        sd: The standard deviation of all observations. It must be exactly 0 if they are all equal.
        time: The number of observations in a chain. In continuous time, it is the run length
            divided by the initial batch size.
        criteria: The confidence level and the tuning constants.
        faded: Skip step 3, because the deleted batches do not show how the start fades.
    """
    xp, tuning, z = namespace(batches.means), criteria.tuning, criteria.student.z
    kept = batches.after(first)
    deviations = _deviations(kept, first, sd)
    x, mean, scale, count, squares, varies, _ = deviations

    batch_length = time / batches.weights.max(0).sum()
    is_uncorrelated = _is_uncorrelated(deviations, sd, batch_length)
    total = _error_of_sum(x, kept, batch_length, is_uncorrelated, criteria)
    error = xp.where(varies, scale * total.error.typical / count, 0.0)
    least_error = _least_error(deviations, sd, time)
    # An error near that limit comes from an unfinished period, and not from random noise.
    noisy = error > _CLEARLY_LARGER * least_error
    error = xp.maximum(error, least_error)
    # The autocorrelation time: how many batches are worth one independent batch.
    tau = xp.where(noisy, xp.maximum(total.error.typical**2 / squares, 1), 1.0)

    skewness = xp.where(noisy, _skewness(x, squares, count), 0.0)
    drifts = xp.bool_(False)
    if criteria.tests is not None:
        drifts, skewness = _tested_as_one_path(x, kept, total, noisy, skewness, tuning)
    critical = xp.where(varies, total.error.quantile / total.error.typical, z)
    # A symmetric interval loses coverage in proportion to the square of the skewness.
    widening = 1 + (1 + z**2) * (tuning.skewness_allowance * skewness) ** 2
    reported = xp.maximum(xp.where(varies, scale * total.error.reported / count, 0.0), least_error)
    long_enough = _is_long_enough_to_stop(batches, first, sd, error, tuning)
    margin = error * critical * widening

    may_be_biased = varies & (first > 0)
    bias = 0.0 if faded else only_if(may_be_biased, lambda: lasting_bias(batches, first, tuning))
    half_deleted, mostly_bias = _signs_of_transient(batches, first, bias, margin, tuning)

    diagnoses = [
        (error == 0, Diagnosis.CONSTANT),
        (half_deleted | mostly_bias, Diagnosis.TRANSIENT),
        (drifts, Diagnosis.SHARED_DRIFT),
        (~(count / tau >= tuning.least_effective_batches), Diagnosis.CORRELATED),
        (~(abs(skewness) <= tuning.most_skewness), Diagnosis.SKEWED),
        (~long_enough, Diagnosis.TOO_EARLY_TO_STOP),
    ]
    diagnosis = first_true(diagnoses, Diagnosis.NONE)
    return Assessment(
        mean, reported, error, margin + bias, count / tau, skewness, diagnosis, total.inflation
    )
