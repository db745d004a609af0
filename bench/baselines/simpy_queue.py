"""The M/M/1 workload as a SimPy model: a process for each customer, on one core."""

import random
from collections.abc import Generator

import numpy as np
import simpy

from bench.baselines.critical import spread_limit
from bench.outcome import Outcome
from bench.workloads import ARRIVAL_RATE, Workload


class _Queue:
    def __init__(self, rng: random.Random) -> None:
        self.rng = rng
        self.env = simpy.Environment()
        self.server = simpy.Resource(self.env)
        self.count, self.area, self.changed = 0, 0.0, 0.0
        self.env.process(self._arrivals())

    def mean_until(self, time: float) -> float:
        self.env.run(until=time)
        self._add(0)
        return self.area / time

    def _add(self, customers: int) -> None:
        self.area += self.count * (self.env.now - self.changed)
        self.count, self.changed = self.count + customers, self.env.now

    def _arrivals(self) -> Generator[simpy.Event, None, None]:
        while True:
            yield self.env.timeout(self.rng.expovariate(ARRIVAL_RATE))
            self.env.process(self._customer())

    def _customer(self) -> Generator[simpy.Event, None, None]:
        self._add(1)
        with self.server.request() as turn:
            yield turn
            yield self.env.timeout(self.rng.expovariate(1.0))
        self._add(-1)


def mm1(job: Workload, seed: int = 0) -> Outcome:
    rng, limit = random.Random(seed), spread_limit(job)
    times, estimates = np.empty((2, job.replications))
    for i in range(job.replications):
        queues = [_Queue(rng) for _ in range(job.sections)]
        time = job.min_time
        while True:
            time += job.check_every or 0
            means = np.array([queue.mean_until(time) for queue in queues])
            if job.sections * means.var() < limit:
                break
        times[i], estimates[i] = time, means.mean()
    return Outcome(times, np.abs(estimates - job.truth) <= job.eps)
