"""As many replications of a Python model as its outputs need."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..components.estimation import Relative
from ..console.messages import listed, warn
from ..inference import findings
from ..inference.duplication import looks_drawn
from ..inference.judge import warning_lines
from ..inputs import checks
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

# When to speak up about output that has not varied. Many digits repeat by no accident, but a 0
# may be a rare event that has not yet come.
_SAME_DIGITS_AT, _SAME_VALUES_AT = 5, 100


def _warn_if_stuck(rows: ReplicationRows) -> None:
    """Early, since a constant output holds the study to its cap, and runs may be slow."""
    if len(rows) == _SAME_DIGITS_AT:
        for scenario, values in rows.identical():
            if any(map(looks_drawn, values)):
                warn(
                    f"{subject(scenario)} returned the same many digits for {len(rows)} different "
                    f"seeds. {findings.CONSTANT_DRAW.remedy}."
                )
    elif len(rows) == _SAME_VALUES_AT and not rows.goal.replications and (names := rows.constant()):
        warn(
            f"The study waits for {listed(names)}, which in {len(rows)} runs "
            f"{findings.CONSTANT.seen}. {findings.CONSTANT.remedy}: leave it out of a dict of eps."
        )


class _WatchedRows(ReplicationRows):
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

    The rule is `Auto(independent=True)`. Runs count in the order of their seeds, so the result
    does not depend on the workers. A few seeds are run again, to check that the runs depend on
    their seeds alone, and that workers and a checkpoint hold the model that the caller has.

    Args:
        model: A function from a whole-number seed to a number, an array or a dict of them, with
            None for an output that a run does not define. The seed is its
            first argument, or the one named `seed`. A dict of such functions gives scenarios,
            which run on the same seeds. The table then also has a row for each difference from the
            first scenario.
        eps: The half-width to reach, for every output; or a dict for some of them, and the others
            are only reported. It governs each scenario's mean and each difference. The dict may
            also name single rows as the table does, such as "c=9: wait", and then governs those
            alone.
        replications: A fixed number of runs to make of each scenario, in place of stopping by
            `eps`. With an `eps`, each row's `remaining` forecasts the further runs that it needs.
        relative: True makes `eps` a share of the mean's size, and "sd" a share of the output's
            standard deviation. For a difference, they are those of the first scenario. A dict gives
            one for some outputs, and the others have False.
        confidence: The nominal coverage of each interval by itself, not of all jointly.
        seed: The seed from which the replications' seeds are made.
        max_replications: The most to run of each scenario. Rows that need more get the status
            "max_replications".
        progress: Whether to show a bar. By default, only for long runs on a terminal or in a
            notebook.
        workers: The processes to use. By default the model runs in the calling thread.
        executor: A Dask client or a `concurrent.futures` executor to run the model in.
        checkpoint: A file that keeps each finished run. A later call takes them up, even with
            another eps or further scenarios.
        target: `Mean()`, `Quantile(p)`, `StandardDeviation()`, `ExpectedShortfall(p)` or
            `Controlled(means)` of each output over the runs; or a list of them, for a row each. A
            dict gives these for some outputs, and the others have their mean.
        max_seconds: After this long it waits for no further run. Rows that need more get the
            status "max_seconds".
        threshold: A row also stops once its interval lies on one side of this value, which its
            `side` then names. A dict gives one for some outputs or rows. For a difference, 0 asks
            which scenario has the larger value. Each scenario stops once no row needs it.
        differences_only: `eps` and `threshold` govern the differences between scenarios alone.
        derived: Further rows, by name. Each is a function that takes a dict of the outputs' means
            and gives a number, such as `lambda m: m["late"] / m["calls"]`.
        pooled: The outputs for which a run returns a list or an array of any length, such as each
            customer's wait. Their rows are statistics of all runs' values together. A study may
            hold 50 million such values.
        likelihood_ratio: For importance sampling, the output that holds each run's exact
            likelihood ratio.

    Returns:
        A `SummaryTable`. Its `data` has each replication's seed and outputs.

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
    asked = target, threshold, differences_only, derived, pooled, likelihood_ratio
    if replications is not None:
        max_replications = replications = checks.whole(
            "replications", replications, 2, MOST_REPLICATIONS
        )
    elif eps is None:
        raise TypeError(
            "replicate needs to know when to stop. Pass eps, the half-width to reach, or "
            "replications, a fixed number of runs."
        )
    goal = Goal(eps, relative, confidence, *asked, list(models), replications)
    if goal.eps == {}:
        raise ValueError("eps is empty: give at least one.")
    if differences_only and len(models) < 2:
        raise ValueError("differences_only needs a dict of two or more scenarios as the model.")
    driver = Driver(seed, max_replications, max_seconds, progress, workers, executor, checkpoint)
    rows, unmet = driver.run(models, goal, lambda: _WatchedRows(list(models), goal))
    table, verdicts = rows.table(driver.seeds, "running" if replications else unmet)
    lines = warning_lines(zip(table.names, verdicts, strict=True))
    if replications and len(rows) < replications:
        lines.append(
            f"Only {len(rows):,} of the {replications:,} replications were made within "
            "max_seconds, and the table rests on those. Raise max_seconds to make the rest. A "
            "checkpoint keeps the runs so far."
        )
    if lines:
        warn("\n".join(lines))
    return table


def table_of_checkpoint(path: str | os.PathLike[str]) -> SummaryTable:
    """Of the replications up to the first that some scenario has not finished."""
    stored = journals.read(path)
    rows = ReplicationRows(stored.scenarios, Goal({}, False, stored.confidence, ratio=stored.ratio))
    while stored.scenarios and all((len(rows), name) in stored.runs for name in stored.scenarios):
        rows.add([stored.runs[len(rows), name] for name in stored.scenarios])
    table = rows.table(Seeds(stored.seed), "running")[0] if len(rows) else SummaryTable([])
    if later := sum(index >= len(rows) for index, _ in stored.runs):
        table._notes.append(f"{later:,} later runs are left out. Repeat the call to use them.")
    return table
