"""A fast model made from a slow simulator's recorded output."""

import math
from typing import Any

import numpy as np

from jaxstop_kernels.conventions import quantile_rank
from jaxstop_kernels.paths.independent import Independent
from jaxstop_kernels.paths.recursions import StationaryBootstrap
from jaxstop_kernels.samplers import Rows

from ..components.names import checked_name
from ..components.traits import Marginal, Traits, known
from ..console.messages import warn
from ..inference.statistic import MEAN
from ..inputs import checks
from ..inputs.chains import Chains, Output
from ..inputs.observations import read_run
from ..models.base import Model
from ..public import public
from ..results.estimate import Estimate
from .verdicts import Settings, estimates

MOST_VALUES = 2**25
# Fewer effectively independent values give σ² to worse than a quarter or so.
_FEWEST = 100
_FEWEST_BLOCKS = 20
# Blocks are lengthened until they keep this share of the σ² that `analyze` finds.
_LEAST_SHARE = 0.85
# A block that ends in the middle of a cycle adds to σ², where a whole cycle adds nothing. Blocks
# are lengthened until that is the first of these shares, and the second is refused.
_SLIGHT_EXCESS, _MOST_EXCESS = 0.1, 0.3
# A line of the spectrum is this many times the median of this many frequencies around it.
_LINE, _NEIGHBOURS = 20, 41


def _judged(values: np.ndarray, independent: bool) -> list[Estimate]:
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
                f"values is too short to stand for its source: it is worth about {worth:.0f} "
                f"independent values, and {_FEWEST} are needed. Record a longer pilot."
            )
        if not estimate.converged:
            raise ValueError(f"values cannot stand for its source. It {verdict.message}.")
    return [estimate for estimate, _ in found]


def _transient(values: np.ndarray, judged: list[Estimate]) -> int:
    """The start to leave out. One that hardly moves the mean may be chance, and stays."""
    pairs = zip(values.T, judged, strict=True)
    moved = (e.warmup for x, e in pairs if abs((x - e.value).mean()) > e.standard_error / 2)
    return int(max(moved, default=0))


def _long_run(waves: np.ndarray, count: int, block: float) -> np.ndarray:
    """The bootstrap's σ² [k, k], from the Fourier transform of the centred values."""
    stay, angles = 1 - 1 / block, 2 * np.pi * np.arange(len(waves)) / count
    # Poisson's kernel: the sum of stay^|lag|·cos(lag·angle) over all lags.
    weights = (1 - stay**2) / ((1 - stay) ** 2 + 4 * stay * np.sin(angles / 2) ** 2)
    weights[1 : (count + 1) // 2] *= 2
    return ((waves.T * weights) @ waves.conj()).real / count**2


def _block_length(x: np.ndarray, variance: float) -> float:
    """Politis and White's, (mean lag)^⅔·n^⅓, with lags up to Geyer's first negative pair."""
    n, waves = len(x), np.fft.rfft(x)
    covariances = np.fft.irfft(np.abs(waves) ** 2, n)[: n // 4 * 2] / n
    pairs = covariances.reshape(-1, 2).sum(1)
    kept = covariances[: 2 * int(np.argmax(pairs <= 0) or len(pairs))]
    total = max(2 * kept.sum() - kept[0], 1e-3 * kept[0])
    block = max((abs(2 * np.arange(len(kept)) @ kept) / total) ** (2 / 3) * n ** (1 / 3), 1)
    # Single lags miss correlation that is weak and slow.
    while (
        block < n / _FEWEST_BLOCKS
        and _long_run(waves[:, None], n, block).item() < _LEAST_SHARE * variance
    ):
        block *= 1.5
    return _outlasting_cycles(x, min(block, n / _FEWEST_BLOCKS))


def _outlasting_cycles(x: np.ndarray, block: float) -> float:
    from scipy import ndimage

    n, longest = len(x), len(x) / _FEWEST_BLOCKS
    # The taper keeps a line from leaking into its neighbours.
    sizes = np.abs(np.fft.rfft(x * np.hanning(n)))
    usual = ndimage.median_filter(sizes, _NEIGHBOURS, mode="mirror")
    is_line = (sizes**2 > _LINE * usual**2) & (np.arange(len(sizes)) >= _NEIGHBOURS // 4)
    lines, rest = np.where(is_line, sizes, 0)[:, None], np.where(is_line, usual, sizes)[:, None]

    def excess(block: float) -> float:
        return _long_run(lines, n, block).item() / _long_run(rest, n, block).item()

    while block < longest and excess(block) > _SLIGHT_EXCESS:
        block = min(1.5 * block, longest)
    if excess(block) > _MOST_EXCESS:
        period = n / np.argmax(lines[:, 0] / np.maximum(np.arange(len(lines)), 1))
        raise ValueError(
            f"values has a cycle of about {period:.3g} steps. Blocks that cut through it would "
            f"make σ² {1 + excess(block):.2g} times too large. Pass the mean of each whole cycle, "
            "or record a longer pilot."
        )
    return block


@public
class Resampled(Model):
    """A model that draws again from a pilot run of a simulator that is too slow to study itself.

    Its true mean, quantiles and σ² are exact, since they are those of the pilot's values. So
    `coverage` and `calibrate` need no truth. A start that biases the pilot's mean is left out.

    Args:
        values: One run's output at equal steps, with a column for each output if there are several.
            It is refused if it is worth fewer than 100 independent values, or `analyze` doubts it.
        independent: Draw single values. Otherwise it draws blocks of consecutive ones, whose random
            lengths have a mean that is chosen from the data.
        name: What tables and plots call the model.

    Attributes:
        truth: The mean.
        variance: σ².
        block_length: The mean length of a block; 1 for single values.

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
            raise ValueError(f"values holds more than {MOST_VALUES:,} numbers. Pass a part of it.")
        judged = _judged(pilot, self.independent)
        if first := _transient(pilot, judged):
            warn(f"The first {first:,} values are a warm-up, and Resampled leaves them out.")
        self._values = pilot = pilot[first:].copy()
        count, self._mean = len(pilot), pilot[-1] + (pilot - pilot[-1]).mean(0)
        units = np.ptp(pilot, axis=0)
        x = (pilot - self._mean) / units
        variances = (
            (e.standard_error / u) ** 2 * e.time for e, u in zip(judged, units, strict=True)
        )
        self.block_length = 1 if independent else round(max(map(_block_length, x.T, variances)))
        with np.errstate(over="ignore"):
            self._covariance = _long_run(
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
