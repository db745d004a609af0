"""The choice of the best of several systems."""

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
    """Which of a model's outputs has the largest mean, for measuring rules that choose.

    Each output is a system. A replication is covered if the mean of the one chosen is less than eps
    from the best. Its estimate is that true mean, so a row's bias is the mean loss; and its cost
    counts the systems that were still in. This is the textbook problem of ranking and selection.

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
        traits = context.traits
        if traits.on_host or traits.continuous or traits.width < 2:
            raise ValueError(
                "Best needs a JAX model with an output for each of two or more systems, and no "
                "durations. To choose among models in plain Python, use select."
            )
        means = traits.mean if context.truth is None else context.truth
        if means is None or len(means) != traits.width:
            raise ValueError(f"Best needs truth=, with the mean of each of {traits.width} systems.")
        return means

    def _bind(self, context: Context) -> Estimand:
        means = self._means(context)
        best = means.min() if self.minimize else means.max()
        return Estimand(MeanEstimator(), truth=best.reshape(1))
