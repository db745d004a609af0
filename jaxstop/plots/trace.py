"""The chains of recorded output, with their warm-up and the interval so far."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.request import statistic_of
from ..analysis.verdicts import Settings, estimates
from ..console.messages import listed
from ..inputs.chains import Chains, Output
from ..inputs.draws import read_draws
from ..results.export.formats import with_error
from ..targets.base import Target
from ..targets.mean import MEAN
from .canvas import legend, panels, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _MOST_CHAINS, _MOST_POINTS, _LOOKS = 24, 8, 4000, 24


def _first(output: Output, count: int) -> Output:
    """With this many draws of each chain."""
    lengths = output.chains.lengths
    kept = np.concatenate([np.arange(length) < count for length in lengths])
    chains = Chains(output.chains.values[kept], np.minimum(lengths, count))
    return output._replace(
        chains=chains, weights=None if output.weights is None else output.weights[kept]
    )


def _thinned(values: np.ndarray) -> np.ndarray:
    """The places to draw: each stretch's least and greatest, so that no spike is lost."""
    if (size := len(values) * 2 // _MOST_POINTS) < 2:
        return np.arange(len(values))
    rows = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    ends = np.stack([rows.argmin(1), rows.argmax(1)]) + size * np.arange(len(rows))
    return np.unique(np.minimum(ends, len(values) - 1))


def _draw(ax: "Axes", output: Output, settings: Settings, count: int) -> None:
    runs, longest = output.chains.runs(), int(output.chains.lengths.max())
    # Of many chains, those that span their range of levels, so that a stuck one shows.
    ranked = np.argsort([run.values.mean() for run in runs])
    shown = np.unique(ranked[np.linspace(0, len(runs) - 1, _MOST_CHAINS).round().astype(int)])
    for colour, chain in enumerate(shown):
        values = runs[chain].values[:, 0]
        label = (
            "draws"
            if len(runs) == 1
            else "chains"
            if len(shown) == len(runs)
            else f"{len(shown)} of {len(runs):,} chains"
        )
        style = {"lw": 0.5, "alpha": 0.45, "label": label if colour == 0 else None}
        ax.plot((places := _thinned(values)) + 1, values[places], f"C{colour}", **style)  # type: ignore[arg-type]
    least = min(int(settings.warmup) + 2 if isinstance(settings.warmup, float) else 2, longest)
    counts = np.unique(np.linspace(least, longest, _LOOKS + 1).astype(int)[1:])
    found = [x for x, _ in estimates((_first(output, n) for n in counts), None, settings)]
    low, high = np.array([estimate.interval for estimate in found]).T
    limits, final = ax.get_ylim(), found[-1]
    label = f"{100 * final.confidence:g}% interval so far"
    ax.fill_between(counts, low, high, color="k", alpha=0.35, lw=0, zorder=3, label=label)
    ax.plot(counts, [estimate.value for estimate in found], "k", lw=1, zorder=4)
    if final.warmup:
        ax.axvspan(0, final.warmup / len(runs), color="gold", alpha=0.4, lw=0, label="warm-up")
    ax.set(xlabel="draw", xlim=(0, longest), ylim=limits)
    verdict = [] if final.converged else [final.note or final.status]
    title(ax, [f"{output.name}: {with_error(final.value, final.half_width)}", *verdict], count)


def trace(
    draws: Any,
    *,
    output: str | None = None,
    confidence: float = 0.95,
    target: Target = MEAN,
    warmup: float | str | None = None,
    chain: str | None = None,
    by: str | None = None,
    weights: Any = None,
    chain_axis: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each output's chains, its warm-up, and the interval that `summary` gives of the draws so far.

    Args:
        draws: What `jaxstop.summary` takes.
        output: The name of one output or array to draw. By default, all of them, up to 24.
        confidence: The nominal coverage of the interval.
        target: What is estimated, as in `summary`.
        warmup: The draws to delete from each chain, or "auto" for MSER-5.
        chain: The column of a frame that says which chain each row is from.
        by: For a frame in long form, the column whose labels each get a panel.
        weights: The column that weighs the rows, or a weight for each draw.
        chain_axis: Of arrays: 0 for (chains, draws, ...), and 1 for (draws, chains, ...).
        ax: The Matplotlib Axes to draw one output on. By default, those of a new figure.

    Returns:
        The first panel's Axes, whose `figure` holds all.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> js.plots.trace({"mu": np.random.default_rng(0).normal(size=(4, 500))}).get_xlabel()
        'draw'
    """
    settings = Settings(False, confidence, statistic_of(target), warmup, False)
    if settings.statistic.is_joint:
        raise ValueError(f"trace draws each output by itself, so it cannot show {target!r}.")
    outputs = read_draws(draws, [], chain, by, weights, chain_axis)
    if not (chosen := [one for one in outputs if output in (None, one.name, one.variable)]):
        raise ValueError(f"output={output!r} is not among {listed([one.name for one in outputs])}.")
    if len(chosen) > (_MOST_PANELS if ax is None else 1):
        raise ValueError(f"{len(chosen):,} outputs do not fit. Choose one with output=.")
    axes = panels(ax, len(chosen))
    for one, panel in zip(chosen, axes, strict=True):
        _draw(panel, one, settings, len(chosen))
    legend(axes)
    return axes[0]
