"""Making one run of a model, in a worker process or in a thread.

This module is pickled by value and sent to workers, so that they need not import jaxstop or JAX.
"""

import contextlib
import pickle
import random
import sys
import threading
import traceback
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from .outputs import Outputs, outputs_of

# How to call a model and read its result: the keyword for the seed (None to pass the seed first),
# and the names of the pooled outputs.
Interface = tuple[str | None, tuple[str, ...]]


def attempt(model: Any, interface: Interface, seed: int) -> Outputs | str:
    """Run the model once, and return its outputs, or an error message if they cannot be used."""
    keyword, pooled = interface
    result = model(**{keyword: seed}) if keyword else model(seed)
    try:
        return outputs_of(result, pooled)
    except TypeError as error:
        return str(error)


def _global_states() -> bytes:
    """Return the states of the global generators of `random` and `np.random`, as bytes."""
    return pickle.dumps((random.getstate(), np.random.get_state(legacy=False)))


def _keep_dask_off_the_global_generator() -> None:
    """Give Dask's modules private random generators, in place of the global one of `random`.

    Dask's threads draw random numbers as they size and route messages. That would change the draws
    of a model that seeds the global generator.
    """
    for name in ("dask.sizeof", "distributed.utils_comm", "distributed.comm.core"):
        if getattr(module := sys.modules.get(name), "random", None) is random:
            vars(module)["random"] = random.Random()


def _shared() -> dict[str, Any]:
    """Return a dict that all tasks in this process share.

    Each task brings its own copy of this module, so the module's own globals cannot be shared.
    """
    return vars(sys.modules.setdefault("_jaxstop_runs", types.ModuleType("_jaxstop_runs")))


def was_harmless(token: str) -> bool:
    """Return whether `beside_threads` has allowed this model to run in several threads at once."""
    harmless, changes = _shared().get(token, ((), ()))
    return len(harmless) >= 2 and not changes


def beside_threads(
    token: str, seed: int, run: Callable[[], Any], variables: Callable[[], object] = tuple
) -> Any:
    """Call `run`, under a lock if the model is not safe to run in several threads at once.

    A model is unsafe if a run changes the global random generators, or changes the model's
    variables, which `variables()` summarises. Its first runs in a process take the lock, to find
    that out. Two different seeds are needed, since repeating the last seed could leave everything
    as it was. `token` identifies the model.
    """
    lock = _shared().setdefault("lock", threading.RLock())
    harmless, changes = _shared().setdefault(token, (set(), []))
    _keep_dask_off_the_global_generator()
    if changes or len(harmless) < 2:
        with lock:
            if changes:
                return run()
            if len(harmless) < 2:
                before, found = (_global_states(), variables()), run()
                (harmless.add if (_global_states(), variables()) == before else changes.append)(
                    seed
                )
                return found
    return run()


def unpacked(model: Any) -> Any:
    """Return the model, unpickling it first if it was sent as bytes."""
    return pickle.loads(model) if isinstance(model, bytes) else model


def in_worker(
    token: str, model: Any, interface: Interface, seed: int, alone: bool
) -> Outputs | str:
    """Make one run in a worker process, and return its outputs or an error message.

    `alone` says that the model is known to change its own variables, so that it must run in one
    thread at a time.
    """
    # Two calls of `object` never give equal results, so the model counts as changed by every run.
    variables = object if alone else tuple
    try:
        token += str(alone)
        return beside_threads(
            token, seed, lambda: attempt(unpacked(model), interface, seed), variables
        )
    except SystemExit as ending:
        raise RuntimeError(f"sys.exit({ending.code!r}) was called during the run.") from None
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            # An exception that cannot be unpickled would break the pool on its way back, and every
            # run in progress would then fail. Send a RuntimeError with the same text instead.
            plain = RuntimeError(f"{type(error).__name__}: {error}")
            plain.add_note("".join(traceback.format_exception(error)))
            raise plain from None
        raise
    finally:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):
                stream.flush()
