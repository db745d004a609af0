"""The rows of a study by replication: each output of each scenario, and their differences."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxstop_kernels.grid import STEPS_PER_DOUBLING

from ...analysis.excuses import excused
from ...inference.evidence import Course, Evidence, Method
from ...inference.findings import OF_STATISTIC
from ...inference.forecasts import further_observations
from ...inference.independent import Reading, RunningMoments
from ...inference.judge import Verdict, judge
from ...inference.look import CHECKS_A_DOUBLING, FEWEST, Look
from ...inference.obstacles import Obstacle
from ...inference.run_summary import is_binary
from ...inference.statistic import MEAN, Statistic
from ...inference.statuses import Status
from ...inference.textbook import PATIENCE, allowing_for_unseen, share_never_seen
from ...inference.thresholds import Exits, Threshold, confidence_of_no_event
from ...inputs.chains import Chains
from ...pieces.messages import listed
from ...results.estimate import judged
from ...results.summaries import Entry, Excuse, SummaryTable
from .goal import Goal
from .looks import RunsOfScenario, read_difference
from .names import Names, is_undefined
from .outputs import LONE, Outputs, array_of, number_in, pooled_in, values_in
from .seeds import Seeds

# Two scenarios' outputs that agree to this share of their size differ by rounding alone.
_SAME = 1e-12
# Of all pooled outputs, scenarios and runs together. They take 8 bytes each, and a look sorts them.
MOST_POOLED_VALUES = 50_000_000
# Like a constant output, a statistic in one of these states is not waited for beyond `PATIENCE`.
_UNUSABLE = Obstacle.UNDEFINED, Obstacle.COLLINEAR_CONTROLS, Obstacle.EXACT_FIT

# Of each row that needs all the runs, by its place: its reading, and the outputs that it rests on.
_Readings = dict[tuple[int, int], tuple[Reading, list[int]]]


def note_on_few(runs: int) -> list[str]:
    """A clear decision comes so early that it may miss an event that nobody would call rare."""
    odds = round(1 / share_never_seen(runs, 0.9))
    return [f"{runs} runs can miss an event that comes once in {odds}."] * (odds <= 20)


class _State(NamedTuple):
    """Each array is [groups, rows]."""

    look: Look
    # eps in the rows' own units; and with a threshold, what the half-width must now be below.
    tolerances: np.ndarray
    reaches: np.ndarray
    met: np.ndarray
    awaited: np.ndarray
    # It is constant, and that is taken for a setting or an identity.
    harmless: np.ndarray
    readings: _Readings

    def look_of(self, place: tuple[int, ...]) -> Look:
        return Look(*(part[place].item() for part in self.look))


class _Checked(NamedTuple):
    """What the judge sees of a row: a value for each run, and the statistic of those values."""

    values: np.ndarray
    statistic: Statistic
    # The places of the outputs that it rests on.
    inputs: list[int]


class ReplicationRows:
    """Groups of rows run through the scenarios, and then each later one less the first."""

    def __init__(self, scenarios: list[str | None], goal: Goal) -> None:
        self._scenarios, self._goal, self.names = scenarios, goal, Names(goal)
        self._pooled_values = 0
        # Of each scenario, the outputs whose runs are not those of its seeds alone.
        self.unreliable: dict[str | None, set[str]] = {}
        self._runs: list[list[Outputs]] = []
        # The outputs that the user has asked about by name, and so expects to vary.
        dicts = (given for given in (goal.eps, goal.threshold) if isinstance(given, dict))
        self.named = {name for given in dicts for name in given}

    def __len__(self) -> int:
        return len(self._runs)

    def wanted(self) -> list[str | None]:
        return self._scenarios

    def add(self, scenarios: list[Outputs]) -> None:
        if not self._runs:
            self.names.begin(scenarios[0])
        revised = any([self.names.revise(run) for run in scenarios])
        self._count_pooled(scenarios)
        self._runs.append(scenarios)
        if revised or len(self) == 1:
            shape = len(self._scenarios), len(self.names.outputs)
            self._values: list[np.ndarray] = []
            self._undefined, self._is_event = np.zeros(shape, int), np.ones(shape, bool)
            self._not_finite = np.zeros(shape, bool)
            self._read_goal(scenarios[0])
        for runs in self._runs[len(self._values) :]:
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
        goal, count, outputs = self._goal, len(self._scenarios), self.names.outputs
        self._rows = rows = goal.plan(outputs, run)
        self._pooled = pooled_in(run)
        # Each row's own output. A derived row has none, and is masked wherever this is used.
        self._own = np.array([(*row.inputs, 0)[0] for row in rows], int)
        self._is_derived = np.array([not row.inputs for row in rows], bool)
        plain = [row.statistic is MEAN and row.name not in self._pooled for row in rows]
        self._is_mean = np.array(plain, bool) & (goal.ratio is None)
        shape = 2 * count - 1, len(rows)
        self._eps = np.ones(shape) * [goal.of_row(row) for row in rows]
        arrays = [array_of(name) or name for name in outputs]
        self._arrays = np.unique(arrays, return_inverse=True)[1]
        self._eps[: count * goal.differences_only] = math.nan
        self._levels, known = np.full(shape, math.nan), set[str | None]()
        for group, place in np.argwhere(~np.isnan(self._eps) & (goal.threshold is not None)):
            own, label = rows[place][:2]
            title = self._named(group, own)[0]
            names = f"{title}: {label}", title, own, array_of(own)
            self._levels[group, place] = goal.threshold_of(names)
            known.update(names)
        for name in goal.threshold if isinstance(goal.threshold, dict) else ():
            if name not in known:
                raise ValueError(
                    f"threshold names {name!r}, which is no output or row that eps governs. The "
                    f"outputs are {listed(outputs)}. A threshold needs an eps too."
                )

    def _take(self, runs: list[Outputs]) -> None:
        found = [[number_in(run, name) for name in self.names.outputs] for run in runs]
        values = np.array(found, float)
        if self._is_event.any():
            self._is_event &= [[x is None or isinstance(x, bool) for x in row] for row in found]
        for place in zip(*np.nonzero(~np.isfinite(values)), strict=True):
            undefined = is_undefined(self.names.outputs[place[1]], runs[place[0]])
            self._undefined[place] += undefined
            self._not_finite[place] |= not undefined
        with np.errstate(invalid="ignore"):
            values = np.concatenate([values, values[1:] - values[0]])
        if not self._values:
            self._moments, self._lows, self._highs = RunningMoments(values.ravel()), values, values
        self._lows, self._highs = np.fmin(self._lows, values), np.fmax(self._highs, values)
        self._values.append(values)
        self._moments.add(values.reshape(1, -1))

    def _sources(self, group: int) -> list[int]:
        count = len(self._scenarios)
        return [group] if group < count else [0, group - count + 1]

    def _of_rows(self, of_outputs: np.ndarray, derived: Any = False) -> np.ndarray:
        """From an array whose last axis is of the outputs, and what a derived row has instead."""
        return np.where(self._is_derived, derived, of_outputs[..., self._own])

    def _needs_all_runs(self) -> np.ndarray:
        """Return the rows for which running sums will not do."""
        return ~self._is_mean | self._undefined[:, self._own].any(0)

    def _readings(self) -> _Readings:
        found: _Readings = {}
        if not (places := np.flatnonzero(self._needs_all_runs()).tolist()):
            return found
        goal, count = self._goal, len(self._scenarios)
        values = np.ascontiguousarray(np.moveaxis(np.array(self._values), 0, -1))
        scenarios = [
            RunsOfScenario([x[i] for x in self._runs], values[i], self.names.outputs, goal.ratio)
            for i in range(count)
        ]
        for place in places:
            own = [scenario.read(self._rows[place], goal.confidence) for scenario in scenarios]
            for group, one in enumerate(own):
                found[group, place] = one.reading, one.inputs
                if group:
                    difference = read_difference(own[0], one, goal.confidence)
                    found[count + group - 1, place] = difference, own[0].inputs + one.inputs
        return found

    def _looks(self, readings: _Readings, widening: float = 1.0) -> Look:
        shape = self._values[0].shape
        parts = [
            np.full(self._eps.shape, math.nan) if x is None else x.reshape(shape)[:, self._own]
            for x in self._moments.look(self._goal.confidence)
        ]
        parts[2] *= widening
        for place, (reading, _) in readings.items():
            for part, found in zip(parts, reading.look(widening), strict=True):
                part[place] = math.nan if found is None else found
        return Look(*parts)

    def _threshold(self, level: Any) -> Threshold:
        return Threshold.of(level, FEWEST, self._goal.confidence)

    def _at_nearer_exit(
        self, look: Look, tolerances: np.ndarray, readings: _Readings
    ) -> tuple[Look, np.ndarray]:
        if not (has := ~np.isnan(self._levels)).any():
            return look, tolerances
        exits = Exits(*(self._looks(readings, x) for x in self._threshold(0).widenings(len(self))))
        found, reaches = exits.nearer(self._levels, tolerances)
        chosen = (np.where(has, *pair) for pair in zip(found, look, strict=True))
        return Look(*chosen), np.where(has, reaches, tolerances)

    def _over_arrays(self, values: np.ndarray) -> np.ndarray:
        """Return, for each of [groups, outputs], the largest among the elements of its array."""
        largest = np.zeros(values.shape)
        np.fmax.at(largest.T, self._arrays, values.T)
        return largest[:, self._arrays]

    def _suspect(self, constant: np.ndarray, readings: _Readings) -> np.ndarray:
        """Return which rows may well be constant through a fault, or for want of a rare event."""
        count, outputs = len(self._scenarios), self.names.outputs
        flat, own = np.ones((count, len(outputs)), bool), ~self._is_derived
        np.logical_and.at(flat.T, self._own[own], constant[:count, own].T)
        is_scalar = [array_of(name) is None for name in outputs]
        of_outputs = (is_scalar & np.isin(self._lows[:count], (0, 1))) | (
            [array_of(x) in self.named for x in outputs] & (self._over_arrays(1.0 * ~flat) == 0)
        )
        suspect = self._of_rows(of_outputs) | flat.all(1, keepdims=True)
        # A function of means may be constant because a rare event in it has not come.
        for group, place in np.argwhere(constant[:count] & self._is_derived).tolist():
            suspect[group, place] |= (flat & of_outputs)[group, readings[group, place][1]].any()
        suspect |= [row.name in self.named for row in self._rows]
        # Common seeds make some outputs the same in all scenarios. Such a difference is doubted
        # only if nothing else is waited for, or if it is one of rare events.
        alone = (constant | np.isnan(self._eps)).all()
        rare = (constant[0] & suspect[0]) | self._of_events()[count:]
        return np.concatenate([suspect, (alone | rare) & self._goal.differences_only])

    def _never_varied(
        self, look: Look, tolerances: np.ndarray, readings: _Readings
    ) -> tuple[np.ndarray, ...]:
        """Sort the rows that have not varied.

        Returns those whose chance of doing so is known to be small enough, those that are no longer
        waited for, and those that are no cause for alarm.
        """
        count, constant = len(self._scenarios), look.obstacle == Obstacle.CONSTANT
        undefined = np.maximum(self._undefined[1:], self._undefined[0])
        defined = len(self) - self._of_rows(np.concatenate([self._undefined, undefined]), 0)
        confidences = self._goal.confidence, confidence_of_no_event(self._goal.confidence)
        plain, strict = (share_never_seen(np.maximum(defined, 1), x) for x in confidences)
        reaches = np.fmax(tolerances, np.abs(look.value - self._levels))
        within = np.where(np.isnan(self._levels), plain, strict) < reaches
        # An eps of a half or more is not meant for a chance.
        is_chance = self._of_events() & self._is_mean & (tolerances < 0.5)
        is_chance &= constant & np.isin(look.value, (0, 1))
        # A few values say too little, where most runs leave the output undefined.
        harmless = (
            constant & ~self._suspect(constant, readings) & (defined >= min(FEWEST, len(self)))
        )
        settled = constant & ~(is_chance & (tolerances > 0)) & (harmless | (defined >= PATIENCE))
        settled |= look.obstacle == Obstacle.WRONG_CONTROL
        if len(self) >= PATIENCE:
            settled |= np.isin(look.obstacle, _UNUSABLE)
        if not isinstance(self._goal.eps, dict):
            settled |= ~defined[:count].any(0)
        return is_chance & within & (defined >= FEWEST), settled, harmless

    def _despite_few_values(self, look: Look, tolerances: np.ndarray) -> np.ndarray:
        """Return which means rest on a few values, and are within eps even if more should come."""
        if not (skewed := (look.obstacle == Obstacle.SKEWED) & ~self._needs_all_runs()).any():
            return skewed
        ranges = self._highs - self._lows
        sizes = self._of_rows(ranges), self._of_rows(self._over_arrays(ranges))
        return skewed & (allowing_for_unseen(look.half_width, *sizes, len(self)) < tolerances)

    def _of_events(self) -> np.ndarray:
        """[groups, rows]. Differences count only where no scenario's own row is waited for."""
        pairs = self._is_event[1:] & self._is_event[0] & self._goal.differences_only
        return self._of_rows(np.concatenate([self._is_event, pairs]))

    def _state(self) -> _State:
        with np.errstate(all="ignore"):
            look, count = self._looks(readings := self._readings()), len(self._scenarios)
            sd = look.standard_error * math.sqrt(len(self) - 1)
            for place, (reading, _) in readings.items():
                sd[place] = reading.sd
            same = sd[count:] <= _SAME * np.hypot(look.value[0], sd[0])
            look.obstacle[count:][same & (look.obstacle[count:] < Obstacle.UNDEFINED)] = (
                Obstacle.CONSTANT
            )
            # A difference may well be zero, so its relative eps is a share of the first scenario's.
            scale = np.where([row.relative is True for row in self._rows], np.abs(look.value), 1)
            scale = np.where([row.relative == "sd" for row in self._rows], sd, scale)
            tolerances = self._eps * np.concatenate([scale[:count], *[scale[:1]] * (count - 1)])
            look, reaches = self._at_nearer_exit(look, tolerances, readings)
            bounded, settled, harmless = self._never_varied(look, tolerances, readings)
            met = look.meets(reaches) | bounded | self._despite_few_values(look, tolerances)
        awaited = ~(np.isnan(self._eps) | met | settled)
        return _State(look, tolerances, reaches, met, awaited, harmless, readings)

    def done(self) -> bool:
        """Checks fall where the engine's would: for means, at each run up to 256."""
        n, checks = (
            len(self),
            CHECKS_A_DOUBLING if self._needs_all_runs().any() else STEPS_PER_DOUBLING,
        )
        due = n >= FEWEST and n % max(2 ** (n.bit_length() - 1) // checks, 1) == 0
        if due and (self._undefined == n).all():
            raise TypeError(f"The model returned None in each of {n} runs. It must return numbers.")
        return due and not self._state().awaited.any()

    def starts_again(self) -> bool:
        return False

    def forecast(self) -> float:
        """The replications needed in all, judged by the row that is furthest from its eps."""
        state, n = self._state(), len(self)
        if not state.awaited.any():
            return n
        with np.errstate(all="ignore"):
            widths, reaches = state.look.half_width, np.fmax(state.reaches, state.tolerances)
            excess = np.where(widths > 0, widths / reaches, np.inf)
        place = np.unravel_index(np.where(state.awaited, excess, -1).argmax(), excess.shape)
        look, tolerance = state.look_of(place), state.tolerances[place]  # type: ignore[arg-type]
        if not np.isnan(level := self._levels[place]):
            look, tolerance = self._threshold(level).as_plain(look, n, tolerance)
        return n + further_observations(n, look, tolerance, self._goal.confidence)

    def constant(self) -> list[str]:
        """The rows that hold the study up by never varying, and say nothing by that."""
        state, count = self._state(), len(self._scenarios)
        stuck = (state.awaited & (state.look.obstacle == Obstacle.CONSTANT))[:count]
        places = np.argwhere(stuck & ~self._of_events()[:count])
        return list(dict.fromkeys(self._named(x, self._rows[y].name)[0] for x, y in places))

    def identical(self) -> list[tuple[str | None, np.ndarray]]:
        """The scenarios in which nothing has varied, with their outputs."""
        constant = (self._state().look.obstacle == Obstacle.CONSTANT).all(1)
        scenarios = zip(self._scenarios, constant, self._values[0], strict=False)
        return [(name, values) for name, same, values in scenarios if same]

    def _named(self, group: int, name: str) -> tuple[str, str, dict[str, str | None]]:
        sources = self._sources(group)[::-1]
        if self._scenarios == [None]:
            return name, array_of(name) or name, {"output": name}
        title, lone = (
            " - ".join(str(self._scenarios[i]) for i in sources),
            self.names.outputs == [LONE] == [name],
        )
        labels = {"scenario": title, "output": None if lone else name}
        return title if lone else f"{title}: {name}", title, labels

    def _verdict(
        self, state: _State, place: tuple[int, int], checked: _Checked, unmet: str, widest: float
    ) -> tuple[Verdict, Excuse | None]:
        (values, statistic, inputs), tolerance = checked, float(state.tolerances[place])
        sources, governed = self._sources(place[0]), not np.isnan(self._eps[place])
        ending, n = Status(unmet) if state.awaited[place] else Status.CONVERGED, len(values)
        n, broken = n or len(self), self._not_finite[np.ix_(sources, inputs)].any()
        threshold = None if np.isnan(self._levels[place]) else self._threshold(self._levels[place])
        method = Method(
            self._goal.confidence,
            "independent",
            statistic,
            assumes_variance=statistic.moment > 0,
            assumes_independence=True,
            threshold=threshold,
            of_chance=None if len(sources) == 1 else False,
        )
        doubted = {x for i in sources for x in self.unreliable.get(self._scenarios[i], ())}
        more: dict[str, Any] = {
            "repeatable": doubted.isdisjoint(self.names.outputs[i] for i in inputs),
            "of_events": self._of_events()[place] and tolerance != 0,
            "range_of_array": widest,
        }
        if self._goal.ratio is not None and len(sources) == 1:
            ratio = self.names.outputs.index(self._goal.ratio)
            more["ratios"] = np.array([run[place[0], ratio] for run in self._values])
        evidence = [Evidence.of(Chains(values, np.array([n])), **more)] if len(values) else []
        look, course = state.look_of(place), Course(n, n, Status.NOT_FINITE if broken else ending)
        if broken and look.obstacle in OF_STATISTIC:
            look = look._replace(obstacle=Obstacle.NONE)
        verdict = judge(look, evidence, method, course, tolerance if governed else None)
        excuse = Excuse.NO_EPS if verdict.has_too_few and not governed else None
        excuse = Excuse.CONSTANT if verdict.is_constant and state.harmless[place] else excuse
        verdict = verdict._replace(
            remaining=verdict.remaining and verdict.remaining * len(self) / n
        )
        return excused(verdict, excuse), excuse

    def _entry(
        self, state: _State, place: tuple[int, int], own: np.ndarray, unmet: str, widest: float
    ) -> tuple[Entry, Verdict]:
        """`own` has the value of the row's output in each run."""
        row, value = self._rows[place[1]], state.look_of(place).value
        checked = _Checked(own, MEAN, row.inputs)
        if place in state.readings:
            reading, inputs = state.readings[place]
            checked = _Checked(reading.values, reading.statistic, inputs)
        verdict, excuse = self._verdict(state, place, checked, unmet, widest)
        values, is_difference = checked.values, place[0] >= len(self._scenarios)
        used = len(self) if is_difference else len(values)
        if isinstance(row.statistic, Statistic) and checked.statistic is not row.statistic:
            of_mean = row.statistic.estimates_the_mean and row.name not in self._pooled
            verdict = verdict._replace(is_chance=of_mean and not is_difference and is_binary(own))
            # A plot takes the mean of terms for the estimate, which those of a quantile are not.
            usable = len(values) and not row.statistic.in_ranks
            values = values + (value - values.mean()) if usable else values[:0]
        entry = Entry(
            *self._named(place[0], row.name),
            1,
            used,
            judged(value, verdict, self._goal.confidence, used, used),
            values.tolist(),
            None if verdict.remaining is None else float(state.tolerances[place]),
            None if is_difference else checked.statistic.stored(),
            excuse=excuse,
        )
        return entry.of_target(row.label, row.target), verdict

    def table(self, seeds: Seeds, unmet: str) -> tuple[SummaryTable, list[Verdict]]:
        """`unmet` is the status of a row that has not reached its eps."""
        state, columns = self._state(), np.moveaxis(np.array(self._values), 0, -1)
        never = self._of_rows((self._undefined == len(self)).all(0))
        never &= not isinstance(self._goal.eps, dict)
        with np.errstate(all="ignore"):
            widest = self._of_rows(self._over_arrays(self._highs - self._lows))
            found = [
                self._entry(state, (i, j), columns[i, self._own[j]], unmet, float(widest[i, j]))
                for i, j in np.ndindex(state.met.shape)
                if not never[j]
            ]
        entries, verdicts = [entry for entry, _ in found], [verdict for _, verdict in found]
        return SummaryTable(entries, self._notes(), self._data(seeds, columns)), verdicts

    def _data(self, seeds: Seeds, columns: np.ndarray) -> dict[str, np.ndarray]:
        n, count = len(self), len(self._scenarios)
        # Python's own whole numbers, since `random.Random` refuses NumPy's.
        data = {"seed": np.array([seeds[index] for index in range(n)] * count, object)}
        if self._scenarios != [None]:
            data = {"scenario": np.repeat(list(map(str, self._scenarios)), n)} | data
        for place, name in enumerate(self.names.outputs):
            if name in self._pooled:
                runs = (runs[i].get(name, b"") for i in range(count) for runs in self._runs)
                data[f"{name}.count"] = np.array([len(values_in(run)) for run in runs])
            data[f"{name}.total" if name in self._pooled else name] = columns[:count, place].ravel()
        return data

    def _notes(self) -> list[str]:
        names: dict[int, list[str]] = {}
        for group, output in np.argwhere(self._undefined):
            names.setdefault(self._undefined[group, output], []).append(
                self._named(group, self.names.outputs[output])[0]
            )
        notes = [
            f"{listed(x)}: None in {k:,} of {len(self):,} runs, which are left out."
            for k, x in names.items()
        ]
        notes += note_on_few(len(self)) if self._goal.threshold is not None else []
        left_out = ", ".join(dict.fromkeys(self.names.left_out))
        return notes + [f"Left out of the outputs: {left_out}."] * bool(left_out)
