"""Importance sampling with exact likelihood ratios, which are not divided by their sum.

A proposal that is aimed at one tail has huge ratios in the rest of the distribution, which it
seldom visits. Those would dominate the sum of the ratios. So a quantile is estimated from its own
tail alone (Glynn, "Importance Sampling for Monte Carlo Estimation of Quantiles").
"""

import functools

import numpy as np

from .empirical import EmpiricalDistribution

# Sums of ratios are compared with this relative tolerance, so that ratios that are all 1 give
# exactly the unweighted quantile.
_SLACK = 1e-9


class WithRatios(EmpiricalDistribution):
    """The distribution that importance sampling estimates: each of n values has the mass ratio/n.

    `upper` says whether quantiles are found from the upper tail or from the lower one.
    """

    is_plain, is_checked_by_terms = False, True

    def __init__(self, values: np.ndarray, ratios: np.ndarray, *, upper: bool = True) -> None:
        super().__init__(values, ratios)
        self._ratios, self._upper = ratios, upper

    def for_level(self, p: float) -> "WithRatios":
        return WithRatios(self.values, self._ratios, upper=p >= 0.5)

    def series(self, terms: np.ndarray) -> np.ndarray:
        return terms * self._ratios

    def average(self, terms: np.ndarray) -> float:
        return self.series(terms).mean()

    def sd(self) -> float:
        gaps = self.values - self.average(self.values)
        size = np.abs(gaps).max() or 1.0
        return float(size * np.sqrt(self.average((gaps / size) ** 2)))

    @functools.cached_property
    def _tail(self) -> tuple[np.ndarray, np.ndarray]:
        """The values sorted from the end of the chosen tail, and the tail probability at each.

        The order is descending for the upper tail, and ascending for the lower one. A value's tail
        probability is the sum of the likelihood ratios up to and including its own, divided by n.
        """
        order = np.argsort(self.values, kind="stable")[:: -1 if self._upper else 1]
        return self.values[order], self._ratios[order].cumsum() / len(order)

    def quantile(self, p: float | np.ndarray) -> np.ndarray:
        """Return the `p`-quantile, found by adding up the masses ratio/n from the end of one tail.

        The masses must reach 1 − p for the upper tail, or p for the lower one. If all of them
        together fall short, the result is −inf for the upper tail, and inf for the lower one.
        """
        values, probabilities = self._tail
        if self._upper:
            return np.append(values, -np.inf)[probabilities.searchsorted((1 - p) * (1 + _SLACK))]
        return np.append(values, np.inf)[probabilities.searchsorted(p * (1 - _SLACK))]


def checked_ratios(ratios: np.ndarray) -> np.ndarray:
    """Return the likelihood ratios, or raise ValueError if one is negative or not finite."""
    if not (valid := np.isfinite(ratios) & (ratios >= 0)).all():
        raise ValueError(
            "Each likelihood_ratio must be finite and 0 or more, but one is "
            f"{ratios[valid.argmin()]}. A likelihood ratio is the target's density divided by the "
            "proposal's density. If you have the logarithms of the ratios, pass np.exp of them."
        )
    return ratios
