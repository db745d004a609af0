"""Hashing traced JAX programs, to decide when a compiled program can be used again.

We cannot compare the printed programs, because JAX abbreviates arrays there and hides which
function a callback calls. So we hash their operations, types and values. An object that has no
value to hash is compared by its identity (`id`). An unfamiliar object can therefore cause a
needless compilation, but never a wrong answer.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import sys
import types
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from . import jaxprs
from .structs import is_key

# The key of a program on disk includes the source or the version of these packages, so their
# functions and classes can be hashed by name.
_LIBRARIES = ("jax", "jaxlib", "jaxstop", "jaxstop_kernels")
_ATOMS = (types.NoneType, bool, int, float, complex, str, bytes)
_CONTAINERS = (tuple, list, dict, frozenset, types.NoneType)
# We assume that every JAX setting can change a program, except for these.
_HARMLESS_SETTINGS = frozenset(
    f"jax_{name}"
    for name in """compilation_cache_dir compilation_cache_max_size debug_log_modules dump_ir_to
    enable_compilation_cache explain_cache_misses log_compiles logging_level
    persistent_cache_min_compile_time_secs persistent_cache_min_entry_size_bytes
    traceback_filtering""".split()  # noqa: SIM905
)


@dataclasses.dataclass(frozen=True)
class Identity:
    """A fingerprint of a program or other object, which is equal for equivalent objects.

    `digest` is a hash of all the parts that can be compared by content, such as numbers and arrays.
    `objects` holds the other parts, such as callbacks, which are compared by address. If `objects`
    is empty, the digest is also valid in another process.
    """

    digest: str
    addresses: tuple[int, ...]
    # Keeping the objects alive stops Python from reusing their addresses.
    objects: tuple[object, ...] = dataclasses.field(compare=False, repr=False)


def identity_of(thing: object, stand_in: Callable[[Any], object] = lambda x: x) -> Identity:
    """Return a fingerprint of `thing`, which may be a traced program or a nest of containers.

    `stand_in` is called on each part of `thing`, and returns what to hash in place of that part.
    """
    hasher = _Hasher(stand_in)
    hasher.add(thing)
    objects = tuple(hasher.objects)
    return Identity(hasher.digest.hexdigest(), tuple(map(id, objects)), objects)


def without_constants(jaxpr: core.Jaxpr) -> object:
    """Wrap a jaxpr so that `identity_of` hashes its operations, but no values of its constants.

    Use this for a program whose constants are passed in when it runs.
    """
    return _Program(jaxpr, ())


def current_settings() -> tuple[tuple[str, object], ...]:
    """Return this thread's settings of JAX and XLA that may affect a compiled program."""
    values = jax.config.values | {"XLA_FLAGS": os.environ.get("XLA_FLAGS")}
    return tuple(
        (name, tuple(value) if isinstance(value, list) else value)
        for name, value in values.items()
        if name not in _HARMLESS_SETTINGS
    )


@dataclasses.dataclass(frozen=True)
class _Program:
    jaxpr: core.Jaxpr
    constants: Iterable[object]


def _in_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _importable_name(thing: Any) -> str | None:
    """Return the full name of a class or function of JAX or jaxstop, or None for anything else.

    The result is also None if looking that name up would not give the same object.
    """
    with contextlib.suppress(AttributeError, KeyError):
        module, name = thing.__module__, thing.__qualname__
        if _in_library(module) and vars(sys.modules[module])[name] is thing:
            return f"{module}.{name}"
    return None


@functools.cache
def _name_of(dtype: np.dtype) -> str:
    """Return a dtype's name from a cache, since NumPy works it out again at each request."""
    return dtype.name


_primitives: dict[core.Primitive, bool] = {}


def _is_library_primitive(primitive: core.Primitive) -> bool:
    """Return whether JAX or jaxstop defines this primitive.

    The primitive's name cannot tell us, since users can define primitives under any name.
    """
    if primitive not in _primitives:
        modules = (module for name, module in list(sys.modules.items()) if _in_library(name))
        values = (x for module in modules for x in list(vars(module).values()))
        _primitives[primitive] = False
        _primitives.update((x, True) for x in values if core.Primitive in type(x).__mro__)
    return _primitives[primitive]


def _attributes(thing: object) -> list[tuple[str, object]] | None:
    """Return an object's attributes as (name, value) pairs, or None if some may be hidden.

    An object that is implemented in C, for example, has state that Python cannot list.
    """
    if dataclasses.is_dataclass(thing):
        return [(field.name, getattr(thing, field.name)) for field in dataclasses.fields(thing)]
    kinds = [kind for kind in type(thing).__mro__[:-1] if kind.__module__ != "typing"]
    if not all("__slots__" in vars(kind) or kind.__module__.startswith("jax.") for kind in kinds):
        return None
    slots = (name for kind in kinds for name in vars(kind).get("__slots__", ()))
    values = {name: getattr(thing, name, None) for name in slots if not name.startswith("__")}
    return sorted((values | getattr(thing, "__dict__", {})).items())


class _Hasher:
    """A visitor that builds an object's fingerprint, for use as a key in a cache of programs.

    It hashes the parts that can be compared by content, such as numbers and arrays. It collects the
    other parts, such as callbacks, so that they can be compared by address.
    """

    def __init__(self, stand_in: Callable[[Any], object]) -> None:
        self._stand_in, self.digest = stand_in, hashlib.sha256()
        self.objects: list[object] = []
        # Most equations share their context and the types of their arrays with others.
        self._types: dict[object, bytes] = {}
        self._seen: dict[int, tuple[int, object]] = {}

    def _write(self, *words: object) -> None:
        self.digest.update(repr(words).encode())

    def _by_identity(self, *things: object) -> None:
        self._write("objects", len(things))
        self.objects += things

    def _add_all(self, title: object, things: Iterable[object]) -> None:
        self._write("begin", title)
        for thing in things:
            self.add(thing)
        self._write("end")

    def _number_of(self, thing: object) -> int:
        """Return a serial number that stands for an object in the fingerprint of a traced program.

        JAX uses some objects many times in one program. Such an object is hashed in full only when
        it is first met, and its number identifies it afterwards.
        """
        if id(thing) not in self._seen:
            self._seen[id(thing)] = len(self._seen), thing
            self.add(thing)
        return self._seen[id(thing)][0]

    def _add_type(self, aval: jax.core.ShapedArray) -> None:
        """Hash an array's shape and dtype the first time, and only a serial number afterwards."""
        key = aval.shape, aval.weak_type, aval.dtype
        if (number := self._types.get(key)) is None:
            number = self._types[key] = b"type %d;" % len(self._types)
            self._add_all(key[:2], [aval.dtype])
        self.digest.update(number)

    def add(self, thing: Any) -> None:
        thing = self._stand_in(thing)
        if type(thing) in _ATOMS:
            self._write(thing)
        elif isinstance(thing, jax.core.ShapedArray):
            self._add_type(thing)
        elif type(thing) in (tuple, list):
            self._add_all(type(thing).__name__, thing)
        elif type(thing) is dict:
            self._add_all("dict", thing.items())
        elif type(thing) is frozenset and all(type(member) in _ATOMS for member in thing):
            self._write("frozenset", sorted(map(repr, thing)))
        elif isinstance(thing, jax.core.Tracer):
            self._by_identity(thing)
        elif isinstance(thing, np.ndarray | np.generic | jax.Array):
            self._add_array(thing)
        elif isinstance(thing, np.dtype):
            self._write("dtype", _name_of(thing))
        elif isinstance(thing, core.ClosedJaxpr):
            self._add_program(thing.jaxpr, thing.consts)
        elif isinstance(thing, core.Jaxpr):
            self._add_program(thing, ())
        elif isinstance(thing, _Program):
            self._add_program(thing.jaxpr, thing.constants)
        elif isinstance(thing, jax.tree_util.PyTreeDef):
            self._add_all("tree", [thing.node_data(), *thing.children()])
        elif isinstance(thing, jax.Device):
            self._write("device", thing.platform, thing.id)
        elif isinstance(thing, jax.sharding.Mesh | jax.sharding.AbstractMesh) and thing.empty:
            self._write("no mesh")
        elif isinstance(thing, type) and (thing in _CONTAINERS or issubclass(thing, np.generic)):
            self._write("class", thing.__name__)
        elif name := _importable_name(thing):
            self._write("named", name)
        elif kind := _importable_name(type(thing)):
            self._add_library_object(kind, thing)
        else:
            self._add_user_object(thing)

    def _add_array(self, array: Any) -> None:
        if isinstance(array, jax.Array) and is_key(array):
            self.add(array.dtype)
            with jax.core.eval_context():
                array = jax.random.key_data(array)
        array = np.asarray(array)
        if array.dtype.hasobject:
            return self._by_identity(array)
        self._write("array", _name_of(array.dtype), array.shape)
        self.digest.update(array.tobytes())

    def _add_library_object(self, kind: str, thing: Any) -> None:
        if isinstance(thing, enum.Enum):
            self._write(kind, thing.name)
        elif isinstance(thing, core.Primitive):
            if _is_library_primitive(thing):
                self._write(kind, thing.name)
            else:
                self._by_identity(thing)
        elif kind.endswith(".PRNGImpl") and all(
            _in_library(getattr(part, "__module__", None)) for part in thing if callable(part)
        ):
            self._write(kind, thing.name)
        elif isinstance(thing, tuple):
            self._add_all(kind, thing)
        elif isinstance(thing, _ATOMS):  # a number with a dtype
            self._add_array(thing)
        elif (attributes := _attributes(thing)) is not None and not hasattr(thing, "__wrapped__"):
            self._add_all(kind, attributes)
        else:
            self._by_identity(thing)

    def _add_user_object(self, thing: Any) -> None:
        """Add a user's object, such as a callback, to the fingerprint by its identity.

        The object's contents may change later, so they are not hashed. Each trace creates its
        lambdas, bound methods and partials anew. For those we use the identities of their parts,
        such as the code and the closure.
        """
        parts: Iterable[object] = ()
        if type(thing) in _ATOMS:
            self._write(thing)
        elif type(thing) is types.FunctionType and not vars(thing):
            self._by_identity(thing.__code__, thing.__globals__, *thing.__closure__ or ())
            parts = (*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values())
        elif type(thing) is types.MethodType:
            self._by_identity(thing.__func__, thing.__self__)
        elif type(thing) is functools.partial:
            self._write("partial", len(thing.args), list(thing.keywords))
            parts = (thing.func, *thing.args, *thing.keywords.values())
        else:
            self._by_identity(thing)
        for part in parts:
            self._add_user_object(part)

    def _add_program(self, jaxpr: core.Jaxpr, constants: Iterable[object]) -> None:
        places: dict[core.Var, int] = {}

        def define(variables: Iterable[core.Var]) -> None:
            for variable in variables:
                places[variable] = len(places)
                self.add(variable.aval)

        def use(atoms: Sequence[jaxprs.Atom], *heading: object) -> None:
            numbers = [None if isinstance(atom, core.Literal) else places[atom] for atom in atoms]
            self._write(*heading, numbers)
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    self.add(atom.aval)
                    self.add(atom.val)

        self._add_all("program", constants)
        self._write(len(jaxpr.constvars), len(jaxpr.invars))
        define(jaxpr.constvars)
        define(jaxpr.invars)
        for equation in jaxpr.eqns:
            kinds = self._number_of(equation.primitive), self._number_of(equation.ctx)
            use(equation.invars, kinds, jaxprs.library_name(equation), len(equation.outvars))
            # A call's other parameters, such as its derivatives, have no bearing on its results.
            inner = jaxprs.called(equation)
            if equation.params:
                self.add(sorted(equation.params.items()) if inner is None else inner)
            define(equation.outvars)
        use(jaxpr.outvars, "results")
        self._write("end")
