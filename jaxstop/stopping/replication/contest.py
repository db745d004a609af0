"""The scenarios of `select`, as they drop out."""

import dataclasses
import math

import numpy as np

from ...console.messages import listed
from ...inference.forecasts import tolerance_of
from ...inference.judge import Verdict
from ...inference.selection import Sums, careful_allowances, survivors
from ...results.export.formats import precision
from ...results.summaries import Entry, SummaryTable
from .goal import Goal
from .names import Names
from .outputs import Outputs, number_in
from .report import note_on_few
from .rows import ReplicationRows
from .seeds import Seeds

# In standard errors of the runs before it.
_PLAIN_FALL = 3


class Contest:
    """Each scenario is run until it trails another by more than chance allows."""

    _CHOSEN = "best"

    def __init__(self, scenarios: list[str | None], goal: Goal, *, minimize: bool) -> None:
        self._scenarios, self._goal, self._sign = scenarios, goal, -1.0 if minimize else 1.0
        self.names, self.unreliable = Names(goal), dict[str | None, set[str]]()
        self._confidence = goal.confidence
        # The runs before which each cannot be dropped.
        self._safe_until = np.zeros(len(scenarios))
        self._start()

    def _start(self) -> None:
        self._runs: dict[str | None, list[Outputs]] = {name: [] for name in self._scenarios}
        # The places of those that are still run, which the sums are of.
        self._places, self._count = np.arange(len(self._scenarios)), 0
        self._sums = Sums.empty(np.zeros((len(self._scenarios), 1)))

    def __len__(self) -> int:
        return self._count

    def wanted(self) -> list[str | None]:
        return [self._scenarios[place] for place in self._places]

    def done(self) -> bool:
        return len(self._places) == 1

    def _still_in(self) -> np.ndarray:
        return self._places

    def _dropped_too_soon(self) -> np.ndarray:
        """Those now ahead of the leader, where one that outlasted them has plainly fallen since."""
        paths = [
            self._sign * np.array([run[self._output] for run in runs], float) / self._unit
            for runs in self._runs.values()
        ]
        means = np.array([path.mean() for path in paths])

        def any_fell_after(count: int) -> bool:
            earlier = ((path[:count], mean) for path, mean in zip(paths, means, strict=True))
            chance = _PLAIN_FALL / math.sqrt(count)
            return any(mean < early.mean() - chance * early.std() for early, mean in earlier)

        ahead = (means > means[self._still_in()].max()) & [len(path) < len(self) for path in paths]
        return np.array(
            [x and any_fell_after(len(path)) for x, path in zip(ahead, paths, strict=True)]
        )

    def starts_again(self) -> bool:
        if not (self.done() and (doubted := self._dropped_too_soon()).any()):
            return False
        self._safe_until[doubted] = np.maximum(self._safe_until[doubted], len(self))
        self._start()
        return True

    def _contenders(self) -> list[str | None]:
        places = np.union1d(self._still_in(), np.flatnonzero(self._dropped_too_soon()))
        return [self._scenarios[place] for place in places]

    def _output_to_choose_by(self) -> str:
        governed = [name for name in self.names.outputs if self._goal.governs(name)]
        if len(governed) != 1:
            raise ValueError(f"output must name the one to choose by, among {listed(governed)}.")
        return governed[0]

    def _begin(self, first: Outputs) -> None:
        self.names.begin(first)
        self._output = self._output_to_choose_by()
        self._eps, self._relative = (
            self._goal.of(self._output),
            self._goal.relative_of(self._output),
        )
        size = abs(number_in(first, self._output) or 1) if self._relative else 1
        self._unit = 2.0 ** math.floor(math.log2(self._eps * size))

    def add(self, scenarios: list[Outputs]) -> None:
        if not self._count:
            self._begin(scenarios[0])
        for name, run in zip(self.wanted(), scenarios, strict=True):
            if number_in(run, self._output) is None:
                raise ValueError(
                    f"Scenario {name!r} returned None for {self._output!r} in replication "
                    f"{self._count + 1}. To be compared, every run must give it a value."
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
        # A tie goes to the one that was listed first.
        return survivors(alive, leads, self._allowed(), -self._places[:, None])[:, 0]

    def _delta(self) -> float:
        """eps in the sums' unit. If it is relative, that is to the leader's mean or sd."""
        n, sums = len(self), self._sums
        leader = (means := sums.means(n, self._unit)).argmax()
        sd = math.sqrt(
            max(sums.own_squares.flat[leader] / n - (sums.total.flat[leader] / n) ** 2, 0)
        )
        return tolerance_of(means.max(), self._eps, self._relative, sd * self._unit) / self._unit

    def _allowed(self) -> np.ndarray:
        settings = self._delta(), self._unit, self._confidence, len(self._scenarios)
        with np.errstate(all="ignore"):
            allowed = careful_allowances(self._sums, np.float64(len(self)), *settings)
        allowed[:, len(self) < self._safe_until[self._places]] = np.inf
        return allowed

    def forecast(self) -> float:
        """Until the last allowance has shrunk to the present lead."""
        delta, allowed = self._delta(), self._allowed()
        leads = np.abs(self._sums.leads(len(self), self._unit))
        with np.errstate(all="ignore"):
            growth = (allowed + delta / 2) / (leads + delta / 2)
        return len(self) * max(growth[np.isfinite(growth)].max(initial=1), 1.05)

    def twins(self) -> list[str]:
        """All the scenarios, if their runs have varied and yet never differed."""
        paths = {tuple(run[self._output] for run in runs) for runs in self._runs.values()}
        return list(map(str, self._scenarios)) * (len(paths) == 1 < len(set(*paths)))

    def _rows_of(self, name: str | None, seeds: Seeds) -> tuple[SummaryTable, list[Verdict]]:
        """At a level at which all the scenarios' intervals hold together."""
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
        """Add to a row whatever else the contest knows of its output."""
        return entry, verdict

    def table(self, seeds: Seeds, unmet: str) -> tuple[SummaryTable, list[Verdict]]:
        """`unmet` is the status of those that are still in, if no choice was made."""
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
                # The choice has allowed for what a longer run of this one scenario would clear.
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
        which = "smallest" if self._sign < 0 else "largest"
        return f"the {which} mean" + f" {self._output}" * (self._output != "value")

    def _notes(self) -> list[str]:
        goal, what = self._goal, self._prize()
        names, within = (
            ", ".join(map(str, self._contenders())),
            precision(self._eps, self._relative),
        )
        if not self.done():
            return [f"No choice yet. Still in the running for {what}: {names}."]
        return [
            f"{names} has {what}, or is within {within} of it "
            f"({100 * goal.confidence:g}% confidence).",
            "Winning flatters its estimate. The intervals are widened for the number of scenarios.",
            *note_on_few(len(self)),
        ]
