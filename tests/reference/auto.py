"""The definition of the `Auto` rule in plain NumPy, sharing no code with the library."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from tests.reference.spectra import error_of_total

FIRST_CHECK = 1024


class Assessment(NamedTuple):
    mean: float
    standard_error: float
    typical_error: float
    half_width: float
    trusted: bool
    may_stop: bool
    effective_batches: float
    skewness: float


class IntervalEstimate(NamedTuple):
    warmup: int
    estimate: float
    half_width: float
    trusted: bool


class Stop(NamedTuple):
    time: int
    warmup: int
    estimate: float
    half_width: float


def batch_size(time: int) -> int:
    """The smallest power of two that leaves fewer than 256 full batches."""
    return 1 << (time // 256).bit_length()


def batch_means(values: np.ndarray) -> np.ndarray:
    size = batch_size(len(values))
    return values[: len(values) // size * size].reshape(-1, size).mean(axis=1)


def spread_of(values: np.ndarray) -> float:
    width = np.ptp(values)
    return float(width * np.std((values - values[-1]) / width)) if width > 0 else 0.0


def warmup_batches(means: np.ndarray) -> int:
    count, half = len(means), len(means) // 2
    if count < 20 or np.ptp(means) == 0:
        return 0
    x = means - means[half:].max()
    x = (x - x[half:].mean()) / (np.ptp(x[half:]) or np.abs(x).max())
    x = np.clip(x, -1e100, 1e100)
    crossings = np.flatnonzero((x[1:] > 0) != (x[:-1] > 0)) + 1
    limit = min(half, crossings[3]) if len(crossings) >= 4 else half
    first = int(np.argmin([x[d:].var() / (count - d) for d in range(limit + 1)]))
    kept = x[first:]
    extreme = x[0] > kept.max() or x[0] < kept.min()
    return first if extreme and abs(x[0] - kept.mean()) > 3 * kept.std() else 0


def leftover(values: np.ndarray) -> tuple[float, float] | None:
    """The mean of the values that fill no batch, and the share of a batch that they do fill."""
    size = batch_size(len(values))
    left = len(values) % size
    return (float(values[-left:].mean()), left / size) if left else None


def lasting_bias(means: np.ndarray, weights: np.ndarray, first: int, late: bool) -> float:
    """Of the best power of time, if it beats every exponential; if `late`, of the best of all."""
    i, root = np.arange(len(means)), np.sqrt(weights)
    y = (means - means[-1]) / np.ptp(means[first:])
    if not np.abs(y).max() < 1e100:
        return 0.0

    def fit(shape):
        design = np.stack([root, root * shape], 1)
        level, slope = np.linalg.lstsq(design, root * y)[0]
        residuals = y - level - slope * shape
        return weights @ residuals**2, weights * residuals, slope * shape

    powers = [fit((i + 1) ** (1 - p) - i ** (1 - p)) for p in (0.3, 0.5, 0.75)]
    loss, left, fitted = min(powers, key=lambda found: found[0])
    exponentials = [fit(np.exp(-i / c)) for c in [0.01, *np.geomspace(0.5, 2**7.5, 18)]]
    rival, _, other = min(exponentials, key=lambda found: found[0])
    fitted = other if late and rival < loss else fitted
    r = np.clip(left[1:] @ left[:-1] / (left @ left), 0, 0.9)
    if not late and rival - loss <= 4 * left @ left / weights.sum() * (1 + r) / (1 - r):
        return 0.0
    return np.ptp(means[first:]) * abs(np.average(fitted[first:], weights=weights[first:]))


def assess(
    means: np.ndarray,
    first: int,
    spread: float,
    time: int,
    z: float,
    last: tuple[float, float] | None = None,
) -> Assessment:
    kept, weights = means[first:], np.ones(len(means) - first)
    if last:
        kept, weights = np.append(kept, last[0]), np.append(weights, last[1])
    k, mean, scale = weights.sum(), float(np.average(kept, weights=weights)), float(np.ptp(kept))
    plain, error, tau, skewness, critical = 0.0, 0.0, 1.0, 0.0, z
    if spread > 0 and scale > 1e-14 * abs(mean):
        x = (kept - kept.max()) / scale
        x = weights * (x - np.average(x, weights=weights))
        plain, total, reach = error_of_total(x[None], weights, time / (k + first), z)
        error, critical, tau = scale * total / k, reach / total, max(total**2 / (x @ x), 1)
        plain *= scale / k
        r = x[1:] @ x[:-1] / (x @ x)
        r = min(max(r + (1 + 3 * r) / k, 0.0), (k - 1) / (k + 1))
        near = (1 + r) / (1 - r)
        skewness = (x * x) @ x / (x @ x) ** 1.5 * (3 * near**2 - 1) / (2 * near**1.5)
    if first == 0 and error <= 1.5 * spread / time:
        error, tau, skewness = max(error, spread / time), 1.0, 0.0
    plain = max(plain, spread / time * (first == 0))
    half_width = error * critical * (1 + (1 + z * z) * (1.5 * skewness) ** 2)
    settled = True
    if first and error:
        every = np.append(means[:first], kept), np.append(np.ones(first), weights)
        late = first > len(means) / 5
        bias = lasting_bias(*every, first, late)
        half_width, settled = half_width + bias, not (late and bias > half_width)
    trusted = error > 0 and k / tau >= 56 and abs(skewness) <= 0.5 and first < len(means) // 2
    trusted = trusted and settled
    may_stop = trusted and (len(means) > 16 * first if first else spread >= 120**0.5 * error)
    return Assessment(
        mean, plain, error, half_width, bool(trusted), bool(may_stop), k / tau, skewness
    )


def probability_margin(indicator: Assessment, p: float, z: float) -> float:
    return indicator.half_width + z * indicator.typical_error**2 / (p * (1 - p))


def next_time(time: int, half_width: float, goal: float, trusted: bool) -> float:
    if half_width == 0:
        return 2.0 * time
    least, most = (1.05, 2.0) if trusted else (1.15, 1.5)
    growth = most if half_width >= 2 * goal else 1 + 0.5 * ((half_width / goal) ** 2 - 1)
    return time * min(max(growth, least), most)


def _centre(values: np.ndarray) -> float:
    return float(np.median(values[:FIRST_CHECK]))


def look_mean(values: np.ndarray, z: float) -> IntervalEstimate:
    centre = _centre(values)
    centred = values - centre
    means = batch_means(centred)
    first = warmup_batches(means)
    result = assess(means, first, spread_of(values), len(values), z, leftover(centred))
    warmup = first * batch_size(len(values))
    return IntervalEstimate(
        warmup, centre + centred[warmup:].mean(), result.half_width, result.may_stop
    )


def order_statistic(values: np.ndarray, p: float) -> float:
    # The factor keeps a product that lands a hair above an integer from moving up a rank.
    rank = max(math.ceil(len(values) * p * (1 - 1e-14)), 1)
    return float(np.partition(values, rank - 1)[rank - 1])


def look_quantile(values: np.ndarray, p: float, z: float) -> IntervalEstimate:
    first = warmup_batches(batch_means(values - _centre(values)))
    warmup = first * batch_size(len(values))
    kept = values[warmup:]
    q = order_statistic(kept, p)
    # An atom at q has two edges. The doubt is about the one nearer p, if anything lies beyond it.
    below, upto = np.mean(kept < q), np.mean(kept <= q)
    strict = below > 0 and (upto == 1 or p - below < upto - p - 1 / len(kept))
    indicator, share = (values < q, below) if strict else (values <= q, upto)
    spread = math.sqrt(share * (1 - share))
    result = assess(batch_means(indicator), first, spread, len(values), z, leftover(indicator))
    h = probability_margin(result, p, z)
    if p - h <= 0 or p + h >= 1:
        return IntervalEstimate(warmup, q, math.inf, False)
    half_width = max(q - order_statistic(kept, p - h), order_statistic(kept, p + h) - q)
    return IntervalEstimate(warmup, q, half_width, result.may_stop)


def _stop(
    values: ArrayLike,
    interval: Callable[[np.ndarray], IntervalEstimate],
    eps: float,
    relative: bool,
) -> Stop | None:
    path = np.asarray(values, dtype=np.float64)
    time = FIRST_CHECK
    while time <= len(path):
        warmup, estimate, half_width, trusted = interval(path[:time])
        goal = eps * abs(estimate) if relative else eps
        if trusted and half_width < goal:
            return Stop(time, warmup, estimate, half_width)
        wanted = next_time(time, half_width, goal, trusted)
        size = batch_size(int(wanted))
        time = math.ceil(wanted / size) * size
    return None


def stop_mean(
    values: ArrayLike, eps: float, relative: bool = False, confidence: float = 0.95
) -> Stop | None:
    """Where `Auto` stops for the mean, or None if the values run out first."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    return _stop(values, lambda seen: look_mean(seen, z), eps, relative)


def stop_quantile(
    values: ArrayLike, p: float, eps: float, relative: bool = False, confidence: float = 0.95
) -> Stop | None:
    """Where `Auto` stops for the p-quantile, or None if the values run out first."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    return _stop(values, lambda seen: look_quantile(seen, p, z), eps, relative)


def stop_independent(values: np.ndarray, eps: float, relative: bool = False) -> Stop | None:
    """Where `Auto(independent=True)` stops, at 95%."""
    z = stats.norm.ppf(0.975)
    for n in range(20, len(values) + 1):
        x = values[:n]
        if n % batch_size(n) or np.ptp(x) == 0:
            continue
        deviations = x - x.mean()
        skewness = np.sum(deviations**3) / np.sum(deviations**2) ** 1.5
        half_width = special.stdtrit(n - 1, 0.975) * x.std(ddof=1) / n**0.5 * (1 + 7 / n)
        half_width *= 1 + (1 + z * z) * (1.3 * skewness) ** 2
        if abs(skewness) <= 0.5 and half_width < eps * (abs(x.mean()) if relative else 1):
            return Stop(n, 0, x.mean(), half_width)
    return None
