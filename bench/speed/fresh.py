"""Measure jaxstop in a new process, where nothing is compiled or allocated yet."""

import json
import os
import subprocess
import sys
import time
from dataclasses import asdict
from pathlib import Path

from bench.speed.compiles import watch_compiles
from bench.workloads import Workload, run_jaxstop

_ROOT = Path(__file__).resolve().parents[2]


def python(*arguments: str, **variables: str) -> str:
    """Run a new interpreter and return what it printed. Its errors go to the terminal."""
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=_ROOT, env=os.environ | variables, text=True)


def measure(job: Workload) -> dict[str, float]:
    """Return the peak host memory and the compile time of one call in a new process."""
    return json.loads(python("-m", "bench.speed.fresh", json.dumps(asdict(job))).splitlines()[-1])


def _peak_bytes() -> int:
    # Linux carries ru_maxrss over from the parent across exec. VmHWM is this program's own.
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM:"):
            return 1024 * int(line.split()[1])
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def _main(job: Workload) -> None:
    with watch_compiles() as compiles:
        start = time.perf_counter()
        run_jaxstop(job)
        seconds = time.perf_counter() - start
    figures = {
        "peak_mib": _peak_bytes() / 2**20,
        "first_call_seconds": seconds,
        "compile_seconds": compiles.seconds,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    _main(Workload(**json.loads(sys.argv[1])))
