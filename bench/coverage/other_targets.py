"""Standard deviations, shortfalls, quantiles of replications and weighted means, under stopping."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import signal, stats

import jaxstop as js
from bench import report

REPLICATIONS = 2000
_SD, _SHORTFALL, _QUANTILE = js.StandardDeviation(), js.ExpectedShortfall(0.9), js.Quantile(0.9)
_AUTO, _INDEPENDENT = js.Auto(), js.Auto(independent=True)
_NORMAL, _SKEWED = js.IID(stats.norm()), js.IID(stats.expon())
_LOGNORMAL, _WAITS = js.IID(stats.lognorm(0.7)), js.MM1(0.7, output="waiting_time")
# A target, a rule, and each model's eps.
CASES = [
    (_SD, _AUTO, {_NORMAL: 0.02, _SKEWED: 0.05, _LOGNORMAL: 0.08, js.AR1(0.9): 0.1, _WAITS: 0.3}),
    (
        _SHORTFALL,
        _AUTO,
        {_NORMAL: 0.06, _SKEWED: 0.15, _LOGNORMAL: 0.2, js.AR1(0.9): 0.25, _WAITS: 1},
    ),
    (_SD, _INDEPENDENT, {_NORMAL: 0.15, _SKEWED: 0.15, _LOGNORMAL: 0.15}),
    (_SHORTFALL, _INDEPENDENT, {_NORMAL: 0.3, _SKEWED: 0.6, _LOGNORMAL: 0.6}),
    (_QUANTILE, _INDEPENDENT, {_NORMAL: 0.3, _SKEWED: 0.4, _LOGNORMAL: 0.4}),
]


def _row(target: Any, rule: Any, model: Any, eps: float) -> list[str]:
    (row,) = js.coverage(model, rule, eps=eps, target=target, replications=REPLICATIONS, seed=1)
    variance = row.variance
    if variance is None:  # from runs of a fixed length
        fixed = js.coverage(
            model, js.FixedSample(10_000, sections=10), eps=1, target=target, replications=200
        )
        variance = 1e5 * np.mean(fixed[0].standard_errors ** 2)
    ideal = stats.norm.ppf(0.975) ** 2 * variance / eps**2
    cost = f"{row.mean_cost / ideal:.2f}"
    return [
        f"`{target}`",
        f"`{rule}`",
        f"`{model}`",
        f"{eps:g}",
        f"{ideal:,.0f}",
        report.marked(row),
        cost,
    ]


def _importance(square: float, phi: float) -> Callable[[Any, int], tuple[np.ndarray, np.ndarray]]:
    """Return a sampler of weighted values for an N(0, 1) target, with an AR(1) proposal."""

    def draw(rng: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
        noise = rng.normal(0, np.sqrt(square * (1 - phi**2)), n + 500)
        x = signal.lfilter([1], [1, -phi], noise)[500:]
        return x, np.exp(x * x / 2 * (1 / square - 1))

    return draw


def _tilted(rng: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw weighted values for a centred Exp(1) target, from an Exp(1.25) proposal."""
    x = rng.exponential(0.8, n)
    return x - 1, np.exp(x / 4)


WEIGHTED = {
    "N(0, 1) from N(0, 2)": (_importance(2, 0), 0.04),
    "Exp(1) from Exp(1.25)": (_tilted, 0.06),
    "N(0, 1) from an AR(0.9) of variance 2": (_importance(2, 0.9), 0.1),
}


def _weighted_row(name: str, runs: int = 1000) -> list[str]:
    """Measure a user who calls `analyze` at 1,000 values, and at each growth by half."""
    (draw, eps), rng, ends = WEIGHTED[name], np.random.default_rng(1), []
    for _ in range(runs):
        (x, weights), n = draw(rng, 60_000), 1000
        while not (found := js.analyze(x[:n], eps=eps, weights=weights[:n])).converged and n < len(
            x
        ):
            n = min(int(1.5 * n), len(x))
        ends.append((found.converged and abs(found.value) <= found.half_width, n))
    x, weights = draw(rng, 4_000_000)
    ideal = (
        len(x) * (stats.norm.ppf(0.975) * js.analyze(x, weights=weights).standard_error / eps) ** 2
    )
    covered, cost = np.mean(ends, 0)
    return [
        "`weights=`",
        "`analyze`",
        name,
        f"{eps:g}",
        f"{ideal:,.0f}",
        f"{covered:.3f}",
        f"{cost / ideal:.2f}",
    ]


def table() -> str:
    rows = [_row(target, rule, *case) for target, rule, cases in CASES for case in cases.items()]
    header = ["Target", "Rule", "Model", "eps", r"n\*", "Coverage", r"Cost over n\*"]
    return report.table(header, rows + list(map(_weighted_row, WEIGHTED)))
