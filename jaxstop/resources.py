"""Find how many cores and how much memory this process may use, inside a container too."""

import contextlib
import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's Linux control groups and of their parents.

    `controller` is "cpu" or "memory". Both versions of control groups are searched.
    """
    memberships = re.findall(r"^\d+:([^:\n]*):(.*)$", _read(_PROCESS / "cgroup"), re.MULTILINE)
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$",
        _read(_PROCESS / "mountinfo"),
        re.MULTILINE,
    )
    for root, folder, kind, options in mounts:
        if kind == "cgroup" and controller not in options.split(","):
            continue
        for controllers, name in memberships:
            if (controller if kind == "cgroup" else "") in controllers.split(","):
                # A container often sees only its own part of the tree.
                group, top = PurePosixPath(name), _unescaped(root)
                inner = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
                yield from (Path(_unescaped(folder), part) for part in (inner, *inner.parents))


def _limit(*paths: Path) -> list[int]:
    """Return the numbers in these control group files, or an empty list if there is no limit.

    A file that says "max" or -1 means that there is no limit.
    """
    words = [word for path in paths for word in _read(path).split()]
    return list(map(int, words)) if all(w.isdecimal() and int(w) for w in words) else []


def cores() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for group in _groups("cpu"):
        quota = _limit(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(count or 1 for count in counts)


def _left_by_ulimit() -> float:
    """Return how many more bytes this process may allocate under `ulimit -v` and `ulimit -d`."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}
    left = [math.inf]
    for name, kind in limits.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = re.search(rf"(?m)^{name}:\s*(\d+) kB", _read(_PROCESS / "status"))
            left.append(max(limit - 1024 * int(used[1] if used else 0), 1))
    return min(left)


@functools.cache
def memory() -> float:
    """Return the bytes that this process may use, or infinity if the system does not say."""
    limits = [_left_by_ulimit()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group in _groups("memory"):
        limits += _limit(group / "memory.max", group / "memory.limit_in_bytes")
    return min(limit for limit in limits if limit > 0)


def need_memory(what: str, size: int, remedy: str) -> None:
    if size > memory():
        raise ValueError(
            f"{what} needs at least {size / 2**30:.3g} GiB, and this process may use "
            f"{memory() / 2**30:.3g} GiB. {remedy}"
        )


def out_of_memory() -> ValueError:
    return ValueError(
        "The simulation ran out of memory. Make the model's state and arrays smaller, use fewer "
        "sections, chains or workers, or raise the limit that `ulimit -v` or your scheduler sets."
    )
