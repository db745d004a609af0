"""The five jobs, and how jaxstop runs each."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

from bench.outcome import Outcome

CONFIDENCE = 0.95
SECTIONS = 10
BETA = 0.725
ARRIVAL_RATE = 0.8  # The service rate is 1.
QUANTILE = 0.9
PHI = 0.9
BATCH_MEANS_MIN_TIME = 1000
MIN_REPLICATIONS = 8  # Fewer say nothing about whether two sides agree.


@dataclass(frozen=True)
class Workload:
    """One coverage experiment. Every implementation reads its settings from here."""

    name: str
    eps: float
    replications: int
    truth: float
    sections: int = 1
    check_every: int | None = None

    @property
    def min_time(self) -> float:
        """Return sectioning's shortest run. The first check comes `check_every` after it."""
        time = self.eps ** (-1 / BETA)
        return math.ceil(time) if self.name == "quantile" else time

    @property
    def first_check(self) -> float:
        assert self.check_every is not None, "only sectioning has a fixed grid"
        return self.min_time + self.check_every

    def scaled(self, scale: float) -> "Workload":
        """Return the same job with `scale` times as many replications."""
        return replace(self, replications=max(MIN_REPLICATIONS, round(self.replications * scale)))

    def simulated_time(self, outcome: Outcome) -> float:
        """Return the total simulated time, over all sections and replications."""
        return self.sections * float(outcome.times.sum())


WORKLOADS = {
    job.name: job
    for job in (
        Workload("mm1", 0.1, 1_000, ARRIVAL_RATE / (1 - ARRIVAL_RATE), SECTIONS, check_every=100),
        Workload("quantile", 0.01, 1_000, -math.log1p(-QUANTILE), SECTIONS, check_every=100),
        Workload("iid", 0.01, 20_000, 1.0),
        Workload("brownian", 0.01, 10_000, 0.0, SECTIONS, check_every=1),
        Workload("custom", 0.05, 2_000, 0.0),
    )
}


@functools.cache
def _ar1_model() -> Any:
    """Build the AR(1) model only once, since new functions would be compiled again."""
    import jax
    import jax.numpy as jnp

    import jaxstop as js

    def init(key: jax.Array) -> jax.Array:
        return jnp.zeros(())

    def step(key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = PHI * x + jax.random.normal(key)
        return x, x

    return js.Markov(init, step)


def pieces(job: Workload) -> dict[str, Any]:
    """The model and the rule, and any target or truth, as jaxstop's arguments."""
    # Imported here so that the baselines run without jaxstop, or JAX, in the process.
    from scipy import stats

    import jaxstop as js

    if job.name == "iid":
        return {"model": js.IID(stats.expon()), "rule": js.ChowRobbins()}
    if job.name == "custom":
        rule = js.GlynnWhitt(js.BatchMeans(), min_time=BATCH_MEANS_MIN_TIME)
        return {"model": _ar1_model(), "rule": rule, "truth": job.truth}
    sectioning = js.Sectioning(job.sections, check_every=job.check_every)
    if job.name == "quantile":
        return {"model": js.IID(stats.expon()), "rule": sectioning, "target": js.Quantile(QUANTILE)}
    model = {"mm1": js.MM1(ARRIVAL_RATE), "brownian": js.BrownianMotion()}[job.name]
    return {"model": model, "rule": sectioning}


def run_jaxstop(job: Workload, seed: int = 0, workers: int | None = None) -> Outcome:
    """Run `job` end to end through the public call."""
    import jaxstop as js

    table = js.coverage(
        **pieces(job),
        eps=job.eps,
        confidence=CONFIDENCE,
        replications=job.replications,
        seed=seed,
        workers=workers,
        progress=False,
    )
    row = table[0]
    return Outcome(row.times, row.covered, float(row.useful_share))
