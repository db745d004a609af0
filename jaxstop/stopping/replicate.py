"""`replicate`, which runs a Python model until the estimates of its outputs are precise enough."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..components.estimation import Relative
from ..console.messages import warn
from ..inference.duplication import looks_drawn
from ..inference.judge import warning_lines
from ..inputs import checks
from ..results.row_names import subject_for
from ..results.summaries import SummaryTable
from ..targets.base import Target
from ..targets.derived import DerivedFunctions
from ..targets.mean import MEAN
from .replication import journal as journals
from .replication.driver import Driver, models_of
from .replication.goal import Goal
from .replication.outputs import Outputs
from .replication.rows import ReplicationRows
from .replication.scenario import subject
from .replication.seeds import MOST_REPLICATIONS, Seeds

# The numbers of replications after which to warn of output that has not varied. A value with many
# digits does not repeat by chance, so its warning comes early. A constant 0 may be a rare event
# that has not yet occurred.
_SAME_DIGITS_AT, _SAME_VALUES_AT = 5, 100


def _warn_if_stuck(rows: ReplicationRows) -> None:
    """Warn, while the study is still running, if the model's outputs have not varied.

    The study waits a long time for a constant output to vary, and runs may be slow, so the user
    should hear of it before the end.
    """
    if len(rows) == _SAME_DIGITS_AT:
        for scenario, values in rows.identical():
            if any(map(looks_drawn, values)):
                warn(
                    f"{subject(scenario)} returned exactly the same result for {len(rows)} "
                    "different seeds. The result has many digits, like a random draw, so the "
                    "model may ignore its seed, and more runs would then add no information. "
                    "Create every random generator from the seed that the model is given, and fix "
                    "no other seed."
                )
    elif len(rows) == _SAME_VALUES_AT and not rows.goal.replications and (names := rows.constant()):
        warn(
            f"{subject_for(names)} has had the same value in all {len(rows)} runs so far, so its "
            "error cannot be estimated. replicate keeps running, in case it records a rare event "
            "that has not yet occurred. If it is meant to be constant, remove it from what the "
            "model returns. To keep it in the table without waiting for it, pass eps as a dict "
            "that leaves it out."
        )


class _WatchedRows(ReplicationRows):
    """The rows of a `replicate` study, which warn as runs are added if the outputs do not vary."""

    def add(self, scenarios: list[Outputs]) -> None:
        super().add(scenarios)
        _warn_if_stuck(self)


def replicate(
    model: Callable[[int], Any] | Mapping[str, Callable[[int], Any]],
    *,
    eps: float | Mapping[str, float] | None = None,
    replications: int | None = None,
    relative: Relative | Mapping[str, Relative] = False,
    confidence: float = 0.95,
    seed: int = 0,
    max_replications: int = 10_000,
    progress: bool | None = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    target: Target | Sequence[Target] | Mapping[str, Target | Sequence[Target]] = MEAN,
    max_seconds: float | None = None,
    threshold: float | Mapping[str, float] | None = None,
    differences_only: bool = False,
    derived: DerivedFunctions | None = None,
    pooled: Sequence[str] | None = None,
    likelihood_ratio: str | None = None,
) -> SummaryTable:
    """Run a model with one seed after another, until each output's estimate is precise enough.

    The stopping rule is `Auto(independent=True)`. Runs are used in the order of their seeds, so the
    result does not depend on the number of workers.

    A few seeds are run twice. This checks that each run depends only on its seed, and that the
    runs from workers or from a checkpoint are the ones that your model gives in this process.

    Args:
        model: A function that takes an integer seed and makes one run. It returns a number, an
            array or a dict of them, with None for an output that the run does not define. The seed
            is passed as the first argument, or as the argument named `seed`. To compare scenarios,
            pass a dict of such functions. They all run on the same seeds, and the table also has
            rows for the difference between each later scenario and the first.
        eps: The half-width to reach. One number applies to every output. A dict gives a half-width
            to some outputs, and the others are reported but not waited for. An output's eps applies
            to each scenario and to each difference. A key of the dict may instead name a single row
            of the table, such as "c=9: wait", and then applies to that row only.
        replications: Make exactly this many runs of each scenario, instead of stopping at `eps`.
            If you also give `eps`, each row's `remaining` forecasts the further runs that it needs.
        relative: True makes `eps` a fraction of the absolute value of the mean, and "sd" makes it a
            fraction of the output's standard deviation. A difference uses the mean or the standard
            deviation of the first scenario. A dict sets this by output, with False for the rest.
        confidence: The nominal coverage of each interval by itself, not of all intervals jointly.
        seed: The seed from which the seeds of the replications are made.
        max_replications: The most runs to make of each scenario. Rows that need more get the status
            "max_replications".
        progress: Whether to show a progress bar. By default, one is shown only for long studies, on
            a terminal or in a notebook.
        workers: The number of processes to use. By default the model runs in the calling thread.
        executor: A Dask client or a `concurrent.futures` executor to run the model in.
        checkpoint: A file in which to keep each finished run. A later call with the same file
            reuses those runs, even if it has another eps or more scenarios.
        target: The statistic to estimate for each output, over the runs: `Mean()`, `Quantile(p)`,
            `StandardDeviation()`, `ExpectedShortfall(p)` or `Controlled(means)`. A list gives a row
            for each statistic. A dict sets the target by output, with the mean for the rest.
        max_seconds: Stop waiting for further runs after this many seconds. Rows that need more runs
            get the status "max_seconds".
        threshold: A value to compare the estimates with. A row is then also finished once its
            interval lies wholly above or below this value, and its `side` says which. A dict sets
            thresholds by output or by row. For a difference, a threshold of 0 asks which scenario
            has the larger value. Each scenario stops as soon as no unfinished row needs its runs.
        differences_only: If True, `eps` and `threshold` apply only to the differences between
            scenarios, and not to the scenarios' own rows.
        derived: A dict of further rows to estimate, by name. Each is a function that takes a dict
            of the outputs' means and returns a number, such as `lambda m: m["late"] / m["calls"]`.
        pooled: The names of outputs for which a run returns a list or an array of any length, such
            as every customer's wait. The row of such an output is a statistic of the values of all
            runs together. A study can hold up to 50 million of these values.
        likelihood_ratio: For importance sampling, the name of the output that holds each run's
            exact likelihood ratio.

    Returns:
        A `SummaryTable` of the estimates. Its `data` has each replication's seed and outputs.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> def run_once(seed):
        ...     waits = np.random.default_rng(seed).exponential(4, size=100)
        ...     return {"mean wait": waits.mean(), "longest": waits.max()}
        >>> table = js.replicate(run_once, eps=0.05, relative=True)
        >>> table.converged, round(table["mean wait"].value)
        (True, 4)
    """
    models = models_of("model", model)
    settings = target, threshold, differences_only, derived, pooled, likelihood_ratio
    if replications is not None:
        max_replications = replications = checks.whole(
            "replications", replications, 2, MOST_REPLICATIONS
        )
    elif eps is None:
        raise TypeError(
            "replicate needs to know when to stop. Pass eps=, the half-width that the confidence "
            "intervals should reach, or replications=, a fixed number of runs."
        )
    goal = Goal(eps, relative, confidence, *settings, list(models), replications)
    if goal.eps == {}:
        raise ValueError(
            "eps is an empty dict, so replicate has no output to wait for. Give a half-width for "
            "at least one output, as in eps={'wait': 0.1}, or one number for all outputs."
        )
    if differences_only and len(models) < 2:
        raise ValueError(
            "differences_only=True needs two or more scenarios to compare, but there is only one "
            "model. Pass a dict of models, as in {'old': old_model, 'new': new_model}, or leave "
            "differences_only out."
        )
    driver = Driver(seed, max_replications, max_seconds, progress, workers, executor, checkpoint)
    rows, unmet = driver.run(models, goal, lambda: _WatchedRows(list(models), goal))
    table, verdicts = rows.table(driver.seeds, "running" if replications else unmet)
    lines = warning_lines(zip(table._row_names(), verdicts, strict=True), subject_for)
    if replications and len(rows) < replications:
        lines.append(
            f"Only {len(rows):,} of the {replications:,} replications were made before max_seconds "
            "ran out, and the table is based on those. To make them all, pass a larger "
            "max_seconds. If you also pass checkpoint=, a later call can continue from the "
            "replications that are finished."
        )
    if lines:
        warn("\n".join(lines))
    return table


def table_of_checkpoint(path: str | os.PathLike[str]) -> SummaryTable:
    """Return a table of the outputs' means, from the runs in a checkpoint of `replicate`.

    The table uses the replications in order, and ends before the first one that some scenario has
    not finished.
    """
    stored = journals.read(path)
    rows = ReplicationRows(stored.scenarios, Goal({}, False, stored.confidence, ratio=stored.ratio))
    while stored.scenarios and all((len(rows), name) in stored.runs for name in stored.scenarios):
        rows.add([stored.runs[len(rows), name] for name in stored.scenarios])
    table = rows.table(Seeds(stored.seed), "running")[0] if len(rows) else SummaryTable([])
    if later := sum(index >= len(rows) for index, _ in stored.runs):
        table._notes.append(
            f"{later:,} later runs are left out, because this table ends at the first replication "
            "that some scenario has not finished. To use them, repeat the call to replicate or "
            "select with this checkpoint."
        )
    return table
