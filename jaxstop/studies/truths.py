"""The true value against which each row of a study is scored.

The value may be known to the model, passed by the user, or estimated by a long reference run.
"""

import contextlib
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..execution.job import Design, Job
from ..execution.options import Options
from ..execution.study import need_truth, refuse_too_much
from ..inference import critical_values
from ..results import storage
from ..results.estimate import Estimate
from ..results.row_data import RowData
from .reference import Reference, ReferenceStage, settings_of_stage

# The final half-width of a reference run, as a fraction of the smallest half-width in the table.
# Before the study has run, the table's half-widths are unknown, so the goal is a fraction of eps.
_FINAL_SHARE, _FIRST_SHARE = 1 / 20, 1 / 5

Rows = Sequence[tuple[Job, Design]]


def _errors_of(estimate: Estimate[Any]) -> list[float]:
    """Return the standard error of each component of an `Estimate` that was passed as `truth`."""
    if not estimate.converged:
        raise ValueError(
            f"truth is an Estimate with the status {estimate.status!r}, which is not trusted, so "
            "the coverage measured against it could be wrong. Pass an estimate from a longer run "
            "that has converged. To treat this value as exact anyway, pass truth=estimate.value."
        )
    if estimate.ellipsoid is None:
        return [estimate.standard_error]
    radius = critical_values.radius(estimate.confidence, len(estimate.value))
    return (np.sqrt(np.diag(estimate.ellipsoid)) / radius).tolist()


def _smallest_half_width(row_data: RowData) -> float:
    """Return a row's typical half-width: the smaller of the mean and median over its replications.

    For a vector estimate, each replication contributes the half-width of its most precise
    component.
    """
    widths = row_data.columns["half_widths"]
    if "shapes" in row_data.columns:
        widths = widths * np.sqrt(np.diagonal(row_data.columns["shapes"], axis1=1, axis2=2).min(1))
    widths = widths[np.isfinite(widths) & (widths > 0)]
    return min(widths.mean(), np.median(widths)) if len(widths) else math.inf


class Truths:
    """The source of a study's true values, built from the user's `truth` argument.

    For `truth="estimate"` it keeps one reference run for each pair of model and target. Several
    studies can share those runs by using the same object, as the studies within `calibrate` do.
    """

    def __init__(self, truth: Any) -> None:
        self._estimated = isinstance(truth, str)
        if self._estimated and truth != "estimate":
            raise ValueError(f"truth must be a number, an Estimate or 'estimate', not {truth!r}.")
        self._errors = _errors_of(truth) if isinstance(truth, Estimate) else None
        #: The value to pass to each `Job` as its truth, or None if the user gave no value.
        self.given = None if self._estimated else truth.value if self._errors else truth
        self._references: dict[tuple[int, int], Reference] = {}

    def _reference(self, job: Job) -> Reference:
        return self._references[id(job.model), id(job.target)]

    def _restore_references(self, rows: Rows, checkpoint: str | os.PathLike[str]) -> None:
        """Restore the reference runs that a checkpoint has saved.

        Errors are ignored here. If the file is damaged or belongs to another study, the study
        reports that when it opens the file.
        """
        with contextlib.suppress(OSError, ValueError, TypeError):
            for (job, _), row_data in zip(rows, storage.read(checkpoint).rows_data, strict=False):
                if "reference" in row_data.settings:
                    self._reference(job).stage = ReferenceStage(**row_data.settings["reference"])

    def before(
        self, rows: Rows, options: Options, *, eps_is_width: bool = True
    ) -> list[dict[str, Any]]:
        """Prepare the true values before a study runs, and return extra settings for each row.

        For `truth="estimate"`, this makes a first, rough reference run. So if the true value cannot
        be estimated, the error is raised before any time is spent on the study.
        """
        if not self._estimated:
            for row in rows:
                need_truth(*row)
            return [{"truth_se": self._errors} if self._errors else {} for _ in rows]
        refuse_too_much(rows, options)
        for job, design in rows:
            self._references.setdefault(
                (id(job.model), id(job.target)), Reference(job, design, options)
            )
        if options.checkpoint is not None:
            self._restore_references(rows, options.checkpoint)
        waiting = [job for job, _ in rows if self._reference(job).stage is None]
        for job in sorted(waiting, key=lambda job: job.eps):

            def goal(stage: ReferenceStage, job: Job = job) -> float:
                if job.relative == "sd" or not eps_is_width:
                    return math.inf
                return _FIRST_SHARE * job.eps * (math.hypot(*stage.value) if job.relative else 1)

            self._reference(job).run_until(goal)
        return [
            settings_of_stage(self._reference(job).run_until(lambda _: math.inf)) for job, _ in rows
        ]

    def settle(self, rows: Rows, rows_data: list[RowData]) -> None:
        """Extend each reference run after the study, and store the final true values in the rows.

        A reference run continues until its half-width is a twentieth of the smallest typical
        half-width among the rows that use it.
        """
        if not self._estimated:
            return
        goals: dict[Reference, float] = {}
        for (job, _), row_data in zip(rows, rows_data, strict=True):
            if "oracle_of" not in row_data.settings:
                goal = _FINAL_SHARE * _smallest_half_width(row_data)
                goals[self._reference(job)] = min(goals.get(self._reference(job), goal), goal)
        stages = {one: one.run_until(lambda _, goal=goal: goal) for one, goal in goals.items()}  # type: ignore[misc]
        for (job, _), row_data in zip(rows, rows_data, strict=True):
            row_data.settings |= settings_of_stage(stages[self._reference(job)])
