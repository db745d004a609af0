"""On a machine with a GPU: compare its results with the CPU's, and write a timed report.

The report also sets the measured times beside the estimates from the counts. Exits with 1 if the
results disagree.
"""

import argparse
import multiprocessing
import os
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench import machine, report
from bench.gpu import costs, record
from bench.gpu.counts import count, jobs
from jaxstop.execution.local import run_replications
from jaxstop.results.outcomes import Outcomes

# Rounding differs between devices, so a check that is a near tie may fall the other way.
LEAST_SAME = 0.98
_HEADER = ("Workload", "CPU (s)", "Device (s)", "Speed-up", "Same stopping time", "Agree")
_ESTIMATES = (
    *("Workload", "Measured (s)", "Estimated (s)", "Measured / estimated"),
    *("Launches (s)", "Memory (s)", "Arithmetic (s)", "Source of the estimate"),
)


class Run(NamedTuple):
    columns: dict[str, np.ndarray]
    seconds: float


def _measured(names: Sequence[str], replications: int) -> tuple[dict[str, Any], list[Run]]:
    runs = []
    for name in names:
        job = jobs()[name]
        design = job.design(most_lanes=replications)
        for _ in ("compiling", "warm"):
            began = time.perf_counter()
            parts = list(run_replications(job, design, np.arange(replications), None))
        runs.append(Run(Outcomes.join(parts).columns, time.perf_counter() - began))
    return machine.describe(), runs


class Estimate(NamedTuple):
    cost: costs.Cost | None
    source: str


def _estimate(name: str, cpu: Run) -> Estimate:
    """Count the job if XLA's GPU compiler can be used, and otherwise scale the recorded counts."""
    times, warmups = cpu.columns["times"], cpu.columns["warmups"]
    try:
        return Estimate(count(jobs()[name], times, warmups).cost, "counted")
    except Exception as error:  # The counter uses private calls, which any JAX may change.
        print(f"Could not count {name}: {error}", file=sys.stderr)
    cost = record.scaled(name, len(times))
    rough = f"rough: scaled from {record.REPLICATIONS} replications"
    return Estimate(cost, rough if cost else "no counts are recorded")


def _estimate_row(name: str, measured: float, estimate: Estimate) -> list[str]:
    cells = [""] * 5
    if cost := estimate.cost:
        parts = (cost.launch_seconds, cost.memory_seconds, cost.arithmetic_seconds)
        cells = [f"{cost.seconds:.3g}", report.ratio(measured / cost.seconds)]
        cells += [f"{part:.3g}" for part in parts]
    return [name, f"{measured:.3g}", *cells, estimate.source]


def _on_cpu(names: Sequence[str], replications: int) -> list[tuple[Run, Estimate]]:
    import jax

    jax.config.update("jax_platforms", "cpu")
    runs = _measured(names, replications)[1]
    return [(run, _estimate(name, run)) for name, run in zip(names, runs, strict=True)]


def agreement(cpu: Run, device: Run) -> tuple[float, bool]:
    """Return the share of replications that stop at the same time, and whether the runs agree."""
    a, b = cpu.columns, device.columns
    same = np.isclose(a["times"], b["times"], rtol=1e-9) & (a["status"] == b["status"])
    near = np.abs(a["estimates"] - b["estimates"]).max(1) <= a["half_widths"] / 100
    return float(same.mean()), bool((same & near).mean() >= LEAST_SAME)


def main(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.gpu.check", description=__doc__)
    parser.add_argument("report", type=Path, help="the Markdown file to write")
    parser.add_argument("--workload", nargs="+", choices=jobs(), default=list(jobs()))
    parser.add_argument("--replications", type=int, default=8192)
    parser.add_argument("--allow-cpu", action="store_true", help="try the command with no GPU")
    options = parser.parse_args(argv)
    if options.report.is_dir() or not options.report.parent.is_dir():
        parser.error(f"cannot write a file at {options.report}")
    if options.replications < 2:
        parser.error("--replications must be at least 2")
    if machine.describe()["backend"] == "cpu" and not options.allow_cpu:
        parser.error("JAX finds no GPU here. Install the cuda extra, and unset JAX_PLATFORMS.")
    work = (options.workload, options.replications)
    setting, runs = _measured(*work)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        references = pool.submit(_on_cpu, *work).result()
    rows, estimates, agreed = [], [], True
    for name, (cpu, estimate), device in zip(options.workload, references, runs, strict=True):
        share, agrees = agreement(cpu, device)
        agreed &= agrees
        seconds = (f"{run.seconds:.3g}" for run in (cpu, device))
        speed_up = report.ratio(cpu.seconds / device.seconds)
        rows.append([name, *seconds, speed_up, f"{share:.1%}", "yes" if agrees else "NO"])
        estimates.append(_estimate_row(name, device.seconds, estimate))
    command = " ".join(["python -m bench.gpu.check", *argv])
    heading = report.setting({"command": command, "machine": setting, "repeats": 1})
    text = f"{heading} Replications: {options.replications:,}.\n\n{report.table(_HEADER, rows)}\n"
    text += (
        "\nThe next table sets the device's time beside the estimate for an A100, which is the sum "
        f"of its three parts. {costs.FORMULA} A launch's time goes to memory or to arithmetic, "
        f"whichever limits it.\n\n{report.table(_ESTIMATES, estimates)}\n"
    )
    print(text)
    options.report.write_text(text, "utf-8")
    return 0 if agreed else 1


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    sys.exit(main(sys.argv[1:]))
