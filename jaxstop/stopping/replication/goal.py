"""`Goal`, the checked arguments of `replicate` that say what to estimate and how precisely."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...analysis.request import Request, Row
from ...components.estimation import Relative
from ...inputs import checks
from ...results.row_names import quoted
from ...targets.derived import Derived, places_of
from ...targets.mean import MEAN
from .outputs import LONE, UNDEFINED, Outputs, array_of, number_in, pooled_in, shown, whole_names


def _checked_pooled(pooled: object) -> tuple[str, ...]:
    names = [pooled] if isinstance(pooled, str) else () if pooled is None else pooled
    if not (isinstance(names, list | tuple | set) and all(isinstance(x, str) for x in names)):
        raise TypeError(
            f"pooled must be a list of the names of outputs, such as ['waits'], not {pooled!r}."
        )
    return tuple(dict.fromkeys(names))


def _first_given(setting: Any, names: Iterable[str | None]) -> float:
    """Return the value that a setting such as eps gives to a row, or NaN if it gives none.

    The setting is None, one number for all rows, or a dict. In a dict, the first of `names` that is
    a key decides.
    """
    if not isinstance(setting, dict):
        return math.nan if setting is None else setting
    return next((setting[name] for name in names if name in setting), math.nan)


@dataclasses.dataclass
class Goal:
    """What a study by replication should estimate, and the precision that each row needs.

    The fields are the arguments of `replicate`, which are checked here.
    """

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
    # The names of the scenarios. Keys of eps use them to name single rows, as in "c=9: wait".
    scenarios: Sequence[str | None] = ()
    # The number of replications, if that is fixed. Only then may eps be None.
    replications: int | None = None

    def __post_init__(self) -> None:
        self._request = Request(self.target, self.relative, self.derived)
        self.pooled = _checked_pooled(self.pooled)
        if not isinstance(self.ratio, str | None):
            raise TypeError(
                "likelihood_ratio must be the name of an output, as a string. Make the model "
                "return each run's likelihood ratio in its dict, and pass that key, as in "
                "likelihood_ratio='ratio'."
            )
        if self.ratio is not None and self.pooled:
            raise ValueError(
                "replicate cannot weight pooled values by a likelihood ratio, so pass pooled or "
                "likelihood_ratio, and not both. For a mean over all values under importance "
                "sampling, return each run's total and count, and estimate their ratio with "
                "derived=."
            )
        # Further outputs that rows with an eps depend on: control variates, the inputs of derived
        # rows, and the likelihood ratio.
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
        # After the first run, a key of `eps` that names a row is replaced by that row's output.
        self._eps_as_given, self._has_seen_a_run = self.eps, False
        self.named_rows: list[str] = []
        for name in self.eps if isinstance(self.eps, dict) else [""]:
            checks.relative(self._request.relative_of(name), self.eps and self.eps_of_output(name))
        checks.flag("differences_only", self.differences_only)
        if isinstance(self.threshold, Mapping):
            named = self.threshold.items()
            self.threshold = {str(k): checks.number(f"threshold[{k!r}]", x) for k, x in named}
        elif self.threshold is not None:
            self.threshold = checks.number("threshold", self.threshold)

    def _output_of_row(self, name: str, outputs: list[str]) -> str | None:
        """Return "wait" for a row's name such as "c=9: wait", or None if `name` names no row.

        Raise an error if `name` is a scenario with no output, or an output of an unknown scenario.
        """
        scenarios = [one for one in self.scenarios if one is not None]
        for title in [*scenarios, *(f"{one} - {scenarios[0]}" for one in scenarios[1:])]:
            if name == title and outputs != [LONE]:
                raise ValueError(
                    f"eps names {name!r} without an output, but the model returns named outputs, "
                    "so it is not clear which is meant. Name one row of the table, such as "
                    f"'{title}: {outputs[0]}'."
                )
            if name == title or name.startswith(f"{title}: "):
                rest = name[len(title) + 2 :]
                choices = rest, rest.rpartition(": ")[0], LONE
                return next((one for one in choices if one in outputs), rest)
        if scenarios and name.rpartition(": ")[0] and name.rpartition(": ")[2] in outputs:
            raise ValueError(
                f"eps names {name!r}, but the table has no such row. A row's name begins with its "
                f"scenario, and the scenarios are {quoted(scenarios)}."
            )
        return None

    def find_named_rows(self, run: Outputs) -> None:
        """Find which keys of eps name single rows, such as "c=9: wait", and not whole outputs.

        This needs the names of the model's outputs, so it is done once, with the first run.
        """
        if self._has_seen_a_run or not isinstance(self.eps, dict):
            return
        derived = [one.name for one in self._request.derived]
        outputs = list(dict.fromkeys([*whole_names(run), *run, *derived]))
        found = {x: self._output_of_row(x, outputs) for x in self.eps if x not in outputs}
        self.named_rows = [name for name, output in found.items() if output is not None]
        self.eps = {found.get(name) or name: eps for name, eps in self.eps.items()}
        self._has_seen_a_run = True

    def eps_of(self, row: Row, names: Iterable[str | None]) -> float:
        """Return the half-width that one table row must reach, or NaN if the row has no eps.

        If `eps` is a dict, `names` are the keys to look for, in order of preference.
        """
        if row.is_control and not isinstance(self.eps, dict):
            return math.nan
        return _first_given(self._eps_as_given, names)

    def threshold_of(self, names: Iterable[str | None]) -> float:
        """Return the user's `threshold` for one table row, or NaN if the row has none.

        If `threshold` is a dict, `names` are the keys to look for, in order of preference.
        """
        return _first_given(self.threshold, names)

    @property
    def stops_scenarios_apart(self) -> bool:
        """Return whether each scenario stops by itself, instead of all making the same runs."""
        return self.replications is None and (self.threshold is not None or bool(self.named_rows))

    def relative_of(self, name: str) -> Relative:
        return self._request.relative_of(name)

    def derives(self, name: str) -> bool:
        """Return whether `name` is a row from the argument `derived`, and not a model's output."""
        return any(one.name == name for one in self._request.derived)

    def rows_for(self, outputs: list[str], run: Outputs) -> list[Row]:
        """Return the rows that the table has for these outputs, after checking the arguments.

        Each derived function is called on the values of `run`, to find which outputs it reads.
        """
        if missing := [name for name in self.pooled if name not in pooled_in(run)]:
            raise ValueError(
                f"pooled names {missing[0]!r}, but the model returned only "
                f"{quoted(whole_names(run))}. Check the spelling of the name in pooled."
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
            if not (is_exempt or math.isnan(eps := self.eps_of_output(row.name))):
                checks.relative(row.relative, eps)
                inputs += [names[place] for place in places]
            rows.append(row._replace(inputs=[among_all[place] for place in row.inputs]))
        self.inputs = list(dict.fromkeys(map(str, inputs)))
        return rows

    def check_ratio(self, run: Outputs) -> None:
        """Raise an error if a run cannot be used for importance sampling.

        The run needs a finite likelihood ratio of 0 or more, and a value for every output. The
        caller replaces `{subject}` in the messages by the scenario and the seed.
        """
        if self.ratio is None:
            return
        if self.ratio not in run:
            raise ValueError(
                f"{{subject}} returned no {self.ratio!r}, the output that likelihood_ratio names. "
                f"Its outputs are {quoted(list(run))}. Pass the name of the one that holds the "
                "likelihood ratio."
            )
        if (ratio := number_in(run, self.ratio)) is None or not 0 <= ratio < math.inf:
            raise ValueError(
                f"{{subject}} returned {shown(run[self.ratio])} for {self.ratio!r}, but a "
                "likelihood ratio must be finite and 0 or more. If that value is the logarithm of "
                "the ratio, return np.exp of it instead."
            )
        if undefined := [name for name, value in run.items() if value == UNDEFINED]:
            raise ValueError(
                f"{{subject}} returned None for {undefined[0]!r}, but with likelihood_ratio every "
                "run must give a number for every output. To estimate a mean over only some of "
                "the runs, return a total and a count, both 0 in the other runs, and estimate "
                "their ratio with derived=."
            )

    def governs(self, name: str) -> bool:
        """Return whether the study depends on this output, and does not merely report it.

        That is so if the output has an eps, or if a row that has an eps uses it. If no eps was
        given at all, it is so for every output.
        """
        return self.eps is None or not math.isnan(self.eps_of_output(name)) or name in self.inputs

    def eps_of_output(self, name: str) -> float:
        """Return the eps of this output, or of one of its rows, or NaN if it has none."""
        return _first_given(self.eps, (name, array_of(name)))
