"""Finding what a user's function refers to: code, closures, globals, attributes and files.

This module is pickled by value and sent to workers, so the only part of jaxstop that it may import
is `syntax`.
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

# The objects that one object refers to, each with a name. A part whose name is None is filed under
# the name of the object that contains it.
Parts = Iterable[tuple[str | None, object]]

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_MOST_OBJECTS, _LONGEST_CONTAINER = 5000, 100
PLAIN = (numbers.Number, str, bytes, np.generic, os.PathLike, range, types.NoneType)
_MOST_TEXTS = 500
_WHOLE = (set, frozenset, types.CodeType, types.ModuleType)
_INSTALLED = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))
# Objects from these packages are not searched. They change all the time, and refer to much that no
# result depends on.
_MACHINERY = ("_io", "_thread", "distributed", "logging", "matplotlib", "threading", "tqdm")
_ARRAYS = ("jax", "jaxlib", "pandas", "polars")


class File(NamedTuple):
    """A file that the user's code seems to name, whose content is hashed to detect changes."""

    path: str


def is_users(module: object) -> bool:
    """Return whether the module of this name is the user's own, and not an installed library."""
    if str(module).partition(".")[0] in ("jaxstop", "jaxstop_kernels"):
        return False
    if module == "__main__" or module not in sys.modules:
        return True
    variables = vars(sys.modules[str(module)])
    file = str(variables.get("__file__") or next(iter(variables.get("__path__", ())), ""))
    return bool(file) and not (file.startswith(_INSTALLED) or "-packages" + os.sep in file)


def _package(thing: object) -> str:
    """Return the name of the top-level package that defines an object's type."""
    return str(type(thing).__module__).partition(".")[0]


def globals_of(function: types.FunctionType) -> dict[str, object]:
    """Return the global variables that a function's code refers to, with their values."""
    code, space = function.__code__, function.__globals__
    names = {name for inner in codes_in(code) for name in inner.co_names}
    # Without the source, the name of an attribute cannot be told from that of a global.
    variables = source.variables & names if (source := source_of(code)) else names
    return {name: space[name] for name in sorted(variables) if name in space}


def _function_parts(function: types.FunctionType) -> Parts:
    """Return the objects that a function refers to, each with its name.

    For the user's own function, these are its code, defaults, closure, globals, attributes and the
    user's modules that it imports. For a library's function, they are only its defaults and
    closure.
    """
    code, variables = function.__code__, dict(function.__kwdefaults__ or {})
    positional = code.co_varnames[: code.co_argcount]
    variables |= zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            variables[name] = cell.cell_contents
    if not is_users(function.__globals__.get("__name__")):
        return [(None, value) for value in variables.values()]
    space, names = function.__globals__, {name for c in codes_in(code) for name in c.co_names}
    variables |= globals_of(function)
    # A module may also be imported inside the function, by its name or relative to a package.
    package = str(space.get("__package__") or "").split(".")
    starts = ["", *(".".join(package[:depth]) + "." for depth in range(1, len(package) + 1))]
    names |= {x for c in codes_in(code) for x in c.co_consts if isinstance(x, str)}
    for name in sorted({start + name for start in starts for name in names} - set(variables)):
        if name in sys.modules and name != "__main__" and is_users(name):
            variables[name] = sys.modules[name]
    title, attributes = function.__qualname__, _attributes(function) or {}
    variables |= {f"{title}.{name}": value for name, value in attributes.items()}
    return (f"the code of {title}", code), *variables.items()


def _attributes(thing: object) -> dict[str, object] | None:
    """Return an object's own attributes by name, or None if it has no `__dict__`."""
    try:
        found = dict(object.__getattribute__(thing, "__dict__"))
    except (AttributeError, TypeError):
        return None
    # Leave out Python's own attributes, such as __doc__, but keep methods such as __call__.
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
    """Return whether an object is hashed as one unit, instead of being searched for its parts.

    That is so for numbers, text, arrays, random generators and long containers, among others.
    """
    if isinstance(thing, (*PLAIN, *GENERATORS, *_WHOLE, File)):
        return True
    if isinstance(thing, list | tuple | dict | collections.deque):
        return len(thing) > _LONGEST_CONTAINER
    return is_array(thing) or _package(thing) == "itertools"


def _parts(name: str, thing: Any) -> Parts:
    """Return the objects that `thing` refers to directly, such as its items or attributes.

    `name` is the name of `thing`, from which the parts' names are made, as in "config['rate']".
    """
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
        with contextlib.suppress(
            Exception
        ):  # Use what pickle would save, as for a class with slots.
            return (None, thing.__reduce_ex__(2)[1:3]), (None, type(thing))
        return [(None, type(thing))]
    if "__wrapped__" in attributes and not is_users(type(thing).__module__):
        return [(None, attributes["__wrapped__"])]  # Skip the wrapper's own state, like a cache.
    named = is_users(type(thing).__module__) or isinstance(thing, types.SimpleNamespace)
    variables = [(f"{name}.{key}" if named else None, value) for key, value in attributes.items()]
    return [*variables, (None, type(thing))]


def _by_name(things: Iterable[tuple[str, object]]) -> Parts:
    """Yield the module attributes and the files that the user's code may refer to by name.

    `things` are the (name, object) pairs that the code is already known to use. Modules and folders
    can be passed from one function to another. So every name or string in the code is tried as an
    attribute of every module among `things`, and as a file in every folder that was found.
    """
    found = [thing for _, thing in things]
    codes = [inner for x in found if isinstance(x, types.CodeType) for inner in codes_in(x)]
    texts = [x for x in (*found, *(c for code in codes for c in code.co_consts)) if _is_text(x)]
    names = sorted({*(name for code in codes for name in code.co_names), *map(str, texts)})
    for module in (x for x in found if isinstance(x, types.ModuleType)):
        own, variables = is_users(module.__name__), vars(module)
        for name in (name for name in names if name in variables and not name.startswith("__")):
            if own or isinstance(variables[name], numbers.Number):
                yield f"{module.__name__}.{name}", variables[name]
    paths = sorted({os.fspath(text) for text in texts})[:_MOST_TEXTS]
    for path in filter(os.path.isfile, paths):
        yield f"the file {os.path.basename(path)}", File(os.path.abspath(path))
    # A path may be put together from a folder, a stem and a suffix.
    path_parts = {part for path in paths for part in pathlib.PurePath(path).parts}
    beside = sorted({os.path.dirname(code.co_filename) for code in codes})
    folders = list(dict.fromkeys(filter(os.path.isdir, [".", *paths, *beside])))
    folders += filter(os.path.isdir, [os.path.join(x, "..") for x in beside if x])
    for folder in itertools.islice(folders, _MOST_TEXTS):
        with contextlib.suppress(OSError), os.scandir(folder) as files:
            for file in sorted(itertools.islice(files, _MOST_OBJECTS), key=lambda file: file.name):
                named = file.name in path_parts or path_parts.issuperset(
                    os.path.splitext(file.name)
                )
                if named and file.is_file():
                    yield f"the file {file.name}", File(os.path.abspath(file.path))
                elif named:
                    folders.append(file.path)


def _is_text(thing: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(thing, str | os.PathLike)


def reached(root: object) -> Iterator[tuple[str, object]]:
    """Yield every object that `root` refers to, directly or indirectly, with a name for it.

    The name is that of the variable that holds the object. The search is breadth first, and stops
    after 5,000 objects.
    """
    seen: dict[int, tuple[str, object]] = {}
    waiting, named = collections.deque([("the model", root)]), set[str | None]()
    while waiting and len(seen) < _MOST_OBJECTS:
        yield (entry := waiting.popleft())
        name, thing = entry
        # Inspecting an object can run its own code, which may raise any exception.
        with contextlib.suppress(Exception):
            if id(thing) not in seen:
                seen[id(thing)] = entry
                waiting += [(own or name, part) for own, part in _parts(name, thing)]
        with contextlib.suppress(Exception):
            if not waiting:
                waiting += [(str(x), part) for x, part in _by_name(seen.values()) if x not in named]
                named.update(x for x, _ in waiting)


def state_of(generator: Any) -> object:
    """Return the internal state of a random generator from NumPy or from `random`."""
    if isinstance(generator, random.Random):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return getattr(generator, "bit_generator", generator).state


def shared_generators() -> dict[tuple[str, str], object]:
    """Return the global generators that `random.seed` and `np.random.seed` set.

    The keys are the module and the attribute under which each generator is found.
    """
    places = ("random", "_inst"), ("numpy.random.mtrand", "_rand")
    return {place: getattr(importlib.import_module(place[0]), place[1]) for place in places}


def users_modules(root: object) -> list[str]:
    """Return the names of the user's own modules that hold code or values that `root` uses."""
    names = (
        thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__
        for _, thing in reached(root)
        if isinstance(thing, types.ModuleType | types.FunctionType | type)
    )
    return sorted({name for name in names if name in sys.modules and is_users(name)} - {"__main__"})


def assigns_outside(root: object) -> bool:
    """Return whether `root`, or any function that it uses, assigns to a global variable.

    Setting an attribute or an item of any variable from outside the function counts too. The test
    reads the source, so it misses functions whose source is not available.
    """
    sources = (source_of(x) for _, x in reached(root) if isinstance(x, types.CodeType))
    return any(source.assigns_outside for source in sources if source)
