"""Lazy loading of the public names, each of which is imported only when it is first used.

This follows Scientific Python's SPEC 1. It lets a script that compiles nothing avoid importing JAX.
"""

import importlib
import sys
import threading
from collections.abc import Callable
from typing import Any

import lazy_loader

from jaxstop_kernels.structs import jax_is_imported

# `from jaxstop import *` must not replace the user's own `typing` or `__version__`.
_NOT_IN_ALL = ("typing", "__version__")
# JAX's modules import each other in circles, and fail if two threads enter at different places.
_importing = threading.RLock()


def attach(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], Any], list[str]]:
    """Return the `__getattr__`, `__dir__` and `__all__` that load a package's names lazily.

    The names are read from the `.pyi` stub that lies beside `file`.
    """
    load, listing, names = lazy_loader.attach_stub(package, file)

    def load_in_turn(name: str) -> Any:
        if name not in names:
            # With these details, Python suggests the nearest name.
            message = f"module {package!r} has no attribute {name!r}"
            raise AttributeError(message, name=name, obj=sys.modules[package])
        # Our own modules ask for `theory` while they are being imported. To wait for the lock there
        # could deadlock, and `theory` does not import JAX.
        if name == "theory":
            return load(name)
        with _importing:
            return load(name)

    return load_in_turn, listing, [name for name in names if name not in _NOT_IN_ALL]


def import_what_cannot_wait() -> None:
    # This notes the state of our source before any more of it is read.
    importlib.import_module(".compiling.source", __package__)
    if jax_is_imported():
        # `jax.export.deserialize` must know the result of `simulate`, and uses no name of ours.
        importlib.import_module(".studies.simulation", __package__)
