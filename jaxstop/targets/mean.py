"""The mean of the output."""

import dataclasses
from typing import TYPE_CHECKING

from ..inference import statistic
from ..public import public
from .base import Target

if TYPE_CHECKING:
    from ..components.binding import Context, Estimand


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Mean(Target):
    """The mean of the output: a time average in continuous time, and a vector for vector output.

    With `RobbinsMonro` and `KieferWolfowitz` it stands for the point that they seek.

    Its estimate is the textbook sample mean.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.MM1(0.5), js.Sectioning(), eps=0.02, target=js.Mean())
        >>> estimate.converged, round(estimate.value, 1)
        (True, 1.0)
    """

    @property
    def _statistic(self) -> statistic.Statistic:
        return statistic.MEAN

    def _bind(self, context: "Context") -> "Estimand":
        from .estimators.mean import estimand

        return estimand(context)


MEAN: Target = Mean()
