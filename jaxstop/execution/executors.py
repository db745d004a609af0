"""Where the runs happen: in this thread, in processes, or in the user's executor."""

import concurrent.futures
import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from .. import resources

# A worker whose parent was killed leaves after this many idle seconds.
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
    """The calling thread."""

    # How many runs to have under way.
    room = 1
    is_caller = shares_memory = True
    # It sends functions by value, and not by their names.
    copies = False
    # Several runs can be under way in one process; and whether they must take turns there.
    has_threads = one_at_a_time = False

    def submit(self, function: Callable[..., Any], *arguments: Any) -> concurrent.futures.Future:
        return run_here(function, *arguments)

    def give_up(self, future: concurrent.futures.Future) -> bool:
        """Whether the run will now never start."""
        return future.cancel()

    def restart(self) -> bool:
        """Whether it can go on after the death of a worker."""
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
    """Dask's own adapter prints an error for a run that ends just as it is cancelled."""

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
    """loky starts fresh processes, which is safe beside JAX's threads, and sends functions by
    value, so a script needs no guard and a notebook no module."""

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
