"""Whether a user's function traces alike each time.

Tracing runs a function's Python once, so a draw from NumPy or a counter would become a constant of
the whole study, and the intervals would be confidently wrong.
"""

import pickle
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jaxstop_kernels.identity import identity_of
from jaxstop_kernels.structs import PyTree

from .references import GENERATORS, reached, shared_generators, state_of

_RETRIES = 8


class _Cache:
    """JAX keeps the traces of `jit`, `scan` and `cond`, which would hide a draw inside them."""

    def __init__(self) -> None:
        self._context, self._key = jax.make_user_context(), object()

    def use(self) -> Any:
        return self._context(self._key)

    def forget(self) -> None:
        self._key = object()


_second_cache = _Cache()


def _states(generators: list[object]) -> list[bytes]:
    return [pickle.dumps(state_of(generator)) for generator in generators]


def _moved(before: list[bytes], after: list[bytes]) -> set[int]:
    return {i for i, (old, new) in enumerate(zip(before, after, strict=True)) if old != new}


def traces_alike(
    function: Callable[..., object], examples: tuple[PyTree, ...], first: core.ClosedJaxpr
) -> bool:
    """Whether tracing again gives the program `first`, and draws from no generator of the host.

    Generators are watched because a draw such as `random() < 0.01` often agrees twice.
    """
    generators = list(shared_generators().values())
    generators += [thing for _, thing in reached(function) if isinstance(thing, GENERATORS)]

    def again() -> tuple[Any, set[int]]:
        before = _states(generators)
        # A new lambda defeats JAX's own cache of traces.
        closed = jax.make_jaxpr(lambda *args: function(*args))(*examples)
        return identity_of(closed).digest, _moved(before, _states(generators))

    # The digest leaves out callbacks, which may be new objects in each trace.
    original = identity_of(first).digest
    with _second_cache.use():
        second, moving = again()
    if second == original and not moving:
        return True
    # The cause may be innocent: a `jit` traced before a global was edited, or another thread.
    try:
        if again()[0] != original:
            return False
        programs, began = [], time.perf_counter()
        for _ in range(_RETRIES):
            _second_cache.forget()
            with _second_cache.use():
                program, moved = again()
            programs.append(program)
            moving &= moved
        if any(program != programs[0] for program in programs):
            return False
        if moving:
            before = _states(generators)
            time.sleep(max((time.perf_counter() - began) / 2, 4 * sys.getswitchinterval()))
            moving -= _moved(before, _states(generators))
        return not moving
    finally:
        # Otherwise the same function would pass at a second attempt.
        _second_cache.forget()
