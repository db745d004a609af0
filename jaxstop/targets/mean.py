"""The target `Mean`, which is the default target."""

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
    """The mean of the output, estimated by the textbook sample mean. This is the default target.

    In continuous time it is the time average, and for vector output it is the vector of means. With
    the models `RobbinsMonro` and `KieferWolfowitz`, it stands instead for the point that the
    algorithm is searching for.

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
