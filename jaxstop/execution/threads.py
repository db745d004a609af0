"""Worker threads that each run the compiled engine in short calls, called slices.

Threads are used instead of several JAX CPU devices because they need no flag at start-up, and
because they can share out the replications as they go. Between slices, the caller can show
progress, write a checkpoint or respond to Ctrl-C.
"""

import dataclasses
import queue
import threading
import time
from collections.abc import Generator, Iterator

import jax
import numpy as np

from jaxstop_kernels.plan import Plan

from ..jax_support.jax_settings import engine_settings
from ..results.outcomes import Outcomes, outcomes_of
from . import sizing
from .programs import backlog_room, devices_for, make_backlog, program_for
from .shutdown import worker_thread

SLICE_SECONDS = 0.1
# How long to wait for the threads when a run is abandoned. It is enough for a slice to end, but
# avoids waiting for a compilation, which cannot be interrupted.
_PATIENCE_SECONDS = 1.0


class _Pool:
    """A thread-safe counter that hands out the replications that have not started yet."""

    def __init__(self, count: int, workers: int) -> None:
        self._next, self._count, self._workers = 0, count, workers
        self._lock = threading.Lock()

    def take(self, least: int, most: int) -> tuple[np.ndarray, bool]:
        """Take some unstarted replications, and return their positions and whether any remain.

        The number taken shrinks as fewer remain, so that the workers finish at about the same time.
        It is at most `most`, and otherwise at least `least` while that many remain.
        """
        with self._lock:
            begin, left = self._next, self._count - self._next
            self._next += min(left, most, max(least, left // (2 * self._workers)))
            return np.arange(begin, self._next), self._next < self._count


def next_budget(budget: int, blocks: int, seconds: float) -> int:
    """Return how many blocks of steps the next call of the engine may run, to last about 0.1 s.

    The previous call was allowed `budget` blocks, and ran `blocks` in `seconds`. The budget grows
    by at most a factor of 8. It stays the same if that call ended early only for lack of work.
    """
    fitting = int(blocks / seconds * SLICE_SECONDS)
    return max(min(fitting, 8 * budget), 1) if blocks >= budget or fitting < budget / 2 else budget


def _drive(
    plan: Plan,
    device: jax.Device,
    waiting: tuple[np.ndarray, np.ndarray],
    pool: _Pool,
    stop: threading.Event,
) -> Iterator[Outcomes]:
    program = program_for(plan, device)
    placed, lanes = jax.device_put(plan, device), program.idle_lanes()
    # The first slice is a single block, since the cost of a step is not yet known. The time that
    # each slice takes sets the size of the next.
    mine, running, budget, in_flight = np.arange(0), 0, 1, 0.0
    while not stop.is_set():
        least = max(plan.lanes - running - len(mine), 0)
        extra, more = pool.take(
            least, 0 if len(mine) >= plan.lanes else backlog_room(plan) - len(mine)
        )
        mine = np.concatenate([mine, extra])
        if not (len(mine) or running):
            return
        todo = make_backlog(plan, waiting[0][mine], waiting[1][mine], more=more)
        began = time.perf_counter()
        lanes, report = program.run(placed, lanes, todo, np.int64(budget))
        report = jax.device_get(report)
        budget = next_budget(budget, report.work[0], time.perf_counter() - began)
        mine, running = mine[int(report.taken) :], int(report.running)
        gained, in_flight = float(report.in_flight) - in_flight, float(report.in_flight)
        yield dataclasses.replace(outcomes_of(report, plan), gained_in_flight=gained)


def run_plan(
    plan: Plan, replications: np.ndarray, warmups: np.ndarray, workers: int | None
) -> Generator[Outcomes]:
    """Run these replications on worker threads, and yield their outcomes as they finish.

    Some of the yielded `Outcomes` are empty. They let the caller report progress during long runs.
    """
    count = sizing.useful_workers(plan, len(replications), workers)
    pool, stop = _Pool(len(replications), count), threading.Event()
    results: queue.SimpleQueue[Outcomes | BaseException | None] = queue.SimpleQueue()

    def work(device: jax.Device) -> None:
        try:
            # JAX's settings are local to each thread, so each worker must apply them.
            with engine_settings():
                for outcomes in _drive(plan, device, (replications, warmups), pool, stop):
                    results.put(outcomes)
            results.put(None)
        except BaseException as error:
            results.put(error)

    devices = devices_for(plan)
    threads = [worker_thread(work, devices[i % len(devices)]) for i in range(count)]
    try:
        for thread in threads:
            thread.start()
        while count:
            try:
                # A wait without a timeout cannot be interrupted on Windows.
                result = results.get(timeout=SLICE_SECONDS)
            except queue.Empty:
                continue
            if isinstance(result, BaseException):
                raise result
            if result is None:
                count -= 1
            else:
                yield result
    finally:
        stop.set()
        deadline = time.monotonic() + _PATIENCE_SECONDS
        for thread in threads:
            if thread.is_alive():
                thread.join(max(deadline - time.monotonic(), 0))
