"""How fast vectorised C makes a workload's draws, with no rule to check."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench.machine import usable_cores

WORKLOADS = ("iid", "brownian")
_DRAWS = 2**29


@functools.cache
def _library() -> ctypes.CDLL | None:
    if not (compiler := shutil.which("cc")):
        return None
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, built = Path(__file__).with_suffix(".c"), Path(folder) / "ceiling.so"
        command = [
            compiler,
            "-O3",
            "-funroll-loops",
            "-march=native",
            "-shared",
            "-fPIC",
            source,
            "-o",
            built,
        ]
        # Only x86 knows this flag.
        for flags in (["-mprefer-vector-width=512"], []):
            if subprocess.run([*command, *flags], capture_output=True).returncode == 0:
                return ctypes.CDLL(str(built))
    return None


def rate(workload: str, scale: float = 1.0) -> float | None:
    """Return the draws a second of the C code on all cores, or None if it cannot be run.

    It cannot be run for a workload that it does not implement, or without a C compiler.
    """
    if workload not in WORKLOADS or not (library := _library()):
        return None
    function, cores = getattr(library, workload), usable_cores()
    function.argtypes, function.restype = [ctypes.c_uint64, ctypes.c_int64], ctypes.c_double
    draws, start = max(int(_DRAWS * scale) >> 22, 1) << 22, time.perf_counter()
    with ThreadPoolExecutor(cores) as pool:
        squares = list(pool.map(function, range(cores), [draws] * cores))
    seconds = time.perf_counter() - start
    if any(abs(found - 1) > 0.04 for found in squares):
        raise RuntimeError(f"The C ceiling of {workload} has mean squares {squares}, not 1.")
    return cores * draws / seconds
