"""A job's counts and estimates as a row of plain numbers, and those rows as Markdown."""

from collections.abc import Sequence
from typing import Any

from bench import report
from bench.gpu import costs
from bench.gpu.counts import Count, jobs
from bench.gpu.on_cpu import CpuRun
from bench.gpu.record import Row

_CORES = 2
_COUNTS = (
    *("Workload", "eps", "Replications", "Lanes", "Useful lane share", "Steps a launch"),
    *("Round trips", "Bytes a step", "Operations a step", "Memory (MiB)", "Compile (CPU s)"),
)
_ESTIMATES = (
    *("Workload", "Replications", "Two CPU cores, measured (s)", "A100, estimated (s)"),
    *("Launches / memory / arithmetic", "Estimated speed-up", "Estimated to pay from (s)"),
)


def paying_size(speed_up: float, extra_compile_seconds: float) -> float | None:
    """Return the CPU's time t at which t = t / speed_up + the GPU's extra compile time."""
    return max(extra_compile_seconds, 0) / (1 - 1 / speed_up) if speed_up > 1 else None


def row(name: str, found: Count, cpu: CpuRun, compile_seconds: float) -> dict[str, Any]:
    cost, two_cores = found.cost, float(cpu.seconds) / _CORES
    speed_up, extra = two_cores / cost.seconds, compile_seconds - float(cpu.compile_seconds)
    return {
        "workload": name,
        "eps": jobs()[name].eps,
        "replications": len(cpu.times),
        "lanes": found.lanes,
        "launches": round(cost.launches),
        "round_trips": round(cost.round_trips),
        "useful_steps": round(found.useful_steps),
        "useful_share": round(found.useful_share, 4),
        "bytes": round(cost.bytes),
        "bytes_with_unseen_branches": round(found.bytes_with_unseen_branches),
        "operations": round(cost.operations),
        "compile_seconds": round(compile_seconds, 2),
        "instructions": found.instructions,
        "device_bytes": found.device_bytes,
        "one_command_buffer": found.buffered,
        "two_core_seconds": two_cores,
        "cpu_compile_seconds": round(float(cpu.compile_seconds), 2),
        "estimated_seconds": cost.seconds,
        "estimated_parts": [cost.launch_seconds, cost.memory_seconds, cost.arithmetic_seconds],
        "estimated_speed_up": speed_up,
        "estimated_paying_seconds": paying_size(speed_up, extra),
    }


def _figures(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def _counts(row: Row) -> list[str]:
    steps = row["useful_steps"]
    return [
        row["workload"],
        f"{row['eps']:g}",
        f"{row['replications']:,}",
        f"{row['lanes']:,}",
        f"{row['useful_share']:.0%}",
        _figures(steps / row["launches"]),
        f"{row['round_trips']:,}",
        _figures(row["bytes"] / steps),
        _figures(row["operations"] / steps),
        f"{row['device_bytes'] / 2**20:,.0f}",
        _figures(row["compile_seconds"], 2),
    ]


def _estimates(row: Row) -> list[str]:
    seconds, pays = row["estimated_seconds"], row["estimated_paying_seconds"]
    return [
        row["workload"],
        f"{row['replications']:,}",
        _figures(row["two_core_seconds"], 2),
        _figures(seconds, 2),
        " / ".join(f"{part / seconds:.0%}" for part in row["estimated_parts"]),
        f"{_figures(row['estimated_speed_up'], 2)}×",
        "never" if pays is None else f"{pays:,.0f}",
    ]


def _notes(rows: Sequence[Row]) -> str:
    notes = []
    for one in rows:
        job = f"{one['workload']} at {one['replications']:,} replications"
        if not one["one_command_buffer"]:
            notes.append(f"XLA does not make one command buffer of {job}.")
        if (most := one["bytes_with_unseen_branches"]) > 1.1 * one["bytes"]:
            notes.append(
                f"The sample of {job} never took some branches. If they were always taken, a step "
                f"would move {_figures(most / one['useful_steps'])} bytes."
            )
    return " ".join(notes)


def markdown(rows: Sequence[Row]) -> str:
    parts = [
        report.table(_COUNTS, map(_counts, rows)),
        _notes(rows),
        "The A100's times below are not measured, but estimated from the counts in the table "
        f"above. {costs.FORMULA} The time for two CPU cores is half of the processor time that the "
        "same job used. Neither the GPU's time nor the CPU's includes compiling. The last column "
        "is the break-even point: a job that takes longer than this on two cores would save more "
        "time on the GPU than the GPU's longer compilation costs.",
        report.table(_ESTIMATES, map(_estimates, rows)),
    ]
    return "\n\n".join(filter(None, parts))
