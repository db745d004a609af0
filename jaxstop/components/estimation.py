"""The terms in which an estimate is asked for, of the engine and of recorded output alike."""

from collections.abc import Sequence
from typing import Any, Literal

from .names import Component

Relative = bool | Literal["sd"]

WIDEST_OUTPUT = 64


class TargetBase(Component):
    # It is a choice among the outputs, and reads their truths itself.
    _chooses = False
    # Only its `Statistic` makes the estimate and checks it, and no other rule has those.
    _needs_auto = False

    @property
    def _statistic(self) -> Any:
        """Its `inference.statistic.Statistic`, if `Auto` serves it."""
        return None

    def _among(self, names: Sequence[str]) -> tuple[Any, list[int]]:
        """Return the statistic of an output among these, and the places of others that it takes."""
        return self._statistic, []

    def _of_columns(self, names: Sequence[str] | int) -> tuple[Any, list[int]]:
        """Return a statistic of several outputs, and the places of the columns that it takes."""
        raise NotImplementedError

    def _bind(self, context: Any) -> Any:
        """Return the `Estimand` for this `Context`. Both are in `binding`, which needs JAX."""
        raise NotImplementedError
