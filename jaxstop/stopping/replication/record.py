"""The runs of a study by replication so far, and the look at each of its rows."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...analysis.request import Row
from ...console.messages import listed
from ...inference.independent import Reading, RunningMoments
from ...inference.intervals import FEWEST, IntervalEstimate
from ...inference.statistic import MEAN
from ...inference.thresholds import Threshold
from .goal import Goal
from .intervals import RunsOfScenario, read_difference
from .names import Names, is_undefined
from .outputs import LONE, Outputs, array_of, number_in, pooled_in

# Of all pooled outputs, scenarios and runs together. They take 8 bytes each, and a look sorts them.
MOST_POOLED_VALUES = 50_000_000

# Of each row that needs all the runs, by its place: its reading, and the outputs that it rests on.
Readings = dict[tuple[int, int], tuple[Reading, list[int]]]


class State(NamedTuple):
    """Each array is [groups, rows]."""

    interval: IntervalEstimate
    # eps in the rows' own units; and with a threshold, what the half-width must now be below.
    tolerances: np.ndarray
    reaches: np.ndarray
    met: np.ndarray
    awaited: np.ndarray
    # It is constant, and that is taken for a setting or an identity.
    harmless: np.ndarray
    readings: Readings

    def interval_for(self, place: tuple[int, ...]) -> IntervalEstimate:
        return IntervalEstimate(*(part[place].item() for part in self.interval))


class Record:
    """Groups of rows run through the scenarios, and then each later one less the first."""

    def __init__(self, scenarios: list[str | None], goal: Goal) -> None:
        self.scenarios, self.goal, self.names = scenarios, goal, Names(goal)
        self._pooled_values = 0
        # Of each scenario, the outputs whose runs are not those of its seeds alone.
        self.unreliable: dict[str | None, set[str]] = {}
        self.runs: list[list[Outputs]] = []
        # The outputs that the user has asked about by name, and so expects to vary.
        self.named: set[str] = set()
        # Once the first scenario has stopped, the groups of differences mean nothing.
        self.has_first, self._has_all = True, True

    def __len__(self) -> int:
        return len(self.runs)

    def add(self, scenarios: list[Outputs]) -> None:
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
        """Forget all scenarios but these."""
        places = list(map(self.scenarios.index, scenarios))
        self.has_first, self._has_all = self.has_first and 0 in places, False
        self.scenarios, self.runs = scenarios, [[runs[i] for i in places] for runs in self.runs]
        self._take_all()

    def _take_all(self) -> None:
        shape = len(self.scenarios), len(self.names.outputs)
        self.values: list[np.ndarray] = []
        self.undefined, self._is_event = np.zeros(shape, int), np.ones(shape, bool)
        self.not_finite = np.zeros(shape, bool)
        self._read_goal(self.runs[-1][0])
        for runs in self.runs:
            self._take(runs)

    def _count_pooled(self, scenarios: list[Outputs]) -> None:
        self._pooled_values += sum(len(run[x]) // 8 for run in scenarios for x in pooled_in(run))
        if self._pooled_values > MOST_POOLED_VALUES:
            raise ValueError(
                f"The pooled outputs hold {self._pooled_values:,} values after {len(self) + 1:,} "
                f"run(s), and the limit is {MOST_POOLED_VALUES:,}. Return a random part of each "
                "run's values, the same share in every run; or raise eps, or lower "
                "max_replications."
            )

    def _read_goal(self, run: Outputs) -> None:
        goal, count, outputs = self.goal, len(self.scenarios), self.names.outputs
        self.rows = rows = goal.plan(outputs, run)
        self.pooled = pooled_in(run)
        # Each row's own output. A derived row has none, and is masked wherever this is used.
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
        count = len(self.scenarios)
        return range(2 * count - 1 if self.has_first else count)

    def _names_of(self, group: int, row: Row) -> list[str | None]:
        """Return the names by which a setting may refer to a row, the most particular first."""
        title, array = self.title_of(group, row.name)[0], array_of(row.name)
        whole = array and self.title_of(group, array)[0]
        return [f"{title}: {row.label}", title, whole, row.name, array]

    def _check_names(self, governed: set[str | None]) -> None:
        goal, outputs = self.goal, listed(self.names.outputs)
        if unknown := [name for name in goal.named_rows if name not in governed]:
            raise ValueError(
                f"eps names {unknown[0]!r}, which is no row that can be waited for. A row is named "
                f"as in {self.title_of(self.groups[-1], self.rows[0].name)[0]!r}."
            )
        for name in goal.threshold if isinstance(goal.threshold, dict) else ():
            if name not in governed:
                raise ValueError(
                    f"threshold names {name!r}, which is no output or row that eps governs. The "
                    f"outputs are {outputs}. A threshold needs an eps too."
                )

    def _take(self, runs: list[Outputs]) -> None:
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
        count = len(self.scenarios)
        return [group] if group < count else [0, group - count + 1]

    def of_rows(self, of_outputs: np.ndarray, derived: Any = False) -> np.ndarray:
        """Turn a last axis of outputs into one of rows. Derived rows get the value `derived`."""
        return np.where(self.is_derived, derived, of_outputs[..., self.own])

    def needs_all_runs(self) -> np.ndarray:
        """Return the rows for which running sums will not do."""
        return ~self.is_mean | self.undefined[:, self.own].any(0)

    def readings(self) -> Readings:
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
        """Return, for each of [groups, outputs], the largest among the elements of its array."""
        largest = np.zeros(values.shape)
        np.fmax.at(largest.T, self._arrays, values.T)
        return largest[:, self._arrays]

    def of_events(self) -> np.ndarray:
        """[groups, rows]. Differences count only where no scenario's own row is waited for."""
        pairs = self._is_event[1:] & self._is_event[0] & self.goal.differences_only
        return self.of_rows(np.concatenate([self._is_event, pairs]))

    def title_of(self, group: int, name: str) -> tuple[str, str, dict[str, str | None]]:
        sources = self.sources(group)[::-1]
        if self.scenarios == [None]:
            return name, array_of(name) or name, {"output": name}
        title, lone = (
            " - ".join(str(self.scenarios[i]) for i in sources),
            self.names.outputs == [LONE] == [name],
        )
        labels = {"scenario": title, "output": None if lone else name}
        return title if lone else f"{title}: {name}", title, labels
