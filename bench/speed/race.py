"""Run jaxstop and its baselines in turn on one workload."""

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from statistics import median
from typing import Any

from bench.baselines import BASELINES
from bench.outcome import Outcome, compare
from bench.speed import ceiling, fresh
from bench.workloads import WORKLOADS, Workload, run_jaxstop


@dataclass
class Runner:
    """One implementation of one job, and its timings so far."""

    run: Callable[[Workload, int], Outcome]
    job: Workload
    seconds: list[float] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)

    def lap(self) -> None:
        start = time.perf_counter()
        self.outcomes.append(self.run(self.job, len(self.outcomes)))
        self.seconds.append(time.perf_counter() - start)

    @property
    def rates(self) -> list[float]:
        """Return the simulated time a second, which does not depend on how long the runs were."""
        return [
            self.job.simulated_time(outcome) / seconds
            for outcome, seconds in zip(self.outcomes, self.seconds, strict=True)
        ]

    def summary(self) -> dict[str, Any]:
        return {
            "eps": self.job.eps,
            "replications": self.job.replications,
            "laps": self.seconds,
            "seconds": median(self.seconds),
            "rate": median(self.rates),
        }


def alternate(runners: Sequence[Runner], repeats: int) -> None:
    """Take turns, so that drift in the machine's speed falls on all sides alike."""
    for _ in range(repeats):
        for runner in runners:
            runner.lap()


def median_ratio(a: Sequence[float], b: Sequence[float]) -> float:
    return median(x / y for x, y in zip(a, b, strict=True))


def _versus(ours: Runner, theirs: Runner) -> dict[str, Any]:
    reference = ours.outcomes[0]
    if theirs.job.eps != ours.job.eps:  # Agreement needs both sides on the same problem.
        reference = ours.run(replace(ours.job, eps=theirs.job.eps), 0)
    agreement = compare(reference, theirs.outcomes[0])
    return {
        **theirs.summary(),
        "reduced": theirs.job != ours.job,
        "ratio": median_ratio(ours.rates, theirs.rates),
        "agreement": {**asdict(agreement), "ok": agreement.ok},
    }


def race(workload: str, baselines: Sequence[str], repeats: int, scale: float) -> dict[str, Any]:
    ours = Runner(run_jaxstop, WORKLOADS[workload].scaled(scale))
    rivals = {
        name: Runner(BASELINES[name].load(workload), BASELINES[name].job(workload).scaled(scale))
        for name in baselines
        if workload in BASELINES[name].changes
    }
    cold = fresh.measure(ours.job)
    ours.run(ours.job, 0)
    for name, rival in rivals.items():
        # Keep compiling out of the timings. Only JAX compiles anew for each size of job.
        if name in ("jax", "numba"):
            rival.run(rival.job if name == "jax" else rival.job.scaled(0), 0)
    ceilings = []
    for _ in range(repeats):
        alternate([ours, *rivals.values()], 1)
        ceilings += filter(None, [ceiling.rate(workload, scale)])
    return {
        **ours.summary(),
        **cold,
        "ceiling": median(ceilings) if ceilings else None,
        "share_of_ceiling": median_ratio(ours.rates, ceilings) if ceilings else None,
        "useful_share": median(outcome.useful_share or 0.0 for outcome in ours.outcomes),
        "baselines": {name: _versus(ours, rival) for name, rival in rivals.items()},
    }
