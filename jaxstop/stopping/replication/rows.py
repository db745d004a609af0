"""The rows of a study by replication: each output of each scenario, and their differences."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxstop_kernels.grid import STEPS_PER_DOUBLING

from ...analysis.excuses import excused
from ...inference.evidence import Course, Evidence, Method
from ...inference.forecasts import further_observations
from ...inference.judge import Verdict, judge
from ...inference.look import CHECKS_A_DOUBLING, FEWEST, Look
from ...inference.obstacles import Obstacle
from ...inference.recorded import RunningMoments
from ...inference.statuses import Status
from ...inference.textbook import PATIENCE, allowing_for_unseen, share_never_seen
from ...inference.thresholds import Exits, Threshold, confidence_of_no_event
from ...inputs.chains import Chains
from ...pieces.messages import listed
from ...pieces.statistics import Statistic
from ...results.estimate import judged
from ...results.summaries import Entry, Excuse, SummaryTable
from .goal import Goal
from .looks import look_at, look_at_difference
from .names import Names, is_undefined
from .outputs import LONE, Outputs, array_of, number_in
from .seeds import Seeds

# Two scenarios' outputs that agree to this share of their size differ by rounding alone.
_SAME = 1e-12


def note_on_few(runs: int) -> list[str]:
    """A clear decision comes so early that it may miss an event that nobody would call rare."""
    odds = round(1 / share_never_seen(runs, 0.9))
    return [f"{runs} runs can miss an event that comes once in {odds}."] * (odds <= 20)


class _State(NamedTuple):
    """Each array is [groups, outputs, targets]."""

    look: Look
    # eps in the rows' own units; and with a threshold, what the half-width must now be below.
    tolerances: np.ndarray
    reaches: np.ndarray
    met: np.ndarray
    awaited: np.ndarray
    # It is constant, and that is taken for a setting or an identity.
    harmless: np.ndarray

    def look_of(self, place: tuple[int, ...]) -> Look:
        return Look(*(part[place].item() for part in self.look))


class ReplicationRows:
    """Groups of rows run through the scenarios, and then each later one less the first."""

    def __init__(self, scenarios: list[str | None], goal: Goal) -> None:
        self._scenarios, self._goal, self.names = scenarios, goal, Names(goal)
        self._statistics = list(goal.statistics.values())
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
        self._runs.append(scenarios)
        if revised or len(self) == 1:
            shape = len(self._scenarios), len(self.names.outputs)
            self._values: list[np.ndarray] = []
            self._undefined, self._is_event = np.zeros(shape, int), np.ones(shape, bool)
            self._not_finite = np.zeros(shape, bool)
            self._read_goal()
        for runs in self._runs[len(self._values) :]:
            self._take(runs)

    def _read_goal(self) -> None:
        goal, count, outputs = self._goal, len(self._scenarios), self.names.outputs
        shape = 2 * count - 1, len(outputs), len(self._statistics)
        self._eps = np.ones(shape) * np.array([goal.of(name) for name in outputs])[:, None]
        arrays = [array_of(name) or name for name in outputs]
        self._arrays = np.unique(arrays, return_inverse=True)[1]
        self._eps[: count * goal.differences_only] = math.nan
        self._levels, known = np.full(shape, math.nan), set[str | None]()
        for place in (
            zip(*np.nonzero(~np.isnan(self._eps)), strict=True)
            if goal.threshold is not None
            else ()
        ):
            row, output = self._named(*place[:2])[0], outputs[place[1]]
            names = f"{row}: {list(goal.statistics)[place[2]]}", row, output, array_of(output)
            self._levels[place] = goal.threshold_of(names)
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

    def _needs_all_runs(self) -> np.ndarray:
        """[outputs, targets]: running sums will not do."""
        return np.logical_or.outer(
            self._undefined.any(0), [s.kind != "mean" for s in self._statistics]
        )

    def _looks(self, widening: float = 1.0) -> tuple[Look, np.ndarray, dict[Any, np.ndarray]]:
        """With the outputs' standard deviations, and the values behind some differences."""
        confidence, count, series = self._goal.confidence, len(self._scenarios), {}
        shape, targets = self._values[0].shape, len(self._statistics)
        parts = [
            np.repeat(x.reshape(*shape, 1), targets, 2) for x in self._moments.look(confidence)
        ]
        parts[2] *= widening
        sd, special = parts[1] * math.sqrt(len(self) - 1), np.argwhere(self._needs_all_runs())
        values = np.array(self._values) if len(special) else np.zeros(0)
        for output, target in special:
            own, statistic = values[:, :count, output].T, self._statistics[target]
            looks = [look_at(x, statistic, confidence, widening) for x in own]
            sd[:count, output, target] = [
                look_at(x, Statistic("sd"), confidence).value for x in own
            ]
            for other in range(1, count):
                pair, place = (looks[0], looks[other]), (count + other - 1, output, target)
                look, series[place] = look_at_difference(
                    own[[0, other]], pair, statistic, confidence, widening
                )
                sd[place] = look.standard_error * math.sqrt(len(self) - 1) or math.nan
                looks.append(look)
            for part, found in zip(parts, zip(*looks, strict=True), strict=True):
                part[:, output, target] = found
        return Look(*parts), sd, series

    def _threshold(self, level: Any) -> Threshold:
        return Threshold.of(level, FEWEST, self._goal.confidence)

    def _at_nearer_exit(self, look: Look, tolerances: np.ndarray) -> tuple[Look, np.ndarray]:
        if not (has := ~np.isnan(self._levels)).any():
            return look, tolerances
        final, early = (self._looks(x)[0] for x in self._threshold(0).widenings(len(self)))
        found, reaches = Exits(final, early.half_width).nearer(self._levels, tolerances)
        widths = np.where(has, found.half_width, look.half_width)
        return look._replace(half_width=widths), np.where(has, reaches, tolerances)

    def _over_arrays(self, values: np.ndarray) -> np.ndarray:
        """Return, for each of [groups, outputs], the largest among the elements of its array."""
        largest = np.zeros(values.shape)
        np.fmax.at(largest.T, self._arrays, values.T)
        return largest[:, self._arrays]

    def _suspect(self, constant: np.ndarray) -> np.ndarray:
        """Return which rows may well be constant through a fault, or for want of a rare event."""
        count, outputs = len(self._scenarios), self.names.outputs
        flat = np.asarray(constant[:count].all(2))
        is_scalar = [array_of(name) is None for name in outputs]
        suspect = (
            np.asarray(flat.all(1, keepdims=True))
            | [name in self.named for name in outputs]
            | (is_scalar & np.isin(self._lows[:count], (0, 1)))
            | ([array_of(x) in self.named for x in outputs] & (self._over_arrays(1.0 * ~flat) == 0))
        )
        # Common seeds make some outputs the same in all scenarios. Such a difference is doubted
        # only if nothing else is waited for, or if it is one of rare events.
        alone = (constant | np.isnan(self._eps)).all()
        rare = (constant[0] & suspect[0, :, None]) | self._of_events()[count:, :, None]
        differences = (alone | rare) & self._goal.differences_only
        return np.concatenate(
            [np.broadcast_to(suspect[..., None], constant[:count].shape), differences]
        )

    def _never_varied(self, look: Look, tolerances: np.ndarray) -> tuple[np.ndarray, ...]:
        """Sort the rows that have not varied.

        Returns those whose chance of doing so is known to be small enough, those that are no longer
        waited for, and those that are no cause for alarm.
        """
        count, constant = len(self._scenarios), look.obstacle == Obstacle.CONSTANT
        undefined = np.maximum(self._undefined[1:], self._undefined[0])
        defined = len(self) - np.concatenate([self._undefined, undefined])[..., None]
        of_mean = [statistic.kind == "mean" for statistic in self._statistics]
        confidences = self._goal.confidence, confidence_of_no_event(self._goal.confidence)
        plain, strict = (share_never_seen(np.maximum(defined, 1), x) for x in confidences)
        reaches = np.fmax(tolerances, np.abs(look.value - self._levels))
        within = np.where(np.isnan(self._levels), plain, strict) < reaches
        # An eps of a half or more is not meant for a chance.
        is_chance = self._of_events()[..., None] & of_mean & (tolerances < 0.5)
        is_chance &= constant & np.isin(look.value, (0, 1))
        # A few values say too little, where most runs leave the output undefined.
        harmless = constant & ~self._suspect(constant) & (defined >= min(FEWEST, len(self)))
        settled = constant & ~(is_chance & (tolerances > 0)) & (harmless | (defined >= PATIENCE))
        if not isinstance(self._goal.eps, dict):
            settled |= ~defined[:count].any(0)
        return is_chance & within & (defined >= FEWEST), settled, harmless

    def _despite_few_values(self, look: Look, tolerances: np.ndarray) -> np.ndarray:
        """Return which means rest on a few values, and are within eps even if more should come."""
        if not (skewed := (look.obstacle == Obstacle.SKEWED) & ~self._needs_all_runs()).any():
            return skewed
        ranges = self._highs - self._lows
        sizes = ranges[..., None], self._over_arrays(ranges)[..., None]
        return skewed & (allowing_for_unseen(look.half_width, *sizes, len(self)) < tolerances)

    def _of_events(self) -> np.ndarray:
        """[groups, outputs]. Differences count only where no scenario's own row is waited for."""
        pairs = self._is_event[1:] & self._is_event[0] & self._goal.differences_only
        return np.concatenate([self._is_event, pairs])

    def _state(self) -> _State:
        with np.errstate(all="ignore"):
            (look, sd, self._series), count = self._looks(), len(self._scenarios)
            same = sd[count:] <= _SAME * np.hypot(look.value[0], sd[0])
            look.obstacle[count:][same] = Obstacle.CONSTANT
            # A difference may well be zero, so its relative eps is a share of the first scenario's.
            scales = {False: np.ones_like(sd), True: np.abs(look.value), "sd": sd}
            scale = scales[self._goal.relative]
            tolerances = self._eps * np.concatenate([scale[:count], *[scale[:1]] * (count - 1)])
            look, reaches = self._at_nearer_exit(look, tolerances)
            bounded, settled, harmless = self._never_varied(look, tolerances)
            met = look.meets(reaches) | bounded | self._despite_few_values(look, tolerances)
        awaited = ~(np.isnan(self._eps) | met | settled)
        return _State(look, tolerances, reaches, met, awaited, harmless)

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
        stuck = (state.awaited & (state.look.obstacle == Obstacle.CONSTANT))[:count].any(2)
        return [self._named(*place)[0] for place in np.argwhere(stuck & ~self._is_event)]

    def identical(self) -> list[tuple[str | None, np.ndarray]]:
        """The scenarios in which nothing has varied, with their outputs."""
        constant = (self._state().look.obstacle == Obstacle.CONSTANT).all((1, 2))
        scenarios = zip(self._scenarios, constant, self._values[0], strict=False)
        return [(name, values) for name, same, values in scenarios if same]

    def _named(self, group: int, output: int) -> tuple[str, str, dict[str, str | None]]:
        name, sources = self.names.outputs[output], self._sources(group)[::-1]
        if self._scenarios == [None]:
            return name, array_of(name) or name, {"output": name}
        title, lone = (
            " - ".join(str(self._scenarios[i]) for i in sources),
            self.names.outputs == [LONE],
        )
        labels = {"scenario": title, "output": None if lone else name}
        return title if lone else f"{title}: {name}", title, labels

    def _verdict(
        self, state: _State, place: tuple[int, ...], values: np.ndarray, unmet: str, widest: float
    ) -> tuple[Verdict, Excuse | None]:
        (group, output, target), tolerance = place, float(state.tolerances[place])
        sources, statistic = self._sources(group), self._statistics[target]
        governed, n = not np.isnan(self._eps[place]), len(values) or len(self)
        ending = Status(unmet) if state.awaited[place] else Status.CONVERGED
        course = Course(
            n, n, Status.NOT_FINITE if self._not_finite[sources, output].any() else ending
        )
        if len(sources) > 1 and statistic.kind != "quantile":
            statistic = Statistic()
        threshold = None if np.isnan(self._levels[place]) else self._threshold(self._levels[place])
        assumes = statistic.kind != "quantile", True
        method = Method(
            self._goal.confidence,
            "independent",
            statistic,
            *assumes,
            threshold=threshold,
            of_chance=None if len(sources) == 1 else False,
        )
        doubted = (self.unreliable.get(self._scenarios[source], ()) for source in sources)
        more: dict[str, Any] = {
            "repeatable": all(self.names.outputs[output] not in names for names in doubted),
            "of_events": self._of_events()[group, output] and tolerance != 0,
            "range_of_array": widest,
        }
        evidence = [Evidence.of(Chains(values, np.array([n])), **more)] if len(values) else []
        verdict = judge(
            state.look_of(place), evidence, method, course, tolerance if governed else None
        )
        excuse = Excuse.NO_EPS if verdict.has_too_few and not governed else None
        excuse = Excuse.CONSTANT if verdict.is_constant and state.harmless[place] else excuse
        verdict = verdict._replace(
            remaining=verdict.remaining and verdict.remaining * len(self) / n
        )
        return excused(verdict, excuse), excuse

    def table(self, seeds: Seeds, unmet: str) -> tuple[SummaryTable, list[Verdict]]:
        """`unmet` is the status of a row that has not reached its eps."""
        state, columns, n = self._state(), np.moveaxis(np.array(self._values), 0, -1), len(self)
        entries, verdicts, labels = [], [], list(self._goal.statistics)
        outputs, count = self.names.outputs, len(self._scenarios)
        widest = self._over_arrays(self._highs - self._lows)
        never = (self._undefined == n).all(0) & (not isinstance(self._goal.eps, dict))
        for place in (place for place in np.ndindex(state.met.shape) if not never[place[1]]):
            group, output, target = place
            values = self._series.get(place, columns[group, output])
            if not self._not_finite[self._sources(group), output].any():
                values = values[~np.isnan(values)]
            verdict, excuse = self._verdict(
                state, place, values, unmet, float(widest[group, output])
            )
            verdicts.append(verdict)
            used = len(values) if group < count else n
            estimate = judged(
                state.look_of(place).value, verdict, self._goal.confidence, used, used
            )
            tolerance = None if verdict.remaining is None else float(state.tolerances[place])
            statistic = list(self._statistics[target]) if group < count else None
            entry = Entry(
                *self._named(group, output),
                1,
                used,
                estimate,
                values.tolist(),
                tolerance,
                statistic,
                excuse=excuse,
            )
            entries.append(entry.of_target(labels[target]))
        # Python's own whole numbers, since `random.Random` refuses NumPy's.
        data = {"seed": np.array([seeds[index] for index in range(n)] * count, object)}
        if self._scenarios != [None]:
            data = {"scenario": np.repeat(list(map(str, self._scenarios)), n)} | data
        data |= {name: columns[:count, i].ravel() for i, name in enumerate(outputs)}
        return SummaryTable(entries, self._notes(), data), verdicts

    def _notes(self) -> list[str]:
        names: dict[int, list[str]] = {}
        for group, output in np.argwhere(self._undefined):
            names.setdefault(self._undefined[group, output], []).append(
                self._named(group, output)[0]
            )
        notes = [
            f"{listed(x)}: None in {k:,} of {len(self):,} runs, which are left out."
            for k, x in names.items()
        ]
        notes += note_on_few(len(self)) if self._goal.threshold is not None else []
        left_out = ", ".join(dict.fromkeys(self.names.left_out))
        return notes + [f"Left out of the outputs: {left_out}."] * bool(left_out)
