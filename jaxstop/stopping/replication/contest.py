"""The procedure behind `select`, which eliminates scenarios until only the best is left."""

import dataclasses
import math

import numpy as np

from ...inference.forecasts import tolerance_of
from ...inference.judge import Verdict
from ...inference.selection import Sums, careful_allowances, survivors
from ...results.export.formats import precision
from ...results.row_names import named, quoted
from ...results.summaries import Entry, SummaryTable
from .goal import Goal
from .names import Names
from .outputs import Outputs, number_in
from .report import note_on_few
from .rows import ReplicationRows
from .seeds import Seeds

# A scenario's mean has fallen significantly if it is this many standard errors below the mean of
# its earlier runs.
_SIGNIFICANT_FALL = 3
NOTE_ON_JOINT_INTERVALS = "The intervals are widened to allow for the number of scenarios."


class Contest:
    """The state of `select`: every scenario's runs, and which scenarios are still in contention.

    After each replication, a scenario is eliminated if its mean trails another's by more than an
    allowance for sampling error, which shrinks as the runs add up. This is a variant of Kim and
    Nelson (2001), "A Fully Sequential Procedure for Indifference-Zone Selection in Simulation".
    `careful_allowances` computes the allowances.
    """

    _CHOSEN = "best"

    def __init__(self, scenarios: list[str | None], goal: Goal, *, minimize: bool) -> None:
        self._scenarios, self._goal, self._sign = scenarios, goal, -1.0 if minimize else 1.0
        self.names, self.unreliable = Names(goal), dict[str | None, set[str]]()
        self._confidence = goal.confidence
        # For each scenario, the number of runs before which it cannot be eliminated.
        self._safe_until = np.zeros(len(scenarios))
        self._start()

    def _start(self) -> None:
        """Begin, or begin again, with every scenario in contention and no runs."""
        self._runs: dict[str | None, list[Outputs]] = {name: [] for name in self._scenarios}
        # The indices of the scenarios that are still being run. The sums cover only those.
        self._places, self._count = np.arange(len(self._scenarios)), 0
        self._sums = Sums.empty(np.zeros((len(self._scenarios), 1)))

    def __len__(self) -> int:
        return self._count

    def wanted(self) -> list[str | None]:
        """Return the scenarios that need another run."""
        return [self._scenarios[place] for place in self._places]

    def done(self) -> bool:
        return len(self._places) == 1

    def _still_in(self) -> np.ndarray:
        """Return the indices of the scenarios that have not been eliminated."""
        return self._places

    def _dropped_too_soon(self) -> np.ndarray:
        """Return, for each scenario, whether it may have been eliminated by mistake.

        That is suspected if its mean is now better than that of every remaining scenario, and some
        rival's mean has become significantly worse since the elimination. This happens when a
        rival's rare bad outcome did not occur in the early runs.
        """
        paths = [
            self._sign * np.array([run[self._output] for run in runs], float) / self._unit
            for runs in self._runs.values()
        ]
        means = np.array([path.mean() for path in paths])

        def any_fell_after(count: int) -> bool:
            earlier = ((path[:count], mean) for path, mean in zip(paths, means, strict=True))
            margin = _SIGNIFICANT_FALL / math.sqrt(count)
            return any(mean < early.mean() - margin * early.std() for early, mean in earlier)

        ahead = (means > means[self._still_in()].max()) & [len(path) < len(self) for path in paths]
        return np.array(
            [x and any_fell_after(len(path)) for x, path in zip(ahead, paths, strict=True)]
        )

    def starts_again(self) -> bool:
        """Restart the selection, and return True, if a scenario may have been wrongly dropped.

        After the restart, that scenario cannot be eliminated before the present number of runs.
        """
        if not (self.done() and (doubted := self._dropped_too_soon()).any()):
            return False
        self._safe_until[doubted] = np.maximum(self._safe_until[doubted], len(self))
        self._start()
        return True

    def _contenders(self) -> list[str | None]:
        """Return the names of the scenarios that remain, or that were eliminated too soon."""
        places = np.union1d(self._still_in(), np.flatnonzero(self._dropped_too_soon()))
        return [self._scenarios[place] for place in places]

    def _output_to_choose_by(self) -> str:
        governed = [name for name in self.names.outputs if self._goal.governs(name)]
        if len(governed) != 1:
            raise ValueError(
                f"The scenarios return the outputs {quoted(governed)}, and select can compare only "
                f"one. Name the output to choose by, as in output={next(iter(governed), 'cost')!r}."
            )
        return governed[0]

    def _begin(self, first: Outputs) -> None:
        """Use the first run to find the output by which the scenarios are ranked, and its eps.

        This also sets `_unit`, a power of two near eps, by which the output is scaled in the
        running sums.
        """
        self.names.begin(first)
        self._output = self._output_to_choose_by()
        self._eps, self._relative = (
            self._goal.eps_of_output(self._output),
            self._goal.relative_of(self._output),
        )
        size = abs(number_in(first, self._output) or 1) if self._relative else 1
        self._unit = 2.0 ** math.floor(math.log2(self._eps * size))

    def add(self, scenarios: list[Outputs]) -> None:
        """Add one run of each remaining scenario, and eliminate those that are clearly behind."""
        if not self._count:
            self._begin(scenarios[0])
        for name, run in zip(self.wanted(), scenarios, strict=True):
            if number_in(run, self._output) is None:
                raise ValueError(
                    f"Scenario {name!r} returned None for {self._output!r} in replication "
                    f"{self._count + 1}. select compares the scenarios run by run, so make the "
                    "model return a number for that output in every run."
                )
            self._runs[name].append(run)
        values = self._sign * np.array([[run[self._output]] for run in scenarios], float)
        self._sums = self._sums.with_run(values, self._count == 0, self._unit)
        self._count += 1
        kept = self._to_run_again()
        self._places = self._places[kept]
        self._sums = Sums(*(x[kept] if x.ndim == 2 else x[kept][:, kept] for x in self._sums))

    def _to_run_again(self) -> np.ndarray:
        """Return, for each scenario that was just run, whether it needs another run."""
        leads, alive = (
            self._sums.leads(len(self), self._unit),
            np.ones((len(self._places), 1), bool),
        )
        # A tie goes to the scenario that was listed first.
        return survivors(alive, leads, self._allowed(), -self._places[:, None])[:, 0]

    def _delta(self) -> float:
        """Return eps, the smallest difference between two scenarios' means that matters.

        The result is divided by `_unit`, the scale in which the sums of the outputs are kept. A
        relative eps is a fraction of the leading scenario's mean or standard deviation.
        """
        n, sums = len(self), self._sums
        leader = (means := sums.means(n, self._unit)).argmax()
        sd = math.sqrt(
            max(sums.own_squares.flat[leader] / n - (sums.total.flat[leader] / n) ** 2, 0)
        )
        return tolerance_of(means.max(), self._eps, self._relative, sd * self._unit) / self._unit

    def _allowed(self) -> np.ndarray:
        """Return how far each scenario's mean may lead each other's before the other is eliminated.

        These margins allow for sampling error. The shape is [k, k, 1] for the k scenarios that are
        still being run. The margins are divided by `_unit`, the scale in which the sums of the
        outputs are kept.
        """
        settings = self._delta(), self._unit, self._confidence, len(self._scenarios)
        with np.errstate(all="ignore"):
            allowed = careful_allowances(self._sums, np.float64(len(self)), *settings)
        allowed[:, len(self) < self._safe_until[self._places]] = np.inf
        return allowed

    def forecast(self) -> float:
        """Forecast the total replications, as the number at which every pair would be decided.

        A pair is decided when its allowance for sampling error has shrunk to the present difference
        between the two means.
        """
        delta, allowed = self._delta(), self._allowed()
        leads = np.abs(self._sums.leads(len(self), self._unit))
        with np.errstate(all="ignore"):
            growth = (allowed + delta / 2) / (leads + delta / 2)
        return len(self) * max(growth[np.isfinite(growth)].max(initial=1), 1.05)

    def twins(self) -> list[str]:
        """Return the scenarios' names if all gave identical, non-constant results, or else []."""
        paths = {tuple(run[self._output] for run in runs) for runs in self._runs.values()}
        return list(map(str, self._scenarios)) * (len(paths) == 1 < len(set(*paths)))

    def _rows_of(self, name: str | None, seeds: Seeds) -> tuple[SummaryTable, list[Verdict]]:
        """Return the table of one scenario's estimates, and the verdict on each of its rows.

        The confidence level has Bonferroni's correction for the number of scenarios, so that all
        their intervals hold together.
        """
        joint = 1 - (1 - self._goal.confidence) / len(self._scenarios)
        rows = ReplicationRows([name], Goal({}, False, joint))
        rows.unreliable, rows.named = self.unreliable, set(self._outputs_to_report())
        for run in self._runs[name]:
            rows.add([run])
        return rows.table(seeds, "converged")

    def _outputs_to_report(self) -> list[str]:
        return [self._output]

    def _standing_if_out(self, place: int) -> str:
        return "out"

    def _finished(self, entry: Entry, verdict: Verdict, output: str) -> tuple[Entry, Verdict]:
        """Return a row of the final table and the result of its checks, both unchanged.

        This is a hook that a subclass overrides to adjust them.
        """
        return entry, verdict

    def table(self, seeds: Seeds, unmet: str) -> tuple[SummaryTable, list[Verdict]]:
        """Return the table that `select` gives, and the verdict on each of its rows.

        If no choice was made, the scenarios that are still in contention get the status `unmet`.
        """
        entries, verdicts, data, wanted = [], [], [], self._contenders()
        for place, name in enumerate(self._scenarios):
            rows, found = self._rows_of(name, seeds)
            assert rows.data is not None
            data.append(rows.data)
            standing = self._CHOSEN if self.done() else "still in"
            standing = standing if name in wanted else self._standing_if_out(place)
            outputs = [entry.labels["output"] or "value" for entry in rows._entries]
            for output in self._outputs_to_report():
                row = outputs.index(output)
                entry, verdict = self._finished(rows._entries[row], found[row], output)
                # Do not warn of a problem that more runs would remove, such as skewness. The
                # comparisons have already allowed for it.
                doubted = verdict.status != "converged" and not verdict.may_pass
                is_unmet = standing == "still in" and output == self._output and not doubted
                status = unmet if is_unmet else verdict.status
                estimate = dataclasses.replace(
                    entry.estimate, status=status, confidence=self._goal.confidence
                )
                if output == self._output:
                    entry = entry._replace(name=str(name), standing=standing)
                entries.append(entry._replace(estimate=estimate, excuse=None))
                verdicts.append(verdict if doubted else verdict._replace(message=None))
        shared = [name for name in data[0] if all(name in columns for columns in data)]
        joined = {name: np.concatenate([columns[name] for columns in data]) for name in shared}
        return SummaryTable(entries, self._notes(), joined), verdicts

    def _prize(self) -> str:
        """Return the criterion for the best scenario as text, such as "the largest mean of 'x'"."""
        which = "smallest" if self._sign < 0 else "largest"
        return f"the {which} mean" + f" of {self._output!r}" * (self._output != "value")

    def _all_contenders(self) -> str:
        """Return the quoted names of all remaining scenarios, however many there are."""
        return ", ".join(repr(name) for name in self._contenders())

    def _notes(self) -> list[str]:
        """Return the footnotes that state the choice and its guarantee."""
        if not self.done():
            return [
                f"No choice has been made yet. These scenarios may still have {self._prize()}: "
                f"{self._all_contenders()}."
            ]
        return [
            f"With {100 * self._goal.confidence:g}% confidence, "
            f"{named('scenario', self._contenders())} has {self._prize()}, or is within "
            f"{precision(self._eps, self._relative)} of it.",
            "The winner's estimate tends to be too good, because it was picked for being the best.",
            NOTE_ON_JOINT_INTERVALS,
            *note_on_few(len(self)),
        ]
