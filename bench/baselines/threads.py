"""Spread replications over every usable core."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bench.machine import usable_cores
from bench.outcome import Outcome
from bench.workloads import Workload


def run_chunks(
    kernel: Callable[..., None], job: Workload, seed: int, *args: object, chunks_per_core: int = 64
) -> Outcome:
    """Have `kernel(rng, times, estimates, half_widths, *args)` fill its slice of the results.

    A free thread takes the next chunk, so long replications leave no core idle for long.
    Half-widths start at eps, which is what most rules report.
    """
    cores = usable_cores()
    times, estimates = np.empty(job.replications), np.empty(job.replications)
    half_widths = np.full(job.replications, job.eps)
    chunks = min(job.replications, chunks_per_core * cores)

    def run(chunk: int) -> None:
        part = slice(chunk * job.replications // chunks, (chunk + 1) * job.replications // chunks)
        rng = np.random.Generator(np.random.SFC64([seed, chunk]))
        kernel(rng, times[part], estimates[part], half_widths[part], *args)

    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(run, range(chunks)))
    return Outcome(times, np.abs(estimates - job.truth) <= half_widths)
