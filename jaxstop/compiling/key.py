"""The key under which a compiled program is cached: a hash of all that can affect the program.

The key is computed without tracing the program. Loading a stale program would silently give wrong
answers. So a program that holds anything which cannot be hashed by value, such as a callback, gets
no key and is not cached.
"""

import contextlib
import functools
import hashlib
import platform
import re
import sys
from pathlib import Path

import jax
import jaxlib
import numpy as np
import scipy

from jaxstop_kernels.functions import Trace
from jaxstop_kernels.identity import current_settings, identity_of

from . import source

# The lines of /proc/cpuinfo that identify the processor, on x86 and on ARM.
_PROCESSOR = re.compile(r"(?m)^(?:vendor_id|cpu family|model|flags|Features|CPU part)\b.*")


def source_digest(*packages: Path) -> str:
    digest = hashlib.sha256()
    for package in packages:
        for path in sorted(package.rglob("*.py")):
            digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def _our_source() -> str | None:
    folders = list(map(Path, source.FOLDERS))
    with contextlib.suppress(OSError):
        # A frozen or zipped application has no source files to read.
        return source_digest(*folders) if (folders[0] / "version.py").is_file() else None
    return None


SOURCE = _our_source()


@functools.cache
def processor() -> str | None:
    """Return a string that identifies this processor and its instruction sets, or None."""
    found: list[object] = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        found += _PROCESSOR.findall(file.read(2**14).partition("\n\n")[0])
    with contextlib.suppress(AttributeError):
        found.append(np._core._multiarray_umath.__cpu_features__)  # type: ignore[attr-defined]
    return repr((sys.platform, platform.machine(), found)) if found else None


def libraries() -> str:
    """Return a string that identifies the installed Python, JAX, jaxlib, NumPy and SciPy.

    It includes the sizes and dates of jaxlib's binaries, since two builds may share one version.
    """
    binaries = sorted(x for x in Path(jaxlib.__file__).parent.iterdir() if ".py" not in x.suffixes)
    stamps = [(x.name, x.stat().st_size, x.stat().st_mtime_ns) for x in binaries if x.is_file()]
    return repr((sys.version, [m.__version__ for m in (jax, jaxlib, np, scipy)], stamps))


_LIBRARIES = libraries()


def _outline(tree: jax.tree_util.PyTreeDef) -> object:
    """Return a pytree's structure in a form that can be hashed, with users' classes made anonymous.

    Such a class affects a compiled program only through the order of its leaves.
    """
    node = tree.node_data()
    return "user's" if identity_of(node).objects else node, list(map(_outline, tree.children()))


def _stand_in(part: object) -> object:
    if isinstance(part, Trace):
        return (
            object() if part.identity.objects else part.identity.digest,
            part.rewritten,
            _outline(part.out_tree),
        )
    return part


def key_of(program: object, arguments: object) -> str | None:
    """Return the key under which to cache a compiled program, or None if it must not be cached.

    `program` identifies the function and its options. `arguments` is a pytree of arrays, of which
    only the structure, shapes and types count. The key also covers jaxstop's source, the libraries'
    versions, JAX's settings and the processor.
    """
    if not (SOURCE and processor() and source.is_as_imported()):
        return None
    leaves, tree = jax.tree.flatten(arguments)
    machine = SOURCE, _LIBRARIES, processor(), jax.local_device_count()
    parts = program, tree, list(map(jax.typeof, leaves)), sorted(current_settings()), machine
    identity = identity_of(parts, _stand_in)
    return None if identity.objects else identity.digest
