"""NumPy on blocks of draws, dropping replications as they stop.

Large array operations release the GIL, so this too runs a thread on each core.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from bench.baselines.critical import TABLE_SIZE, spread_limit, t_squared_table, t_squared_tail
from bench.baselines.threads import run_chunks
from bench.outcome import Outcome
from bench.workloads import ARRIVAL_RATE, Workload


def _record(
    live: ndarray, stops: ndarray, grid: ndarray, sums: ndarray, times: ndarray, estimates: ndarray
) -> ndarray:
    """Note each lane's first stop in a [lane, check] block, and return which lanes go on."""
    done = stops.any(axis=1)
    first = stops[done].argmax(axis=1)
    times[live[done]] = grid[first]
    estimates[live[done]] = sums[done, first] / grid[first]
    return ~done


def _mm1(rng: Generator, times: ndarray, estimates: ndarray, _: ndarray, job: Workload) -> None:
    live, limit = np.arange(times.size), spread_limit(job)
    queue = np.zeros((times.size, job.sections), np.int32)
    area = np.zeros(queue.shape)
    time, span, rate = 0.0, job.first_check, 1 + ARRIVAL_RATE
    while live.size:
        # Uniformised: given their number, events split the span in proportion to exponentials.
        events = rng.poisson(rate * span, queue.shape)
        shape = (*queue.shape, events.max() + 1)
        gaps = rng.standard_exponential(shape, np.float32)
        gaps *= np.arange(shape[-1]) <= events[..., None]
        walk = (rng.random(shape, np.float32) < ARRIVAL_RATE / rate).view(np.int8) * 2 - 1
        walk = walk.astype(np.int32)
        walk[..., 0] = queue
        np.cumsum(walk, axis=-1, out=walk)
        walk -= np.minimum(np.minimum.accumulate(walk, axis=-1), 0)  # Reflection at zero.
        area += span * np.einsum("lse,lse->ls", walk.astype(np.float32), gaps) / gaps.sum(axis=-1)
        queue = np.take_along_axis(walk, events[..., None], axis=-1)[..., 0]
        time, span = time + span, job.check_every or 0
        stops = job.sections * area.var(axis=1, keepdims=True) < limit * time**2
        sums = area.mean(axis=1, keepdims=True)
        keep = _record(live, stops, np.array([time]), sums, times, estimates)
        live, queue, area = live[keep], queue[keep], area[keep]


def _iid(rng: Generator, times: ndarray, estimates: ndarray, _: ndarray, job: Workload) -> None:
    live, table = np.arange(times.size), t_squared_table()
    total, squares = np.zeros((2, times.size, 1))
    n = np.arange(1, 513)
    while live.size:
        x = rng.standard_exponential((live.size, n.size))
        total = total[:, -1:] + x.cumsum(axis=1)
        squares = squares[:, -1:] + (x * x).cumsum(axis=1)
        t2 = table[n] if n[-1] < TABLE_SIZE else t_squared_tail(n)
        stops = squares - total * total / n <= (job.eps * n) ** 2 / t2 - 1
        keep = _record(live, stops, n, total, times, estimates)
        live, total, squares, n = live[keep], total[keep, -1:], squares[keep, -1:], n + n.size


def _brownian(
    rng: Generator, times: ndarray, estimates: ndarray, _: ndarray, job: Workload
) -> None:
    live, limit, m = np.arange(times.size), spread_limit(job), job.sections
    step, block = job.check_every or 0, 128
    position = job.min_time**0.5 * rng.standard_normal((times.size, m, 1))
    grid = job.first_check + step * np.arange(block)
    while live.size:
        path = rng.normal(0, step**0.5, (live.size, m, block))
        path[..., :1] += position
        np.cumsum(path, axis=-1, out=path)
        mean = path.mean(axis=1)
        stops = np.einsum("lsb,lsb->lb", path, path) - m * mean * mean < limit * grid**2
        keep = _record(live, stops, grid, mean, times, estimates)
        live, position, grid = live[keep], path[keep, :, -1:], grid + step * block


def _run(kernel: Callable[..., None], job: Workload, seed: int) -> Outcome:
    # Few chunks, so that each has enough lanes to hide the interpreter.
    return run_chunks(kernel, job, seed, job, chunks_per_core=4)


def mm1(job: Workload, seed: int = 0) -> Outcome:
    return _run(_mm1, job, seed)


def iid(job: Workload, seed: int = 0) -> Outcome:
    return _run(_iid, job, seed)


def brownian(job: Workload, seed: int = 0) -> Outcome:
    return _run(_brownian, job, seed)
