"""`Auto`'s average over spectra in plain NumPy, sharing no code with the library."""

import functools
import itertools

import numpy as np
from scipy import optimize, special

EDGES = [*range(13), 15, 17, 20, 24, 28, 33, 39, 46, 55, 65, 77, 91, 108, 128]


def ornstein_uhlenbeck(constant):
    a, w = 1 / constant, np.pi * np.arange(1, 128)
    ends = 2 * a**3 * (1 - np.cos(w) * np.exp(-a)) / (a * a + w * w) ** 2
    return np.append(1 + np.expm1(-a) / a, a * a / (a * a + w * w) - ends)


def by_band(values, combine):
    return np.array([combine(values[a:b]) for a, b in itertools.pairwise(EDGES)])


@functools.cache
def family(chains):
    """Each model's variances by band, its prior odds, and whether it has a slow part."""
    spectra = [np.ones(128), *map(ornstein_uhlenbeck, np.geomspace(2**-10, 4, 63))]
    odds = []
    for i in range(320):
        u, v, w = (np.array([i / 320, i * 0.7548776662, i * 0.5698402910]) + 1 / 640) % 1
        slow, ratio = 2 ** (9.5 * u - 7.5), 2 ** (12 * v - 1)
        fast = 1e-9 if w < 0.6 else slow * 2 ** (4 - 10 * w)
        spectra.append(ornstein_uhlenbeck(fast) + ratio * ornstein_uhlenbeck(slow))
        odds.append(slow ** (-0.5 / chains) * ratio ** (0.3 - 0.25 / chains))
    two = 0.58 * chains**-0.5 * np.array(odds) / sum(odds)
    for i in range(256 * (chains > 1)):
        u, v, w, x = (
            i * np.array([1 / 256, 0.8191725134, 0.6710436067, 0.5497004779]) + 1 / 512
        ) % 1
        middle = 1 + 2 ** (6 * u) * ornstein_uhlenbeck(2 ** (4 * v - 8.5))
        spectra.append(
            middle + middle[0] * 2 ** (5 * w - 0.5) * ornstein_uhlenbeck(2 ** (5 * x - 4))
        )
        two = np.append(two, 0.25 * two[:320].sum() / 256)
    variances = np.array([by_band(spectrum, np.mean) for spectrum in spectra])
    return variances, np.r_[0.25, [0.4 / 63] * 63, two], np.arange(len(spectra)) >= 64


def error_of_total(x, weights, batch_length, z):
    """The plain and typical errors and the half-width of a sum of deviations [chains, batches]."""
    chains, span = len(x), weights.sum()
    totals, j = x.sum(1), np.arange(1, 128)
    own = x - totals[:, None] * weights / span
    waves = np.cos(np.pi * j[:, None] * (weights.cumsum() - weights / 2) / span) @ own.T
    counted = j < max(span, 2)
    squares = chains * np.append(totals @ totals * (chains > 1), 2 * (waves**2).sum(1) * counted)
    squares, counts = by_band(squares, sum), by_band(np.append(chains - 1, chains * counted), sum)
    share = np.append(1, 1 / (1 + counts[1:] / 40))
    squares, counts = squares * share, counts * share
    variances, odds, two = family(chains)
    dof = max(counts.sum(), 1)
    scales = (squares / variances).sum(1) / dof
    prior = np.log(odds) - 0.35 * two * np.log(min(batch_length, 4096))
    chance = special.softmax(prior - (dof * np.log(scales) + np.log(variances) @ counts) / 2)
    logs = np.log(scales * variances[:, 0]) / 2
    centre = chance @ logs
    reach = optimize.brentq(
        lambda h: chance @ special.ndtr(-h / np.exp(logs - centre)) - special.ndtr(-z), 1e-3, 1e6
    )
    whole = np.floor(dof) + np.arange(2)
    t = np.interp(dof, whole, special.stdtrit(whole, special.ndtr(z)))
    allowance = np.exp(2.5 * min(chance @ (logs - centre) ** 2, 0.1))
    return (
        (chance @ np.exp(-2 * logs)) ** -0.5,
        np.exp(centre),
        np.exp(centre) * reach * t / z * allowance,
    )
