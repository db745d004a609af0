"""Draw the figures of docs/the-default-rule.md, with the code that the rule itself runs.

To draw them again: python -m bench.coverage.default_rule_figures
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.signal import lfilter

import jaxstop as js
from jaxstop.inference import spectra
from jaxstop.inference.batches import Batches, warmup_batches
from jaxstop.inference.cutting import Cuts
from jaxstop.inference.independent import interval_of_values
from jaxstop.inference.intervals import FEWEST
from jaxstop.inference.thresholds import Threshold
from jaxstop.inference.tuning import TUNING
from jaxstop.inputs.chains import Chains

DOCS = Path(__file__).parents[2] / "docs"
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"


def _autoregression(rng: np.random.Generator, correlation: float, steps: int) -> np.ndarray:
    """Return a stationary first-order autoregression with the variance 1."""
    noise = rng.normal(size=steps)
    noise[1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise)


def _in_batches(values: np.ndarray) -> tuple[Batches, float]:
    """Return the batches that the rule makes of one chain, and their length."""
    cuts = Cuts(Chains(values, np.array([len(values)])))
    return cuts.batches(values), cuts.size


def warm_up(ax: Axes) -> None:
    """Draw the batch means of a run that starts far from its level, and mark the deleted ones."""
    steps = 6400
    values = _autoregression(np.random.default_rng(1), 0.8, steps)
    values += 8 * np.exp(-np.arange(steps) / 150)
    batches, size = _in_batches(values)
    first, means = int(warmup_batches(batches, TUNING)), batches.means[0, : batches.finished]
    assert first * size == js.analyze(values).warmup
    level, distance = means[first:].mean(), TUNING.atypical_start * means[first:].std()
    index = np.arange(1, len(means) + 1)
    ax.plot(index[:first], means[:first], "x", color=ORANGE, label=f"{first} deleted batches")
    ax.plot(index[first:], means[first:], ".", color=BLUE, label="kept batches")
    band = "mean of the kept batches ± 3 standard deviations"
    ax.axhspan(level - distance, level + distance, color=BLUE, alpha=0.1, lw=0, label=band)
    ax.set(xlabel=f"batch (of {size:g} observations)", ylabel="batch mean")


def spectrum(ax: Axes) -> None:
    """Draw a path's squared cosine coefficients, and spectra sampled by their posterior weights."""
    rng, steps = np.random.default_rng(3), 12800
    values = _autoregression(rng, 0.5, steps) + 0.35 * _autoregression(rng, 0.996, steps)
    batches, size = _in_batches(values)
    x = (batches.means - values.mean()) * batches.weights
    powers = 2 * batches.cosine_coefficients(x, spectra.COEFFICIENTS)[:, 0] ** 2
    bands = spectra.banded(np.append(0, powers), np.append(0, np.ones(len(powers))))
    table = spectra.models(1, TUNING, three_scales=False)
    weights, log_scales, _ = spectra.posterior(bands, table, size, TUNING)
    centres = (spectra.EDGES[:-1] + spectra.EDGES[1:] - 1) / 2
    fitted = np.exp(log_scales + table.log_variances)[:, rng.choice(len(weights), 30, p=weights)]

    frequencies = np.arange(1, len(powers) + 1)
    ax.plot(frequencies, powers, ".", color=GREY, ms=4, label="squared cosine coefficients")
    lines = ax.plot(centres, fitted, color=BLUE, alpha=0.25, lw=1)
    lines[0].set_label("30 fitted spectra, sampled by weight")
    ax.plot(0 * fitted[0], fitted[0], "_", color=ORANGE, ms=14, label="their predictions at zero")
    ax.set_xscale("symlog", linthresh=1, linscale=0.4)
    ticks = [0, 1, 2, 4, 8, 16, 32, 64, 127]
    ax.set_xticks(ticks, list(map(str, ticks)))
    ax.set(yscale="log", ylim=(0.3, 30 * powers.max()), xlim=(-0.2, 150))
    ax.set(xlabel="frequency j (half cycles in the run)", ylabel="power")


def exits(ax: Axes) -> None:
    """Draw the two intervals of a run with a threshold, and the times at which each stops it."""
    values, eps = np.random.default_rng(2).normal(0.25, 1, 1000), 0.08
    counts = np.arange(FEWEST, len(values) + 1)
    intervals = [interval_of_values(values[:n], 0.95) for n in counts]
    means, half_widths = np.array([(x.value, x.half_width) for x in intervals]).T
    factors = Threshold.of(0.0, FEWEST, 0.95).half_width_factors(counts)
    final, early = (half_widths * factor for factor in factors)
    for width, alpha, label in (early, 0.15, "early interval"), (final, 0.3, "final interval"):
        ax.fill_between(
            counts, means - width, means + width, color=BLUE, alpha=alpha, lw=0, label=label
        )
    ax.plot(counts, means, color=BLUE, lw=1, label="estimate")
    ax.axhline(0, color=ORANGE, label="threshold")
    for stops, text in (
        (abs(means) > early, "the early interval\nexcludes the threshold"),
        (final < eps, f"the final interval\nis within eps = {eps}"),
    ):
        ax.axvline(time := counts[stops][0], color=GREY, ls="--", lw=1)
        ax.text(time + 8, -0.37, text, va="bottom", fontsize=9)
    ax.set(xlabel="observations", ylabel="mean", xlim=(0, len(values)), ylim=(-0.4, 1))


def draw(folder: Path) -> None:
    """Save the three figures as PNG files in `folder`."""
    for name, function in {"warm-up": warm_up, "spectrum": spectrum, "exits": exits}.items():
        figure = Figure((6.4, 3.6), layout="constrained")
        function(ax := figure.subplots())
        ax.legend(loc="upper right", fontsize=9, framealpha=1)
        ax.spines[["top", "right"]].set_visible(False)
        figure.savefig(Path(folder) / f"auto-{name}.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    draw(DOCS)
