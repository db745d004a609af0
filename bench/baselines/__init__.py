"""The speed and results of the workloads without jaxstop, in Numba, JAX, NumPy and SimPy.

    python -m bench --baseline NAME   Time jaxstop beside one baseline. The default is all of them.

No baseline imports jaxstop. The command fails if a baseline's results disagree with jaxstop's.
"""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from bench.outcome import Outcome
from bench.workloads import WORKLOADS, Workload


@dataclass(frozen=True)
class Baseline:
    """Another implementation of the workloads, with the settings that it changes for each."""

    label: str
    module: str
    changes: Mapping[str, Mapping[str, float]]

    def job(self, workload: str) -> Workload:
        return replace(WORKLOADS[workload], **self.changes[workload])  # type: ignore[arg-type]

    def load(self, workload: str) -> Callable[[Workload, int], Outcome]:
        """Import a baseline only when it is run, so that the others do not need its packages."""
        return getattr(importlib.import_module(f"{__name__}.{self.module}"), workload)


# Slow baselines would take minutes to hours on the full jobs. Array code needs many lanes to be
# efficient, so those jobs shrink mostly by a larger eps.
BASELINES = {
    "numba": Baseline("tuned Numba", "tuned_numba", {name: {} for name in WORKLOADS}),
    "jax": Baseline(
        "textbook JAX",
        "textbook_jax",
        {
            "mm1": {"eps": 0.5, "replications": 200},
            "iid": {"eps": 0.04, "replications": 10_000},
            "brownian": {"eps": 0.04, "replications": 2_000},
        },
    ),
    "numpy": Baseline(
        "vectorised NumPy",
        "vectorised_numpy",
        {
            "mm1": {"eps": 0.5},
            "iid": {"replications": 2_000},
            "brownian": {"replications": 1_000},
        },
    ),
    "simpy": Baseline("SimPy", "simpy_queue", {"mm1": {"eps": 0.5, "replications": 12}}),
}
