"""Runs other people's implementations on the tests' series, and writes tests/fixtures/oracles.json.

The peers are never dependencies. Install them in an environment of their own, which needs no JAX:

    apt-get install --no-install-recommends r-cran-mcmc
    pip install red-molsim==0.2.0 arch statsmodels kim-convergence==0.1.0 sim-tools==1.3.0
    python -m bench.oracles

Law and Carson's rule and standardized time series have no peer here: the implementations that we
found (SimJava's variant of the first, and JSL's of the second) are Java sources.
"""

import json
import math
import subprocess
import sys
from importlib.metadata import version
from unittest import mock

from tests.reference.procedures import ORACLES, means_of, series, whole_power

# Lengths odd and even, square and not, with 100 to 200 of Heidelberger and Welch's batches.
RUNS = [
    f"{process} {n} {seed}"
    for seed, process in enumerate(["exponential", "ar(0.9)", "ar(-0.6)", "waits"])
    for n in (100, 201, 1000, 1027, 2500, 4095)
]
REPLICATIONS = [
    (f"{process} 4000 {seed}", eps)
    for process, eps in [
        ("normal", 0.05),
        ("normal", 0.5),
        ("exponential", 0.3),
        ("exponential", 0.1),
        ("lognormal", 0.25),
        ("lognormal", 0.08),
    ]
    for seed in range(4)
] + [("negative 4000 0", 0.1)]
KINDS = ("positive", "monotone", "convex")
POWERS = (0.5, 0.4)


def rscript(code, values=()):
    text = "\n".join(float(value).hex() for value in values)
    command = ["Rscript", "-e", code]
    return subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout


def mcmc(x):
    code = (
        'found <- mcmc::initseq(scan(file("stdin"), quiet = TRUE));'
        'cat(sprintf("%.17g", c(found$var.pos, found$var.dec, found$var.con)))'
    )
    return dict(zip(KINDS, map(float, rscript(code, x).split()), strict=True))


def red(x):
    """Return the package red's initial sequence estimates of the asymptotic variance.

    It never reports less than the sample variance, and by default keeps four pairs or more.
    """
    from red.variance import get_variance_initial_sequence as variance

    return {kind: variance(x, f"initial_{kind}", min_max_lag_time=0)[0] for kind in KINDS}


def arch(x):
    """Return the package arch's spectral estimates of the asymptotic variance.

    Its bandwidth is the last lag with any weight, which is our b − 1.
    """
    from arch.covariance.kernel import Bartlett, TukeyHanning

    return {
        f"{window} {p}": kernel(x, bandwidth=whole_power(len(x), p) - 1).cov.long_run.item()
        for window, kernel in (("bartlett", Bartlett), ("tukey-hanning", TukeyHanning))
        for p in POWERS
    }


def statsmodels(x):
    from statsmodels.stats.sandwich_covariance import S_hac_simple

    return {
        f"bartlett {p}": S_hac_simple(x - x.mean(), whole_power(len(x), p) - 1).item() / len(x)
        for p in POWERS
    }


def kim(x):
    """Return kim-convergence's Heidelberger-Welch estimate, with K = 25 and a quadratic fit.

    That package does not round the constant 0.882, so its constant is stored too. Its arguments
    allow only 4K batches, and it takes the polynomial of least residual, which is always the cubic.
    We therefore disable the other fits, and show it only the lowest 2K frequencies.
    """
    from kim_convergence.ucl import HeidelbergerWelch

    size = math.ceil(len(x) / 200)
    count = len(means_of(x, size))
    method, module = HeidelbergerWelch(), sys.modules[HeidelbergerWelch.__module__]
    method.set_heidel_welch_constants(confidence_coefficient=0.95, heidel_welch_number_points=25)
    method.a_matrix_1_inv += 1e6
    method.a_matrix_3_inv += 1e6
    method.heidel_welch_n, whole = count, module.modified_periodogram
    with mock.patch.object(module, "modified_periodogram", lambda *a, **k: whole(*a, **k)[:50]):
        half_width = method.ucl(
            x[: size * count], confidence_coefficient=0.95, heidel_welch_number_points=25
        )
    return {
        "variance": size * count * (half_width / method.tm_2) ** 2,
        "constant": method.heidel_welch_c1_2,
        "degrees_of_freedom": method.heidel_welch_c2_2,
    }


def sim_tools(name, eps):
    """Return the result of sim-tools's stopping rule on a stored series.

    `time` is the number of replications that it ran, and `reported` is the smaller number that it
    returns.
    """
    from sim_tools.output_analysis import ReplicationsAlgorithm

    x = series(name)

    class Replay:
        def single_run(self, replication_number):
            return {"x": x[replication_number]}

    algorithm = ReplicationsAlgorithm(half_width_precision=eps, replication_budget=len(x) // 2)
    reported, table = algorithm.select(Replay(), ["x"])
    last = table.iloc[-1]
    return {
        "series": name,
        "eps": eps,
        "time": len(table),
        "estimate": last["Cumulative Mean"],
        "half_width": (last["Upper Interval"] - last["Lower Interval"]) / 2,
        "reported": reported["x"],
    }


def main():
    peers = {
        "mcmc": mcmc,
        "red-molsim": red,
        "arch": arch,
        "statsmodels": statsmodels,
        "kim-convergence": kim,
    }
    figures = {name: {run: peer(series(run)) for run in RUNS} for name, peer in peers.items()}
    figures["sim-tools"] = [sim_tools(*case) for case in REPLICATIONS]
    in_r = {"mcmc": rscript('cat(packageDescription("mcmc")$Version)')}
    stored = {
        name: {"version": in_r.get(name) or version(name), "figures": found}
        for name, found in figures.items()
    }
    ORACLES.write_text(json.dumps(stored, indent=1, allow_nan=False) + "\n")


if __name__ == "__main__":
    main()
