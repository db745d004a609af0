"""Rerun Dong and Glynn's experiments, and tabulate our results beside the published ones."""

import argparse
import math
import time
from typing import Any

from ..execution.options import Options
from ..execution.pace import steps_a_worker
from ..execution.study import run_study
from ..results.export.formats import Sheet, number
from ..results.rows import CoverageRow
from .dong_glynn import AGREEMENT, Experiment, Figures, experiments

# One core simulates about this many steps in a minute. Longer rows run only with --full.
_MOST_STEPS = 2.4e10


def differences(row: CoverageRow, other: Figures) -> tuple[float, float | None]:
    """Return z-scores for how far our coverage and mean stopping time are from those in `other`.

    Each is our figure minus the other, divided by the standard error of the difference. With n and
    m replications on the two sides, the standard errors are

        coverage:   sqrt(p (1 - p) (1/n + 1/m)), where p is the pooled coverage
        mean time:  sqrt(s²/n + t²/m), where s and t are the stopping times' standard deviations

    The second z-score is None if `other` reports no stopping time.
    """
    inverse_sizes = 1 / row.replications + 1 / other.replications
    pooled = (row.covered.sum() + other.coverage * other.replications) / (
        row.replications + other.replications
    )
    coverage = float(
        (row.coverage - other.coverage) / math.sqrt(pooled * (1 - pooled) * inverse_sizes)
    )
    if other.mean_time is None or other.std_time is None:
        return coverage, None
    sd = row.std_time if row.replications > 1 else other.std_time
    error = math.sqrt(sd**2 / row.replications + other.std_time**2 / other.replications)
    return coverage, (row.mean_time - other.mean_time) / error


def _record(experiment: Experiment, row: CoverageRow) -> dict[str, Any]:
    """Return our figures, the paper's and their z-scores for one experiment, as a dict."""
    printed = experiment.printed
    z_coverage, z_time = differences(row, printed)
    tested = differences(row, experiment.independent or printed)
    return {
        "table": experiment.table,
        "procedure": experiment.procedure,
        "case": experiment.case,
        "coverage": row.coverage,
        "paper_coverage": printed.coverage,
        "z_coverage": z_coverage,
        "mean_time": row.mean_time,
        "paper_mean_time": printed.mean_time,
        "z_time": z_time,
        "std_time": row.std_time,
        "paper_std_time": printed.std_time,
        "half_width": row.mean_half_width,
        "paper_half_width": printed.half_width,
        "judged_against": "paper" if experiment.independent is None else "independent",
        "agrees": all(abs(z or 0) <= AGREEMENT for z in tested),
    }


def _cells(record: dict[str, Any]) -> list[str]:
    """Format one experiment's results as the cells of a printed row."""

    def shown(name: str, form: str | None = None) -> str:
        value = record[name]
        return "" if value is None else format(value, form) if form else number(value)

    fixed = record["procedure"] == "fixed"
    mark = (
        "DISAGREES"
        if not record["agrees"]
        else ""
        if record["judged_against"] == "paper"
        else "see note"
    )
    return [
        *(str(record[name]) for name in ("table", "procedure", "case")),
        *(shown("coverage", ".3f"), shown("paper_coverage", ".3f"), shown("z_coverage", "+.1f")),
        *(shown("mean_time"), shown("paper_mean_time"), shown("z_time", "+.1f")),
        *(shown("half_width", ".3f") if fixed else "", shown("paper_half_width", ".2f"), mark),
    ]


def _independent_note(experiment: Experiment, row: CoverageRow, other: Figures) -> str:
    z_coverage, z_time = differences(row, other)
    return (
        f"Note: The paper's figures for Table {experiment.table} at {experiment.case} cannot be "
        "obtained from the settings that it states, so this row is tested against an independent "
        f"implementation instead. That implementation gives a coverage of {other.coverage:.3f} (z "
        f"= {z_coverage:+.1f}) and a mean time of {other.mean_time} (z = {z_time:+.1f})."
    )


def rerun(options: argparse.Namespace, study: Options) -> tuple[Sheet, list[dict]]:
    """Run the chosen tables of Dong and Glynn, and return a printable table and a dict per row.

    Without --full, an experiment that would take over a minute is skipped with a note.
    """
    chosen, rows, notes = [], [], []
    for experiment in experiments(options.seed):
        if options.table and experiment.table not in options.table:
            continue
        design = experiment.job.design(most_lanes=max(study.replications, 2))
        if (
            options.full
            or steps_a_worker(experiment.job, design, study.replications, study.workers)
            <= _MOST_STEPS
        ):
            chosen.append(experiment)
            rows.append((experiment.job, design))
        else:
            notes.append(
                f"The {experiment.procedure} procedure of Table {experiment.table} at "
                f"{experiment.case} was skipped, because it would take over a minute. To run it, "
                "pass --full."
            )
    began = time.monotonic()
    results = list(
        zip(
            chosen,
            map(CoverageRow, run_study("coverage", rows, study) if rows else []),
            strict=True,
        )
    )
    records = [_record(*result) for result in results]
    notes[:0] = [_independent_note(e, row, e.independent) for e, row in results if e.independent]
    caption = [
        f"Dong and Glynn's tables, rerun with {study.replications:,} replications for each row and "
        f"seed {options.seed}, in {time.monotonic() - began:,.0f} s"
    ]
    header = [
        "table",
        "procedure",
        "case",
        "coverage",
        "paper",
        "z",
        "mean time",
        "paper",
        "z",
        "half-width",
        "paper",
        "",
    ]
    words = frozenset(("procedure", "case", ""))
    return Sheet(caption, header, list(map(_cells, records)), notes, words), records
