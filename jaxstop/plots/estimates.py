"""Plots of the estimates and confidence intervals from `replicate`, `select` and `summary`."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..console.messages import listed
from ..results.summaries import Entry, SummaryTable
from .canvas import MOST_PANELS, REFERENCE, legend, literal, panels, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Splits the name of an array's element, "wait[3]" or Stan's "theta.3", into the array and the
# index.
_ELEMENT = re.compile(r"(.+)\[([^\]]*)\]|(.+?)\.(\d+(?:\.\d+)*)")
_MOST_TICKS = 25
# The colour and marker of an ordinary scenario, of the one that `select` chose, and of an
# infeasible one.
_STYLES = {"": ("C0", "o"), "chosen": ("C2", "D"), "infeasible": ("0.6", "s")}
_TOO_SHORT = "too little data for a reliable interval"
_FAULTY = "cannot be trusted: see its status in the table"


class _Point(NamedTuple):
    entry: Entry
    # The estimate's scenario or group, and its index in an array output. Each is "" if it does not
    # apply.
    scenario: str
    place: str


class _Panel(NamedTuple):
    output: str
    target: str | None
    is_of_differences: bool


def _panels_of(entries: list[Entry], output: str | None) -> dict[_Panel, list[_Point]]:
    scenarios = {entry.labels.get("scenario") for entry in entries}
    found: dict[_Panel, list[_Point]] = {}
    for entry in entries:
        labels = entry.labels
        name, place = labels.get("output") or labels.get("column") or "", ""
        if name != output and (match := _ELEMENT.fullmatch(name)):
            name, place = filter(None, match.groups())
        scenario = labels.get("scenario") or labels.get("group") or ""
        is_difference = any(scenario.startswith(f"{other} - ") for other in scenarios)
        if output in (None, name):
            panel = _Panel(name, labels.get("target"), is_difference)
            found.setdefault(panel, []).append(_Point(entry, scenario, place))
    return found


def _warning_for(entry: Entry) -> str | None:
    """Return the legend's warning for an estimate with an unreliable interval, or else None.

    An estimate that has merely not reached its eps yet still has a valid interval.
    """
    valid = ("converged", "running", "max_replications", "max_seconds")
    if entry.estimate.status in valid or entry.excuse == "constant":
        return None
    return _TOO_SHORT if entry.estimate.status in ("too_short", "zero_variance") else _FAULTY


def _figures(points: list[_Point]) -> np.ndarray:
    """Return an array of shape (3, points): the estimates, and their intervals' low and high ends.

    Infinite values are replaced by NaN, so that they are not drawn.
    """
    found = np.array([(x.entry.estimate.value, *x.entry.estimate.interval) for x in points]).T
    return np.where(np.isfinite(found), found, np.nan)


def _interval_label(points: list[_Point]) -> str:
    return f"estimate and {100 * points[0].entry.estimate.confidence:g}% interval"


def _mark_unreliable(ax: "Axes", points: list[_Point], x: np.ndarray) -> None:
    for warning, marker, colour in (_TOO_SHORT, "o", "C1"), (_FAULTY, "x", "C3"):
        if these := [i for i, point in enumerate(points) if _warning_for(point.entry) == warning]:
            values = _figures(points)[0, these]
            ax.plot(x[these], values, marker, c=colour, ms=10, mew=1.5, mfc="none", label=warning)


def _label_places(ax: "Axes", labels: list[str]) -> None:
    shown = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
    texts = [literal(labels[place]) for place in shown]
    ax.set_xticks(shown, texts)
    if len(texts) * max(map(len, texts)) > 30:
        ax.set_xticks(shown, texts, rotation=35, ha="right", rotation_mode="anchor")


def _draw_side_by_side(ax: "Axes", points: list[_Point], standings: dict[str, str]) -> None:
    (values, low, high), x = _figures(points), np.arange(len(points))
    arms = np.maximum([values - low, high - values], 0)
    kinds = np.array([standings.get(point.scenario, "") for point in points])
    for kind, (colour, marker) in _STYLES.items():
        if (these := kinds == kind).any():
            style = {"color": colour, "fmt": marker, "label": kind or _interval_label(points)}
            ax.errorbar(x[these], values[these], arms[:, these], capsize=3, ms=5, **style)  # type: ignore[arg-type]
    _mark_unreliable(ax, points, x)
    _label_places(ax, [point.scenario for point in points])
    ax.set_xlim(-0.5, len(points) - 0.5)


def _draw_profiles(ax: "Axes", points: list[_Point], colours: list[str]) -> None:
    places = list(dict.fromkeys(point.place for point in points))
    is_numbered = all(place.isdecimal() for place in places)
    positions = {place: int(place) if is_numbered else i for i, place in enumerate(places)}
    for scenario in dict.fromkeys(point.scenario for point in points):
        own = [point for point in points if point.scenario == scenario]
        (values, low, high), x = _figures(own), np.array([positions[one.place] for one in own])
        colour, label = (
            f"C{colours.index(scenario) % 10}",
            literal(scenario) or _interval_label(own),
        )
        ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
        ax.plot(x, values, color=colour, marker="." if len(x) <= 50 else "", label=label)
        _mark_unreliable(ax, own, x)
    ax.set_xlabel("element")
    if is_numbered:
        ax.locator_params("x", integer=True)
    else:
        _label_places(ax, places)


def estimates(
    table: SummaryTable, *, output: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot a table's estimates with their confidence intervals, in one panel for each output.

    Scenarios are drawn side by side, and the differences between scenarios get a separate panel. An
    array output is drawn as a line through its elements, with a band that joins their intervals.
    The intervals are pointwise and not simultaneous, so a few true values may lie outside the band.

    A dashed line marks a threshold or the limit of a constraint. A ring marks an estimate that
    needs more data to be reliable, and a red cross marks one that has another problem.

    Args:
        table: The table that `jaxstop.replicate`, `select` or `summary` returned, or a part of it.
        output: The name of one output or array to draw. By default, all are drawn.
        ax: The Matplotlib Axes on which to draw a single output. The differences between scenarios
            are then left out. By default, a new figure is made.

    Returns:
        The Axes of the first panel. Its `figure` attribute is the whole figure.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> def day(seed):
        ...     return {"calls by hour": np.random.default_rng(seed).poisson([5, 20, 12, 3])}
        >>> js.plots.estimates(js.replicate(day, replications=30)).get_ylabel()
        'calls by hour'
    """
    if not isinstance(table, SummaryTable):
        raise TypeError(
            f"plots.estimates cannot draw the {type(table).__name__} that was passed as table. "
            "Pass a table from jaxstop.replicate, jaxstop.select or jaxstop.summary."
        )
    if not (found := _panels_of(table._entries, output)):
        names = list(dict.fromkeys(panel.output for panel in _panels_of(table._entries, None)))
        raise ValueError(
            f"The table has no output named {output!r}. Its outputs are {listed(names)}. Pass one "
            "of these names as output=."
            if names
            else "The table has no rows, so there is nothing to draw."
        )
    if ax is not None:
        found = {key: points for key, points in found.items() if not key.is_of_differences} or found
    if len(found) > (MOST_PANELS if ax is None else 1):
        if ax is None:
            raise ValueError(
                f"Plotting this table needs {len(found)} panels, but a figure can have at most "
                f"{MOST_PANELS}. Name one output with output=, or plot a slice such as table[:10]."
            )
        raise ValueError(
            f"Plotting this table needs {len(found)} panels, but ax is only one panel. Leave out "
            "ax to get a new figure, name one output with output=, or plot a slice such as "
            "table[:1]."
        )
    order = list(dict.fromkeys(panel[:2] for panel in found))
    keys = sorted(found, key=lambda panel: order.index(panel[:2]))
    is_paired = len(keys) == 2 * len(order)
    shown = panels(ax, len(keys), 2 if is_paired else None, (3.6, 2.8))
    scenarios = list(dict.fromkeys(x.scenario for key in keys for x in found[key] if x.place))
    standings = {x.name: "infeasible" for x in table._entries if x.standing == "infeasible"}
    standings |= {x.name: "chosen" for x in table._entries if x.is_chosen}
    for panel, key in zip(shown, keys, strict=True):
        points = found[key]
        if all(point.place for point in points):
            _draw_profiles(panel, points, scenarios)
        else:
            _draw_side_by_side(panel, points, standings)
        for level in {point.entry.estimate.threshold for point in points} - {None}:
            panel.axhline(level, label="threshold", **REFERENCE)  # type: ignore[arg-type]
        if key.is_of_differences:
            panel.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        name = key.output or "value"
        panel.set_ylabel(literal(f"difference in {name}" if key.is_of_differences else name))
        if key.target:
            title(panel, [key.target], len(shown))
    legend(shown)
    return shown[0]
