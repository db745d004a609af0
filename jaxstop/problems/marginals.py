"""Models that know the law of one observation, and so the truth of a quantile or a shortfall."""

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
    """Build a law from the function that gives the value exceeded with each probability."""
    quantile, above = partial(_quantile, upper_quantile), partial(by_quadrature, upper_quantile)
    return Marginal(quantile, density, support, variance=variance, above=above)


def invert_survival(survival: Callable[[Any], Any], low: float, high: float, chance: Any) -> Any:
    """Find by bisection the values in [low, high] that are exceeded with these probabilities."""
    lows, highs = np.full(np.shape(chance), low), np.full(np.shape(chance), high)
    for _ in range(64):
        middle = (lows + highs) / 2
        too_low = survival(middle) > chance
        lows, highs = np.where(too_low, middle, lows), np.where(too_low, highs, middle)
    return highs
