"""Run one model on jaxstop and on Numba in turn."""

import importlib
import math
import time
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxstop as js
from bench.outcome import TOLERANCE
from bench.speed.models.cases import Case
from bench.speed.models.settings import BATCHES, REPLICATIONS
from bench.speed.race import median_ratio
from jaxstop.execution import programs, threads
from jaxstop_kernels import functions


class Intervals(NamedTuple):
    """The estimates and standard errors from jaxstop or Numba, one for each replication."""

    estimates: np.ndarray
    standard_errors: np.ndarray


Side = Callable[[int], Intervals]


def jaxstop_side(case: Case, steps: int) -> Side:
    model, rule = case.build(), js.FixedSample(steps, variance=js.BatchMeans(BATCHES))

    def run(seed: int) -> Intervals:
        # Coverage is not read, so any eps and truth will do.
        (row,) = js.coverage(
            model, rule, eps=1, truth=0, replications=REPLICATIONS, seed=seed, progress=False
        )
        return Intervals(row.estimates, row.standard_errors)

    return run


def numba_side(case: Case, steps: int) -> Side:
    # Imported here so that jaxstop can be timed without Numba.
    from bench.speed.models.twins import on_all_cores

    module, name = case.twin.split(".")
    twin = getattr(importlib.import_module(f"bench.speed.models.twins.{module}"), name)
    batch_means = on_all_cores(twin, *case.arguments)

    def run(seed: int) -> Intervals:
        means = batch_means(steps // BATCHES, seed)
        return Intervals(means.mean(1), means.std(1, ddof=1) / math.sqrt(BATCHES))

    return run


def cold_call(side: Side) -> dict[str, Any]:
    """Return the wall time from a call until its program is compiled, with nothing cached."""
    jax.devices()
    jax.clear_caches()
    programs._cache.clear()
    functions._rewritten.cache_clear()
    functions._slow_operation.cache_clear()
    ready = []

    def watched(*arguments: Any) -> programs.Program:
        program = programs.program_for(*arguments)
        ready.append((time.perf_counter(), program.native))
        return program

    with mock.patch.object(threads, "program_for", watched):
        start = time.perf_counter()
        side(0)
    times, native = zip(*ready, strict=True)
    return {"compile_seconds": max(times) - start, "native": all(native)}


def agreement(ours: Intervals, theirs: Intervals) -> dict[str, Any]:
    """Return both sides' means of each figure, and their gap in combined standard errors."""
    found: dict[str, Any] = {}
    for name, a, b in zip(Intervals._fields, ours, theirs, strict=True):
        error = np.sqrt(a.var(ddof=1) / a.size + b.var(ddof=1) / b.size)
        found[name] = {"means": (a.mean(), b.mean()), "gap": (a.mean() - b.mean()) / error}
    # Written so that a NaN fails.
    return found | {"ok": all(abs(figure["gap"]) <= TOLERANCE for figure in found.values())}


def race(case: Case, repeats: int, scale: float, baseline: bool) -> dict[str, Any]:
    steps = case.length(scale)
    sides = [jaxstop_side(case, steps)]
    result = {"group": case.group, "steps": steps, **cold_call(sides[0])}
    if baseline:
        sides.append(numba_side(case, steps))
        sides[1](0)
    rates: list[list[float]] = [[] for _ in sides]
    for seed in range(repeats):
        # Taking turns lets drift in the machine's speed fall on both sides alike.
        latest = []
        for side, laps in zip(sides, rates, strict=True):
            start = time.perf_counter()
            latest.append(side(seed))
            laps.append(steps * REPLICATIONS / (time.perf_counter() - start))
    result["rate"] = median(rates[0])
    if baseline:
        result["numba_rate"], result["ratio"] = median(rates[1]), median_ratio(*rates)
        result["agreement"] = agreement(*latest)
    return result
