"""Brownian motion under sectioning. Drawing in blocks was no faster."""

import numpy as np

from bench.baselines.critical import spread_limit
from bench.baselines.threads import run_chunks
from bench.baselines.tuned_numba.common import kernel
from bench.outcome import Outcome
from bench.workloads import SECTIONS, Workload


@kernel
def _replicate(rng, times, estimates, _, min_time, check_every, limit):
    scale = np.sqrt(check_every)
    for i in range(times.size):
        # Nothing looks at the path before min_time, so one draw gets there.
        position = np.sqrt(min_time) * rng.standard_normal(SECTIONS)
        time = min_time
        while True:
            total = squares = 0.0
            for s in range(SECTIONS):  # A constant bound, so the loop can unroll.
                x = position[s] + scale * rng.standard_normal()
                position[s] = x
                total += x
                squares += x * x
            time += check_every
            if squares - total * total * (1 / SECTIONS) < limit * time * time:
                break
        times[i], estimates[i] = time, position.mean() / time


def brownian(job: Workload, seed: int = 0) -> Outcome:
    if job.sections != SECTIONS:
        raise ValueError(f"this kernel is compiled for {SECTIONS} sections, not {job.sections}")
    return run_chunks(_replicate, job, seed, job.min_time, job.check_every, spread_limit(job))
