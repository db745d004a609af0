"""All that a user's function can reach: its code, closures, globals, attributes and files.

Workers get this module by value, so it imports nothing of ours but `syntax`.
"""

import collections
import contextlib
import functools
import importlib
import itertools
import numbers
import os
import pathlib
import random
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from .syntax import codes_in, source_of

# What an object leads to. A part with no name counts towards the entry of the whole.
Parts = Iterable[tuple[str | None, object]]

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_MOST_OBJECTS, _LONGEST_CONTAINER = 5000, 100
PLAIN = (numbers.Number, str, bytes, np.generic, os.PathLike, range, types.NoneType)
_MOST_TEXTS = 500
_WHOLE = (set, frozenset, types.CodeType, types.ModuleType)
_INSTALLED = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))
# Their objects change all the time, and lead to much that no result depends on.
_MACHINERY = ("_io", "_thread", "distributed", "logging", "matplotlib", "threading", "tqdm")
_ARRAYS = ("jax", "jaxlib", "pandas", "polars")


class File(NamedTuple):
    path: str


def is_users(module: object) -> bool:
    if str(module).partition(".")[0] in ("jaxstop", "jaxstop_kernels"):
        return False
    if module == "__main__" or module not in sys.modules:
        return True
    held = vars(sys.modules[str(module)])
    file = str(held.get("__file__") or next(iter(held.get("__path__", ())), ""))
    return bool(file) and not (file.startswith(_INSTALLED) or "-packages" + os.sep in file)


def _package(thing: object) -> str:
    return str(type(thing).__module__).partition(".")[0]


def globals_of(function: types.FunctionType) -> dict[str, object]:
    """Return the global variables that a function names."""
    code, space = function.__code__, function.__globals__
    names = {name for inner in codes_in(code) for name in inner.co_names}
    # Without the source, the name of an attribute cannot be told from that of a global.
    variables = source.variables & names if (source := source_of(code)) else names
    return {name: space[name] for name in sorted(variables) if name in space}


def _function_parts(function: types.FunctionType) -> Parts:
    code, held = function.__code__, dict(function.__kwdefaults__ or {})
    positional = code.co_varnames[: code.co_argcount]
    held |= zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            held[name] = cell.cell_contents
    if not is_users(function.__globals__.get("__name__")):
        return [(None, value) for value in held.values()]
    space, names = function.__globals__, {name for c in codes_in(code) for name in c.co_names}
    held |= globals_of(function)
    # A module may also be imported inside the function, by its name or relative to a package.
    package = str(space.get("__package__") or "").split(".")
    starts = ["", *(".".join(package[:depth]) + "." for depth in range(1, len(package) + 1))]
    names |= {x for c in codes_in(code) for x in c.co_consts if isinstance(x, str)}
    for name in sorted({start + name for start in starts for name in names} - set(held)):
        if name in sys.modules and name != "__main__" and is_users(name):
            held[name] = sys.modules[name]
    title, attributes = function.__qualname__, _attributes(function) or {}
    held |= {f"{title}.{name}": value for name, value in attributes.items()}
    return (f"the code of {title}", code), *held.items()


def _attributes(thing: object) -> dict[str, object] | None:
    try:
        found = dict(object.__getattribute__(thing, "__dict__"))
    except (AttributeError, TypeError):
        return None
    # Those with two underscores are Python's own, such as docstrings.
    return {
        name: value
        for name, value in found.items()
        if name == "__wrapped__"
        or (isinstance(value, types.FunctionType) and not str(name).startswith("__annotate"))
        or not str(name).startswith(("__", "_abc_"))
    }


def is_array(thing: object) -> bool:
    return isinstance(thing, np.ndarray) or (_package(thing) in _ARRAYS and hasattr(thing, "shape"))


def is_whole(thing: object) -> bool:
    """It is not taken part by part."""
    if isinstance(thing, (*PLAIN, *GENERATORS, *_WHOLE, File)):
        return True
    if isinstance(thing, list | tuple | dict | collections.deque):
        return len(thing) > _LONGEST_CONTAINER
    return is_array(thing) or _package(thing) == "itertools"


def _parts(name: str, thing: Any) -> Parts:
    """What code that holds this object could reach next."""
    if isinstance(thing, types.FunctionType):
        return _function_parts(thing)
    if isinstance(thing, types.MethodType | types.BuiltinMethodType):
        return (None, thing.__self__), (None, getattr(thing, "__func__", None))
    if isinstance(thing, functools.partial):
        return (None, thing.func), (None, thing.args), *thing.keywords.items()
    if isinstance(thing, type):
        own = (kind for kind in thing.__mro__ if is_users(kind.__module__))
        found = ((kind, sorted((_attributes(kind) or {}).items())) for kind in own)
        return [(f"{kind.__name__}.{key}", value) for kind, items in found for key, value in items]
    if isinstance(thing, property | staticmethod | classmethod):
        return [(None, thing.fget if isinstance(thing, property) else thing.__func__)]
    if is_whole(thing) or _package(thing) in _MACHINERY:
        return ()
    if isinstance(thing, dict):
        return [(f"{name}[{k!r}]" if isinstance(k, str) else None, v) for k, v in thing.items()]
    if isinstance(thing, list | tuple | collections.deque):
        return [(None, item) for item in (*thing, type(thing))]
    if (attributes := _attributes(thing)) is None:
        with contextlib.suppress(Exception):  # what pickle would take, as of a class with slots
            return (None, thing.__reduce_ex__(2)[1:3]), (None, type(thing))
        return [(None, type(thing))]
    if "__wrapped__" in attributes and not is_users(type(thing).__module__):
        return [(None, attributes["__wrapped__"])]  # and not a compiler's or a cache's records
    named = is_users(type(thing).__module__) or isinstance(thing, types.SimpleNamespace)
    held = [(f"{name}.{key}" if named else None, value) for key, value in attributes.items()]
    return [*held, (None, type(thing))]


def _by_name(things: Iterable[tuple[str, object]]) -> Parts:
    """What the code names may be an attribute of any module that it meets, or a file in any
    folder, since those are passed from one function to another."""
    found = [thing for _, thing in things]
    codes = [inner for x in found if isinstance(x, types.CodeType) for inner in codes_in(x)]
    texts = [x for x in (*found, *(c for code in codes for c in code.co_consts)) if _is_text(x)]
    names = sorted({*(name for code in codes for name in code.co_names), *map(str, texts)})
    for module in (x for x in found if isinstance(x, types.ModuleType)):
        own, held = is_users(module.__name__), vars(module)
        for name in (name for name in names if name in held and not name.startswith("__")):
            if own or isinstance(held[name], numbers.Number):
                yield f"{module.__name__}.{name}", held[name]
    paths = sorted({os.fspath(text) for text in texts})[:_MOST_TEXTS]
    for path in filter(os.path.isfile, paths):
        yield f"the file {os.path.basename(path)}", File(os.path.abspath(path))
    # A path may be put together from a folder, a stem and a suffix.
    pieces = {piece for path in paths for piece in pathlib.PurePath(path).parts}
    beside = sorted({os.path.dirname(code.co_filename) for code in codes})
    folders = list(dict.fromkeys(filter(os.path.isdir, [".", *paths, *beside])))
    folders += filter(os.path.isdir, [os.path.join(x, "..") for x in beside if x])
    for folder in itertools.islice(folders, _MOST_TEXTS):
        with contextlib.suppress(OSError), os.scandir(folder) as files:
            for file in sorted(itertools.islice(files, _MOST_OBJECTS), key=lambda file: file.name):
                named = file.name in pieces or pieces.issuperset(os.path.splitext(file.name))
                if named and file.is_file():
                    yield f"the file {file.name}", File(os.path.abspath(file.path))
                elif named:
                    folders.append(file.path)


def _is_text(thing: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(thing, str | os.PathLike)


def reached(root: object) -> Iterator[tuple[str, object]]:
    """The objects nearest to a function, each with the name of the variable that holds it."""
    seen: dict[int, tuple[str, object]] = {}
    waiting, named = collections.deque([("the model", root)]), set[str | None]()
    while waiting and len(seen) < _MOST_OBJECTS:
        yield (entry := waiting.popleft())
        name, thing = entry
        # An object may do anything when it is looked at.
        with contextlib.suppress(Exception):
            if id(thing) not in seen:
                seen[id(thing)] = entry
                waiting += [(own or name, part) for own, part in _parts(name, thing)]
        with contextlib.suppress(Exception):
            if not waiting:
                waiting += [(str(x), part) for x, part in _by_name(seen.values()) if x not in named]
                named.update(x for x, _ in waiting)


def state_of(generator: Any) -> object:
    if isinstance(generator, random.Random):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return getattr(generator, "bit_generator", generator).state


def shared_generators() -> dict[tuple[str, str], object]:
    """Those behind `random.seed` and `np.random.seed`, by their module and name."""
    places = ("random", "_inst"), ("numpy.random.mtrand", "_rand")
    return {place: getattr(importlib.import_module(place[0]), place[1]) for place in places}


def users_modules(root: object) -> list[str]:
    """Those that hold the function's code or its values."""
    names = (
        thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__
        for _, thing in reached(root)
        if isinstance(thing, types.ModuleType | types.FunctionType | type)
    )
    return sorted({name for name in names if name in sys.modules and is_users(name)} - {"__main__"})


def assigns_outside(root: object) -> bool:
    """Whether the source of any function that it reaches sets a global, or a part of one."""
    sources = (source_of(x) for _, x in reached(root) if isinstance(x, types.CodeType))
    return any(source.assigns_outside for source in sources if source)
