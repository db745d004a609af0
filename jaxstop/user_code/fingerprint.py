"""A user's function as plain data: its code, and the values that it has captured.

Equal fingerprints do not prove two functions the same, nor unequal ones different. They say how
closely to compare the functions' results, and what to name if those differ.

Workers get this module by value, so it imports nothing of ours but `reach` and `syntax`.
"""

import collections
import contextlib
import hashlib
import importlib
import numbers
import os
import pickle
import re
import sys
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from .references import (
    GENERATORS,
    PLAIN,
    File,
    is_array,
    is_whole,
    reached,
    shared_generators,
    state_of,
)
from .syntax import opaque, source_of

# By the name of each function or variable: a number as it prints, or else a digest.
Fingerprint = dict[str, str]

# Stands for a value that the function itself changes as it runs.
VARIES = "varies"
_DIGEST, _GENERATOR = "#", "generator #"
_MOST_BYTES = 2**26


def _content(thing: Any) -> bytes:
    """Of an object that is taken whole."""
    if isinstance(thing, types.ModuleType):
        return thing.__name__.encode()
    if isinstance(thing, GENERATORS):
        return b"" if thing in shared_generators().values() else pickle.dumps(state_of(thing))
    if isinstance(thing, File):
        with open(thing.path, "rb") as file:
            return file.read(_MOST_BYTES) + str(os.path.getsize(thing.path)).encode()
    if is_array(thing):
        array = np.asarray(getattr(thing, "_base_array", thing))
        some = array.flat[:: 1 + array.nbytes // _MOST_BYTES]
        values = repr(some.tolist()).encode() if array.dtype.hasobject else some.tobytes()
        labels = [getattr(thing, name, None) for name in ("index", "columns")]
        mask = np.ma.getmask(thing).tobytes()
        more = b"".join(_content(x) for x in labels if is_array(x))
        return str(array.shape).encode() + values + mask + more
    if isinstance(thing, list | tuple | dict | collections.deque):
        return pickle.dumps(thing)
    return re.sub(" at 0x[0-9a-fA-F]+", "", opaque(thing)).encode(errors="replace")


def _outline(thing: Any) -> bytes:
    """What an object adds to its entry, besides its parts."""
    with contextlib.suppress(Exception):
        if is_whole(thing):
            return _content(thing)
        if isinstance(thing, dict):
            return repr([key for key in thing if isinstance(key, (*PLAIN, tuple))]).encode()
        if isinstance(thing, list | tuple | collections.deque):
            return str(len(thing)).encode()
        return str(thing.__name__).encode()
    return type(thing).__name__.encode()


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(part + b"|" for part in parts)).hexdigest()[:16]


def _entry(things: list[Any]) -> str:
    """Describe the objects that share a name. Text may be a secret, so only numbers are kept."""
    if all(isinstance(x, numbers.Number) and x is things[0] for x in things):
        return str(things[0]).removesuffix(".0")
    digest, shared = _digest(map(_outline, things)), list(shared_generators().values())
    if all(isinstance(x, types.CodeType) for x in things):
        forms, sources = [f"{sys.implementation.cache_tag}:{digest}"], list(map(source_of, things))
        if all(sources):
            forms.append(f"source:{_digest(x.text.encode() for x in sources if x)}")
        return _DIGEST + " ".join(forms)
    is_generator = any(isinstance(x, GENERATORS) and x not in shared for x in things)
    return (_GENERATOR if is_generator else _DIGEST) + digest


def fingerprint(root: object, modules: Iterable[str] = ()) -> Fingerprint:
    """`modules` are imported first, as a run of the function would import them."""
    for module in modules:
        with contextlib.suppress(ImportError):
            importlib.import_module(module)
    entries: dict[str, list[object]] = {}
    for name, thing in reached(root):
        entries.setdefault(name, []).append(thing)
    return {name: _entry(things) for name, things in entries.items()}


def _agree(one: str, other: str) -> bool | None:
    """Compare two entries. Return None if they have no form in common.

    Code has two forms, its compiled bytes and its source, and is the same if either of them is.
    """
    if VARIES in (one, other):
        return True
    ours, theirs = (
        dict(form.rpartition(":")[::2] for form in entry.rpartition(_DIGEST)[2].split())
        for entry in (one, other)
    )
    return any(ours[x] == theirs[x] for x in shared) if (shared := {*ours} & {*theirs}) else None


def is_unchanged(now: Fingerprint, then: Fingerprint) -> bool:
    return now.keys() == then.keys() and all(_agree(now[name], then[name]) for name in now)


def differences(one: Fingerprint, other: Fingerprint) -> list[str]:
    """The names that both have, with values that are known to differ. Numbers come first."""
    names = [name for name in one if name in other and _agree(one[name], other[name]) is False]
    return sorted(names, key=lambda name: _DIGEST in one[name])


def generators_among(names: Iterable[str], found: Fingerprint) -> list[str]:
    return [name for name in names if found[name].startswith(_GENERATOR)]


def contrast(one: Fingerprint, other: Fingerprint, wording: str) -> str:
    """The first few differences. `wording` has a place for each of two numbers."""
    return ", and ".join(
        f"{name} differs"
        if _DIGEST in one[name] + other[name]
        else f"{name} {wording.format(one[name], other[name])}"
        for name in differences(one, other)[:3]
    )
