"""The main test cases for `Auto`: loose precisions, and skewed and correlated output."""

from typing import Any, NamedTuple

from scipy import stats

import jaxstop as js

LEAST_COVERAGE = 0.94
REPLICATIONS = 4000


class Case(NamedTuple):
    name: str
    model: Any
    eps: float
    relative: bool = False
    target: Any = js.Mean()
    tight: bool = False  # small enough an eps that the cost should be near n*
    max_time: float | None = None

    def row(self, rule: Any, **settings: Any) -> Any:
        settings = {"replications": REPLICATIONS, "relative": self.relative} | settings
        settings = {"max_time": self.max_time} | settings
        return js.coverage(self.model, rule, eps=self.eps, target=self.target, **settings)[0]

    def ideal_time(self, row: Any) -> float:
        tolerance = self.eps * (abs(row.truth) if self.relative else 1)
        return stats.norm.ppf((1 + row.confidence) / 2) ** 2 * row.variance / tolerance**2

    def most_cost(self, row: Any) -> float:
        return 1.3 * self.ideal_time(row) if self.tight else max(4 * self.ideal_time(row), 2000)


def _waits(load: float) -> Any:
    return js.MM1(load, output="waiting_time")


_EXPONENTIAL = js.IID(stats.expon())
CASES = [
    Case("M/M/1 waits, ρ = 0.8", _waits(0.8), 0.8),
    Case("M/M/1 waits, ρ = 0.8", _waits(0.8), 0.4),
    Case("M/M/1 waits, ρ = 0.8", _waits(0.8), 0.1, tight=True),
    Case("M/M/1 waits, ρ = 0.9", _waits(0.9), 1.8),
    Case("M/M/1 number, ρ = 0.8", js.MM1(0.8), 0.5),
    Case("AR(1), φ = 0.95", js.AR1(0.95), 1),
    Case("AR(1), φ = 0.99", js.AR1(0.99), 1),
    Case("AR(1), φ = −0.5", js.AR1(-0.5), 0.03),
    Case("AR(1), φ = 0.9, from 50", js.AR1(0.9, start=50), 0.3),
    Case("Lognormal, s = 1", js.IID(stats.lognorm(1)), 0.33),
    Case("Lognormal, s = 1.5", js.IID(stats.lognorm(1.5)), 0.6),
    Case("Bernoulli(0.01)", js.IID(stats.bernoulli(0.01)), 0.004),
    Case("Exponential", _EXPONENTIAL, 0.2),
    Case("Exponential", _EXPONENTIAL, 0.01, tight=True),
    Case("Normal(−1, 1)", js.IID(stats.norm(-1)), 0.1, relative=True),
    Case("Exponential 0.9-quantile", _EXPONENTIAL, 0.5, target=js.Quantile(0.9)),
    Case("Exponential 0.9-quantile", _EXPONENTIAL, 0.05, target=js.Quantile(0.9)),
]


def standard_problems() -> list[Case]:
    problems = js.problems
    models = [problems.mmc(), problems.mmc(customers=113), problems.mg1(service="h2")]
    models += [problems.tandem(), problems.autoregression(), problems.ar_pareto()]
    models += [problems.two_state(), problems.inventory()]
    return [
        Case(str(model), model, eps, relative=True) for model in models for eps in (0.15, 0.075)
    ]
