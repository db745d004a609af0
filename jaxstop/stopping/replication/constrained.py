"""The procedure behind `select` with `subject_to`, which finds the best feasible scenario.

It follows Andradóttir and Kim (2010), "Fully Sequential Procedures for Comparing Constrained
Systems via Simulation". Feasibility checks and pairwise comparisons run side by side, and each gets
half of the allowed probability of error. A scenario that loses a comparison is eliminated only once
the winner is known to be feasible.
"""

import dataclasses
import math

import numpy as np

from ...inference.forecasts import tolerance_of
from ...inference.intervals import FEWEST
from ...inference.judge import Verdict
from ...results.export.formats import precision
from ...results.row_names import RowName, named, quoted, subject_for
from ...results.summaries import Entry
from .constraints import Check, Constraint
from .contest import NOTE_ON_JOINT_INTERVALS, Contest
from .goal import Goal
from .outputs import Outputs, array_of
from .report import note_on_few


def _differ(one: float | str, other: float | str) -> bool:
    """Return whether two values of an output differ by more than rounding error.

    A fixed cost that the model adds up during a run may differ in its last digits.
    """
    if isinstance(one, str) or isinstance(other, str):
        return one != other
    return not math.isclose(one, other, rel_tol=1e-12)


class ConstrainedContest(Contest):
    """The state of `select` when there are constraints on the means of outputs.

    A scenario is run until it is eliminated, or until both its feasibility and its comparisons with
    all remaining rivals are decided.
    """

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
        # The outputs that have varied within some scenario. A restart does not clear this set.
        self._varying: set[str] = set()
        super().__init__(scenarios, goal, minimize=minimize)
        self._confidence = 1 - (1 - goal.confidence) / 2

    def _start(self) -> None:
        super()._start()
        count = len(self._scenarios)
        self._is_infeasible, self._is_beaten = np.zeros((2, count), bool)
        # Element [i, j] is True once scenario i has won its comparison with scenario j.
        self._beats = np.zeros((count, count), bool)
        # The outputs that are taken to be settings, such as a cost that the scenario fixes.
        self._fixed: set[str] = set()

    def _output_to_choose_by(self) -> str:
        if self._objective not in self.names.outputs:
            raise ValueError(
                f"The output {self._objective!r} holds several numbers, and select can compare "
                "only one. Name a single number, both as output= and in eps. The choices are "
                f"{quoted(self.names.outputs)}."
            )
        return self._objective

    def _begin(self, first: Outputs) -> None:
        """Set up a feasibility check for each scenario and constraint, from the first run.

        With k scenarios, m constraints and an allowed error α, each check has the two-sided
        confidence level 1 − α/(k − 1 + m). A limit on an array counts once for each element.
        """
        super()._begin(first)
        goal, self._constraints = self._goal, list[Constraint]()
        for one in self._as_given:
            parts = [name for name in self.names.outputs if one.output in (name, array_of(name))]
            if not parts:
                raise ValueError(
                    f"subject_to names {one.output!r}, which is neither a number nor an array in "
                    "the first run, so it cannot be compared with a limit. Name a number or an "
                    "array, both in subject_to and in eps. The choices are "
                    f"{quoted(self.names.outputs)}."
                )
            self._constraints += [one._replace(output=name) for name in parts]
        # A wrong check spoils the choice if it passes one of the k − 1 rivals, or fails the best
        # scenario on one of the m constraints. Each is an error on one given side, which has half
        # the probability of a two-sided error, so together they use α/2.
        level = 1 - (1 - goal.confidence) / (len(self._scenarios) - 1 + len(self._constraints))
        self._checks = [
            [
                Check(x, goal.eps_of_output(x.output), goal.relative_of(x.output), level)
                for x in self._constraints
            ]
            for _ in self._scenarios
        ]

    def _outputs_to_report(self) -> list[str]:
        return list(dict.fromkeys([self._output, *(one.output for one in self._constraints)]))

    def _still_in(self) -> np.ndarray:
        return np.flatnonzero(~(self._is_infeasible | self._is_beaten))

    def _note_what_is_fixed(self) -> None:
        """Record which outputs have varied between runs, and which seem to be deterministic.

        An output is taken to be deterministic ("fixed") if it has not varied within any scenario
        after 20 runs, unless all its values are 0 or 1.
        """
        paths = [self._runs[name] for name in self.wanted()]
        for name in set(self._outputs_to_report()) - self._varying:
            if any(_differ(runs[-1][name], runs[0][name]) for runs in paths):
                self._varying.add(name)
            # Values that are all 0 or 1 may record a rare event that has not yet occurred.
            elif len(self) == FEWEST and any(runs[0][name] not in (0, 1) for runs in paths):
                self._fixed.add(name)

    def _check_feasibility(self) -> None:
        """Pass the latest runs to the feasibility checks, and mark the scenarios that fail one."""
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
        """Return the margin by which each scenario's mean must lead each other's to beat it.

        The margins allow for sampling error. They are zero if the output by which the scenarios are
        ranked is taken to be deterministic.
        """
        allowed = super()._allowed()
        return np.zeros_like(allowed) if self._output in self._fixed else allowed

    def _open_pairs(self) -> np.ndarray:
        """Return a matrix that marks the pairs of remaining scenarios with no winner yet."""
        is_in = ~(self._is_infeasible | self._is_beaten)
        return np.outer(is_in, is_in) & ~(
            self._beats | self._beats.T | np.eye(len(is_in), dtype=bool)
        )

    def _compare(self) -> None:
        """Compare each undecided pair of scenarios, and record a win if one is clearly better.

        To win, a scenario's mean must lead the other's by more than a margin for sampling error.
        """
        leads, allowed = self._sums.leads(len(self), self._unit)[..., 0], self._allowed()[..., 0]
        # A tie goes to the scenario that was listed first.
        is_tie = (leads == 0) & (allowed == 0) & (self._places[:, None] < self._places)
        running = np.ix_(self._places, self._places)
        self._beats[running] |= ((leads > allowed) | is_tie) & self._open_pairs()[running]

    def _to_run_again(self) -> np.ndarray:
        """Return, for each scenario that was just run, whether it needs another run.

        This first updates the tests of the constraints and the pairwise comparisons of the means.
        """
        self._note_what_is_fixed()
        self._check_feasibility()
        self._compare()
        # Apply the wins one scenario at a time, so that a cycle of wins cannot eliminate them all.
        for place in self._still_in():
            if self._is_feasible(place) and not self._is_beaten[place]:
                self._is_beaten |= self._beats[place] & ~self._is_infeasible
        is_open = np.asarray(self._open_pairs().any(1))
        is_open[[place for place in self._still_in() if not self._is_feasible(place)]] = True
        return is_open[self._places]

    def _was_misled(self) -> bool:
        """Return whether an output that seemed deterministic in the early runs has varied since."""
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
        """Return a final table row and its verdict, adjusted if the output is fixed or constrained.

        An output is fixed if it was taken to be deterministic because it did not vary between runs.
        It gets an interval of zero width. A constrained output gets its nearest limit as its
        threshold, so that the table says on which side of the limit it lies.
        """
        estimate, own = entry.estimate, [one for one in self._constraints if one.output == output]
        if output in self._fixed:
            exact = {"half_width": 0.0, "interval": (estimate.value,) * 2}
            estimate = dataclasses.replace(estimate, note=None, **exact)  # type: ignore[arg-type]
        if verdict.status == "zero_variance":
            # A scenario with ample capacity may never queue or fail, so a constant output is no
            # cause for a warning. The feasibility checks and the comparisons allow for it.
            is_bounded = estimate.value in (0, 1) and any(one.is_of_a_share for one in own)
            status = "converged" if is_bounded or output in self._fixed else verdict.status
            verdict = verdict._replace(status=status, message=None)
        if own:
            nearest = min(own, key=lambda one: abs(one.limit - estimate.value))
            estimate = dataclasses.replace(estimate, threshold=nearest.limit)
            if output in self._fixed and not _differ(limit := nearest.limit, estimate.value):
                estimate = dataclasses.replace(estimate, value=limit, interval=(limit, limit))
            spread = float(np.std(entry.values or 0))
            eps, relative = self._goal.eps_of_output(output), self._goal.relative_of(output)
            entry = entry._replace(tolerance=tolerance_of(estimate.value, eps, relative, spread))
        return entry._replace(estimate=estimate), verdict

    def _conclusion(self, constraints: str) -> str:
        """Return the footnote that says which scenario was chosen, or that none is feasible."""
        confidence = f"With {100 * self._goal.confidence:g}% confidence"
        if not (chosen := self._contenders()):
            return (
                f"No scenario was found to have {constraints}, so none was chosen. {confidence}, "
                "no scenario meets the constraints with more than eps to spare."
            )
        if self._output in self._fixed:
            return (
                f"{confidence}, {named('scenario', chosen)} has {self._prize()} among the "
                f"scenarios with {constraints}."
            )
        return (
            f"{confidence}, {named('scenario', chosen)} has {self._prize()} among the scenarios "
            f"with {constraints}, or is within {self._precision(self._output)} of it."
        )

    def _notes(self) -> list[str]:
        """Return the footnotes that state the choice, its guarantee and its assumptions."""
        constraints = " and ".join(map(str, self._as_given))
        if not self.done():
            return [
                f"No choice has been made yet. These scenarios may still have {self._prize()} "
                f"among those with {constraints}: {self._all_contenders()}."
            ]
        margins = dict.fromkeys(
            f"{self._precision(x.output)} for {x.output!r}" for x in self._as_given
        )
        notes = [
            self._conclusion(constraints),
            "A mean that is within eps of its limit may be judged either way "
            f"({', '.join(margins)}).",
            NOTE_ON_JOINT_INTERVALS,
        ]
        if self._fixed:
            fixed = subject_for([RowName(name) for name in sorted(self._fixed)])
            notes.append(
                f"{fixed} is taken to be fixed, because it never varied within a scenario."
            )
        return notes + note_on_few(min(map(len, self._runs.values())))

    def _precision(self, output: str) -> str:
        return precision(self._goal.eps_of_output(output), self._goal.relative_of(output))
