"""The model `Resampled`, which stands in for a slow simulator by bootstrapping its output."""

import math
from typing import Any

import numpy as np

from jaxstop_kernels.conventions import quantile_rank
from jaxstop_kernels.paths.independent import Independent
from jaxstop_kernels.paths.recursions import StationaryBootstrap
from jaxstop_kernels.samplers import Rows

from ..components.names import checked_name
from ..components.traits import Marginal, Traits, known
from ..console.messages import about, warn
from ..inference.statistic import MEAN
from ..inputs import checks
from ..inputs.chains import Chains, Output
from ..inputs.observations import read_run
from ..models.base import Model
from ..public import public
from ..results.estimate import Estimate
from .verdicts import Settings, estimates

MOST_VALUES = 2**25
# The least effective sample size of a pilot run. With less, σ² has an error of over about 25%.
_FEWEST = 100
_FEWEST_BLOCKS = 20
# Blocks are lengthened until they keep this share of the σ² that `analyze` finds.
_LEAST_SHARE = 0.85
# If the output has a cycle, a block that ends in mid-cycle inflates σ², whereas a whole cycle adds
# nothing. Blocks are lengthened until the inflation is at most the first of these fractions. If it
# stays above the second, the pilot run is refused.
_SLIGHT_EXCESS, _MOST_EXCESS = 0.1, 0.3
# A frequency is a spectral line, the mark of a cycle, if its power is `_LINE` times the median
# power of the `_NEIGHBOURS` frequencies around it.
_LINE, _NEIGHBOURS = 20, 41


def _checked_estimates(values: np.ndarray, independent: bool) -> list[Estimate]:
    """Return an estimate of the mean of each column of a pilot run, whose shape is [n, k].

    Raise ValueError if a column's effective sample size is below 100, or if `analyze` would not
    trust its interval.
    """
    settings, lengths = Settings(False, 0.95, MEAN, None, independent), np.array([len(values)])
    found = list(
        estimates(
            (Output("x", "x", Chains(x, lengths)) for x in values.T),
            None,
            settings,
        )
    )
    for estimate, verdict in found:
        worth = len(values) if independent else estimate.effective_sample_size or 0
        if worth < _FEWEST and (estimate.converged or verdict.may_pass):
            raise ValueError(
                "The pilot run in values is too short to represent the simulator. It is worth "
                f"about {worth:.0f} independent values, and {_FEWEST} are needed. Record a longer "
                "pilot run."
            )
        if not estimate.converged:
            raise ValueError(
                "Resampled cannot use the pilot run in values, because analyze does not trust it. "
                + about("The pilot run", verdict.message or "")
            )
    return [estimate for estimate, _ in found]


def _warmup_length(values: np.ndarray, pilot_estimates: list[Estimate]) -> int:
    """Return how many values to delete from the start of a pilot run as its warm-up.

    This is the longest warm-up that was detected in any column. A column's warm-up counts only if
    deleting it moves the mean by over half a standard error, since a smaller effect may be noise.
    """
    pairs = zip(values.T, pilot_estimates, strict=True)
    moved = (e.warmup for x, e in pairs if abs((x - e.value).mean()) > e.standard_error / 2)
    return int(max(moved, default=0))


def _bootstrap_variance(coefficients: np.ndarray, count: int, block: float) -> np.ndarray:
    """Return the stationary bootstrap's long-run covariance matrix σ², of shape [k, k].

    `coefficients` is the real Fourier transform [count // 2 + 1, k] of the centred values, and
    `block` is the mean block length. A block goes on at each step with probability q = 1 − 1/block,
    so σ² = Σ q^|h|·C(h) over all lags h, where C is the circular autocovariance. The sum is
    computed in the frequency domain.

    Source: Politis and Romano (1994), "The Stationary Bootstrap".
    """
    stay, angles = 1 - 1 / block, 2 * np.pi * np.arange(len(coefficients)) / count
    # Poisson's kernel: the sum of stay^|lag|·cos(lag·angle) over all lags.
    weights = (1 - stay**2) / ((1 - stay) ** 2 + 4 * stay * np.sin(angles / 2) ** 2)
    weights[1 : (count + 1) // 2] *= 2
    return ((coefficients.T * weights) @ coefficients.conj()).real / count**2


def _block_length(x: np.ndarray, variance: float) -> float:
    """Return the mean block length with which to bootstrap the centred series `x` of n values.

    1. Start from (|Σ |h|·C(h)| / Σ C(h))^⅔ · n^⅓, where C is the autocovariance. The sums over the
       lags h stop at the first pair of successive autocovariances whose sum is not positive.
    2. Lengthen the blocks until the bootstrap's σ² is at least 85% of `variance`, which is the σ²
       that `analyze` estimated.
    3. Lengthen them further if the series has a cycle. The result is at most n/20.

    Sources: Politis and White (2004), "Automatic Block-Length Selection for the Dependent
    Bootstrap", for the formula; Geyer (1992), "Practical Markov Chain Monte Carlo", for where the
    sums stop.
    """
    n, coefficients = len(x), np.fft.rfft(x)
    covariances = np.fft.irfft(np.abs(coefficients) ** 2, n)[: n // 4 * 2] / n
    pairs = covariances.reshape(-1, 2).sum(1)
    kept = covariances[: 2 * int(np.argmax(pairs <= 0) or len(pairs))]
    total = max(2 * kept.sum() - kept[0], 1e-3 * kept[0])
    block = max((abs(2 * np.arange(len(kept)) @ kept) / total) ** (2 / 3) * n ** (1 / 3), 1)
    # The formula above misses correlation that is weak at each lag but lasts for many lags.
    while (
        block < n / _FEWEST_BLOCKS
        and _bootstrap_variance(coefficients[:, None], n, block).item() < _LEAST_SHARE * variance
    ):
        block *= 1.5
    return _lengthened_for_cycles(x, min(block, n / _FEWEST_BLOCKS))


def _lengthened_for_cycles(x: np.ndarray, block: float) -> float:
    """Return `block`, lengthened until cutting through any cycle in `x` barely inflates σ².

    A cycle shows as a sharp peak (a line) in the periodogram. Blocks grow until the lines add at
    most 10% to the bootstrap's σ², or until they reach a twentieth of the series. Raise ValueError
    if the lines then still add more than 30%.
    """
    from scipy import ndimage

    n, longest = len(x), len(x) / _FEWEST_BLOCKS
    # The Hann window keeps a peak of the spectrum from leaking into neighbouring frequencies.
    sizes = np.abs(np.fft.rfft(x * np.hanning(n)))
    usual = ndimage.median_filter(sizes, _NEIGHBOURS, mode="mirror")
    is_line = (sizes**2 > _LINE * usual**2) & (np.arange(len(sizes)) >= _NEIGHBOURS // 4)
    lines, rest = np.where(is_line, sizes, 0)[:, None], np.where(is_line, usual, sizes)[:, None]

    def excess(block: float) -> float:
        return (
            _bootstrap_variance(lines, n, block).item() / _bootstrap_variance(rest, n, block).item()
        )

    while block < longest and excess(block) > _SLIGHT_EXCESS:
        block = min(1.5 * block, longest)
    if excess(block) > _MOST_EXCESS:
        period = n / np.argmax(lines[:, 0] / np.maximum(np.arange(len(lines)), 1))
        raise ValueError(
            f"The pilot run in values has a cycle of about {period:.3g} steps. Resampled blocks "
            "would cut through the cycle, and make the long-run variance σ² "
            f"{1 + excess(block):.2g} times too large. Pass the mean of each whole cycle as "
            "values, or record a longer pilot run."
        )
    return block


@public
class Resampled(Model):
    """A fast model that resamples a pilot run of a simulator that is too slow to study directly.

    The model's true mean, quantiles and long-run variance σ² are known exactly, because they follow
    from the pilot's values. So `coverage` and `calibrate` need no `truth`. If the start of the
    pilot run biases its mean, that warm-up is left out.

    Args:
        values: One run's output at equal time steps, with a column for each output if there are
            several. The run is refused if its effective sample size is below 100, or if `analyze`
            does not trust it.
        independent: True draws single values independently. False draws blocks of consecutive
            values, which keeps the autocorrelation. The blocks have random lengths, whose mean is
            chosen from the data.
        name: What tables and plots call the model.

    Attributes:
        truth: The model's true mean, which is the mean of the pilot's values.
        variance: The model's σ², which is the limit of n times the variance of the mean of n
            values.
        block_length: The mean length of a block, or 1 if single values are drawn.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> pilot = np.random.default_rng(0).lognormal(size=5000)
        >>> model = js.Resampled(pilot, independent=True)
        >>> bool(np.isclose(js.coverage(model, eps=0.1, replications=50)[0].truth, pilot.mean()))
        True

    References:
        Politis and Romano (1994), "The Stationary Bootstrap".
        Politis and White (2004), "Automatic Block-Length Selection for the Dependent Bootstrap".
    """

    def __init__(self, values: Any, *, independent: bool = False, name: str | None = None) -> None:
        self.independent, self.name = checks.flag("independent", independent), checked_name(name)
        pilot = read_run(values).values
        if pilot.size > MOST_VALUES:
            raise ValueError(
                f"values holds {pilot.size:,} numbers, but Resampled takes at most "
                f"{MOST_VALUES:,}. Pass a shorter part of the run."
            )
        pilot_estimates = _checked_estimates(pilot, self.independent)
        if first := _warmup_length(pilot, pilot_estimates):
            warn(
                f"The first {first:,} values of the pilot run are a warm-up that would bias its "
                "mean, so Resampled leaves them out."
            )
        self._values = pilot = pilot[first:].copy()
        count, self._mean = len(pilot), pilot[-1] + (pilot - pilot[-1]).mean(0)
        units = np.ptp(pilot, axis=0)
        x = (pilot - self._mean) / units
        variances = (
            (e.standard_error / u) ** 2 * e.time
            for e, u in zip(pilot_estimates, units, strict=True)
        )
        self.block_length = 1 if independent else round(max(map(_block_length, x.T, variances)))
        with np.errstate(over="ignore"):
            self._covariance = _bootstrap_variance(
                np.fft.rfft(x, axis=0), count, self.block_length
            ) * np.outer(units, units)
        scalar = pilot.shape[1] == 1
        self.truth = self._mean.item() if scalar else self._mean
        self.variance = self._covariance.item() if scalar else self._covariance

    def __repr__(self) -> str:
        blocks = "independent" if self.independent else f"blocks of {self.block_length:,}"
        return self.name or f"Resampled({len(self._values):,} values, {blocks})"

    def _quantile(self, p: float) -> float:
        rank = max(math.ceil(quantile_rank(p, len(self._values))), 1) - 1
        return float(np.partition(self._values[:, 0], rank)[rank])

    def _traits(self) -> Traits:
        rows, width = Rows(self._values), self._values.shape[1]
        return Traits(
            Independent(rows)
            if self.independent
            else StationaryBootstrap(rows, 1 / self.block_length),
            width=width,
            independent=self.independent,
            mean=self._mean,
            covariance=known(self._covariance, 2),
            marginal=self._marginal() if width == 1 else None,
        )

    def _marginal(self) -> Marginal:
        values = self._values[:, 0]
        return Marginal(
            self._quantile,
            support=(values.min(), values.max()),
            variance=float(values.var()),
            above=lambda _: (values, np.full(len(values), 1 / len(values))),
        )
