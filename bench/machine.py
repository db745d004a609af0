"""The hardware and software behind a set of figures."""

import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any


def usable_cores() -> int:
    """Return the number of cores that this process may use, which a scheduler may limit."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cpu_name() -> str:
    """Return the processor's name and, on x86 under Linux, its widest vector instructions."""
    path = Path("/proc/cpuinfo")
    info = path.read_text() if path.exists() else ""
    vectors = " with AVX-512" if "avx512f" in info else " with AVX2" if "avx2" in info else ""
    for line in info.splitlines():
        if line.startswith("model name"):
            return line.partition(":")[2].strip() + vectors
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
