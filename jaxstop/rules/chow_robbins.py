"""Chow and Robbins's rule."""

import dataclasses

import numpy as np

from jaxstop_kernels.rules import width
from jaxstop_kernels.rules.base import Decider
from jaxstop_kernels.tallies.running import Squares

from .. import quantiles
from ..draft import Draft
from .base import Sequential, need_scalar_mean

# Beyond this many degrees of freedom an expansion gives t to twelve digits.
_TABULATED = 512


@dataclasses.dataclass(frozen=True, repr=False)
class ChowRobbins(Sequential):
    """Stops at the first n ≥ 2 with t²_{n−1}·(SS + 1)/n² ≤ eps², and reports the mean ± eps.

    SS is the centred sum of squares. The rule assumes independent observations, and is checked
    after each one unless `check_every` says otherwise.

    Chow and Robbins, "On the Asymptotic Theory of Fixed-Width Sequential Confidence Intervals for
    the Mean".
    """

    def _decider(self, draft: Draft) -> Decider:
        need_scalar_mean(self, draft)
        draft.assume_independence(self)
        draft.tallies["squares"] = Squares()
        table = quantiles.student(draft.confidence, np.arange(1.0, _TABULATED + 1))
        return width.ChowRobbins(self._grid(draft, every=1), draft.critical(), table)

    def _expected_time(self, draft: Draft) -> float | None:
        ideal, tolerance = draft.ideal_time(), draft.tolerance
        return ideal + draft.critical() / tolerance if ideal is not None and tolerance else None
