"""Detecting whether jaxstop's source files have changed since the package was imported.

Modules are imported only when they are needed. After an upgrade or an edit, a running process may
therefore hold some old modules and some new ones. No hash of the files then describes its code, so
it must not use the cache of compiled programs.
"""

import contextlib
import os

import jaxstop_kernels

FOLDERS = os.path.dirname(os.path.dirname(__file__)), os.path.dirname(jaxstop_kernels.__file__)


def stamps(*folders: str) -> dict[str, tuple[int, int]]:
    """Return the size and modification time of each Python file under these folders, by path."""
    found: dict[str, tuple[int, int]] = {}
    for folder in folders:
        with contextlib.suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.endswith(".py"):
                    found[entry.path] = entry.stat().st_size, entry.stat().st_mtime_ns
                elif entry.name != "__pycache__" and entry.is_dir():
                    found |= stamps(entry.path)
    return found


_AT_IMPORT = stamps(*FOLDERS)


def is_as_imported() -> bool:
    return stamps(*FOLDERS) == _AT_IMPORT
