"""Turn results into Markdown, and put it into a docs page."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from bench.baselines import BASELINES
from bench.outcome import TOLERANCE


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def marked(row: Any) -> str:
    """Format a row's coverage, with a star if it is significantly below nominal."""
    return f"{row.coverage:.3f}" + (r" \*" if row.undercovers else "")


def _job(run: dict[str, Any]) -> str:
    return f"eps {run['eps']:.3g} × {run['replications']:,}"


def ratio(value: float) -> str:
    return f"{value:,.0f}×" if value >= 100 else f"{value:.3g}×"


def setting(results: dict[str, Any]) -> str:
    machine = results["machine"]
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    repeats = results["repeats"]
    medians = f" Each time and ratio is the median of {repeats} repetitions." if repeats > 1 else ""
    return (
        f"The timings below were measured by `{results['command']}`. The processor was "
        f"{machine['cpu']} (usable cores: {machine['cores']}), and JAX used its "
        f"{machine['backend']} back end (device: {machine['device']}). "
        f"The versions were {versions}.{medians}"
    )


def _workloads(workloads: dict[str, Any]) -> list[str]:
    header = ["Workload", "Job (eps × replications)", "Seconds", "Simulated time a second"]
    header += ["XLA compile (s)", "Peak memory (MiB)", "Useful lane-steps"]
    rows = [
        [
            name,
            _job(run),
            f"{run['seconds']:.2f}",
            f"{run['rate']:.2e}",
            f"{run['compile_seconds']:.2f}",
            f"{run['peak_mib']:.0f}",
            f"{run['useful_share']:.1%}",
        ]
        for name, run in workloads.items()
    ]
    note = (
        'In the table above, "Seconds" is the time of the job without compiling. The compile time '
        'and the peak memory were measured in a new process. "Useful lane-steps" is the share of '
        "the computed steps that a replication needed."
    )
    return [table(header, rows), note]


def _baselines(workloads: dict[str, Any]) -> list[str]:
    header = ["Workload", "Baseline", "Job", "Seconds", "Simulated time a second"]
    header += ["jaxstop's speed-up", "Coverage", "Mean time", "Agree"]
    rows = [
        [
            name,
            BASELINES[baseline].label,
            f"reduced: {_job(run)}" if run["reduced"] else "same",
            f"{run['seconds']:.2f}",
            f"{run['rate']:.2e}",
            ratio(run["ratio"]),
            "{:.3f} / {:.3f}".format(*run["agreement"]["coverage"]),
            "{:,.0f} / {:,.0f}".format(*run["agreement"]["mean_time"]),
            "yes" if run["agreement"]["ok"] else "**NO**",
        ]
        for name, workload in workloads.items()
        for baseline, run in workload["baselines"].items()
    ]
    note = (
        "In the table above, a baseline is another implementation of the same study. The speed-up "
        "is the model time that jaxstop simulates in a second, divided by the same rate for the "
        "baseline. A slow baseline runs a reduced job, and its rate is compared with jaxstop's "
        "rate on the full job. The coverage and the mean stopping time are given as jaxstop's / "
        "the baseline's, both at the baseline's eps. They agree if they differ by at most "
        f"{TOLERANCE:g} standard errors of the difference. SimPy uses one core."
    )
    return [table(header, rows), note] if rows else []


def _ceilings(workloads: dict[str, Any]) -> list[str]:
    rows = [
        [name, f"{run['ceiling']:.2e}", f"{run['share_of_ceiling']:.0%}"]
        for name, run in workloads.items()
        if run["ceiling"]
    ]
    header = ["Workload", "Draws a second in vectorised C, with no rule", "jaxstop's share"]
    return [table(header, rows)] if rows else []


def _limited(workloads: dict[str, Any]) -> list[str]:
    header = ["Both sides limited to AVX2", "Simulated time a second", "Over tuned Numba"]
    rows = [
        [name, f"{run['rate']:.2e}", ratio(run["baselines"]["numba"]["ratio"])]
        for name, run in workloads.items()
    ]
    return [table(header, rows)]


def _default_rule(rows: list[dict[str, Any]]) -> list[str]:
    header = ["Model, ρ = 0.8", "eps", "Sectioning: simulated time a second"]
    header += ["`Auto()`'s share of that", "`Auto(chains=8)`'s"]
    cells = [
        [
            row["model"],
            f"{row['eps']:g}",
            f"{row['rate']:.2e}",
            *(f"{x:.2f}" for x in row["shares"]),
        ]
        for row in rows
    ]
    return [table(header, cells)]


def _scaling(scaling: dict[str, Any]) -> list[str]:
    header = ["Workload", "Base job", "Time at 10× replications", "Time at 10× run length"]
    header += ["Peak MiB: base / 10× replications / 10× run length", "All cores against one worker"]
    rows = [
        [
            name,
            _job(run["base"]),
            ratio(run["replications"]["time_ratio"]),
            ratio(run["run_length"]["time_ratio"]),
            " / ".join(f"{run[k]['peak_mib']:.0f}" for k in ("base", "replications", "run_length")),
            ratio(run["all_cores_speedup"]),
        ]
        for name, run in scaling["workloads"].items()
    ]
    start_up = [
        ["Cold interpreter to a first table", f"{scaling['cold_start_seconds']:.1f} s"],
        ["Compiles in a repeat call with a new eps and rate", str(scaling["repeat_call_compiles"])],
    ]
    return [table(header, rows), table(["Start-up", "Measured"], start_up)]


def markdown(results: dict[str, Any]) -> str:
    parts = [setting(results)]
    if results["workloads"]:
        parts += _workloads(results["workloads"]) + _baselines(results["workloads"])
        parts += _ceilings(results["workloads"])
    if results.get("avx2"):
        parts += _limited(results["avx2"])
    if "auto" in results:
        parts += _default_rule(results["auto"])
    if "scaling" in results:
        parts += _scaling(results["scaling"])
    return "\n\n".join(parts)


def splice(page: str, tables: str, marker: str = "bench") -> str:
    """Return the page with `tables` in place of the text between its two marker lines."""
    start, end = f"<!-- {marker}:start -->", f"<!-- {marker}:end -->"
    before, _, rest = page.partition(start)
    _, found, after = rest.partition(end)
    if not found:
        raise ValueError(f"the page needs a line {start} followed by a line {end}")
    wrapper = textwrap.TextWrapper(100, break_long_words=False, break_on_hyphens=False)
    lines = tables.split("\n")
    tables = "\n".join(line if line.startswith("|") else wrapper.fill(line) for line in lines)
    return f"{before}{start}\n\n{tables}\n\n{end}{after}"
