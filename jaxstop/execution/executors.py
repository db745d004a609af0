"""Pools that run tasks in the calling thread, in worker processes, or in the user's executor."""

import concurrent.futures
import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from .. import resources

# A worker process exits after this many idle seconds, so none stays behind if its parent is killed.
_IDLE_SECONDS = 10
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


def run_here(function: Callable[..., Any], *arguments: Any) -> concurrent.futures.Future:
    future: concurrent.futures.Future = concurrent.futures.Future()
    try:
        future.set_result(function(*arguments))
    except Exception as error:
        future.set_exception(error)
    return future


def as_executor(executor: Any) -> concurrent.futures.Executor:
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
        )
    return executor


def _size_of(executor: Any) -> int:
    if hasattr(executor, "nthreads"):
        return sum(executor.nthreads().values()) or resources.cores()
    return getattr(executor, "_max_workers", None) or resources.cores()


class Pool:
    """A place to run tasks. This base class runs each task at once, in the calling thread."""

    # The number of tasks to keep submitted at one time.
    room = 1
    # Whether tasks run in the calling thread, and whether they run in the calling process.
    is_caller = shares_memory = True
    # Whether the pool pickles functions by value (their code), instead of by name.
    copies = False
    # Whether one process can run several tasks at once, and whether those must then take turns.
    has_threads = one_at_a_time = False

    def submit(self, function: Callable[..., Any], *arguments: Any) -> concurrent.futures.Future:
        return run_here(function, *arguments)

    def give_up(self, future: concurrent.futures.Future) -> bool:
        """Try to cancel a task, and return whether the task is now certain never to start."""
        return future.cancel()

    def restart(self) -> bool:
        """Replace the worker processes after one has died, and return whether that was possible."""
        return False

    def close(self) -> None:
        pass


class _UsersPool(Pool):
    def __init__(self, executor: object, workers: int | None) -> None:
        self._executor = as_executor(executor)
        self.room, self.is_caller = 2 * (workers or _size_of(executor)), False
        self.shares_memory = isinstance(executor, concurrent.futures.ThreadPoolExecutor)
        self.has_threads = self.shares_memory
        self.copies = type(self._executor).__module__.startswith(("distributed", "loky", "joblib"))

    def submit(self, function: Callable[..., Any], *arguments: Any) -> concurrent.futures.Future:
        try:
            return self._executor.submit(function, *arguments)
        except concurrent.futures.BrokenExecutor as error:
            future: concurrent.futures.Future = concurrent.futures.Future()
            future.set_exception(error)
            return future


class _Dask(_UsersPool):
    """A pool that submits tasks to a Dask client.

    It avoids Dask's `concurrent.futures` adapter, which prints an error if a task finishes just as
    it is cancelled.
    """

    def __init__(self, client: Any, workers: int | None) -> None:
        super().__init__(client, workers)
        self._client = client
        self.has_threads = any(count > 1 for count in client.nthreads().values())

    def submit(self, function: Callable[..., Any], *arguments: Any) -> concurrent.futures.Future:
        theirs = self._client.submit(function, *arguments, pure=False)
        ours: concurrent.futures.Future = concurrent.futures.Future()

        def finish(_: object) -> None:
            with contextlib.suppress(concurrent.futures.InvalidStateError):
                try:
                    ours.set_result(None if ours.done() else theirs.result())
                except BaseException as error:
                    ours.set_exception(error)

        ours.add_done_callback(lambda _: theirs.release())
        theirs.add_done_callback(finish)
        return ours


class _Processes(_UsersPool):
    """A pool of local worker processes, started by the library loky.

    loky starts fresh processes instead of forking, which is safe while JAX's threads are running.
    It also pickles functions by value. A script therefore needs no `if __name__ == "__main__"`
    guard, and a function defined in a notebook can be sent to a worker.
    """

    def __init__(self, workers: int) -> None:
        self._workers, self._other_threads = workers, set(threading.enumerate())
        super().__init__(self._started(), workers)

    def _started(self) -> Any:
        import loky

        threads = str(max(resources.cores() // self._workers, 1))
        chosen = any(name in os.environ for name in _THREAD_LIMITS)
        return loky.ProcessPoolExecutor(
            self._workers,
            timeout=_IDLE_SECONDS,
            env={} if chosen else dict.fromkeys(_THREAD_LIMITS, threads),
            initializer=lambda: sys.stdout and sys.stdout.reconfigure(line_buffering=True),  # type: ignore[union-attr]
        )

    def give_up(self, future: concurrent.futures.Future) -> bool:
        # loky prints an error for each future that was cancelled before its workers are killed.
        return False

    def restart(self) -> bool:
        self.close()
        self._executor = self._started()
        return True

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)  # type: ignore[call-arg]
        # If Python ends while this thread frees its locks, loky reports them as leaked.
        for thread in set(threading.enumerate()) - self._other_threads:
            if thread.name == "QueueFeederThread":
                thread.join(1)


@contextlib.contextmanager
def pool_for(workers: int | None, executor: object) -> Iterator[Pool]:
    if executor is not None:
        pool: Pool = (_Dask if hasattr(executor, "get_executor") else _UsersPool)(executor, workers)
    else:
        pool = Pool() if workers is None or workers == 1 else _Processes(workers)
    with contextlib.closing(pool):
        yield pool
