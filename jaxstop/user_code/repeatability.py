"""Checking that JAX gets the same program each time it traces a user's function.

Tracing runs a function's Python code only once. A random draw from NumPy, or the value of a
counter, would therefore become a constant of the whole study, and the intervals would be narrow but
wrong.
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
    """A separate context for JAX's cache of traces, in which functions are traced afresh.

    JAX caches the traces of `jit`, `scan` and `cond`. A cached trace would hide a NumPy draw inside
    one of them.
    """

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
    """Return the indices of the random generators whose state has changed."""
    return {i for i, (old, new) in enumerate(zip(before, after, strict=True)) if old != new}


def traces_alike(
    function: Callable[..., object], examples: tuple[PyTree, ...], first: core.ClosedJaxpr
) -> bool:
    """Return whether tracing `function` again gives the same program, with no draws outside JAX.

    `first` is the program from the first trace, and `examples` are the arguments to trace with. The
    states of NumPy's and Python's generators are watched too, because a draw such as `random() <
    0.01` will often give the same program twice.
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
    # The cause may be harmless: a `jit` may have been traced before a global was edited, or another
    # thread may be using a generator. The further traces below rule those cases out.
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
        # Without this, a faulty function would pass a second attempt, by its cached trace.
        _second_cache.forget()
