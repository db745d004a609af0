"""The runs that `replicate` has made so far, and the confidence interval of each row."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...analysis.request import Row
from ...inference.independent import Reading, RunningMoments
from ...inference.intervals import FEWEST, IntervalEstimate
from ...inference.statistic import MEAN
from ...inference.thresholds import Threshold
from ...results.row_names import RowName, named
from .goal import Goal
from .intervals import RunsOfScenario, read_difference
from .names import Names, is_undefined
from .outputs import LONE, Outputs, array_of, number_in, pooled_in

# The limit on the values of all pooled outputs, scenarios and runs together. Each value takes 8
# bytes, and every check sorts them.
MOST_POOLED_VALUES = 50_000_000

# For each row that running sums cannot serve, keyed by (group, row): its intervals, and the indices
# of the outputs that it depends on.
Readings = dict[tuple[int, int], tuple[Reading, list[int]]]


class State(NamedTuple):
    """The confidence interval of every row at one check, and which rows need more runs.

    Each array has the shape [groups, rows], where a group is a scenario or a difference between
    two.
    """

    interval: IntervalEstimate
    # Each row's eps, in the row's own units.
    tolerances: np.ndarray
    # The half-width below which a row is finished. With a threshold, it can be larger than eps.
    half_width_limits: np.ndarray
    # The row is precise enough.
    met: np.ndarray
    # The study needs more runs for this row.
    awaited: np.ndarray
    # The row is constant, and is taken for a fixed setting or an identity, which needs no warning.
    harmless: np.ndarray
    readings: Readings

    def interval_for(self, place: tuple[int, ...]) -> IntervalEstimate:
        """Return one table row's confidence interval, with Python numbers in place of arrays.

        `place` is (group, row), where a group is a scenario or a difference between two.
        """
        return IntervalEstimate(*(part[place].item() for part in self.interval))


class Record:
    """The outputs of every run of a `replicate` study, with running sums for their means.

    The table's rows come in groups. With k scenarios, groups 0 to k − 1 are the scenarios
    themselves. The next k − 1 groups are the differences: each later scenario minus the first.
    """

    def __init__(self, scenarios: list[str | None], goal: Goal) -> None:
        self.scenarios, self.goal, self.names = scenarios, goal, Names(goal)
        self._pooled_values = 0
        # For each scenario, the outputs that were found to depend on more than the run's seed.
        self.unreliable: dict[str | None, set[str]] = {}
        self.runs: list[list[Outputs]] = []
        # The outputs that the user has named in an argument, and so expects to vary.
        self.named: set[str] = set()
        # Once the first scenario has stopped, the groups of differences mean nothing.
        self.has_first, self._has_all = True, True

    def __len__(self) -> int:
        return len(self.runs)

    def add(self, scenarios: list[Outputs]) -> None:
        """Add one replication, given as the outputs of one run of each scenario."""
        if not self.runs:
            self.names.begin(scenarios[0])
        revised = any([self.names.revise(run) for run in scenarios])
        self._count_pooled(scenarios)
        self.runs.append(scenarios)
        if revised or len(self) == 1:
            self._take_all()
        else:
            self._take(scenarios)

    def keep(self, scenarios: list[str | None]) -> None:
        """Discard the runs of every scenario except the given ones."""
        places = list(map(self.scenarios.index, scenarios))
        self.has_first, self._has_all = self.has_first and 0 in places, False
        self.scenarios, self.runs = scenarios, [[runs[i] for i in places] for runs in self.runs]
        self._take_all()

    def _take_all(self) -> None:
        """Rebuild the running sums from all the runs, after the outputs or scenarios change."""
        shape = len(self.scenarios), len(self.names.outputs)
        self.values: list[np.ndarray] = []
        self.undefined, self._is_event = np.zeros(shape, int), np.ones(shape, bool)
        self.not_finite = np.zeros(shape, bool)
        self._read_goal(self.runs[-1][0])
        for runs in self.runs:
            self._take(runs)

    def _count_pooled(self, scenarios: list[Outputs]) -> None:
        """Count the values of pooled outputs in the new runs, and raise if the total is too large.

        A pooled output returns a list of values from each run, and all of them stay in memory.
        """
        self._pooled_values += sum(len(run[x]) // 8 for run in scenarios for x in pooled_in(run))
        if self._pooled_values > MOST_POOLED_VALUES:
            raise ValueError(
                f"The pooled outputs hold {self._pooled_values:,} values at replication "
                f"{len(self) + 1:,}, and the limit is {MOST_POOLED_VALUES:,}, because they are all "
                "kept in memory. Make the model return a random sample of each run's values, the "
                "same fraction in every run. Or make fewer runs, with a larger eps or a smaller "
                "max_replications."
            )

    def _read_goal(self, run: Outputs) -> None:
        """Work out the table's rows, with each row's eps and threshold, from the arguments."""
        goal, count, outputs = self.goal, len(self.scenarios), self.names.outputs
        self.rows = rows = goal.rows_for(outputs, run)
        self.pooled = pooled_in(run)
        # The index of each row's output. A derived row has none, and is masked wherever this is
        # used.
        self.own = np.array([(*row.inputs, 0)[0] for row in rows], int)
        self.is_derived = np.array([not row.inputs for row in rows], bool)
        plain = [row.statistic is MEAN and row.name not in self.pooled for row in rows]
        self.is_mean = np.array(plain, bool) & (goal.ratio is None)
        arrays = [array_of(name) or name for name in outputs]
        self._arrays = np.unique(arrays, return_inverse=True)[1]
        self.named |= {
            x for one in (goal.eps, goal.threshold) if isinstance(one, dict) for x in one
        }
        self.eps, self.levels = np.full((2, 2 * count - 1, len(rows)), math.nan)
        known = set[str | None]()
        for group in self.groups[count * goal.differences_only :]:
            for place, row in enumerate(rows):
                names = self._names_of(group, row)
                self.eps[group, place] = goal.eps_of(row, names)
                if goal.eps is None or not math.isnan(self.eps[group, place]):
                    self.levels[group, place] = goal.threshold_of(names)
                    known.update(names)
        if self._has_all:
            self._check_names(known)

    @property
    def groups(self) -> range:
        """Return the indices of the table's groups of rows.

        Each scenario has a group. These are followed by a group for the difference between each
        later scenario and the first, if the first is still being run.
        """
        count = len(self.scenarios)
        return range(2 * count - 1 if self.has_first else count)

    def _names_of(self, group: int, row: Row) -> list[str | None]:
        """Return the keys by which eps or threshold may name a row, the most specific first."""
        title, array = self.title_of(group, row.name)[0], array_of(row.name)
        whole = array and self.title_of(group, array)[0]
        return [f"{title}: {row.label}", title, whole, row.name, array]

    def _check_names(self, governed: set[str | None]) -> None:
        """Raise an error if a key of eps or threshold matches no row that the study waits for."""
        goal = self.goal
        if unknown := [name for name in goal.named_rows if name not in governed]:
            example = self.title_of(self.groups[-1], self.rows[0].name)[0]
            raise ValueError(
                f"eps names {unknown[0]!r}, which is not a row that replicate can wait for. Name a "
                f"row as the table does, such as {example!r}. With differences_only=True, only the "
                "differences can be named."
            )
        for name in goal.threshold if isinstance(goal.threshold, dict) else ():
            if name not in governed:
                raise ValueError(
                    f"threshold names {name!r}, but no output or row of that name has an eps. A "
                    "threshold needs an eps too, so that the study can stop if the mean is very "
                    "near the threshold. Use the same name in both arguments. The model returns "
                    f"the {named('output', self.names.outputs)}."
                )

    def _take(self, runs: list[Outputs]) -> None:
        """Add one run of each scenario, and the differences between them, to the running sums."""
        found = [[number_in(run, name) for name in self.names.outputs] for run in runs]
        values = np.array(found, float)
        if self._is_event.any():
            self._is_event &= [[x is None or isinstance(x, bool) for x in row] for row in found]
        for place in zip(*np.nonzero(~np.isfinite(values)), strict=True):
            undefined = is_undefined(self.names.outputs[place[1]], runs[place[0]])
            self.undefined[place] += undefined
            self.not_finite[place] |= not undefined
        with np.errstate(invalid="ignore"):
            values = np.concatenate([values, values[1:] - values[0]])
        if not self.values:
            self._moments, self.lows, self.highs = RunningMoments(values.ravel()), values, values
        self.lows, self.highs = np.fmin(self.lows, values), np.fmax(self.highs, values)
        self.values.append(values)
        self._moments.add(values.reshape(1, -1))

    def sources(self, group: int) -> list[int]:
        """Return the indices of the scenarios whose runs a group of table rows is computed from.

        A group describes either one scenario, or the difference between two.
        """
        count = len(self.scenarios)
        return [group] if group < count else [0, group - count + 1]

    def of_rows(self, of_outputs: np.ndarray, derived: Any = False) -> np.ndarray:
        """Turn an array indexed by model output into one indexed by table row, along the last axis.

        Each row takes the element of the output that it estimates. A row that is a function of
        several outputs' means has no output of its own, and gets the value `derived`.
        """
        return np.where(self.is_derived, derived, of_outputs[..., self.own])

    def needs_all_runs(self) -> np.ndarray:
        """Return which rows must be computed from the stored runs, and not from running sums."""
        return ~self.is_mean | self.undefined[:, self.own].any(0)

    def readings(self) -> Readings:
        """Compute the intervals of the rows that need the stored runs, such as quantiles."""
        found: Readings = {}
        if not (places := np.flatnonzero(self.needs_all_runs()).tolist()):
            return found
        goal, count = self.goal, len(self.scenarios)
        values = np.ascontiguousarray(np.moveaxis(np.array(self.values), 0, -1))
        scenarios = [
            RunsOfScenario([x[i] for x in self.runs], values[i], self.names.outputs, goal.ratio)
            for i in range(count)
        ]
        for place in places:
            own = [scenario.read(self.rows[place], goal.confidence) for scenario in scenarios]
            for group, one in enumerate(own):
                found[group, place] = one.reading, one.inputs
                if group:
                    difference = read_difference(own[0], one, goal.confidence)
                    found[count + group - 1, place] = difference, own[0].inputs + one.inputs
        return found

    def intervals(self, readings: Readings, widening: float = 1.0) -> IntervalEstimate:
        """Return the confidence intervals of all table rows, as arrays of the shape [groups, rows].

        A group is a scenario or a difference between two. Intervals for plain means come from the
        running sums. `readings` supplies the others, such as those for quantiles, which were
        computed from the stored runs. Each interval is widened by the factor `widening`.
        """
        shape = self.values[0].shape
        parts = [
            np.full(self.eps.shape, math.nan) if x is None else x.reshape(shape)[:, self.own]
            for x in self._moments.interval(self.goal.confidence)
        ]
        parts[2] *= widening
        for place, (reading, _) in readings.items():
            for part, found in zip(parts, reading.interval(widening), strict=True):
                part[place] = math.nan if found is None else found
        return IntervalEstimate(*parts)

    def threshold(self, level: Any) -> Threshold:
        return Threshold.of(level, FEWEST, self.goal.confidence)

    def over_arrays(self, values: np.ndarray) -> np.ndarray:
        """Replace each output's value by the largest value among the elements of the same array.

        `values` has the shape [groups, outputs]. An output that is not part of an array keeps its
        value. Negative values and NaN count as 0.
        """
        largest = np.zeros(values.shape)
        np.fmax.at(largest.T, self._arrays, values.T)
        return largest[:, self._arrays]

    def of_events(self) -> np.ndarray:
        """Return a mask of the table rows whose output has been True or False in every run.

        The mask has the shape [groups, rows], where a group is a scenario or a difference between
        two. A difference between two such outputs is marked only with `differences_only`, when the
        study does not wait for the scenarios' own rows.
        """
        pairs = self._is_event[1:] & self._is_event[0] & self.goal.differences_only
        return self.of_rows(np.concatenate([self._is_event, pairs]))

    def row_name(self, group: int, name: str) -> RowName:
        """Return the names of a table row's output and scenarios, for use in a message."""
        scenarios = (self.scenarios[i] for i in self.sources(group)[::-1])
        output = self.title_of(group, name)[2]["output"]
        return RowName(output, tuple(one for one in scenarios if one is not None))

    def title_of(self, group: int, name: str) -> tuple[str, str, dict[str, str | None]]:
        """Return three ways to name one row of the result table, the row for the output `name`.

        The first is its full name, such as "c=9: wait". The second is the name of the set of rows
        that it belongs to: its scenario or difference of scenarios, or, in a study of one unnamed
        model, the array-valued output of which it is an element. The third is its cells in the
        columns "scenario" and "output".
        """
        sources = self.sources(group)[::-1]
        if self.scenarios == [None]:
            return name, array_of(name) or name, {"output": name}
        title, lone = (
            " - ".join(str(self.scenarios[i]) for i in sources),
            self.names.outputs == [LONE] == [name],
        )
        labels = {"scenario": title, "output": None if lone else name}
        return title if lone else f"{title}: {name}", title, labels
