"""One run of a model. Workers get this module by value, so that they need not import JAX."""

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

# The name of the model's argument for the seed, unless it is the first; and its pooled outputs.
Interface = tuple[str | None, tuple[str, ...]]


def attempt(model: Any, interface: Interface, seed: int) -> Outputs | str:
    """The outputs, or what is wrong with the result."""
    keyword, pooled = interface
    result = model(**{keyword: seed}) if keyword else model(seed)
    try:
        return outputs_of(result, pooled)
    except TypeError as error:
        return str(error)


def _global_states() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state(legacy=False)))


def _keep_dask_off_the_global_generator() -> None:
    """Its own threads draw as they size and route messages, which would shift a run's draws."""
    for name in ("dask.sizeof", "distributed.utils_comm", "distributed.comm.core"):
        if getattr(module := sys.modules.get(name), "random", None) is random:
            vars(module)["random"] = random.Random()


def _shared() -> dict[str, Any]:
    """Each task brings its own copy of this module, so what they share is kept elsewhere."""
    return vars(sys.modules.setdefault("_jaxstop_runs", types.ModuleType("_jaxstop_runs")))


def was_harmless(token: str) -> bool:
    """Whether `beside_threads` has let this model's runs go on together."""
    harmless, changes = _shared().get(token, ((), ()))
    return len(harmless) >= 2 and not changes


def beside_threads(
    token: str, seed: int, run: Callable[[], Any], held: Callable[[], object] = tuple
) -> Any:
    """A model that changes the global generators, or what it holds, runs in one thread at a time.

    Its first runs in a process show whether it does: two, since the same seed as last time would
    leave all as it was. `token` stands for the model.
    """
    lock = _shared().setdefault("lock", threading.RLock())
    harmless, changes = _shared().setdefault(token, (set(), []))
    _keep_dask_off_the_global_generator()
    if changes or len(harmless) < 2:
        with lock:
            if changes:
                return run()
            if len(harmless) < 2:
                before, found = (_global_states(), held()), run()
                (harmless.add if (_global_states(), held()) == before else changes.append)(seed)
                return found
    return run()


def unpacked(model: Any) -> Any:
    return pickle.loads(model) if isinstance(model, bytes) else model


def in_worker(
    token: str, model: Any, interface: Interface, seed: int, alone: bool
) -> Outputs | str:
    """`alone` says that the model is known to change what it holds."""
    held = object if alone else tuple
    try:
        token += str(alone)
        return beside_threads(token, seed, lambda: attempt(unpacked(model), interface, seed), held)
    except SystemExit as ending:
        raise RuntimeError(f"it called sys.exit({ending.code!r})") from None
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            # It would break the pool on its way back, and every run under way would be blamed.
            plain = RuntimeError(f"{type(error).__name__}: {error}")
            plain.add_note("".join(traceback.format_exception(error)))
            raise plain from None
        raise
    finally:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):
                stream.flush()
