"""Whole-process times to a first answer: the first ever, and again from the cache of programs.

Beside each stands its floor. For a job that compiles, that is a process that only imports JAX, plus
the same call when warm. For one that does not, it is the import of NumPy and `scipy.special`.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import signal

from bench import machine, report

_MONITOR = """rng, monitor = np.random.default_rng(0), js.Monitor(eps=0.01, relative=True)
while not monitor.done:
    monitor.update(rng.lognormal(size=1000))"""
README = "The README's job"
JOBS = {
    README: "js.coverage(js.MM1(0.8), js.Sectioning(10, check_every=100), eps=[0.5, 0.2])",
    "`coverage(MM1(0.8), eps=0.5)`": "js.coverage(js.MM1(0.8), eps=0.5)",
    "The same with `Auto(chains=8)`": "js.coverage(js.MM1(0.8), js.Auto(chains=8), eps=0.5)",
    "A `Monitor` of lognormal values": _MONITOR,
}
_SUMMARY = "print(js.summary({'theta': np.random.default_rng(0).normal(size=(4, 1000, 10))}))"
_REPLICATE = """def day(seed):
    return np.random.default_rng(seed).exponential(4, size=100).mean()
print(js.replicate(day, eps=0.1))"""
WITHOUT_JAX = {
    "`jaxstop analyze`, 5,000 rows": "from jaxstop.cli import main; main(['analyze', 'x.csv'])",
    "A script with `summary`, 10 outputs of 4 × 1,000 draws": _SUMMARY,
    "A script with `replicate`, of a quick model": _REPLICATE,
}
PEERS = {
    "ArviZ's `summary`, on those rows": "import arviz; arviz.summary({'x': X[None]})",
    "emcee's `integrated_time`, on those rows": "import emcee; emcee.autocorr.integrated_time(X)",
}
_OPENING = "import numpy as np, jaxstop as js\n"
_PLAIN_FLOOR = "import numpy, scipy.special"
_AGAIN = """
import sys, time
began = time.perf_counter()
exec({!r})
print(time.perf_counter() - began, file=sys.stderr)
"""


def process(code: str, folder: str, cache: str) -> tuple[float, str]:
    """Run a script in a new process, and return its seconds and its last line on stderr.

    Python keeps its bytecode, as it does after an install.
    """
    settings = {"JAXSTOP_CACHE": cache, "PYTHONPYCACHEPREFIX": f"{folder}/bytecode"}
    settings |= {"PYTHONDONTWRITEBYTECODE": "", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command, began = [sys.executable, "-c", code], time.perf_counter()
    done = subprocess.run(
        command, cwd=folder, env=os.environ | settings, capture_output=True, text=True, check=True
    )
    return time.perf_counter() - began, done.stderr.strip().rpartition("\n")[2]


def medians(rounds: list[tuple[float, ...]]) -> list[float]:
    return list(map(statistics.median, zip(*rounds, strict=True)))


def compiled_rows(folder: str, repeats: int) -> list[list[str]]:
    """Time the jobs that compile, in a first process and in a second that uses the cache.

    A job's compile time is the difference between the two.
    """
    rounds: dict[str, list[tuple[float, ...]]] = {name: [] for name in JOBS}
    for _ in range(repeats):
        compiles = {}
        for name, job in JOBS.items():
            cache, code = tempfile.mkdtemp(dir=folder), _OPENING + job
            first, again = (process(code, folder, cache)[0] for _ in range(2))
            warm = float(process(code + _AGAIN.format(job), folder, cache)[1])
            floor = process("import jax", folder, cache)[0] + warm
            compiles[name] = first - again
            over_readme = compiles[name] / compiles[README]
            rounds[name].append((first, again, floor, again / floor, compiles[name], over_readme))
    forms = "{:.1f}".format, *["{:.2f}".format] * 2, report.ratio, "{:.1f}".format, report.ratio
    return [
        [name, *(form(x) for form, x in zip(forms, medians(found), strict=True))]
        for name, found in rounds.items()
    ]


def plain_row(name: str, code: str, folder: str, repeats: int) -> list[str]:
    """Time a job that compiles nothing, after a first run that only writes Python's bytecode."""
    rounds = []
    for _ in range(repeats + 1):
        seconds, floor = (process(x, folder, "off")[0] for x in (code, _PLAIN_FLOOR))
        rounds.append((seconds, floor, seconds / floor))
    seconds, floor, ratio = medians(rounds[1:])
    return [name, f"{seconds:.2f}", f"{floor:.2f}", report.ratio(ratio)]


def tables(repeats: int) -> str:
    plain = {name: _OPENING + job for name, job in WITHOUT_JAX.items()}
    plain |= {
        name: f"import numpy as np; X = np.loadtxt('x.csv'); {x}" for name, x in PEERS.items()
    }
    with tempfile.TemporaryDirectory() as folder:
        values = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=5000))
        np.savetxt(f"{folder}/x.csv", values)
        # Each job runs once beforehand, so that writing bytecode is not taken for compiling.
        process(_OPENING + "\n".join(JOBS.values()), folder, tempfile.mkdtemp(dir=folder))
        compiled = compiled_rows(folder, repeats)
        rows = [plain_row(name, code, folder, repeats) for name, code in plain.items()]
    header = ["Seconds for a whole process", "First ever", "From the cache", "Floor"]
    header += ["Over the floor", "Compile", "Over the README's compile"]
    plain_header = ["Nothing to compile", "Seconds", "NumPy and `scipy.special`", "Over that floor"]
    command = "python -m bench.startup --docs docs/speed.md"
    setting = {"machine": machine.describe(), "command": command, "repeats": repeats}
    parts = (
        report.setting(setting),
        report.table(header, compiled),
        report.table(plain_header, rows),
    )
    return "\n\n".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.startup", description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--docs", type=Path, help="a page to put the table in")
    options = parser.parse_args()
    print(found := tables(options.repeats))
    if options.docs:
        page = report.splice(options.docs.read_text("utf-8"), found, "startup")
        options.docs.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
