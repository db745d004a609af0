"""Fingerprints, which summarise a user's function: its code, and the values that it reads.

Equal fingerprints do not prove that two functions give the same results, and unequal ones do not
prove that they differ. A fingerprint only decides how many results to compare, and which variable
to name in the message if the results differ.

This module is pickled by value and sent to workers, so the only parts of jaxstop that it may import
are `references` and `syntax`.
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

# A fingerprint maps the name of each function or variable to a string. That is the value itself for
# a number, and a hash for anything else.
Fingerprint = dict[str, str]

# Stands for a value that the function itself changes as it runs.
VARIES = "varies"
_DIGEST, _GENERATOR = "#", "generator #"
_MOST_BYTES = 2**26


def _content(thing: Any) -> bytes:
    """Return bytes to hash for an object that is not split into parts, such as an array or file.

    A very large array is sampled, and only the start and the size of a very large file are used.
    """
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
    """Return bytes to hash for an object itself, leaving out the objects that it contains.

    For example, a short list gives its length, and a short dict gives its keys. Their items are
    hashed separately.
    """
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
    """Return the fingerprint's string for all the objects that were found under one name.

    A number is written out, so that messages can show it. Everything else is hashed, because text
    may be a secret and fingerprints are saved in checkpoints.
    """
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
    """Return a summary of the code and the values that `root`, usually a function, can reach.

    The `modules` are imported first, so that the result covers modules that the function would
    import when it runs.
    """
    for module in modules:
        with contextlib.suppress(ImportError):
            importlib.import_module(module)
    entries: dict[str, list[object]] = {}
    for name, thing in reached(root):
        entries.setdefault(name, []).append(thing)
    return {name: _entry(things) for name, things in entries.items()}


def _agree(one: str, other: str) -> bool | None:
    """Return whether two recorded values or hashes of a variable match, or None if that is unknown.

    Code is hashed in up to two forms, as bytecode and as source, and matches if either form does.
    Two records have no form in common, and so cannot be compared, if they come from different
    versions of Python and one lacks the source.
    """
    if VARIES in (one, other):
        return True
    ours, theirs = (
        dict(form.rpartition(":")[::2] for form in entry.rpartition(_DIGEST)[2].split())
        for entry in (one, other)
    )
    return any(ours[x] == theirs[x] for x in shared) if (shared := {*ours} & {*theirs}) else None


def is_unchanged(now: Fingerprint, then: Fingerprint) -> bool:
    """Return whether two fingerprints have the same names, and every entry is known to match."""
    return now.keys() == then.keys() and all(_agree(now[name], then[name]) for name in now)


def differences(one: Fingerprint, other: Fingerprint) -> list[str]:
    """Return the names of the variables and functions that differ between two fingerprints.

    A fingerprint summarises a function's code and the values that it reads. A name is left out if
    only one fingerprint has it, or if its two entries cannot be compared. Variables that hold
    numbers come first, since a message can show their values.
    """
    names = [name for name in one if name in other and _agree(one[name], other[name]) is False]
    return sorted(names, key=lambda name: _DIGEST in one[name])


def generators_among(names: Iterable[str], found: Fingerprint) -> list[str]:
    """Return the variables in `names` that hold random generators, according to `found`.

    `found` is a fingerprint: a dict that summarises a function's code and variables by name.
    """
    return [name for name in names if found[name].startswith(_GENERATOR)]


def contrast(one: Fingerprint, other: Fingerprint, wording: str) -> str:
    """Describe up to three differences between two fingerprints, for use in a message.

    `wording` is a template for a number's two values. With "is {} and was {}", the result might be
    "rate is 2 and was 1, and the code of model differs". It is "" if nothing differs.
    """
    return ", and ".join(
        f"{name} differs"
        if _DIGEST in one[name] + other[name]
        else f"{name} {wording.format(one[name], other[name])}"
        for name in differences(one, other)[:3]
    )
