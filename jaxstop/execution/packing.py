"""A user's function as bytes, for another process."""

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
            # SciPy's laws and `from random import ...` hold these. A copy would be out of the
            # reach of `np.random.seed` and `random.seed`.
            if id(part) in places:
                module, name = places[id(part)]
                return getattr, (importlib.import_module(module), name)
            # cloudpickle sends these by name, even from a module that a worker cannot import.
            if isinstance(part, _Cached) and part.__module__ in {"__main__", *whole_modules}:
                return functools.lru_cache(**part.cache_parameters()), (part.__wrapped__,)
            return super().reducer_override(part)

    with io.BytesIO() as file, _by_value(whole_modules):
        Pickler(file).dump(thing)
        return file.getvalue()


def pickled(thing: object, subject: str) -> bytes:
    """`subject` says what it is, and which argument sends it to another process."""
    try:
        # A module that was loaded from its path is one that a worker could not find by its name.
        return _dumps(thing, [name for name in users_modules(thing) if not _is_importable(name)])
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
        raise TypeError(
            f"{subject} must pickle, and does not ({error}). Make open files, locks and simulation "
            "environments inside the function."
        ) from error


def pickled_whole(thing: object) -> bytes:
    """With the variables of the user's modules too, so that a copy shares none with it."""
    return _dumps(thing, users_modules(thing))


class Parcel:
    """A function of ours that a worker can call without importing jaxstop, and so JAX.

    It uses nothing of ours from outside `modules`. Any pickler can send it.
    """

    def __init__(self, function: Callable[..., Any], modules: Collection[str]) -> None:
        self._function, self._packed = function, _dumps(function, modules)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._packed,)
