"""Measure each family of checks: its false alarms, and how often it catches a real fault."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import jaxstop as js

Generator = np.random.Generator
Draw = Callable[[Generator], Any]
# A run that is sound may still be too short for an interval, and then rightly says so.
_TOO_FEW = (
    "too little independent data",
    "the mean rests on a few extreme values",
    "too few values beyond the quantile",
)


class Case(NamedTuple):
    family: str
    name: str
    sound: bool
    judge: Callable[[Generator], Any]

    def share(self, runs: int) -> float:
        """Return the share of runs that get a warning.

        On faultless output, a warning that only says that the run has too few values is not
        counted.
        """
        rng, alarms = np.random.default_rng(1), 0
        for _ in range(runs):
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = self.judge(rng)
            alarms += bool(caught) and not (self.sound and found.note in _TOO_FEW)
        return alarms / runs


def waits(rng: Generator, n: int, load: float = 0.8) -> np.ndarray:
    walk = np.cumsum(rng.exponential(size=n) - rng.exponential(1 / load, size=n))
    return walk - np.minimum(np.minimum.accumulate(walk), 0)


def autoregressions(rng: Generator, phi: float, *shape: int) -> np.ndarray:
    """Return stationary AR(1) paths with unit variance."""
    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise)


def days(rng: Generator, count: int = 100, customers: int = 500, load: float = 0.85) -> np.ndarray:
    """Return the waits [days, customers] of an M/M/10 queue that is in its steady state."""
    free, found = np.zeros((count, 10)), np.zeros((count, 2 * customers))
    for customer in range(2 * customers):
        free = np.sort(np.maximum(free - rng.exponential(0.1 / load, (count, 1)), 0), 1)
        found[:, customer] = free[:, 0]
        free[:, 0] += rng.exponential(size=count)
    return found[:, customers:]


def _run(draw: Draw, **settings: Any) -> Draw:
    return lambda rng: js.analyze(draw(rng), **settings)


def _apart(draw: Draw) -> Draw:
    return _run(draw, independent=True)


def _watched(rule: Any, eps: float, draw: Draw) -> Draw:
    def judge(rng: Generator) -> Any:
        monitor = js.Monitor(rule, eps=eps)
        while not monitor.done:
            monitor.update(draw(rng))
        return monitor.estimate

    return judge


def _mixture(rng: Generator, n: int) -> np.ndarray:
    return rng.normal(size=n) * np.where(rng.random(n) < 0.05, 10, 1)


def _changed(values: np.ndarray, where: Any, change: Callable[[np.ndarray], Any]) -> np.ndarray:
    values[where] = change(values[where])
    return values


def _sticky(rng: Generator, n: int) -> np.ndarray:
    """Return a path that stays at each draw for a random time with infinite variance."""
    return np.repeat(rng.normal(size=n), np.minimum(rng.pareto(1.2, n) + 1, n).astype(int))[:n]


_LONG, _RISE = 300_000, np.linspace(0, 1, 1000)
_SOUND = {
    "Stationarity": {
        "4 chains of 1,000 normal draws": _run(lambda r: r.normal(size=(4, 1000))),
        "8 chains of 1,000 exponential draws": _run(lambda r: r.exponential(size=(8, 1000))),
        "4 chains of AR(0.9) × 5,000": _run(lambda r: autoregressions(r, 0.9, 4, 5000)),
        "100 chains of AR(0.95) × 300": _run(
            lambda r: autoregressions(r, 0.95, 100, 300), chain_axis=0
        ),
        "0.9-quantile of 100 days of an M/M/10 queue": _run(
            days, target=js.Quantile(0.9), chain_axis=0
        ),
        "AR(0.9) × 2,000, from a start that fades": _run(
            lambda r: autoregressions(r, 0.9, 2000) + 20 * np.exp(-np.arange(2000) / 60)
        ),
    },
    "Dependence": {
        "20 normal values, as independent": _apart(lambda r: r.normal(size=20)),
        "40 × 3 lognormal values, as independent": _apart(lambda r: r.lognormal(size=(40, 3))),
        "300,000 exponential values, as independent": _apart(lambda r: r.exponential(size=_LONG)),
        "M/M/1 waits, ρ = 0.8, n = 20,000": _run(lambda r: waits(r, 20_000)),
        "`Monitor` of M/M/1 waits, eps = 0.8": _watched(js.Auto(), 0.8, lambda r: waits(r, 10**5)),
    },
    "Tails": {
        "Lognormal, s = 1, n = 1,000": _run(lambda r: r.lognormal(0, 1, 1000)),
        "Lognormal, s = 2, n = 10,000": _run(lambda r: r.lognormal(0, 2, 10_000)),
        "Lognormal, s = 2, n = 300,000": _run(lambda r: r.lognormal(0, 2, _LONG)),
        "`ChowRobbins` on lognormal values, eps = 0.1": _watched(
            js.ChowRobbins(), 0.1, lambda r: r.lognormal(size=5000)
        ),
        "Pareto(2.5), n = 10,000": _run(lambda r: r.pareto(2.5, 10_000)),
        "Normal, 5% ten times as wide, n = 5,000": _run(lambda r: _mixture(r, 5000)),
        "Normal, 5% ten times as wide, n = 1,000": _run(lambda r: _mixture(r, 1000)),
    },
    "Duplication": {
        "500 events of 3%, as independent": _apart(lambda r: r.random(500) < 0.03),
        "300,000 Poisson counts": _run(lambda r: r.poisson(0.5, _LONG)),
    },
}
_FAULTY = {
    "Stationarity": {
        "8 chains that all rise by half an sd": _run(
            lambda r: r.normal(size=(8, 1000)) + _RISE / 2
        ),
        "One chain of 8 rises by one sd": _run(
            lambda r: _changed(r.normal(size=(8, 1000)), 0, lambda x: x + _RISE - 0.5)
        ),
        "One chain of 4 × 75,000 rises by 0.1 sd": _run(
            lambda r: _changed(
                r.normal(size=(4, 75_000)), 0, lambda x: x + np.linspace(-0.05, 0.05, 75_000)
            )
        ),
        "One AR(0.9) chain of 4 is off by one sd": _run(
            lambda r: _changed(autoregressions(r, 0.9, 4, 1000), 0, lambda x: x + 1)
        ),
        "Median, one Cauchy chain of 4 is 5 times as wide": _run(
            lambda r: _changed(r.standard_cauchy((4, 1000)), 0, lambda x: 5 * x),
            target=js.Quantile(0.5),
        ),
        "Frozen for 20,000 steps of 300,000": _run(
            lambda r: _changed(r.normal(size=_LONG), np.s_[150_000:170_000], lambda x: 0.01)
        ),
        "A jump between two levels, after an eighth of the run": _run(
            lambda r: autoregressions(r, 0.5, 5000) + 10 * (np.arange(5000) < 625)
        ),
    },
    "Dependence": {
        "100 M/M/1 waits, as independent": _apart(lambda r: waits(r, 100)),
        "A slight slow drift in 300,000, as independent": _apart(
            lambda r: r.normal(size=_LONG) + 0.015 * autoregressions(r, 0.9999, _LONG)
        ),
        "500 chains of 20 steps, flattened": _run(
            lambda r: autoregressions(r, 0.7, 500, 20).T.ravel()
        ),
        "A sampler that sticks, n = 20,000": _run(lambda r: _sticky(r, 20_000)),
    },
    "Tails": {
        "Cauchy, n = 1,000": _run(lambda r: r.standard_cauchy(1000)),
        "Pareto(1.2), n = 1,000": _run(lambda r: r.pareto(1.2, 1000)),
        "Pareto(1.2), n = 10,000": _run(lambda r: r.pareto(1.2, 10_000)),
        "Pareto(1.5), n = 10,000": _run(lambda r: r.pareto(1.5, 10_000)),
        "Pareto(1.7), n = 300,000": _run(lambda r: r.pareto(1.7, _LONG)),
    },
    "Duplication": {
        "40 replications, of which 10 come twice": _apart(
            lambda r: r.normal(size=30)[np.r_[:20, 10:30]]
        ),
        "300,000 values, of which 30,000 come twice": _run(
            lambda r: r.normal(size=_LONG)[np.r_[:270_000, :30_000]]
        ),
        "300,000 counts, of which 30,000 come twice": _run(
            lambda r: r.poisson(2, _LONG)[np.r_[:270_000, :30_000]]
        ),
    },
}
CASES = [
    Case(family, name, sound, judge)
    for family in _SOUND
    for sound, cases in ((True, _SOUND), (False, _FAULTY))
    for name, judge in cases[family].items()
]
