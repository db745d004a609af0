"""Estimating the error of a mean by extrapolating the output's spectrum to frequency zero.

The cosine coefficients of a stationary path are nearly independent and normal. The error of the
path's mean is the coefficient at frequency zero, which one path cannot show. We therefore fit many
simple spectra, called models here, to the lowest frequencies, and average what they predict for
frequency zero.

The idea is that of Müller and Watson, "Low-Frequency Econometrics". The models and their prior
weights are this project's own. docs/the-default-rule.md lists them.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxstop_kernels.structs import Traced

from .arrays import erfc, iterate, log, namespace, stored, sums_between, two_sums, weighted_sums
from .critical_values import StudentQuantiles
from .tuning import Tuning

COEFFICIENTS = 127
# Neighbouring frequencies are pooled in bands. These are the first frequency of each band, and the
# end of the last band. Band 0 is frequency zero.
EDGES = np.array([*range(13), 15, 17, 20, 24, 28, 33, 39, 46, 55, 65, 77, 91, 108, 128])
_MOST_STEPS = 16


class Models(NamedTuple):
    """The candidate spectra: their variances in each band of frequencies, and their priors."""

    # [bands, models]: the reciprocals and the logarithms of the variances.
    precisions: np.ndarray
    log_variances: np.ndarray
    # [models]: the logarithms of the prior weights.
    log_prior: Traced
    # [models]: True for the models with two or three time scales.
    has_slow_part: np.ndarray


def _ornstein_uhlenbeck(constants: np.ndarray) -> np.ndarray:
    """Return the variances of the cosine coefficients of Ornstein–Uhlenbeck processes.

    `constants` [models] are the correlation times, as shares of the run length. The result is [128,
    models], for the frequencies j = 0 to 127, scaled so that white noise has 1 throughout. With a =
    1/constant and d = a² + (πj)², the variance is

        1 − (1 − e⁻ᵃ)/a                    for j = 0,
        a²/d − 2a³(1 − (−1)ʲe⁻ᵃ)/d²        for j > 0.
    """
    j, a = np.arange(1, COEFFICIENTS + 1)[:, None], 1 / constants
    total = a * a + (np.pi * j) ** 2
    positive = a * a / total - 2 * a**3 * (1 - (-1.0) ** j * np.exp(-a)) / total**2
    return np.vstack([1 + np.expm1(-a) / a, positive])


def _lattice(count: int, steps: list[float]) -> np.ndarray:
    """Return `count` evenly spread points of the unit cube, as an array [1 + len(steps), count].

    Point i is i·(1/count, *steps) + 0.5/count, modulo 1. Unlike a grid, such a lattice has `count`
    different values along every axis, so some point is close to the true value of each parameter.
    """
    return ((np.arange(count)[:, None] * [1 / count, *steps] + 0.5 / count) % 1).T


def _powers_of_two(exponents: tuple[float, float], shares: np.ndarray) -> np.ndarray:
    """Map `shares` from 0 to 1 onto a logarithmic scale from 2^exponents[0] to 2^exponents[1]."""
    return 2.0 ** (exponents[0] + (exponents[1] - exponents[0]) * shares)


def _two_scale_models(chains: int, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
    """Return 320 spectra that add a slowly varying process to a fast one, and their prior weights.

    The spectra are [128, 320], and the weights are [320]. Each spectrum is g(fast) + size·g(slow),
    where g(τ) is the Ornstein–Uhlenbeck spectrum with the correlation time τ. One chain cannot rule
    out a process that is slower than its run, so the prior has to make those unlikely. Several
    chains can, so that penalty weakens as `chains` grows.
    """
    u, v, w = _lattice(320, [0.7548776662, 0.5698402910])
    slow, size = _powers_of_two(tuning.slow_time, u), _powers_of_two(tuning.slow_size, v)
    w = (w - tuning.fast_is_white) / (1 - tuning.fast_is_white)
    fast = np.where(w < 0, 1e-9, slow * _powers_of_two(tuning.fast_to_slow, w))
    odds = slow ** (-tuning.against_slow / chains)
    odds *= size ** (tuning.for_large - tuning.against_large / chains)
    odds *= tuning.two_scales / chains**tuning.with_chains / odds.sum()
    return _ornstein_uhlenbeck(fast) + size * _ornstein_uhlenbeck(slow), odds


def _three_scale_models(tuning: Tuning) -> np.ndarray:
    """Return 256 spectra that add two correlated processes to white noise.

    Both are Ornstein–Uhlenbeck processes. One has a medium correlation time, and one a long one.
    The result has a row for each of 128 frequencies, and a column for each spectrum.
    """
    u, v, w, x = _lattice(256, [0.8191725134, 0.6710436067, 0.5497004779])
    middle = _ornstein_uhlenbeck(_powers_of_two(tuning.middle_time, v))
    slowest = _ornstein_uhlenbeck(_powers_of_two(tuning.slowest_time, x))
    faster = 1 + _powers_of_two(tuning.middle_size, u) * middle
    return faster + faster[0] * (_powers_of_two(tuning.slowest_size, w) * slowest)


@functools.lru_cache(64)
def models(chains: int, tuning: Tuning, *, three_scales: bool) -> Models:
    """Return the candidate spectra, with their prior weights for a run of this many chains.

    There are 384: white noise, 63 Ornstein–Uhlenbeck processes, and 320 sums of a fast and a slow
    process. `three_scales` adds 256 sums of three processes. Only several chains can tell those
    from the rest, so for one chain their weight is practically 0.
    """
    single = _powers_of_two(tuning.single_time, np.linspace(0, 1, 63))
    two_scales, odds = _two_scale_models(chains, tuning)
    variances = [np.ones((COEFFICIENTS + 1, 1)), _ornstein_uhlenbeck(single), two_scales]
    prior: list[Traced] = [tuning.white, np.full(len(single), tuning.one_scale / len(single)), odds]
    if three_scales:
        variances.append(_three_scale_models(tuning))
        count = variances[-1].shape[1]
        each = tuning.three_to_two * odds.sum() / count if chains > 1 else 1e-300
        prior.append(np.full(count, each))
    banded = np.add.reduceat(np.hstack(variances), EDGES[:-1]) / np.diff(EDGES)[:, None]
    has_slow_part = np.arange(banded.shape[1]) > len(single)
    return Models(1 / banded, np.log(banded), np.log(np.hstack(prior)), has_slow_part)


class Bands(NamedTuple):
    """The sum of the squared cosine coefficients in each band of frequencies, and their number."""

    squares: Traced
    counts: Traced


def banded(squares: Traced, counts: Traced) -> Bands:
    """Sum the squared cosine coefficients, and their counts, within each band of frequencies.

    `squares` and `counts` have an entry for each frequency from 0 to 127.
    """
    return Bands(*sums_between(namespace(squares).stack([squares, counts]), EDGES))


class ErrorAtZero(NamedTuple):
    """The sampling error of a path's sum, as two standard errors and a half-width.

    The sum is the path's cosine coefficient at frequency zero. Each field averages, in its own way,
    what the candidate spectra (the models) predict for that frequency.
    """

    # The geometric mean, over the models, of the standard deviation that each predicts.
    typical: Traced
    # The half-width of a confidence interval for the sum.
    quantile: Traced
    # The standard error to report: (the mean of 1/variance over the models)^−½. Unlikely models
    # with a very large variance hardly move it.
    reported: Traced


def _mixture_quantile(weights: Traced, scales: Traced, z: Traced) -> Traced:
    """Return the two-sided critical value h of a mixture of normal distributions with mean 0.

    `weights` and `scales` [models] are the components' probabilities and standard deviations. The
    result solves Σ weight·Φ(−h/scale) = Φ(−z), so that ±h holds as much of the mixture as ±z holds
    of a standard normal distribution. Newton's method on log h comes close in float32, and one more
    step in float64 adds the remaining digits.
    """
    xp = namespace(weights)
    wanted, shrink = erfc(z / math.sqrt(2)), stored(1 / (math.sqrt(2) * scales))

    def move(h: Traced, weights: Traced, shrink: Traced, wanted: Traced) -> Traced:
        u = h * shrink
        tail, density = two_sums(weights * erfc(u), weights * u * xp.exp(-u * u))
        tail = xp.maximum(tail, 1e-30)
        slope = density * 2 / math.sqrt(math.pi) / tail
        return xp.log(tail / wanted) / xp.maximum(slope, 1e-6)

    rough = [stored(xp.asarray(x, xp.float32)) for x in (weights, xp.minimum(shrink, 1e9), wanted)]

    def step(carry: tuple[Traced, ...]) -> tuple[Traced, ...]:
        h, last, most = carry
        change = move(h, *rough)
        # Between two components of very different scale, the tail probability is flat and a full
        # step would overshoot. So the largest step is halved whenever the direction changes.
        most = xp.where(change * last < 0, xp.minimum(most, abs(last)) / 2, most)
        change = xp.clip(change, -most, most)
        return h * xp.exp(change), change, most

    start = tuple(xp.asarray(x, xp.float32) for x in (z, xp.nan, 1.5))
    h = iterate(lambda c: ~(abs(c[1]) < 1e-3), step, start, _MOST_STEPS)[0].astype(xp.float64)
    return h * xp.exp(xp.clip(move(h, weights, shrink, wanted), -0.1, 0.1))


def posterior(
    bands: Bands, table: Models, batch_length: Traced, tuning: Tuning
) -> tuple[Traced, Traced, Traced]:
    """Weigh each candidate spectrum by its prior and by how well it fits the cosine coefficients.

    Let S and N be a band's sum of squares and count, and V a model's variance in that band. The
    degrees of freedom are ν = ΣN, and the model's fitted scale is s² = Σ(S/V)/ν. With the unknown
    scale integrated out, the model's weight is proportional to prior × s^−ν × ΠV^(−N/2).

    No model is exact, so S and N are first divided by 1 + N/40 in every band above frequency zero.
    The prior of a model with a slow part also falls as the batches grow longer.

    Returns:
        The weights [models], which add up to 1; log s² [models]; and ν.
    """
    xp = namespace(bands.squares)
    age = xp.log(xp.minimum(batch_length, tuning.oldest))
    prior = table.log_prior - table.has_slow_part * tuning.ageing * age
    share = xp.where(EDGES[:-1] > 0, 1 / (1 + bands.counts / tuning.most_a_band), 1)
    squares, counts = (stored(part * share) for part in bands)
    dof = xp.maximum(counts.sum(), 1)
    log_scale = stored(log(stored(weighted_sums(squares, table.precisions)) / dof))
    fit = stored(prior - (dof * log_scale + weighted_sums(counts, table.log_variances)) / 2)
    weights = stored(xp.exp(fit - fit.max()))
    return stored(weights / weights.sum()), log_scale, dof


def error_at_zero(
    bands: Bands, table: Models, batch_length: Traced, student: StudentQuantiles, tuning: Tuning
) -> ErrorAtZero:
    """Estimate the error of a path's sum, by averaging the predictions of the candidate spectra.

    The sum is the cosine coefficient at frequency zero, for which each spectrum predicts a normal
    distribution. These are mixed, with the spectra's posterior probabilities as weights. The
    half-width is the mixture's critical value, times two factors. The first is the ratio of
    Student's critical value to the normal one, and allows for the estimated scale. The second,
    exp(2.5·v), allows for a rule's stopping when the error happens to look small. Here v is the
    variance over the spectra of the logarithm of the predicted standard deviation, up to 0.1.
    """
    xp = namespace(bands.squares)
    weights, log_scale, dof = posterior(bands, table, batch_length, tuning)
    logs = (log_scale + table.log_variances[0]) / 2
    centre = (weights * logs).sum()
    # Given one model, the error has Student's distribution. We approximate that by a wider normal
    # one.
    critical = _mixture_quantile(weights, xp.exp(logs - centre), student.z)
    critical *= student.between(dof) / student.z
    uncertainty = xp.minimum((weights * (logs - centre) ** 2).sum(), tuning.most_doubt)
    reported = xp.exp(centre) / xp.sqrt((weights * xp.exp(2 * (centre - logs))).sum())
    return ErrorAtZero(
        xp.exp(centre),
        critical * xp.exp(centre + tuning.stopping_allowance * uncertainty),
        reported,
    )
