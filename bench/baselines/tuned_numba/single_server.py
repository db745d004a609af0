"""M/M/1 under sectioning.

Lindley's recursion takes 1.6 draws a time unit where uniformised events take 3.6, and ran in
two thirds of the time. Drawing in blocks was no faster.
"""

import numpy as np

from bench.baselines.critical import spread_limit
from bench.baselines.threads import run_chunks
from bench.baselines.tuned_numba.common import kernel, spread
from bench.outcome import Outcome
from bench.workloads import ARRIVAL_RATE, Workload

# Recent departure times. The queue outgrows this with probability ARRIVAL_RATE**256, about 1e-25.
_RING = 256


@kernel
def _replicate(rng, times, estimates, _, m, first_check, check_every, limit):
    mask, one = np.uint64(_RING - 1), np.uint64(1)  # Unsigned indices need no wrap-around test.
    areas = np.empty(m)
    for i in range(times.size):
        arrivals = rng.standard_exponential(m) / ARRIVAL_RATE
        departures, newest, sojourns = np.zeros((m, _RING)), np.zeros(m, np.uint64), np.zeros(m)
        time = first_check
        while True:
            for s in range(m):
                k, arrival, total = newest[s], arrivals[s], sojourns[s]
                departure = departures[s, k]
                while arrival < time:
                    departure = max(departure, arrival) + rng.standard_exponential()
                    total += departure - arrival
                    k = (k + one) & mask
                    departures[s, k] = departure
                    arrival += rng.standard_exponential() * (1 / ARRIVAL_RATE)
                newest[s], arrivals[s], sojourns[s] = k, arrival, total
                # The area under the queue is everyone's stay, less the parts after the check.
                while departures[s, k] > time:
                    total -= departures[s, k] - time
                    k = (k + mask) & mask
                areas[s] = total
            if spread(areas) < limit * time * time:
                break
            time += check_every
        times[i], estimates[i] = time, areas.mean() / time


def mm1(job: Workload, seed: int = 0) -> Outcome:
    grid = (job.first_check, job.check_every)
    return run_chunks(_replicate, job, seed, job.sections, *grid, spread_limit(job))
