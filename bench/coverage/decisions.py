"""Thresholds and the choice of the best: how often each is right, and at what cost."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxstop as js
from bench import report

REPLICATIONS, SEED, PEER_RUNS = 4000, 1, 400
_LOGNORMAL_SD = np.sqrt(np.e * (np.e - 1))
_NORMAL, _WAITS = js.IID(stats.norm()), js.MM1(0.8, output="waiting_time")
_SKEWED = js.IID(stats.lognorm(1, -np.exp(0.5) / _LOGNORMAL_SD, 1 / _LOGNORMAL_SD))
# A model, the threshold, eps and the target.
THRESHOLDS = {
    "Normal, at the threshold": (_NORMAL, 0, 0.05, js.Mean()),
    "Normal, 0.3 above": (_NORMAL, -0.3, 0.05, js.Mean()),
    "Lognormal of unit variance, 0.1 above": (_SKEWED, -0.1, 0.05, js.Mean()),
    "The same, at the threshold": (_SKEWED, 0, 0.1, js.Mean()),
    "Lognormal, s = 1.5, at the threshold": (
        js.IID(stats.lognorm(1.5)),
        np.exp(1.125),
        0.5,
        js.Mean(),
    ),
    "6% against 5%": (js.IID(stats.bernoulli(0.06)), 0.05, 0.01, js.Mean()),
    "15% against 5%": (js.IID(stats.bernoulli(0.15)), 0.05, 0.01, js.Mean()),
    "1% against 5%": (js.IID(stats.bernoulli(0.01)), 0.05, 0.01, js.Mean()),
    "5% against 5%": (js.IID(stats.bernoulli(0.05)), 0.05, 0.01, js.Mean()),
    "Normal's 0.9-quantile, at the threshold": (_NORMAL, 1.281552, 0.2, js.Quantile(0.9)),
    "M/M/1 waits, ρ = 0.8, at the threshold": (_WAITS, 4, 0.5, js.Mean()),
    "The same, 1 above": (_WAITS, 3, 0.25, js.Mean()),
    "The same, 1 below": (_WAITS, 5, 0.25, js.Mean()),
    "Their median, 0.35 above": (_WAITS, 2, 0.3, js.Quantile(0.5)),
}


def thresholds() -> str:
    rows = []
    for name, (model, level, eps, target) in THRESHOLDS.items():
        independent = isinstance(model, js.IID)
        rules = [js.Auto(independent=independent, threshold=x) for x in (level, None)]
        row, plain = js.coverage(
            model, rules, eps=eps, target=target, replications=REPLICATIONS, seed=SEED
        )
        gaps, truth = row.estimates - level, np.sign(round(row.truth - level, 5))
        wrong = np.mean((abs(gaps) > row.half_widths) & (np.sign(gaps) != truth))
        costs = (f"{one.mean_cost:,.0f}" for one in (row, plain))
        rows.append([name, f"{eps:g}", report.marked(row), f"{wrong:.3f}", *costs])
    header = ["Case", "eps", "Coverage", "Wrong side", "Mean n", "With no threshold"]
    return report.table(header, rows)


class Systems(NamedTuple):
    means: np.ndarray
    eps: float
    # From standard normal values and the means, the outputs.
    outputs: Callable[[Any, Any], Any]

    def draw(self, key: jax.Array) -> jax.Array:
        return self.outputs(jax.random.normal(key, self.means.shape), self.means)


def _lognormal(z: Any) -> Any:
    return (jnp.exp(z) - np.exp(0.5)) / _LOGNORMAL_SD


def _ahead(outputs: Callable[[Any, Any], Any], count: int = 6, eps: float = 0.3) -> Systems:
    return Systems(eps * (np.arange(count) == 0), eps, outputs)


def _first(z: Any, own: Any, others: Any) -> Any:
    return jnp.where(np.arange(z.shape[-1]) == 0, own, others)


def _failures(z: Any, means: Any) -> Any:
    return -1.0 * (z < stats.norm.ppf(-means))


def _normal(z: Any, means: Any) -> Any:
    return means + z


def _newsvendor(z: Any, means: Any) -> Any:
    """Return a newsvendor's profit for each stock, when demand has a standard deviation of 20.

    A unit of shortage costs 49 times as much as a unit that is left over.
    """
    left = 20 * (_STOCKS - z[..., :1])
    return jnp.minimum(-left, 49 * left)


_STOCKS = np.array([1, 1.25, 1.5, 2])
_STOCK_MEANS = -20 * (_STOCKS + 50 * (stats.norm.pdf(_STOCKS) - _STOCKS * stats.norm.sf(_STOCKS)))
_cdf = jax.scipy.special.ndtr
SYSTEMS = {
    "Normal": _ahead(_normal),
    "Exponential": _ahead(lambda z, m: m - jnp.log(_cdf(z)) - 1),
    "Lognormal": _ahead(lambda z, m: m + _lognormal(z)),
    "The best has a long bad tail": _ahead(lambda z, m: m + _first(z, -_lognormal(z), z)),
    "The others have it; the best has sd 0.3": _ahead(
        lambda z, m: m + _first(z, 0.3 * z, -_lognormal(z))
    ),
    "Failures, 2% against 5%; eps 0.03": Systems(np.array([-0.02, *[-0.05] * 5]), 0.03, _failures),
    "Normal, each eps behind the last": Systems(-0.3 * np.arange(6), 0.3, _normal),
    "Normal, 2 systems": _ahead(_normal, 2),
    "Normal, 50 systems": _ahead(_normal, 50),
    "Normal, sds from 0.5 to 3": _ahead(lambda z, m: m + z * np.linspace(3, 0.5, 6)),
    "Normal, 20 systems from 0 to 2 eps behind": Systems(np.linspace(0, -0.6, 20), 0.3, _normal),
    "Uniform, on common numbers": _ahead(
        lambda z, m: m + 3 * _cdf(z + z.sum(-1, keepdims=True) / 3) - 1.5
    ),
    "Newsvendor: four stocks, one demand; eps 5": Systems(_STOCK_MEANS, 5, _newsvendor),
    "Failures, 1% against 3%, 3 systems; eps 0.02": Systems(
        np.array([-0.01, -0.03, -0.03]), 0.02, _failures
    ),
}


def _sim_tools(systems: Systems) -> tuple[float, float]:
    from sim_tools.ovs.indifference_zone import KN

    rng, count = np.random.default_rng(SEED), len(systems.means)

    class Replay:
        def __init__(self) -> None:
            with jax.enable_x64(True):
                self.values = np.asarray(
                    systems.outputs(rng.normal(size=(8000, count)), systems.means)
                )
            self.runs = np.zeros(count, int)

        def register_observer(self, observer: Any) -> None:
            self.observer = observer

        def simulate(self, design: int) -> None:
            self.observer.feedback(self, design, self.values[self.runs[design], design])
            self.runs[design] += 1

    found = []
    for _ in range(PEER_RUNS):
        (chosen,) = KN(model := Replay(), count, systems.eps, n_0=20).solve()
        right = systems.means.max() - systems.means[chosen] < 0.999 * systems.eps
        found.append((right, model.runs.sum()))
    return tuple(np.mean(found, 0))


def selection() -> str:
    rules, rows = [js.Auto(independent=True), js.KimNelson(20), js.KimNelson(10)], []
    study = functools.partial(js.coverage, target=js.Best(), replications=REPLICATIONS, seed=SEED)
    for name, systems in SYSTEMS.items():
        table = study(js.IID(systems.draw, truth=systems.means), rules, eps=systems.eps)
        cells = [f"{report.marked(row)} ({row.mean_cost:,.0f})" for row in table]
        peer = "{:.3f} ({:,.0f})".format(*_sim_tools(systems)) if len(systems.means) <= 6 else "-"
        rows.append([name, *cells, peer])
    return report.table(
        ["Systems", "`select`", "`KimNelson()`", "`KimNelson(10)`", "sim-tools"], rows
    )
