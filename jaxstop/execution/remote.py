"""Distributing a study's replications through a `concurrent.futures` executor or a Dask client."""

import concurrent.futures
import contextlib
import math
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from ..results.outcomes import Outcomes
from ..user_code.fingerprint import Fingerprint, fingerprint
from ..user_code.references import users_modules
from .executors import run_here
from .job import Design, Job
from .local import run_replications
from .packing import pickled
from .worker_check import compare_with_caller

# Each row is split into about this many tasks. That is enough to balance the load and to lose
# little if a worker dies, and still leaves each task enough replications to vectorise.
_TASKS = 32
_SMALLEST_TASK, _LARGEST_TASK = 64, 10_000
_IMPORTING_PROCESS = os.getpid()
# The helper process of each forked worker, keyed by the worker's process id and thread id.
_helpers: dict[tuple[int, int], Any] = {}


def _compute(
    job: Job, replications: np.ndarray, workers: int, stop: threading.Event | None = None
) -> list[Outcomes]:
    found = []
    with contextlib.closing(run_replications(job, job.design(), replications, workers)) as parts:
        for outcomes in parts:
            if stop is not None and stop.is_set():
                break
            found.append(outcomes)
    return found


def _compute_packed(job: bytes, replications: np.ndarray, workers: int) -> list[Outcomes]:
    return _compute(pickle.loads(job), replications, workers)


def _unforked(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function(*arguments)`, in a fresh helper process if the current process was forked.

    JAX deadlocks in a forked copy of a process that has already used it. Each forked worker keeps
    its helper between tasks, so the helper's compiled programs are reused.
    """
    if os.getpid() == _IMPORTING_PROCESS:
        return function(*arguments)
    owner = os.getpid(), threading.get_ident()
    if owner not in _helpers or _helpers[owner].poll() is not None:
        _helpers[owner] = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import _serve; _serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
    helper = _helpers[owner]
    try:
        pickle.dump((function, *arguments), helper.stdin)
        helper.stdin.flush()
        found, error = pickle.load(helper.stdout)
    except BaseException as failure:
        # Kill the helper, or the next task might receive this task's answer.
        _helpers.pop(owner).kill()
        if isinstance(failure, EOFError | BrokenPipeError):
            raise RuntimeError(
                "A worker process died before it returned its replications, so the study cannot "
                "finish. It may have crashed or run out of memory. Run the study without "
                "executor= to see whether the model crashes, or give the executor fewer workers "
                "to save memory."
            ) from failure
        raise
    if error is not None:
        raise error
    return found


def _serve() -> None:
    """Run pickled tasks from standard input, and write their pickled results to standard output.

    This is the main loop of a helper process. It ends when the worker that started it ends.
    """
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Send what a model prints to standard error, away from the results.
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            task = run_here(*pickle.load(sys.stdin.buffer))
            error = task.exception()
            answers.write(pickle.dumps((None if error else task.result(), error)))
            answers.flush()


def _tasks(replications: np.ndarray, smallest: int) -> list[np.ndarray]:
    size = min(max(math.ceil(len(replications) / _TASKS), smallest), _LARGEST_TASK)
    return [replications[begin : begin + size] for begin in range(0, len(replications), size)]


def _described(job: bytes, modules: list[str]) -> Fingerprint:
    return fingerprint(pickle.loads(job).components, modules)


def distribute(
    executor: concurrent.futures.Executor,
    rows: Sequence[tuple[Job, Design]],
    pending: Sequence[np.ndarray],
    workers: int | None,
) -> Generator[tuple[int, Outcomes]]:
    """Run each row's pending replications in an executor, and yield (row index, outcomes) pairs.

    If the workers are other processes, the first results of each row are compared with the same
    replications run in this process.
    """
    stop, futures = threading.Event(), {}
    shares_memory = isinstance(executor, concurrent.futures.ThreadPoolExecutor)
    packed = [
        job if shares_memory else pickled(job, "With executor=, the model") for job, _ in rows
    ]
    unchecked: dict[int, concurrent.futures.Future] = {}
    try:
        for index, (job, design) in enumerate(rows):
            if not shares_memory and len(pending[index]):
                modules = users_modules(job.components)
                unchecked[index] = executor.submit(_unforked, _described, packed[index], modules)
            for task in _tasks(
                pending[index], 1 if design.context.traits.on_host else _SMALLEST_TASK
            ):
                call: tuple[Any, ...] = (_compute, job, task, workers or 1, stop)
                if not shares_memory:
                    call = (_unforked, _compute_packed, packed[index], *call[2:-1])
                futures[executor.submit(*call)] = index
        for future in concurrent.futures.as_completed(futures):
            index, parts = futures[future], future.result()
            if index in unchecked:
                compare_with_caller(*rows[index], parts, unchecked.pop(index).result())
            for outcomes in parts:
                yield index, outcomes
    finally:
        stop.set()
        for future in (*futures, *unchecked.values()):
            future.cancel()
