"""Plots that simulate a model: the half-width against time, and Welch's plot of the warm-up."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxstop_kernels.accumulators.micro_batches import MicroBatches
from jaxstop_kernels.protocols import Summary, VarianceKernel
from jaxstop_kernels.regions import Region, interval
from jaxstop_kernels.structs import kernel

from ..components.binding import Bound, BoundRule, Context, RuleBase
from ..execution.fixed_time import stopping_at
from ..execution.job import Design, Job
from ..execution.local import run_replications
from ..execution.options import Options
from ..execution.study import announce
from ..inputs import checks
from ..inputs.observations import real_array
from ..jax_support.jax_settings import engine_settings
from ..models.base import Model
from ..results.row_data import RowData
from ..rules.auto import AUTO
from ..rules.base import Rule
from ..rules.risk_efficient import need_precision_rule
from ..targets.base import Target
from ..targets.mean import MEAN
from .canvas import REFERENCE, axes, legend, plain_log_ticks, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS_A_PATH = 120
_MOST_POINTS = 2000


def _columns(job: Job, design: Design, count: int) -> dict[str, np.ndarray]:
    row_data = RowData({})
    row_data.extend_to(count)
    for outcomes in run_replications(job, design, np.arange(count), None):
        row_data.record(outcomes)
    return row_data.columns


def half_widths(
    model: Model,
    rule: Rule = AUTO,
    *,
    eps: float,
    paths: int = 8,
    ax: "Axes | None" = None,
    target: Target = MEAN,
    **settings: Any,
) -> "Axes":
    """Simulate a few replications, and plot each one's half-width against time until it stops.

    Args:
        model: The model to simulate.
        rule: The stopping rule.
        eps: The half-width to reach.
        paths: The number of replications to draw.
        ax: The Matplotlib Axes to draw on. By default, a new figure is made.
        target: The quantity to estimate, such as `Mean()`.
        **settings: Further settings, with the same meanings as in `coverage`. `relative` makes eps
            a fraction of the estimate, `confidence` is the nominal level, `seed` seeds the random
            numbers, `warmup` is the time to delete from each path, and `max_time` limits each run.

    Returns:
        The Axes that were drawn on.

    Examples:
        >>> import jaxstop as js
        >>> ax = js.plots.half_widths(js.MM1(0.5), js.Sectioning(), eps=0.1, paths=3)
        >>> ax.get_ylabel()
        'half-width'
    """
    need_precision_rule(rule)
    if unknown := settings.keys() - {"relative", "confidence", "seed", "warmup", "max_time"}:
        raise TypeError(
            f"half_widths has no argument {unknown.pop()!r}. Its keyword arguments are eps, "
            "paths, ax, target, relative, confidence, seed, warmup and max_time."
        )
    paths = checks.whole("paths", paths, 1, 100)
    job = Job(model, rule, eps, target=target, **settings)
    design = job.design(most_lanes=max(paths, 2))
    announce([(job, design)], Options(paths))
    ends = _columns(job, design, paths)
    times = np.geomspace(ends["times"].min() / 10, ends["times"].max(), _POINTS_A_PATH)
    if not design.traits.continuous:
        times = np.unique(np.ceil(times))
    # A run that is cut off by max_time reports its half-width at that time. Changing max_time needs
    # no new compilation, so the replications are run again for each plotted time.
    capped = (job.but(max_time=time) for time in times)
    snapshots = [
        _columns(one, one.design(design.context.tier, design.plan.lanes), paths) for one in capped
    ] + [ends]
    clock = np.array([snapshot["times"] + snapshot["warmups"] for snapshot in snapshots])
    widths = np.array([snapshot["half_widths"] for snapshot in snapshots])
    if job.relative == "sd":
        widths /= np.array([snapshot["spreads"] for snapshot in snapshots])
    elif job.relative:
        widths /= np.linalg.norm([snapshot["estimates"] for snapshot in snapshots], axis=-1)
    ax = axes(ax)
    for path in range(paths):
        (line,) = ax.plot(clock[:, path], widths[:, path], linewidth=1)
        ax.plot(clock[-1, path], widths[-1, path], "o", color=line.get_color())
    ax.axhline(job.eps, label=f"eps = {job.eps:g}", **REFERENCE)
    ax.set(
        xscale="log",
        yscale="log",
        xlabel="time",
        ylabel="relative half-width" if job.relative else "half-width",
    )
    plain_log_ticks(ax.xaxis)
    plain_log_ticks(ax.yaxis)
    title(ax, map(repr, (model, rule)))
    legend([ax])
    return ax


@kernel
class Profile(VarianceKernel):
    """A stand-in for a variance estimator that reports the means of a path's consecutive batches.

    Welch's plot uses these means to show how the output changes over time. There is no interval.
    """

    stretches: MicroBatches

    def region(self, summary: Summary) -> Region:
        means = summary.of(self.stretches).values[:, :-1, 0].T
        return interval(means, jnp.zeros_like(summary.time), 0.0)


@dataclasses.dataclass(frozen=True, repr=False)
class _PathShape(RuleBase):
    """A rule that records a model's path for Welch's plot, as the means of consecutive batches.

    It stops after `points` batches, each of length `step`.
    """

    points: int
    step: float

    def _bind(self, context: Context) -> BoundRule:
        if context.traits.width != 1 or context.traits.own_target:
            raise ValueError(
                "Welch's plot needs a model with scalar output, but this model gives a vector or "
                "estimates by its latest iterate. Pass a model that returns one number at each "
                "step, or pass recorded values of one output, with a row for each replication."
            )
        profile = Profile(MicroBatches(self.points, self.step, math.inf))
        return stopping_at(context, self.points * self.step, Bound(profile))


def _mean_path(model: Model, time: float, replications: int, seed: int) -> tuple[np.ndarray, float]:
    """Simulate a model, and return its average path over the replications and the path's time step.

    The run is divided into at most 2,000 batches of equal length. The average path holds the mean
    of each batch over all replications, and the time step is the length of a batch.
    """
    time = checks.positive("time", time)
    scale = Job(model, _PathShape(1, 1.0), 1.0).design().traits.time_scale
    step = scale * math.ceil(time / scale / _MOST_POINTS)
    job = Job(model, _PathShape(math.ceil(time / step), step), 1.0, seed=seed)
    count = checks.whole("replications", replications, 1, 100_000)
    return _columns(job, job.design(most_lanes=max(count, 2)), count)["estimates"].mean(0), step


def _mean_of_runs(source: Any) -> tuple[np.ndarray, np.ndarray]:
    """Average recorded runs, which may differ in length, at each time step.

    Return the means, and the number of runs that were long enough to contribute to each mean.
    """
    source = list(source.values()) if isinstance(source, Mapping) else source
    source = source.to_numpy() if hasattr(source, "to_numpy") else source
    is_listed = isinstance(source, list | tuple) or getattr(source, "dtype", None) == np.object_
    if is_listed and len(source) and np.ndim(source[0]):
        runs = [real_array("source", run) for run in source]
    else:
        runs = list(np.atleast_2d(real_array("source", source)))
    longest = max((run.size for run in runs), default=0)
    totals, counts = np.zeros(longest), np.zeros(longest, int)
    for run in runs:
        # A data frame pads its shorter runs with NaN.
        length = len(np.trim_zeros(~np.isnan(run.ravel()), "b"))
        if run.ndim != 1 or not np.isfinite(run[:length]).all():
            raise ValueError(
                "welch cannot average these runs, because source has a missing or infinite value "
                "within a run, or has more than two dimensions. Pass a model, or finite numbers "
                "with one row for each replication. The rows may differ in length, or be padded "
                "at the end with NaN."
            )
        totals[:length] += run[:length]
        counts[:length] += 1
    return totals[counts > 0] / counts[counts > 0], counts[counts > 0]


def welch(
    source: Model | ArrayLike | Sequence[ArrayLike],
    *,
    time: float = 1000,
    window: int = 10,
    replications: int = 100,
    seed: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw Welch's plot, the smoothed mean of several replications, to help choose a warm-up.

    Choose as the warm-up the time at which the smoothed curve levels off. A model's mean path is
    drawn at no more than 2,000 points, together with its steady-state mean if that is known.

    Args:
        source: A model to simulate, or recorded output with one row for each replication. The rows
            may differ in length. The mean at each time then uses the rows that are long enough, and
            the plot is shaded where some rows have ended.
        time: The length of each simulated run, if `source` is a model.
        window: The half-width of the moving average. Each smoothed point is the mean of 2·window +
            1 points, or of fewer near the start.
        replications: The number of runs to simulate, if `source` is a model.
        seed: The seed of the random numbers, if `source` is a model.
        ax: The Matplotlib Axes to draw on. By default, a new figure is made.

    Returns:
        The Axes that were drawn on.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> noise = np.random.default_rng(0).normal(size=(20, 200))
        >>> ax = js.plots.welch(5 * 0.95 ** np.arange(200) + noise, window=5)
        >>> ax.get_xlabel()
        'time'

    References:
        Welch (1983), "The Statistical Analysis of Simulation Results".
    """
    window = checks.whole("window", window, 0)
    if isinstance(source, Model):
        (mean, step), counts = _mean_path(source, time, replications, seed), None
    else:
        mean, counts = _mean_of_runs(source)
        step = 1.0
    if window >= len(mean):
        raise ValueError(
            f"window={window} is too wide for the moving average, because the path has only "
            f"{len(mean)} points. Pass a window below {len(mean)}, or use longer runs."
        )
    index = np.arange(len(mean) - window)
    radius, sums = np.minimum(index, window), np.concatenate([[0], np.cumsum(mean - mean[-1])])
    smooth = mean[-1] + (sums[index + radius + 1] - sums[index - radius]) / (2 * radius + 1)
    ax = axes(ax)
    ax.plot(
        step * np.arange(1, len(mean) + 1),
        mean,
        color="0.75",
        linewidth=0.8,
        label="mean of replications",
    )
    ax.plot(step * (index + 1), smooth, label=f"moving average, window {window}")
    if counts is not None and counts[-1] < counts[0]:
        ax.axvspan(
            np.count_nonzero(counts == counts[0]) + 0.5,
            len(mean),
            color="0.93",
            zorder=0,
            label=f"fewer than all {counts[0]:,} replications",
        )
    ax.set(xlabel="time", ylabel="output")
    if isinstance(source, Model):
        title(ax, [repr(source)])
        with engine_settings():
            known = source._traits().mean
        if known is not None:
            ax.axhline(known.item(), label="steady-state mean", **REFERENCE)
    legend([ax])
    return ax
