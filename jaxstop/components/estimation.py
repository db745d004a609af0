"""The base class of targets, and other definitions that do not need JAX.

Both the simulation engine and the analysis of recorded output use these definitions.
"""

from collections.abc import Sequence
from typing import Any, Literal

from .names import Component

Relative = bool | Literal["sd"]

WIDEST_OUTPUT = 64


class TargetBase(Component):
    """The base class of all targets, which are the quantities to estimate, such as the mean."""

    # Whether the target is a choice of the best output. Such a target reads the true values of all
    # the outputs itself.
    _chooses = False
    # Whether only `Auto` can estimate the target, because the estimate and its diagnostics exist
    # only in the target's `Statistic`.
    _needs_auto = False

    @property
    def _statistic(self) -> Any:
        """Return the `Statistic` that computes this target's estimate under the rule `Auto`.

        The result is None if `Auto` cannot estimate this target.
        """
        return None

    def _among(self, names: Sequence[str]) -> tuple[Any, list[int]]:
        """Return how to estimate this target for one output of a data set with the outputs `names`.

        The result is a `Statistic`, which computes the estimate, and the indices in `names` of any
        other outputs that the statistic needs. Most targets need no other output, but a mean with
        control variates needs its controls.
        """
        return self._statistic, []

    def _of_columns(self, names: Sequence[str] | int) -> tuple[Any, list[int]]:
        """Return how to estimate a target, such as a ratio of means, from several columns of data.

        The result is a `Statistic`, which computes the estimate, and the indices of the columns
        that it uses. `names` holds the columns' names, or is their number if they have no names.
        """
        raise NotImplementedError

    def _bind(self, context: Any) -> Any:
        """Apply the target to the problem that a `Context` describes, and return an `Estimand`.

        The two types are not annotated, because their module, `binding`, imports JAX.
        """
        raise NotImplementedError
