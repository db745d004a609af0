"""The models' figures as Markdown."""

from statistics import geometric_mean
from typing import Any

from bench.outcome import TOLERANCE
from bench.report import ratio, setting, table
from bench.speed.models.settings import BATCHES, REPLICATIONS

_SUMMARIES = {
    "was tuned on": lambda group: group not in ("variants", "held_out"),
    "was not tuned on": lambda group: group == "held_out",
}


def _row(name: str, run: dict[str, Any]) -> list[str]:
    compiled = f"{run['compile_seconds']:.1f}" + ", not native" * (not run["native"])
    cells = [name, run["group"], compiled, f"{run['rate']:.2e}"]
    if found := run.get("agreement"):
        cells += [ratio(run["ratio"]) + " **DISAGREES**" * (not found["ok"])]
    return cells


def _summary(runs: dict[str, Any]) -> str:
    ratios = {name: run["ratio"] for name, run in runs.items()}
    least = min(ratios, key=ratios.__getitem__)
    mean = geometric_mean(ratios.values())
    return (
        f"its speed over Numba's has a geometric mean of {ratio(mean)}, and is lowest for {least}, "
        f"at {ratio(ratios[least])}"
    )


def markdown(results: dict[str, Any]) -> str:
    models = results["models"]
    raced = all("ratio" in run for run in models.values())
    header = ["Model", "Group", "Compile (s)", "Steps a second", *["Over Numba"] * raced]
    notes = [
        f"Each model in the table above ran {REPLICATIONS:,} replications of `FixedSample` with "
        f"`BatchMeans({BATCHES})`. The steps a second are those of repeated calls, and the compile "
        "time is that of a call with empty caches."
    ]
    if raced:
        for tuning, is_counted in _SUMMARIES.items():
            if runs := {name: run for name, run in models.items() if is_counted(run["group"])}:
                notes += [f"On the {len(runs)} models that jaxstop {tuning}, {_summary(runs)}."]
        notes += [
            "A row would be marked if jaxstop's results and Numba's differed by more than "
            f"{TOLERANCE:g} standard errors of the difference."
        ]
    rows = [_row(name, run) for name, run in models.items()]
    return "\n\n".join([setting(results), table(header, rows), " ".join(notes)])
