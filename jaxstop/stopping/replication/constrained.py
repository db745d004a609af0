"""The scenarios of `select` under constraints.

As in Andradóttir and Kim (2010), "Fully Sequential Procedures for Comparing Constrained Systems
via Simulation", feasibility checks and pairwise comparisons run side by side, and each has half of
the error. Losing a comparison drops a scenario only once the winner is known to be feasible.
"""

import dataclasses
import math

import numpy as np

from ...console.messages import listed
from ...inference.forecasts import tolerance_of
from ...inference.intervals import FEWEST
from ...inference.judge import Verdict
from ...results.export.formats import precision
from ...results.summaries import Entry
from .constraints import Check, Constraint
from .contest import Contest
from .goal import Goal
from .outputs import Outputs, array_of
from .report import note_on_few


def _differ(one: float | str, other: float | str) -> bool:
    """A cost that a model adds up as it goes may differ in its last digits, and is still fixed."""
    if isinstance(one, str) or isinstance(other, str):
        return one != other
    return not math.isclose(one, other, rel_tol=1e-12)


class ConstrainedContest(Contest):
    """A scenario is run for as long as its feasibility, or a comparison with a rival, is open."""

    _CHOSEN = "chosen"

    def __init__(
        self,
        scenarios: list[str | None],
        goal: Goal,
        output: str,
        constraints: list[Constraint],
        *,
        minimize: bool,
    ) -> None:
        self._objective, self._as_given = output, constraints
        # The outputs that have had two values in one scenario. A new start does not forget them.
        self._varying: set[str] = set()
        super().__init__(scenarios, goal, minimize=minimize)
        self._confidence = 1 - (1 - goal.confidence) / 2

    def _start(self) -> None:
        super()._start()
        count = len(self._scenarios)
        self._is_infeasible, self._is_beaten = np.zeros((2, count), bool)
        # Whether the scenario of a row has won its comparison with that of a column.
        self._beats = np.zeros((count, count), bool)
        # The outputs that are taken to be settings, such as a cost that the scenario fixes.
        self._fixed: set[str] = set()

    def _output_to_choose_by(self) -> str:
        if self._objective not in self.names.outputs:
            raise ValueError(
                f"output={self._objective!r} holds several numbers. Name one of them to choose by, "
                f"among {listed(self.names.outputs)}."
            )
        return self._objective

    def _begin(self, first: Outputs) -> None:
        super()._begin(first)
        goal, self._constraints = self._goal, list[Constraint]()
        for one in self._as_given:
            parts = [name for name in self.names.outputs if one.output in (name, array_of(name))]
            if not parts:
                raise ValueError(
                    f"subject_to names {one.output!r}, which is neither a number nor an array in "
                    f"the first run. Name one of {listed(self.names.outputs)}."
                )
            self._constraints += [one._replace(output=name) for name in parts]
        # A wrong check misleads if it passes one of the rivals, or fails the best scenario. An
        # interval errs on one given side only half as often as it errs at all.
        level = 1 - (1 - goal.confidence) / (len(self._scenarios) - 1 + len(self._constraints))
        self._checks = [
            [
                Check(x, goal.of(x.output), goal.relative_of(x.output), level)
                for x in self._constraints
            ]
            for _ in self._scenarios
        ]

    def _outputs_to_report(self) -> list[str]:
        return list(dict.fromkeys([self._output, *(one.output for one in self._constraints)]))

    def _still_in(self) -> np.ndarray:
        return np.flatnonzero(~(self._is_infeasible | self._is_beaten))

    def _note_what_is_fixed(self) -> None:
        paths = [self._runs[name] for name in self.wanted()]
        for name in set(self._outputs_to_report()) - self._varying:
            if any(_differ(runs[-1][name], runs[0][name]) for runs in paths):
                self._varying.add(name)
            # Values that are all 0 or 1 may well be those of a rare event that has not yet come.
            elif len(self) == FEWEST and any(runs[0][name] not in (0, 1) for runs in paths):
                self._fixed.add(name)

    def _check_feasibility(self) -> None:
        for place in self._places:
            run = self._runs[self._scenarios[place]][-1]
            for check in self._checks[place]:
                name = check.constraint.output
                if name in self._fixed and not isinstance(run[name], str):
                    check.holds = check.constraint.holds_at(run[name])
                elif check.holds is None:
                    check.add(run[name])
            self._is_infeasible[place] = any(check.holds is False for check in self._checks[place])

    def _is_feasible(self, place: int) -> bool:
        return all(check.holds for check in self._checks[place])

    def _allowed(self) -> np.ndarray:
        allowed = super()._allowed()
        return np.zeros_like(allowed) if self._output in self._fixed else allowed

    def _open_pairs(self) -> np.ndarray:
        is_in = ~(self._is_infeasible | self._is_beaten)
        return np.outer(is_in, is_in) & ~(
            self._beats | self._beats.T | np.eye(len(is_in), dtype=bool)
        )

    def _compare(self) -> None:
        leads, allowed = self._sums.leads(len(self), self._unit)[..., 0], self._allowed()[..., 0]
        # A tie goes to the one that was listed first.
        is_tie = (leads == 0) & (allowed == 0) & (self._places[:, None] < self._places)
        running = np.ix_(self._places, self._places)
        self._beats[running] |= ((leads > allowed) | is_tie) & self._open_pairs()[running]

    def _to_run_again(self) -> np.ndarray:
        self._note_what_is_fixed()
        self._check_feasibility()
        self._compare()
        # One at a time, so that a circle of wins leaves one scenario standing.
        for place in self._still_in():
            if self._is_feasible(place) and not self._is_beaten[place]:
                self._is_beaten |= self._beats[place] & ~self._is_infeasible
        is_open = np.asarray(self._open_pairs().any(1))
        is_open[[place for place in self._still_in() if not self._is_feasible(place)]] = True
        return is_open[self._places]

    def _was_misled(self) -> bool:
        """Return whether an output that was taken to be fixed has varied since."""
        return not self._fixed.isdisjoint(self._varying)

    def done(self) -> bool:
        return not len(self._places) or self._was_misled()

    def starts_again(self) -> bool:
        if not self._was_misled():
            return super().starts_again()
        self._start()
        return True

    def _dropped_too_soon(self) -> np.ndarray:
        if not self._is_beaten.any():
            return self._is_beaten
        return super()._dropped_too_soon() & self._is_beaten

    def forecast(self) -> float:
        checks = (check for place in self._places for check in self._checks[place])
        needs = [check.forecast() for check in checks if check.holds is None]
        return max([len(self), *needs, *([super().forecast()] if len(self._places) else [])])

    def _standing_if_out(self, place: int) -> str:
        return "infeasible" if self._is_infeasible[place] else "beaten"

    def _finished(self, entry: Entry, verdict: Verdict, output: str) -> tuple[Entry, Verdict]:
        estimate, own = entry.estimate, [one for one in self._constraints if one.output == output]
        if output in self._fixed:
            exact = {"half_width": 0.0, "interval": (estimate.value,) * 2}
            estimate = dataclasses.replace(estimate, note=None, **exact)  # type: ignore[arg-type]
        if verdict.status == "zero_variance":
            # An ample scenario never queues or fails. The checks and comparisons allow for that.
            is_bounded = estimate.value in (0, 1) and any(one.is_of_a_share for one in own)
            status = "converged" if is_bounded or output in self._fixed else verdict.status
            verdict = verdict._replace(status=status, message=None)
        if own:
            nearest = min(own, key=lambda one: abs(one.limit - estimate.value))
            estimate = dataclasses.replace(estimate, threshold=nearest.limit)
            if output in self._fixed and not _differ(limit := nearest.limit, estimate.value):
                estimate = dataclasses.replace(estimate, value=limit, interval=(limit, limit))
            spread = float(np.std(entry.values or 0))
            eps, relative = self._goal.of(output), self._goal.relative_of(output)
            entry = entry._replace(tolerance=tolerance_of(estimate.value, eps, relative, spread))
        return entry._replace(estimate=estimate), verdict

    def _notes(self) -> list[str]:
        goal, wish = self._goal, " and ".join(map(str, self._as_given))
        confidence = f"{100 * goal.confidence:g}% confidence"
        names = ", ".join(map(str, self._contenders()))
        if not self.done():
            return [
                f"No choice yet. Still in the running for {self._prize()} with {wish}: {names}."
            ]
        margins = dict.fromkeys(
            f"{self._precision(x.output)} for {x.output}" for x in self._as_given
        )
        margins_said = f"A constraint is decided to within its eps: {', '.join(margins)}."
        none = f"No scenario was found to have {wish}, so none was chosen."
        notes = [f"{none} None meets that by more than eps ({confidence}).", margins_said]
        if names:
            near = f", or is within {self._precision(self._output)} of it"
            near *= self._output not in self._fixed
            notes[0] = (
                f"Of the scenarios with {wish}, {names} has {self._prize()}{near} ({confidence})."
            )
        notes.append("The intervals are widened for the number of scenarios.")
        if self._fixed:
            fixed = listed(sorted(self._fixed))
            notes.append(f"{fixed}: taken to be fixed, since no scenario's runs differed in it.")
        return notes + note_on_few(min(map(len, self._runs.values())))

    def _precision(self, output: str) -> str:
        return precision(self._goal.of(output), self._goal.relative_of(output))
