"""What `replicate` is asked for."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...analysis.request import Request, Row
from ...inputs import checks
from ...pieces.messages import listed
from ...targets.derived import Derived, places_of
from ...targets.mean import MEAN
from .outputs import UNDEFINED, Outputs, array_of, number_in, pooled_in, shown, whole_names


def _checked_pooled(pooled: object) -> tuple[str, ...]:
    names = [pooled] if isinstance(pooled, str) else () if pooled is None else pooled
    if not (isinstance(names, list | tuple | set) and all(isinstance(x, str) for x in names)):
        raise TypeError(f"pooled must be a list of outputs' names, not {pooled!r}.")
    return tuple(dict.fromkeys(names))


@dataclasses.dataclass
class Goal:
    """The rows that are asked for, and the precision of each."""

    eps: Any
    relative: Any
    confidence: float
    target: Any = MEAN
    threshold: Any = None
    differences_only: bool = False
    derived: Any = None
    pooled: Any = ()
    # The name of the output that holds each run's likelihood ratio.
    ratio: str | None = None

    def __post_init__(self) -> None:
        self._request = Request(self.target, self.relative, self.derived)
        self.pooled = _checked_pooled(self.pooled)
        if not isinstance(self.ratio, str | None):
            raise TypeError("likelihood_ratio must be the name of the output that holds it.")
        if self.ratio is not None and self.pooled:
            raise ValueError("Give pooled or likelihood_ratio, and not both.")
        # The outputs on which rows with an eps rest, besides their own.
        self.inputs: list[str] = []
        self.confidence = checks.confidence(self.confidence)
        if not isinstance(self.relative, Mapping):
            self.relative = checks.relative(self.relative, None)
        if isinstance(self.eps, Mapping):
            self.eps = {
                str(name): checks.positive(f"eps[{name!r}]", x) for name, x in self.eps.items()
            }
        else:
            self.eps = checks.positive("eps", self.eps)
        for name in self.eps if isinstance(self.eps, dict) else [""]:
            checks.relative(self._request.relative_of(name), self.of(name))
        checks.flag("differences_only", self.differences_only)
        if isinstance(self.threshold, Mapping):
            named = self.threshold.items()
            self.threshold = {str(k): checks.number(f"threshold[{k!r}]", x) for k, x in named}
        elif self.threshold is not None:
            self.threshold = checks.number("threshold", self.threshold)

    def threshold_of(self, names: Iterable[str | None]) -> float:
        """By the first of a row's names that has one; NaN if none has."""
        if not isinstance(self.threshold, dict):
            return math.nan if self.threshold is None else self.threshold
        return next((self.threshold[name] for name in names if name in self.threshold), math.nan)

    def derives(self, name: str) -> bool:
        return any(one.name == name for one in self._request.derived)

    def plan(self, outputs: list[str], run: Outputs) -> list[Row]:
        """Return the rows of these outputs. The derived ones are tried on this run's values."""
        if missing := [name for name in self.pooled if name not in pooled_in(run)]:
            raise ValueError(
                f"pooled names {missing[0]!r}, but the outputs are {listed(whole_names(run))}."
            )
        among_all = [place for place, name in enumerate(outputs) if name != self.ratio]
        self._request.check(names := [outputs[place] for place in among_all])
        rows, inputs = [], [self.ratio] * (self.ratio is not None)
        for row in self._request.rows(names):
            places = row.inputs[1:]
            if isinstance(row.statistic, Derived):
                means = np.array([number_in(run, name) for name in names], float)
                places = row.statistic.statistic(places_of(names), means)[1]
            if not math.isnan(eps := self.of_row(row)):
                checks.relative(row.relative, eps)
                inputs += [names[place] for place in places]
            rows.append(row._replace(inputs=[among_all[place] for place in row.inputs]))
        self.inputs = list(dict.fromkeys(map(str, inputs)))
        return rows

    def check_ratio(self, run: Outputs) -> None:
        if self.ratio is None:
            return
        if self.ratio not in run:
            raise ValueError(
                f"returned no {self.ratio!r}, which likelihood_ratio names. Its outputs are "
                f"{listed(list(run))}."
            )
        if (ratio := number_in(run, self.ratio)) is None or not 0 <= ratio < math.inf:
            raise ValueError(
                f"returned {shown(run[self.ratio])} for {self.ratio!r}, but a likelihood_ratio "
                "must be finite and 0 or more. If that is its logarithm, return its exponential."
            )
        if undefined := [name for name, value in run.items() if value == UNDEFINED]:
            raise ValueError(
                f"returned None for {undefined[0]!r}. With a likelihood_ratio, every run must give "
                "every output. For a conditional mean, return a total and a count, and use derived."
            )

    def governs(self, name: str) -> bool:
        """Whether a row with an eps rests on this output."""
        return not math.isnan(self.of(name)) or name in self.inputs

    def of_row(self, row: Row) -> float:
        return math.nan if row.is_control and not isinstance(self.eps, dict) else self.of(row.name)

    def of(self, name: str) -> float:
        """NaN for an output that is only reported."""
        if not isinstance(self.eps, dict):
            return self.eps
        return self.eps.get(name) or self.eps.get(array_of(name), math.nan)
