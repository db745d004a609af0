"""Exponential observations under the Chow-Robbins rule, checked at every observation."""

import numpy as np

from bench.baselines.critical import TABLE_SIZE, Z, t_squared_table, t_squared_tail
from bench.baselines.threads import run_chunks
from bench.baselines.tuned_numba.common import BLOCK, kernel
from bench.outcome import Outcome
from bench.workloads import Workload

_t_squared_tail = kernel(t_squared_tail)


@kernel
def _replicate(rng, times, estimates, _, eps, table):
    for i in range(times.size):
        n, total, squares, count = 0, 0.0, 0.0, 2
        while True:
            draws = rng.standard_exponential(count)
            for j in range(count):
                x = draws[j]
                total += x
                squares += x * x
            n += count
            guarded = squares - total * total / n + 1
            t2 = table[n] if n < TABLE_SIZE else _t_squared_tail(n)
            if t2 * guarded <= (eps * n) ** 2:
                break
            # The sum of squares never falls and t > z, so no check before this one can stop.
            count = min(max(int(Z * np.sqrt(guarded) / eps) - n, 1), BLOCK)
        times[i], estimates[i] = n, total / n


def iid(job: Workload, seed: int = 0) -> Outcome:
    return run_chunks(_replicate, job, seed, job.eps, t_squared_table())
