"""Every general rule on every standard problem, with kim-convergence's own driver beside them."""

import contextlib
import io
import json
import time

import numpy as np

import jaxstop as js
from bench import report
from bench.coverage.auto_rows import Case, standard_problems
from tests.reference import paths

RULES = {
    "Auto": js.Auto(),
    "Auto, 8 chains": js.Auto(chains=8),
    "Sectioning": js.Sectioning(),
    "Glynn-Whitt": js.GlynnWhitt(),
    "Glynn-Whitt from 10,000": js.GlynnWhitt(min_time=10_000),
    "Law-Carson": js.LawCarson(),
}
REPLICATIONS = 1000
# Its runs take seconds each, so each cell gets this much processor time.
KIM_SECONDS = 75
KIM_LONGEST = 1_000_000  # its default cap


def _kim_run(case: Case, seed: int) -> tuple[bool, int]:
    from kim_convergence import run_length_control

    path, used = paths.observations(case.model, KIM_LONGEST, 1, seed)[0], 0

    def further(steps: int) -> np.ndarray:
        nonlocal used
        used += steps
        return path[used - steps : used]

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        text = run_length_control(
            further, relative_accuracy=case.eps, fp="return", fp_format="json"
        )
    found = json.loads(text)
    if not found["converged"]:
        return False, used
    return abs(found["mean"] - case.model.truth) <= found["upper_confidence_limit"], used


def kim(case: Case) -> tuple[int, int, float]:
    """Run kim-convergence, and return its covering runs, its total runs and their mean length."""
    end, runs = time.process_time() + KIM_SECONDS, []
    while time.process_time() < end and len(runs) < REPLICATIONS:
        runs.append(_kim_run(case, len(runs)))
    covered, lengths = np.array(runs).T
    return covered.sum(), len(runs), lengths.mean()


def _multiple(cost: float) -> str:
    return f"{cost:,.0f}" if cost >= 10 else f"{cost:.2f}"


def tables() -> str:
    lines: dict[float, list[list[str]]] = {}
    for case in standard_problems():
        rows = [case.row(rule, replications=REPLICATIONS) for rule in RULES.values()]
        ideal, (hits, runs, length) = case.ideal_time(rows[0]), kim(case)
        cells = [f"{report.marked(row)} ({_multiple(row.mean_cost / ideal)})" for row in rows]
        peer = f"{hits}/{runs} ({_multiple(length / ideal)})"
        lines.setdefault(case.eps, []).append([f"`{case.name}`", f"{ideal:,.0f}", *cells, peer])
        print(case.eps, *lines[case.eps][-1], sep="  ", flush=True)
    header = ["Problem", r"n\*", *RULES, "kim-convergence"]
    return "\n\n".join(
        f"To within {100 * eps:g}% of the mean:\n\n{report.table(header, rows)}"
        for eps, rows in lines.items()
    )
