"""Rerun the published study of the `BoundedKurtosis` rule on Keister's integral.

The source is Hickernell, Choi, Jiang and Jiménez Rugama (2018), "Monte Carlo Simulation, Automatic
Stopping Criteria for", Table 1. It gives the mean sample size and the mean error of 1,000 runs on
independent samples, rounded to two significant digits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..execution.job import Job
from ..execution.options import Options
from ..execution.study import run_study
from ..problems import keister
from ..results.export.formats import Sheet, number
from ..results.rows import CoverageRow, sample_sd
from ..rules.bounded_kurtosis import BoundedKurtosis
from .dong_glynn import AGREEMENT

_CONFIDENCE, _PILOT, _PAPER_REPLICATIONS = 0.99, 10_000, 1000


class _Case(NamedTuple):
    """One case of the Keister study: its dimension and eps, and the paper's two means.

    `mean_time` is the mean sample size, and `mean_error` is the mean absolute error.
    """

    dimension: int
    eps: float
    mean_time: float
    mean_error: float


# Every run in the paper ended within eps of the integral.
_CASES = (_Case(3, 0.005, 2.5e6, 0.0012), _Case(8, 0.05, 7.4e6, 0.012))


def _difference(values: np.ndarray, printed: float) -> float:
    """Return a z-score for how far the mean of `values` is from the published mean `printed`.

    The paper rounds to two significant digits, so only the part of the gap that rounding cannot
    explain is counted. That part is divided by s sqrt(1/n + 1/1000), the standard error of the
    difference between our mean of n runs and the paper's mean of 1,000. Our standard deviation s
    stands in for the paper's too.
    """
    rounding, gap = 0.05 * 10 ** math.floor(math.log10(printed)), float(values.mean()) - printed
    beyond = math.copysign(max(abs(gap) - rounding, 0), gap)
    error = sample_sd(values) * math.sqrt(1 / len(values) + 1 / _PAPER_REPLICATIONS)
    return beyond / error if len(values) > 1 else 0.0


def _record(case: _Case, row: CoverageRow) -> dict[str, Any]:
    """Return our figures, the paper's and their z-scores for one case, as a dict."""
    errors = np.abs(row.estimates - row.truth)
    z_time, z_error = _difference(row.times, case.mean_time), _difference(errors, case.mean_error)
    return {
        "table": "keister",
        "procedure": "sequential",
        "case": f"d = {case.dimension}, eps = {case.eps}",
        "coverage": row.coverage,
        "paper_coverage": 1.0,
        "mean_time": row.mean_time,
        "paper_mean_time": case.mean_time,
        "z_time": z_time,
        "std_time": row.std_time,
        "half_width": row.mean_half_width,
        "judged_against": "paper",
        "agrees": max(abs(z_time), abs(z_error)) <= AGREEMENT and not row.undercovers,
        "mean_error": float(errors.mean()),
        "paper_mean_error": case.mean_error,
        "z_error": z_error,
    }


def _cells(record: dict[str, Any]) -> list[str]:
    """Format one case's results as the cells of a printed row."""
    return [
        record["case"],
        *(f"{record[name]:.3f}" for name in ("coverage", "paper_coverage")),
        *(number(record[name]) for name in ("mean_time", "paper_mean_time")),
        f"{record['z_time']:+z.1f}",
        *(number(record[name], 3) for name in ("mean_error", "paper_mean_error")),
        f"{record['z_error']:+z.1f}",
        "" if record["agrees"] else "DISAGREES",
    ]


def rerun(options: Options, seed: int) -> tuple[Sheet, list[dict[str, Any]]]:
    """Run the Keister study, and return a printable table and a dict for each row."""
    rule = BoundedKurtosis(_PILOT)
    jobs = [Job(keister(x.dimension), rule, x.eps, False, _CONFIDENCE, seed=seed) for x in _CASES]
    rows = [(job, job.design(most_lanes=max(options.replications, 2))) for job in jobs]
    records = list(map(_record, _CASES, map(CoverageRow, run_study("coverage", rows, options))))
    caption = [
        f"Hickernell, Choi, Jiang and Jiménez Rugama: Keister's integral by {rule!r} at confidence "
        f"{_CONFIDENCE}, {options.replications:,} replications for each row, seed {seed}"
    ]
    header = ["case", "within eps", "paper", "mean n", "paper", "z", "mean error", "paper", "z", ""]
    notes = [
        "Each z is our figure minus the paper's, in standard errors. The paper rounds to two "
        "digits, so z counts only the part of the difference that rounding cannot explain."
    ]
    return Sheet(
        caption, header, list(map(_cells, records)), notes, frozenset(("case", ""))
    ), records
