"""Models that know the distribution of one observation, as well as its mean.

From that distribution a study gets the true value of a quantile or of an expected shortfall.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..components.traits import Marginal, Traits, by_quadrature
from ..models.iid import IID
from ..models.markov import Markov


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class IIDWithMarginal(IID):
    marginal: Marginal

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))

    def _traits(self) -> Traits:
        return dataclasses.replace(super()._traits(), marginal=self.marginal)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class MarkovWithMarginal(Markov):
    marginal: Marginal

    def _traits(self) -> Traits:
        return dataclasses.replace(super()._traits(), marginal=self.marginal)


def _quantile(upper_quantile: Callable[[Any], Any], level: float) -> float:
    return float(upper_quantile(1 - level))


def from_upper_quantile(
    upper_quantile: Callable[[Any], Any],
    density: Callable[[float], float] | None,
    support: tuple[float, float],
    variance: float | None = None,
) -> Marginal:
    """Build a `Marginal` from `upper_quantile(v)`, the value exceeded with probability v."""
    quantile, above = partial(_quantile, upper_quantile), partial(by_quadrature, upper_quantile)
    return Marginal(quantile, density, support, variance=variance, above=above)


def invert_survival(
    survival: Callable[[Any], Any], low: float, high: float, probability: Any
) -> Any:
    """Return the x in [low, high] at which `survival(x)` equals each probability, by bisection."""
    lows, highs = np.full(np.shape(probability), low), np.full(np.shape(probability), high)
    for _ in range(64):
        middle = (lows + highs) / 2
        too_low = survival(middle) > probability
        lows, highs = np.where(too_low, middle, lows), np.where(too_low, highs, middle)
    return highs
