"""What `replicate` is asked for."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...analysis.request import Request, Row
from ...components.estimation import Relative
from ...console.messages import listed
from ...inputs import checks
from ...targets.derived import Derived, places_of
from ...targets.mean import MEAN
from .outputs import LONE, UNDEFINED, Outputs, array_of, number_in, pooled_in, shown, whole_names


def _checked_pooled(pooled: object) -> tuple[str, ...]:
    names = [pooled] if isinstance(pooled, str) else () if pooled is None else pooled
    if not (isinstance(names, list | tuple | set) and all(isinstance(x, str) for x in names)):
        raise TypeError(f"pooled must be a list of outputs' names, not {pooled!r}.")
    return tuple(dict.fromkeys(names))


def _first_given(setting: Any, names: Iterable[str | None]) -> float:
    """Return a number as it is, or a dict's value for the first name that it has, or else NaN."""
    if not isinstance(setting, dict):
        return math.nan if setting is None else setting
    return next((setting[name] for name in names if name in setting), math.nan)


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
    # The scenarios, by which eps may name single rows.
    scenarios: Sequence[str | None] = ()
    # The number of replications, if that is fixed. Only then may eps be None.
    replications: int | None = None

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
        elif self.eps is not None or self.replications is None:
            self.eps = checks.positive("eps", self.eps)
        # Once a run has shown which keys name rows, `eps` has the outputs of those rows instead.
        self._eps_as_given, self._has_seen_a_run = self.eps, False
        self.named_rows: list[str] = []
        for name in self.eps if isinstance(self.eps, dict) else [""]:
            checks.relative(self._request.relative_of(name), self.eps and self.of(name))
        checks.flag("differences_only", self.differences_only)
        if isinstance(self.threshold, Mapping):
            named = self.threshold.items()
            self.threshold = {str(k): checks.number(f"threshold[{k!r}]", x) for k, x in named}
        elif self.threshold is not None:
            self.threshold = checks.number("threshold", self.threshold)

    def _output_of_row(self, name: str, outputs: list[str]) -> str | None:
        """Return the output of the scenario's or difference's row of this name, if it is one."""
        scenarios = [one for one in self.scenarios if one is not None]
        for title in [*scenarios, *(f"{one} - {scenarios[0]}" for one in scenarios[1:])]:
            if name == title and outputs != [LONE]:
                raise ValueError(
                    f"has named outputs, so eps cannot name {name!r} alone. Name one of its rows, "
                    f"such as '{title}: {outputs[0]}'."
                )
            if name == title or name.startswith(f"{title}: "):
                rest = name[len(title) + 2 :]
                choices = rest, rest.rpartition(": ")[0], LONE
                return next((one for one in choices if one in outputs), rest)
        if scenarios and name.rpartition(": ")[0] and name.rpartition(": ")[2] in outputs:
            raise ValueError(
                f"has no row {name!r}, which eps names. The scenarios are {listed(scenarios)}."
            )
        return None

    def find_named_rows(self, run: Outputs) -> None:
        """Tell the keys of eps that name rows, such as "c=9: wait", from those of outputs."""
        if self._has_seen_a_run or not isinstance(self.eps, dict):
            return
        derived = [one.name for one in self._request.derived]
        outputs = list(dict.fromkeys([*whole_names(run), *run, *derived]))
        found = {x: self._output_of_row(x, outputs) for x in self.eps if x not in outputs}
        self.named_rows = [name for name, output in found.items() if output is not None]
        self.eps = {found.get(name) or name: eps for name, eps in self.eps.items()}
        self._has_seen_a_run = True

    def eps_of(self, row: Row, names: Iterable[str | None]) -> float:
        """Return the eps of a row with these names, or NaN if the row is only reported."""
        if row.is_control and not isinstance(self.eps, dict):
            return math.nan
        return _first_given(self._eps_as_given, names)

    def threshold_of(self, names: Iterable[str | None]) -> float:
        return _first_given(self.threshold, names)

    @property
    def stops_scenarios_apart(self) -> bool:
        """Whether each scenario stops by itself. Otherwise all get the same number of runs."""
        return self.replications is None and (self.threshold is not None or bool(self.named_rows))

    def relative_of(self, name: str) -> Relative:
        return self._request.relative_of(name)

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
            is_exempt = row.is_control and not isinstance(self.eps, dict)
            if not (is_exempt or math.isnan(eps := self.of(row.name))):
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
        """Whether a row that was asked for rests on this output. With no eps, all are asked for."""
        return self.eps is None or not math.isnan(self.of(name)) or name in self.inputs

    def of(self, name: str) -> float:
        """Return an eps that some row of this output has, or NaN if it is only reported."""
        return _first_given(self.eps, (name, array_of(name)))
