"""Trace plots of recorded chains, with their warm-up and their running confidence interval."""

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

_MOST_PANELS, _MOST_CHAINS, _MOST_POINTS, _RUNNING_INTERVALS = 24, 8, 4000, 24


def _first(output: Output, count: int) -> Output:
    """Return a copy of the output that has only the first `count` draws of each chain."""
    lengths = output.chains.lengths
    kept = np.concatenate([np.arange(length) < count for length in lengths])
    chains = Chains(output.chains.values[kept], np.minimum(lengths, count))
    return output._replace(
        chains=chains, weights=None if output.weights is None else output.weights[kept]
    )


def _thinned(values: np.ndarray) -> np.ndarray:
    """Return the indices of the values to draw from a chain, thinning the chain if it is long.

    A long chain is cut into segments. The minimum and maximum of each segment are kept, so that no
    spike is lost.
    """
    if (size := len(values) * 2 // _MOST_POINTS) < 2:
        return np.arange(len(values))
    rows = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    ends = np.stack([rows.argmin(1), rows.argmax(1)]) + size * np.arange(len(rows))
    return np.unique(np.minimum(ends, len(values) - 1))


def _draw(ax: "Axes", output: Output, settings: Settings, count: int) -> None:
    runs, longest = output.chains.runs(), int(output.chains.lengths.max())
    # If there are many chains, draw a few whose means span the whole range, so that a stuck chain
    # shows.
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
    counts = np.unique(np.linspace(least, longest, _RUNNING_INTERVALS + 1).astype(int)[1:])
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
    """Draw a trace plot of each output's chains, with the warm-up and the running interval.

    The band at draw n is the confidence interval that `summary` gives from the first n draws of
    each chain.

    Args:
        draws: The recorded output, in any form that `jaxstop.summary` accepts.
        output: The name of one output or array to draw. By default, all outputs are drawn, and
            there may be at most 24.
        confidence: The nominal confidence level of the interval.
        target: The quantity to estimate, as in `summary`.
        warmup: The number of draws to delete from the start of each chain, or "auto" to choose it
            by the MSER-5 rule.
        chain: The name of the data frame's column that says which chain each row belongs to.
        by: The name of a column that divides a data frame's rows into groups. Each group gets its
            own panel.
        weights: The name of a column of weights, or an array with a weight for each draw.
        chain_axis: The axis of an array that counts the chains: 0 for the shape (chains, draws,
            ...), and 1 for (draws, chains, ...).
        ax: The Matplotlib Axes on which to draw a single output. By default, a new figure is made.

    Returns:
        The Axes of the first panel. Its `figure` attribute is the whole figure.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> js.plots.trace({"mu": np.random.default_rng(0).normal(size=(4, 500))}).get_xlabel()
        'draw'
    """
    settings = Settings(False, confidence, statistic_of(target), warmup, False)
    if settings.statistic.is_joint:
        raise ValueError(
            f"plots.trace draws each output separately, so it cannot show the target {target!r}, "
            "which combines several outputs. Leave out target= to plot the mean of each output."
        )
    outputs = read_draws(draws, [], chain, by, weights, chain_axis)
    if not (chosen := [one for one in outputs if output in (None, one.name, one.variable)]):
        raise ValueError(
            f"The draws have no output named {output!r}. Their outputs are "
            f"{listed([one.name for one in outputs])}. Pass one of these names as output=."
        )
    if len(chosen) > (_MOST_PANELS if ax is None else 1):
        raise ValueError(
            f"The {len(chosen):,} outputs do not fit in the plot, because each needs a panel. A "
            f"new figure has at most {_MOST_PANELS} panels, and ax= gives only one. Name one "
            f"output with output=, such as output={chosen[0].name!r}."
        )
    axes = panels(ax, len(chosen))
    for one, panel in zip(chosen, axes, strict=True):
        _draw(panel, one, settings, len(chosen))
    legend(axes)
    return axes[0]
