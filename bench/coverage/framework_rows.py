"""The ten examples of Whitt's "An Application to Simulation", with their limits in closed form."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxstop as js
from examples.weak_consistency import Flickering

Z = stats.norm.ppf(0.975)


class Example(NamedTuple):
    name: str
    model: Any
    rule: Any
    eps: tuple[float, float, float]
    # eps·T^exponent tends to `width`.
    width: float
    exponent: float = 0.5
    target: Any = js.Mean()
    limit: float = 0.95
    # How far from its limit the median scaled time may be at the smallest eps.
    slack: float = 0.03
    # If coverage is still visibly below its limit at any eps that can be simulated, the level that
    # it has reached at the smallest.
    reached: float | None = None

    def table(self, *eps: float, replications: int) -> Any:
        return js.coverage(
            self.model, self.rule, eps=eps, target=self.target, replications=replications
        )

    def scaled_time(self, row: Any) -> float:
        return float(row.eps * np.median(row.times) ** self.exponent / self.width)


def _ellipse_width(covariance: Any) -> float:
    """Return half the square root of the area of the 95% confidence ellipse."""
    return math.sqrt(math.pi * stats.chi2.ppf(0.95, 2) * np.linalg.det(covariance) ** 0.5) / 2


def ratio(means: Any) -> Any:
    return means[0] / means[1]


def two_state(key: Any, busy: Any) -> Any:
    """Return a two-state chain with two outputs: the state, and the state plus noise.

    The chain is symmetric, and stays where it is with probability 3/4.
    """
    flip, noise = jax.random.split(key)
    busy = busy ^ jax.random.bernoulli(flip, 0.25)
    return busy, jnp.array([busy, busy + jax.random.normal(noise)])


def noisy_slope(key: Any, theta: Any) -> Any:
    return 2 * (theta - 1) + jax.random.normal(key)


def noisy_bowl(key: Any, theta: Any) -> Any:
    return (theta - 1) ** 2 + jax.random.normal(key)


def _rule(variance: Any = None) -> Any:
    return js.GlynnWhitt(variance, min_time=20)


_COVARIANCE = [[1, 0.5], [0.5, 2]]
_PAIR = js.IID(stats.multivariate_normal([2, 4], _COVARIANCE))
_RATIO_WIDTH = Z * math.sqrt(np.array([1 / 4, -1 / 8]) @ _COVARIANCE @ [1 / 4, -1 / 8])
_JACKKNIFED = js.FunctionOfMeans(ratio, jackknife=True)
_CHAIN = js.Markov(lambda key: False, two_state, truth=[0.5, 0.5], regeneration=jnp.logical_not)
_CHAIN_WIDTH = _ellipse_width([[0.75, 0.75], [0.75, 1.75]])
_SLOPE, _BOWL = js.RobbinsMonro(noisy_slope, truth=1), js.KieferWolfowitz(noisy_bowl, truth=1)
_PARETO = js.IID(stats.pareto(1.5))
# For α = 1.5, A_α is 1/√(2π).
_STABLE_WIDTH = (
    (2 * math.pi) ** (1 / 3) * float(np.ptp(stats.levy_stable.ppf([0.025, 0.975], 1.5, 1))) / 2
)

EXAMPLES = [
    Example("1. Mean", js.IID(stats.expon()), _rule(), (0.3, 0.1, 0.02), Z),
    Example("2. Vector mean", _PAIR, _rule(), (0.5, 0.15, 0.04), _ellipse_width(_COVARIANCE)),
    Example(
        "3. Ratio of means",
        _PAIR,
        _rule(),
        (0.08, 0.03, 0.005),
        _RATIO_WIDTH,
        target=js.FunctionOfMeans(ratio),
    ),
    Example(
        "4. Jackknife",
        _PAIR,
        _rule(js.JackknifeVariance()),
        (0.08, 0.03, 0.01),
        _RATIO_WIDTH,
        target=_JACKKNIFED,
        slack=0.05,
    ),
    Example(
        "5. Steady state, regenerative",
        _CHAIN,
        _rule(js.Regenerative()),
        (0.3, 0.1, 0.02),
        _CHAIN_WIDTH,
    ),
    Example(
        "5. Steady state, batch means",
        _CHAIN,
        _rule(js.BatchMeans()),
        (0.3, 0.1, 0.01),
        _CHAIN_WIDTH,
    ),
    Example(
        "6. Kiefer-Wolfowitz",
        _BOWL,
        _rule(),
        (0.2, 0.08, 0.03),
        Z * math.sqrt(2 / (4 * (4 - 2 / 3))),
        1 / 3,
    ),
    Example("7. Robbins-Monro", _SLOPE, _rule(), (0.2, 0.05, 0.01), Z / math.sqrt(3)),
    Example("8. Hill", _PARETO, _rule(), (0.5, 0.2, 0.08), Z * 1.5, 1 / 3, js.TailIndex()),
    Example(
        "9. Infinite variance, tail given",
        _PARETO,
        _rule(js.StableScale(alpha=1.5, constant=1)),
        (1, 0.4, 0.15),
        _STABLE_WIDTH,
        1 / 3,
    ),
    Example(
        "9. Infinite variance, tail estimated",
        _PARETO,
        _rule(js.StableScale()),
        (1, 0.4, 0.15),
        _STABLE_WIDTH,
        1 / 3,
        slack=0.1,
        reached=0.9,
    ),
    Example(
        "10. Weak consistency",
        js.IID(stats.norm()),
        js.GlynnWhitt(Flickering(), check_every=1),
        (0.1, 0.01, 0.001),
        1,
        1,
        limit=0,
        slack=0.05,
    ),
]
