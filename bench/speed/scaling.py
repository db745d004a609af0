"""How jaxstop's cost follows cores, replications and run length, and what starting up costs."""

import functools
import math
import time
from dataclasses import replace
from statistics import median
from typing import Any

from bench.speed import fresh
from bench.speed.compiles import watch_compiles
from bench.speed.race import Runner, alternate, median_ratio
from bench.workloads import WORKLOADS, run_jaxstop

# The README's.
FIRST_TABLE = (
    "import jaxstop as js; print(js.coverage(js.MM1(0.8), js.Sectioning(10, check_every=100), "
    "eps=[0.5, 0.2], replications=1000))"
)


def growth(workload: str, repeats: int, scale: float) -> dict[str, Any]:
    """Measure time and memory at ten times the work, and the gain from using all the cores."""
    # The base keeps every replication at a tenth of the run length. With fewer replications its
    # lanes would be half empty, and that would flatter the ratios.
    long = WORKLOADS[workload].scaled(scale)
    base = replace(long, eps=long.eps * math.sqrt(10))
    jobs = {"base": base, "replications": base.scaled(10), "run_length": long}
    runners = {name: Runner(run_jaxstop, job) for name, job in jobs.items()}
    single = Runner(functools.partial(run_jaxstop, workers=1), long)
    for runner in (*runners.values(), single):
        runner.run(replace(runner.job, eps=base.eps), 0)  # eps is traced, so this compiles it all.
    alternate([*runners.values(), single], repeats)
    return {
        "all_cores_speedup": median_ratio(single.seconds, runners["run_length"].seconds),
        "one_worker": single.summary(),
        **{
            name: {
                **runner.summary(),
                "time_ratio": median_ratio(runner.seconds, runners["base"].seconds),
                "peak_mib": fresh.measure(runner.job)["peak_mib"],
            }
            for name, runner in runners.items()
        },
    }


def cold_start_seconds(repeats: int) -> float:
    """Return the time from launching Python to a printed table."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        fresh.python("-c", FIRST_TABLE)
        seconds.append(time.perf_counter() - start)
    return median(seconds)


def repeat_call_compiles() -> int:
    """Count the programs that a second call compiles, if only eps and the rate have changed."""
    import jaxstop as js

    def call(rate: float, eps: float) -> None:
        js.coverage(js.MM1(rate), js.Sectioning(10, check_every=100), eps=eps, progress=False)

    call(0.8, 0.5)
    with watch_compiles() as compiles:
        call(0.7, 0.4)
    return compiles.count
