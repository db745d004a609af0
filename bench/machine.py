"""The hardware and software behind a set of figures."""

import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any


def usable_cores() -> int:
    """Cores that this process may run on, which `taskset` or a scheduler may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def describe() -> dict[str, Any]:
    import jax

    versions = {"python": platform.python_version()}
    for package in ("jaxstop", "jax", "numpy", "numba", "simpy"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return {
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "cpu": cpu_name(),
        "cores": usable_cores(),
        "versions": versions,
    }
