"""Reading and writing the folder in which compiled programs are cached.

No failure here is an error, since the program can always be compiled again. Loading an entry runs
the code in it. We therefore use a folder or an entry only if it belongs to the user and nobody else
can write to it.
"""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
from pathlib import Path

MOST_BYTES = 512 * 2**20
# The folder may hold other files. We delete only those whose names match this pattern.
_OURS = re.compile(r"[0-9a-f]{64}\.program(\..*\.partial)?")
_OFF = ("off", "0", "false", "no", "none")


def _is_private(status: os.stat_result) -> bool:
    """Return whether a file belongs to this user, and neither its group nor others can write it."""
    # Windows keeps its permissions elsewhere, and its cache folder is private by default.
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """Return the cache folder for compiled programs, and create it if necessary.

    Return None if `JAXSTOP_CACHE` turns the cache off, if the folder cannot be created, or if other
    users could write to it.
    """
    chosen = os.environ.get("JAXSTOP_CACHE", "").strip()
    if chosen.lower() in _OFF:
        return None
    import platformdirs

    with contextlib.suppress(OSError, RuntimeError, KeyError):
        path = Path(chosen or platformdirs.user_cache_dir("jaxstop", False)).expanduser()
        path.mkdir(0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    return None


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(place: Path, key: str) -> bytes | None:
    """Return a cache entry's content, or None if it is missing, damaged or not private."""
    path = place / f"{key}.program"
    with contextlib.suppress(OSError), path.open("rb") as file:
        if _is_private(os.fstat(file.fileno())):
            seal, content = file.read(32), file.read()
            with contextlib.suppress(OSError):
                os.utime(path)
            return content if seal == _seal(key, content) else None
    return None


def write(place: Path, key: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        _make_room(place, len(content) + 32)
        handle, partial = tempfile.mkstemp(".partial", f"{key}.program.", place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, content) + content)
            os.replace(partial, place / f"{key}.program")
        finally:
            Path(partial).unlink(missing_ok=True)


def discard(place: Path, key: str) -> None:
    with contextlib.suppress(OSError):
        (place / f"{key}.program").unlink()


def _make_room(place: Path, size: int) -> None:
    """Delete the least recently used cache entries until `size` more bytes fit within the limit."""
    entries = []
    for path in (path for path in place.iterdir() if _OURS.fullmatch(path.name)):
        with contextlib.suppress(OSError):  # another process may be doing the same
            entries.append(((status := path.stat()).st_mtime, status.st_size, path))
    for _, own, path in sorted(entries, reverse=True):
        if (size := size + own) > MOST_BYTES:
            path.unlink(missing_ok=True)
