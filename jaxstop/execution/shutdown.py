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
    """Make a thread that Python does not wait for, so that `_at_exit` can decide whether to."""
    return threading.Thread(target=work, args=arguments, name=_NAME, daemon=True)


def _end_by_interrupt() -> None:
    """End as Python does after Ctrl-C, but without unloading XLA, which would crash in mid-call."""
    for thing in gc.get_objects():
        if issubclass(type(thing), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with contextlib.suppress(OSError, ValueError):
                thing.flush()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.raise_signal(signal.SIGINT)


@atexit.register
def _at_exit() -> None:
    """Wait for the workers, unless Ctrl-C is what ended the program or comes during the wait."""
    workers = [thread for thread in threading.enumerate() if thread.name == _NAME]
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        with contextlib.suppress(KeyboardInterrupt):
            while workers:
                workers[-1].join()
                workers.pop()
    if workers:
        _end_by_interrupt()
