"""Pickling the user's functions and models, so that they can be sent to another process."""

import contextlib
import functools
import importlib
import io
import pickle
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from ..user_code.references import shared_generators, users_modules

_Cached = type(functools.cache(print))


def _is_importable(name: str) -> bool:
    top = name.partition(".")[0]
    return any(
        finder.find_spec(top, None) for finder in sys.meta_path if hasattr(finder, "find_spec")
    )


@contextlib.contextmanager
def _by_value(modules: Iterable[str]) -> Iterator[None]:
    import cloudpickle

    with contextlib.ExitStack() as undo:
        for name in set(modules) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield


def _dumps(thing: object, whole_modules: Collection[str]) -> bytes:
    import cloudpickle

    places = {id(generator): place for place, generator in shared_generators().items()}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> Any:
            # SciPy's distributions, and functions imported from `random`, refer to global random
            # generators. These are sent by reference, because `np.random.seed` and `random.seed`
            # would have no effect on a copy.
            if id(part) in places:
                module, name = places[id(part)]
                return getattr, (importlib.import_module(module), name)
            # cloudpickle sends cached functions by name, even if the worker cannot import their
            # module. They are rebuilt from the wrapped function instead.
            if isinstance(part, _Cached) and part.__module__ in {"__main__", *whole_modules}:
                return functools.lru_cache(**part.cache_parameters()), (part.__wrapped__,)
            return super().reducer_override(part)

    with io.BytesIO() as file, _by_value(whole_modules):
        Pickler(file).dump(thing)
        return file.getvalue()


def pickled(thing: object, subject: str) -> bytes:
    """Pickle an object for another process, or raise a TypeError that explains why that failed.

    `subject` begins the error message and names the object, as in "With executor=, the model".
    """
    try:
        # A worker cannot import a module that was loaded from a file path, so such modules are
        # pickled by value.
        return _dumps(thing, [name for name in users_modules(thing) if not _is_importable(name)])
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
        raise TypeError(
            f"{subject} must pickle so that it can be sent to the workers, but pickling failed "
            f"({error}). Open files, locks and simulation environments cannot be pickled, so "
            "create them inside your function instead of outside it."
        ) from error


def pickled_whole(thing: object) -> bytes:
    """Pickle an object together with the global variables of the user's modules that it uses.

    The unpickled copy therefore shares none of those variables with the original.
    """
    return _dumps(thing, users_modules(thing))


class Parcel:
    """A wrapper that lets a worker call a jaxstop function without importing jaxstop or JAX.

    The function and the modules named in `modules` are pickled by value. The function must use no
    other part of jaxstop. The wrapper can be sent with any pickler, including the standard one.
    """

    def __init__(self, function: Callable[..., Any], modules: Collection[str]) -> None:
        self._function, self._packed = function, _dumps(function, modules)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._packed,)
