"""Two small studies of hard cases: a quantile from one path, and a sampler that sticks."""

import math

import numpy as np
from scipy import stats

import jaxstop as js
from bench import report

SAMPLER_CAP = 1e6


def quantile_of_one_path() -> str:
    """Measure `GlynnWhitt` on quantiles, each from one path of a model."""
    waits = js.MM1(0.5, output="waiting_time")
    cases = [
        ("`problems.activity_network()`", js.problems.activity_network(), 0.9, 0.08, 1000),
        ("`IID(stats.cauchy())`", js.IID(stats.cauchy()), 0.9, 0.2, 1000),
        ("`AR1(0.5)`", js.AR1(0.5), 0.5, 0.04, 1000),
        ("`problems.independence_sampler()`", js.problems.independence_sampler(), 0.5, 0.03, 1000),
        ('`MM1(0.5, output="waiting_time")`', waits, 0.9, 0.2, 1000),
        ("The same waits, at a quantile inside the atom at 0", waits, 0.3, 0.003, 1000),
        ("`MM1(0.5)`, the number in system", js.MM1(0.5), 0.8, 0.5, 200),
    ]
    rows = []
    for name, model, p, eps, count in cases:
        target = js.Quantile(p)
        (row,) = js.coverage(model, js.GlynnWhitt(), eps=eps, target=target, replications=count)
        figures = f"{count:,}", f"{row.coverage:.3f}", f"{row.mean_time:,.0f}"
        rows.append([name, f"{p:g}", f"{eps:g}", *figures])
    return report.table(["Model", "p", "eps", "Replications", "Coverage", "Mean run length"], rows)


def independence_sampler() -> str:
    """Measure `Auto` on an independence sampler, as its asymptotic variance becomes infinite."""
    rows, settings = [], {"eps": 0.05, "max_time": SAMPLER_CAP}
    for rate in (0.5, 1.5, 2, 3):
        model = js.problems.independence_sampler(rate)
        (row,) = js.coverage(model, replications=500, **settings)
        converged = sum(js.run(model, seed=seed, **settings).converged for seed in range(20))
        variance = math.inf if model.variance is None else model.variance
        figures = f"{row.coverage:.3f}", f"{np.median(row.times):,.0f}", str(converged)
        rows.append([f"{rate:g}", f"{variance:.3g}".replace("inf", "Infinite"), *figures])
    header = ["Rate", "σ²", "Coverage", "Median run length", "Converged, of 20 calls of `run`"]
    return report.table(header, rows)
