"""Rerun the statistical studies in the manual, and rewrite their tables and plots."""

import argparse
import contextlib
import re
import runpy
import shutil
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from scipy import stats

import jaxstop as js
from bench import report
from bench.coverage import (
    alarms,
    any_statistic,
    constraints,
    decisions,
    hard_cases,
    held_out,
    other_targets,
    recorded,
    replications,
    resampling,
    slow_rows,
    tuning,
    which_rules,
)
from bench.coverage.auto_rows import CASES, REPLICATIONS, Case, standard_problems
from bench.coverage.framework_rows import EXAMPLES

DOCS = Path(__file__).parents[2] / "docs"
FRAMEWORK_REPLICATIONS = 4000
ALARM_RUNS = 500
HELD_OUT_REPLICATIONS = 500


def _save(ax: Any, name: str, size: tuple[float, float] = (6.4, 4.2)) -> None:
    ax.figure.set_size_inches(size)
    ax.figure.savefig(DOCS / name, dpi=110, metadata={"Software": None})


def rules() -> str:
    rows = []
    for case in CASES:
        auto = case.row(js.Auto())
        ideal = case.ideal_time(auto)
        others = [case.row(js.Sectioning())]
        if isinstance(case.target, js.Mean):
            others.append(case.row(js.GlynnWhitt()))
        cells = [f"{report.marked(row)} ({row.mean_cost / ideal:.2f})" for row in (auto, *others)]
        eps = f"{case.eps:.0%}" if case.relative else f"{case.eps:g}"
        rows.append([case.name, eps, f"{ideal:,.0f}", *cells, *["-"] * (3 - len(cells))])
    return report.table(
        ["Model", "eps", r"n\*", "`Auto()`", "`Sectioning()`", "`GlynnWhitt()`"], rows
    )


def _cell(case: Case, rule: Any, **settings: Any) -> str:
    row = case.row(rule, **settings)
    cost = f"{row.mean_cost / case.ideal_time(row):.2f}" if row.variance else "-"
    return f"{report.marked(row)} ({cost})"


def slow() -> str:
    rules = [js.Auto(), js.Auto(chains=8)]
    rows = [[c.name, f"{c.eps:g}", *(_cell(c, rule) for rule in rules)] for c in slow_rows.CASES]
    return report.table(["Model", "eps", *(f"`{rule}`" for rule in rules)], rows)


def unseen() -> str:
    rules = [js.Auto(), js.Auto(chains=8)]
    rows = tuning.lines(held_out.CASES, rules, replications=HELD_OUT_REPLICATIONS)
    return report.table(["Model", "eps", *(f"`{rule}`" for rule in rules)], rows)


def levels() -> str:
    groups = {
        "The 17 cases above": CASES,
        "Eight standard problems, at 15% and 7.5%": standard_problems(),
    }
    rows = []
    for name, cases in groups.items():
        cells = []
        for confidence in (0.9, 0.95, 0.99):
            found = [case.row(js.Auto(), confidence=confidence).coverage for case in cases]
            cells.append(f"{min(found):.3f} to {max(found):.3f}")
        rows.append([name, *cells])
    return report.table(["Cases", "Nominal 0.90", "Nominal 0.95", "Nominal 0.99"], rows)


def peers() -> str:
    rows, others = [], recorded.peers()
    for phi, weight, length in recorded.RUNS:
        found, trusted = recorded.one_row(phi, weight, length, REPLICATIONS, others)
        name = f"Slow({phi:g}, {weight:g})" if weight else "White noise"
        cells = [f"{coverage:.3f} ({width:.2f})" for coverage, width in found.values()]
        rows.append([name, f"{length:,}", f"{trusted:.0%}", *cells])
    return report.table(["Model", "n", "We trust", *found], rows)


def walkers() -> str:
    rows = []
    for name, (_, eps, _) in recorded.ENSEMBLES.items():
        coverage, steps = recorded.monitored(name, 1000)
        rows.append([name, f"{eps:g}", f"{coverage:.3f}", f"{steps:,.0f}"])
    return report.table(["32 walkers", "eps", "Coverage", "Mean steps"], rows)


def few() -> str:
    rows = []
    for case in replications.CASES + replications.FURTHER:
        ours, theirs = (case.row(rule) for rule in (js.Auto(independent=True), js.LookAhead()))
        cells = [f"{report.marked(row)} ({row.mean_time:,.0f})" for row in (ours, theirs)]
        peer = (
            "{:.3f} ({:,.0f})".format(*replications.sim_tools(case, 400)) if case.relative else "-"
        )
        eps = f"{case.eps:.0%}" if case.relative else f"{case.eps:g}"
        rows.append([case.name, eps, f"{case.ideal_time(ours):,.0f}", *cells, peer])
    header = ["Law", "eps", r"n\*", "`Auto(independent=True)`", "`LookAhead()`", "sim-tools"]
    return report.table(header, rows)


def framework() -> str:
    rows = []
    for example in EXAMPLES:
        table = example.table(*example.eps, replications=FRAMEWORK_REPLICATIONS)
        cells = [f"{row.eps:g}: {report.marked(row)}" for row in table]
        last = table[-1]
        rows.append(
            [example.name, *cells, f"{last.mean_time:,.0f}", f"{example.scaled_time(last):.2f}"]
        )
    header = ["Example", *["eps: coverage"] * 3, "Last mean time", "Last time, scaled"]
    return report.table(header, rows)


def variance() -> str:
    batches = [
        js.BatchMeans(),
        js.BatchMeans(lugsail=3),
        js.BatchMeans(20),
        js.OverlappingBatchMeans(),
        js.InitialSequence(),
        js.Spectral(),
        js.HeidelbergerWelch(),
        js.StandardizedSeries(),
    ]
    estimators = [js.Regenerative(), *batches, js.Increments(1), js.Increments(5)]
    times, shown, parts = [1e3, 1e4, 1e5, 1e6], [1e4, 1e6], []
    for model in (js.MM1(0.8, output="waiting_time", start="stationary"), js.IID(stats.norm())):
        usable = estimators if isinstance(model, js.MM1) else estimators[1:]
        table = js.variance_study(model, usable, time=times, replications=400)
        rows = [
            [
                f"`{estimator}`",
                *(
                    f"{r.bias:+.2f} / {r.spread:.2f} / {r.rmse:.2f}"
                    for r in table
                    if r.estimator == repr(estimator) and r.time in shown
                ),
            ]
            for estimator in usable
        ]
        parts += [
            f"`{model}`:",
            report.table(["Estimator", *(f"n = {n:,.0f}" for n in shown)], rows),
        ]
        if isinstance(model, js.MM1):
            ax = js.plots.variance_study(table)
            _save(ax, "variance.png", (6.4, 5.6))
    return "\n\n".join(parts)


def risk() -> str:
    models = [js.IID(stats.expon()), js.AR1(0.9), js.MM1(0.5)]
    return js.risk(models, cost=[1e-2, 1e-6], replications=10_000).to_markdown().strip()


def warnings_given() -> str:
    rows = [
        [case.family, case.name, *(share, "")[:: 1 if case.sound else -1]]
        for case in alarms.CASES
        for share in [f"{case.share(ALARM_RUNS):.1%}"]
    ]
    return report.table(["Family", "Output", "False alarms", "Faults caught"], rows)


STUDIES: dict[str, tuple[Callable[[], str], str]] = {
    "rules": (rules, "coverage.md"),
    "levels": (levels, "coverage.md"),
    "slow": (slow, "coverage.md"),
    "held-out": (unseen, "coverage.md"),
    "targets": (other_targets.table, "coverage.md"),
    "peers": (peers, "coverage.md"),
    "walkers": (walkers, "coverage.md"),
    "few": (few, "coverage.md"),
    "quiet": (replications.quiet_rows, "coverage.md"),
    "thresholds": (decisions.thresholds, "coverage.md"),
    "selection": (decisions.selection, "coverage.md"),
    "constraints": (constraints.table, "coverage.md"),
    "which": (which_rules.tables, "coverage.md"),
    "resampled": (resampling.table, "coverage.md"),
    "functions": (lambda: any_statistic.table(any_statistic.FUNCTIONS), "coverage.md"),
    "controls": (lambda: any_statistic.table(any_statistic.CONTROLS), "coverage.md"),
    "pooled": (lambda: any_statistic.table(any_statistic.POOLED), "coverage.md"),
    "ratios": (lambda: any_statistic.table(any_statistic.RATIOS), "coverage.md"),
    "ends": (lambda: any_statistic.table(any_statistic.ENDS), "coverage.md"),
    "framework": (framework, "published-results.md"),
    "variance": (variance, "published-results.md"),
    "risk": (risk, "published-results.md"),
    "one-path": (hard_cases.quantile_of_one_path, "variance-estimators.md"),
    "sampler": (hard_cases.independence_sampler, "test-problems.md"),
    "alarms": (warnings_given, "coverage.md"),
}


def _pictures_of_page(name: str) -> None:
    """Run a page's own code, and keep the plots that it saves and the page shows."""
    page = (DOCS / name).read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
        for picture in re.findall(r"\]\(([\w-]+\.png)\)", page):
            shutil.copy(picture, DOCS)


def pictures() -> None:
    compared = [js.Auto(), js.Sectioning(10, check_every=100), js.Sectioning(10, check_every=2)]
    table = js.coverage(js.MM1(0.8), compared, eps=[1, 0.5, 0.3, 0.2, 0.1], replications=2000)
    _save(js.plots.coverage(table), "coverage.png")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        example = runpy.run_path(str(DOCS.parent / "examples" / "staffing.py"))
    _save(js.plots.replications(example["choice"]), "choice.png")
    _save(js.plots.estimates(example["cheapest"]), "cheapest.png", (7.2, 4.0))
    _pictures_of_page("tables-and-plots.md")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runpy.run_path(str(DOCS.parent / "examples" / "skewness_paper.py"))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / f"paper-{picture.name}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies", description=__doc__)
    parser.add_argument("study", nargs="+", choices=[*STUDIES, "pictures"])
    # Failures show in the tables.
    warnings.simplefilter("ignore", js.JaxstopWarning)
    for name in parser.parse_args().study:
        if name == "pictures":
            pictures()
            continue
        study, page = STUDIES[name]
        tables = study()
        text = (DOCS / page).read_text("utf-8")
        (DOCS / page).write_text(report.splice(text, tables, name), "utf-8")


if __name__ == "__main__":
    main()
