"""Loading a compiled program from the cache on disk, or else compiling and caching it."""

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxstop_kernels.identity import current_settings
from jaxstop_kernels.structs import PyTree, is_key

from ..console.progress import compiling_notice
from . import folder
from .key import key_of

_CACHE_SIZE = 64
_JAX_CACHE_HIT = "/jax/compilation_cache/cache_hits"

Compiled = Callable[..., PyTree]


def _load(key: str | None) -> Any:
    """Return the unpickled entry with this key from the cache on disk, or None if there is none."""
    if key and (place := folder.folder()) and (content := folder.read(place, key)):
        with contextlib.suppress(Exception):
            return pickle.loads(content)
    return None


def _store(key: str | None, entry: Callable[[], object]) -> None:
    """Pickle the result of `entry()` into the cache on disk, unless it or the key is None.

    Any error is ignored, since the cache only saves time.
    """
    if key and (place := folder.folder()):
        with contextlib.suppress(Exception):
            if (content := entry()) is not None:
                folder.write(place, key, pickle.dumps(content))


def _compile_and_store(key: str | None, build: Callable[[], jax.stages.Compiled]) -> Compiled:
    events: list[str] = []

    def listen(event: str, **_: object) -> None:
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with compiling_notice():
            program = build()
    finally:
        jax.monitoring.unregister_event_listener(listen)

    def entry() -> object:
        from jax.experimental.serialize_executable import serialize

        # A new process would not have set up what the program calls out to, such as LAPACK or
        # Python.
        calls_out = " custom-call(" in (program.as_text() or " custom-call(")
        # A program that came from JAX's own cache would be serialised without its machine code.
        return None if calls_out or _JAX_CACHE_HIT in events else serialize(program)

    _store(key, entry)
    return program


def _copied(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return leaf
    if is_key(leaf):
        data = _copied(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    return jax.device_put(leaf, may_alias=False)


class _Loaded:
    """A compiled program that was loaded from the cache on disk, and that may prove faulty.

    If a call fails, the cache entry is deleted. If it was the first call, the program is also
    compiled afresh and the call is repeated.
    """

    def __init__(
        self, program: Compiled, key: str, build: Callable[[], jax.stages.Compiled]
    ) -> None:
        self._program, self._key, self._build = program, key, build
        self._has_run, self._lock = False, threading.Lock()

    def _run(self, arguments: tuple[PyTree, ...]) -> PyTree:
        try:
            return jax.block_until_ready(self._program(*arguments))
        except Exception:
            if place := folder.folder():
                folder.discard(place, self._key)
            raise

    def __call__(self, *arguments: PyTree) -> PyTree:
        with self._lock:
            if not self._has_run:
                with contextlib.suppress(Exception):
                    # Pass copies, since the program may consume (donate) arguments that a second
                    # attempt would need.
                    found = self._run(jax.tree.map(_copied, arguments))
                    self._has_run = True
                    return found
                self._program, self._has_run = _compile_and_store(self._key, self._build), True
        return self._run(arguments)


def kept(key: str | None, device: jax.Device, build: Callable[[], jax.stages.Compiled]) -> Compiled:
    """Return the compiled program with this key from the cache on disk, or else call `build`.

    A newly built program is added to the cache. Nothing is cached if the key is None or the device
    is not a CPU. The program's arguments and results must use only Python's or jaxstop's container
    types, and no classes of the user's.
    """
    key = key if device.platform == "cpu" else None
    if key and (entry := _load(key)):
        with contextlib.suppress(Exception):
            from jax.experimental.serialize_executable import deserialize_and_load

            code, takes, gives = entry
            program = deserialize_and_load(code, takes, gives, device.client, [device])
            return _Loaded(program, key, build)
    return _compile_and_store(key, build)


def kept_shapes(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """Return `function(argument)`, a pytree of array shapes, from the cache on disk if possible.

    The shapes are cached because `function` finds them by JAX tracing, which would take longer than
    loading the compiled program that needs them.
    """
    if (shapes := _load(key := key_of(function, argument))) is None:
        shapes = function(argument)
        # The key does not distinguish users' classes, so shapes that contain one are not cached.
        _store(key, lambda: shapes if key_of(function, shapes) else None)
    return shapes


def kept_jit(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap a function as `jax.jit` does, and also cache its compiled programs on disk.

    Keyword arguments are static. The wrapped function must not be called inside a JAX trace.
    """

    @functools.lru_cache(_CACHE_SIZE)
    def program(tree: PyTree, avals: tuple[Any, ...], static: Any, settings: object) -> PyTree:
        def flat(leaves: list[jax.Array]) -> PyTree:
            return function(*jax.tree.unflatten(tree, leaves), **dict(static))

        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
        key = key_of((function.__module__, function.__qualname__, static, tree), shapes)
        return kept(key, jax.local_devices()[0], lambda: jax.jit(flat).lower(shapes).compile())

    def call(*arguments: PyTree, **static: object) -> PyTree:
        leaves, tree = jax.tree.flatten(arguments)
        avals = tuple(map(jax.typeof, leaves))
        return program(tree, avals, tuple(static.items()), current_settings())(leaves)

    return call
