"""Ending the process while a worker thread is inside XLA, which cannot be interrupted."""

import atexit
import contextlib
import gc
import io
import signal
import sys
import threading
from collections.abc import Callable

_NAME = "jaxstop-worker"


def worker_thread(work: Callable[..., None], *arguments: object) -> threading.Thread:
    """Create a daemon thread for the engine, which Python does not wait for when it exits.

    The exit handler `_at_exit` decides whether to wait for the thread.
    """
    return threading.Thread(target=work, args=arguments, name=_NAME, daemon=True)


def _end_by_interrupt() -> None:
    """Flush all open files, and kill the process with SIGINT, as an unhandled Ctrl-C would.

    This skips Python's normal shutdown, which would unload XLA and crash a thread that is using it.
    """
    for thing in gc.get_objects():
        if issubclass(type(thing), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with contextlib.suppress(OSError, ValueError):
                thing.flush()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.raise_signal(signal.SIGINT)


@atexit.register
def _at_exit() -> None:
    """Wait for the worker threads when Python exits, unless the user has pressed Ctrl-C.

    If Ctrl-C ended the program, or is pressed during the wait, the process ends at once.
    """
    workers = [thread for thread in threading.enumerate() if thread.name == _NAME]
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        with contextlib.suppress(KeyboardInterrupt):
            while workers:
                workers[-1].join()
                workers.pop()
    if workers:
        _end_by_interrupt()
