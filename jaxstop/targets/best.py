"""The target `Best`, which is the choice of the best of several systems."""

import dataclasses

import numpy as np

from ..components.binding import Context, Estimand
from ..inputs import checks
from ..public import public
from .base import Target
from .estimators.mean import MeanEstimator


@public
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Best(Target):
    """A target for measuring how often a rule picks the system with the largest mean.

    This is the textbook problem of ranking and selection. Each of the model's outputs stands for
    one system. In `coverage`, a replication counts as covered if the true mean of the chosen system
    is less than eps from the best mean.

    A replication's estimate is the true mean of the system that it chose, so the reported bias is
    the average loss from wrong choices. The cost counts each system's runs until that system is
    dropped. To choose among your own models, use `select` instead.

    Args:
        minimize: Whether the smallest mean is the best.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import jaxstop as js
        >>> means = np.array([0, 0.5, 0])
        >>> systems = js.IID(lambda key: means + jax.random.normal(key, (3,)), truth=means)
        >>> js.coverage(systems, js.KimNelson(), eps=0.5, target=js.Best())[0].coverage > 0.9
        True
    """

    minimize: bool = False

    _chooses = True

    def __post_init__(self) -> None:
        checks.flag("minimize", self.minimize)

    def _means(self, context: Context) -> np.ndarray:
        """Return each system's true mean, after checking that the model suits `Best`."""
        traits = context.traits
        if traits.on_host or traits.continuous or traits.width < 2:
            raise ValueError(
                "The target Best() needs a JAX model that returns a vector, with an output for "
                "each of two or more systems, and no durations. This model does not. To choose "
                "among models written in plain Python, use select."
            )
        means = traits.mean if context.truth is None else context.truth
        if means is None or len(means) != traits.width:
            raise ValueError(
                f"The target Best() needs the true mean of each of the {traits.width} systems, to "
                f"tell whether a choice is right. Pass truth= with a list of {traits.width} means."
            )
        return means

    def _bind(self, context: Context) -> Estimand:
        means = self._means(context)
        best = means.min() if self.minimize else means.max()
        return Estimand(MeanEstimator(), truth=best.reshape(1))
