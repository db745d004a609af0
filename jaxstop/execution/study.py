"""Running all rows of a study, with its initial checks, progress bar and checkpoint file."""

import contextlib
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import numpy as np

from jaxstop_kernels.functions import slow_operations

from ..components.identity import record_of
from ..components.labels import distinct_labels, label
from ..console.messages import about, warn
from ..console.progress import progress_bar
from ..inference.statuses import Status
from ..results.outcomes import Outcomes
from ..results.row_data import RowData
from ..results.rows import Row
from . import remote
from .checkpoint import Checkpoint
from .executors import as_executor
from .job import Design, Job
from .local import run_replications
from .options import Options
from .pace import Forecast, refuse_very_long_job

MOST_RESULT_BYTES = 8 * 2**30
# This many steps take a few seconds without the native kernel. Smaller jobs get no warning about
# slow operations.
_MANY_STEPS = 2e7


def settings_of(job: Job, design: Design) -> dict[str, Any]:
    estimand = design.estimand
    return {
        **{name: label(getattr(job, name)) for name in ("model", "rule", "target")},
        **{
            name: getattr(job, name)
            for name in ("eps", "relative", "confidence", "seed", "warmup", "max_time")
        },
        "method": type(job.rule).__name__,
        "sections": design.plan.sections,
        "expected_time": design.bound.expected_time,
        "truth": None if estimand.truth is None else estimand.truth.tolist(),
        "variance": design.variance.item()
        if design.variance is not None and estimand.dimension == 1
        else None,
    }


def need_truth(job: Job, design: Design) -> None:
    if design.estimand.truth is None:
        raise ValueError(
            f"No finite true value of {job.target!r} is known for {job.model!r}, so the study has "
            "nothing to compare its estimates with. Pass truth= with the true value, or "
            'truth="estimate" to have it estimated from a long run.'
        )


def warn_if_slow(operations: list[str], steps: float, said: set[str]) -> None:
    """Warn that these JAX operations slow the job down, if it runs on a CPU and has many steps.

    `said` holds the operations that earlier warnings named. They are not named again.
    """
    if steps < _MANY_STEPS or jax.default_backend() != "cpu":
        return
    if names := [name for name in operations if name not in said]:
        said.update(names)
        warn(
            f"One of your functions uses the JAX operation {' and '.join(map(repr, names))}, "
            "which jaxstop cannot compile into its fastest CPU loop. The results are correct, "
            "but the job runs several times slower than it could. For operations to use instead, "
            "see 'What stays fast' on the manual's page 'Extending'."
        )


def announce(rows: Sequence[tuple[Job, Design]], options: Options) -> None:
    """Warn of any problems found in a study's settings, and refuse a study that is too large.

    A study is too large if its results would not fit in memory, or it would take over a day.
    """
    for message in dict.fromkeys(m for _, design in rows for m in design.warnings):
        warn(message)
    refuse_too_much(rows, options)


def refuse_too_much(rows: Sequence[tuple[Job, Design]], options: Options) -> None:
    """Raise an error if a study's results would not fit in memory or would take over a day."""
    each = sum(8 * (8 + design.estimand.dimension**2) for _, design in rows)
    if each * options.replications > MOST_RESULT_BYTES:
        raise ValueError(
            f"The results of {options.replications:,} replications in each of {len(rows):,} "
            f"row(s) would take more than the limit of {MOST_RESULT_BYTES >> 30} GiB of memory. "
            "Ask for fewer replications, or split the rows between several calls."
        )
    refuse_very_long_job(
        rows, options.replications, options.workers, remote=options.executor is not None
    )


def outcomes_of_rows(
    rows: Sequence[tuple[Job, Design]], pending: list[np.ndarray], options: Options
) -> Generator[tuple[int, Outcomes]]:
    if options.executor is not None:
        yield from remote.distribute(as_executor(options.executor), rows, pending, options.workers)
        return
    for index, (job, design) in enumerate(rows):
        with contextlib.closing(
            run_replications(job, design, pending[index], options.workers)
        ) as parts:
            yield from ((index, outcomes) for outcomes in parts)


def _rows_data(
    rows: Sequence[tuple[Job, Design]], extras: Sequence[dict[str, Any]]
) -> list[RowData]:
    rows_data = [
        RowData(settings_of(*row) | extra) for row, extra in zip(rows, extras, strict=True)
    ]
    for name in ("model", "rule", "target"):
        labels = distinct_labels([getattr(job, name) for job, _ in rows])
        for row_data, text in zip(rows_data, labels, strict=True):
            row_data.settings[name] = text
    records: dict[int, dict[str, Any]] = {}
    for row_data, (job, _) in zip(rows_data, rows, strict=True):
        components = {name: getattr(job, name) for name in ("model", "rule", "target")}
        if "estimator" in row_data.settings:
            components["estimator"] = components["rule"].variance
        records |= {id(x): record_of(x) for x in components.values() if id(x) not in records}
        row_data.settings["pieces"] = {name: records[id(x)] for name, x in components.items()}
    return rows_data


def run_study(
    kind: str,
    rows: Sequence[tuple[Job, Design]],
    options: Options,
    extra_settings: Sequence[dict[str, Any]] | None = None,
    settle: Callable[[Sequence[tuple[Job, Design]], list[RowData]], None] | None = None,
) -> list[RowData]:
    """Run the replications of every row, and return each row's settings and results.

    `kind` names the type of study, such as "coverage". `extra_settings` holds further settings to
    store with each row. If `settle` is given, it is called after all replications have finished and
    before the last write of the checkpoint, and it may change the rows' settings.
    """
    announce(rows, options)
    count, rows_data = options.replications, _rows_data(rows, extra_settings or [{}] * len(rows))

    def run_again(index: int, replications: np.ndarray) -> Generator[Outcomes]:
        with contextlib.closing(outcomes_of_rows([rows[index]], [replications], options)) as parts:
            yield from (outcomes for _, outcomes in parts)

    checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint, kind)
    if checkpoint:
        rows_data = checkpoint.resume(rows_data, rows, run_again)
    for row_data in rows_data:
        row_data.extend_to(count)
    pending = [row_data.pending(count) for row_data in rows_data]
    total, said, steps = count * len(rows), set[str](), np.zeros(len(rows))
    slow = [slow_operations(design.plan) for _, design in rows]
    for (_, design), todo, operations in zip(rows, pending, slow, strict=True):
        each = design.likely_time * design.plan.sections * design.traits.steps_per_time
        warn_if_slow(operations, each * len(todo), said)
    forecasts = [Forecast(*row, len(todo)) for row, todo in zip(rows, pending, strict=True)]
    if checkpoint:
        checkpoint.begin(rows_data)
    try:
        with (
            progress_bar(options.progress, total, total - sum(map(len, pending))) as bar,
            contextlib.closing(outcomes_of_rows(rows, pending, options)) as parts,
        ):
            for index, outcomes in parts:
                rows_data[index].record(outcomes)
                if bar is not None:
                    bar.update(len(outcomes))
                # An executor's tasks finish in bursts, so they give no reliable measure of the
                # pace.
                if options.executor is None:
                    forecasts[index].observe(outcomes)
                design = rows[index][1]
                steps[index] += (
                    np.sum(outcomes.columns.get("costs", 0)) * design.traits.steps_per_time
                )
                warn_if_slow(slow[index], steps[index], said)
                if checkpoint:
                    checkpoint.save(rows_data)
        if settle is not None:
            if checkpoint:
                checkpoint.save(rows_data, now=True)
            settle(rows, rows_data)
    except BaseException as ending:
        if checkpoint:
            checkpoint.finish(rows_data, ending)
        raise
    if checkpoint:
        checkpoint.finish(rows_data)
    return [row_data.first(count) for row_data in rows_data]


def warn_of_failures(rows: Sequence[Row]) -> None:
    for row in rows:
        for name, count in row.failures.items():
            subject = f"{count:,} of {row.replications:,} replications of {row.rule} on {row.model}"
            advice = about(subject, Status(name).advice or "{subject} failed.")
            warn(f"{advice} In the table, these replications have the status {name!r}.")
