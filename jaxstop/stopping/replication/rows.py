"""Which rows of a study by replication are still waited for."""

import math

import numpy as np

from jaxstop_kernels.conventions import STEPS_PER_DOUBLING

from ...inference.diagnoses import Diagnosis
from ...inference.forecasts import further_observations
from ...inference.intervals import CHECKS_A_DOUBLING, FEWEST, IntervalEstimate
from ...inference.judge import Verdict
from ...inference.textbook import PATIENCE, allowing_for_unseen, share_never_seen
from ...inference.thresholds import Exits, confidence_of_no_event
from ...results.summaries import SummaryTable
from .goal import Goal
from .outputs import Outputs, array_of
from .record import Readings, Record, State
from .report import Group, Report
from .seeds import Seeds

# Two scenarios' outputs that agree to this share of their size differ by rounding alone.
_SAME = 1e-12
# Like a constant output, a statistic in one of these states is not waited for beyond `PATIENCE`.
_UNUSABLE = (
    Diagnosis.UNDEFINED,
    Diagnosis.COLLINEAR_CONTROLS,
    Diagnosis.EXACT_FIT,
    Diagnosis.NO_VALUES,
)


class ReplicationRows(Record):
    def __init__(self, scenarios: list[str | None], goal: Goal) -> None:
        super().__init__(scenarios, goal)
        self._wanted, self._order = scenarios, scenarios
        # What was found of the scenarios that have stopped, and of their differences.
        self._finished: list[Group] = []

    def wanted(self) -> list[str | None]:
        return self._wanted

    def add(self, scenarios: list[Outputs]) -> None:
        # This waits until now because a scenario's runs are audited after its last one.
        if len(self._wanted) < len(self.scenarios):
            report, stopped = Report(self, self._state(), "converged"), set(self.scenarios)
            stopped -= set(self._wanted)
            for group in self.groups:
                if any(self.scenarios[i] in stopped for i in self.sources(group)):
                    self._finished.append(report.group(group))
            self.keep(self._wanted)
        super().add(scenarios)

    def _at_nearer_exit(
        self, interval: IntervalEstimate, tolerances: np.ndarray, readings: Readings
    ) -> tuple[IntervalEstimate, np.ndarray]:
        if not (has := ~np.isnan(self.levels + self.eps)).any():
            return interval, tolerances
        exits = Exits(
            *(self.intervals(readings, x) for x in self.threshold(0).half_width_factors(len(self)))
        )
        found, reaches = exits.nearer(self.levels, tolerances)
        chosen = (np.where(has, *pair) for pair in zip(found, interval, strict=True))
        return IntervalEstimate(*chosen), np.where(has, reaches, tolerances)

    def _suspect(self, constant: np.ndarray, readings: Readings) -> np.ndarray:
        """Return which rows may well be constant through a fault, or for want of a rare event."""
        count, outputs = len(self.scenarios), self.names.outputs
        flat, own = np.ones((count, len(outputs)), bool), ~self.is_derived
        np.logical_and.at(flat.T, self.own[own], constant[:count, own].T)
        is_scalar = [array_of(name) is None for name in outputs]
        of_outputs = (is_scalar & np.isin(self.lows[:count], (0, 1))) | (
            [array_of(x) in self.named for x in outputs] & (self.over_arrays(1.0 * ~flat) == 0)
        )
        suspect = self.of_rows(of_outputs) | flat.all(1, keepdims=True)
        # A function of means may be constant because a rare event in it has not come.
        for group, place in np.argwhere(constant[:count] & self.is_derived).tolist():
            suspect[group, place] |= (flat & of_outputs)[group, readings[group, place][1]].any()
        suspect |= [row.name in self.named for row in self.rows]
        # Common seeds make some outputs the same in all scenarios. Such a difference is doubted
        # only if nothing else is waited for, or if it is one of rare events.
        alone = (constant | np.isnan(self.eps)).all()
        rare = (constant[0] & suspect[0]) | self.of_events()[count:]
        return np.concatenate([suspect, (alone | rare) & self.goal.differences_only])

    def _never_varied(
        self, interval: IntervalEstimate, tolerances: np.ndarray, readings: Readings
    ) -> tuple[np.ndarray, ...]:
        """Sort the rows that have not varied.

        Returns those whose chance of doing so is known to be small enough, those that are no longer
        waited for, and those that are no cause for alarm.
        """
        count, constant = len(self.scenarios), interval.diagnosis == Diagnosis.CONSTANT
        undefined = np.maximum(self.undefined[1:], self.undefined[0])
        defined = len(self) - self.of_rows(np.concatenate([self.undefined, undefined]), 0)
        settled = interval.diagnosis == Diagnosis.WRONG_CONTROL
        if len(self) >= PATIENCE:
            settled |= np.isin(interval.diagnosis, _UNUSABLE)
        if not isinstance(self.goal.eps, dict):
            settled |= ~defined[:count].any(0)
        if not constant.any():
            return constant, settled, constant
        confidences = self.goal.confidence, confidence_of_no_event(self.goal.confidence)
        plain, strict = (share_never_seen(np.maximum(defined, 1), x) for x in confidences)
        reaches = np.fmax(tolerances, np.abs(interval.value - self.levels))
        within = np.where(np.isnan(self.levels), plain, strict) < reaches
        # An eps of a half or more is not meant for a chance.
        is_chance = self.of_events() & self.is_mean & (tolerances < 0.5)
        is_chance &= constant & np.isin(interval.value, (0, 1))
        # A few values say too little, where most runs leave the output undefined.
        harmless = (
            constant & ~self._suspect(constant, readings) & (defined >= min(FEWEST, len(self)))
        )
        settled |= constant & ~(is_chance & (tolerances > 0)) & (harmless | (defined >= PATIENCE))
        return is_chance & within & (defined >= FEWEST), settled, harmless

    def _despite_few_values(self, interval: IntervalEstimate, tolerances: np.ndarray) -> np.ndarray:
        """Return which means rest on a few values, and are within eps even if more should come."""
        if not (skewed := (interval.diagnosis == Diagnosis.SKEWED) & ~self.needs_all_runs()).any():
            return skewed
        ranges = self.highs - self.lows
        sizes = self.of_rows(ranges), self.of_rows(self.over_arrays(ranges))
        return skewed & (allowing_for_unseen(interval.half_width, *sizes, len(self)) < tolerances)

    def _state(self) -> State:
        with np.errstate(all="ignore"):
            interval, count = self.intervals(readings := self.readings()), len(self.scenarios)
            sd = interval.standard_error * math.sqrt(len(self) - 1)
            for place, (reading, _) in readings.items():
                sd[place] = reading.sd
            same = sd[count:] <= _SAME * np.hypot(interval.value[0], sd[0])
            interval.diagnosis[count:][
                same & (interval.diagnosis[count:] < Diagnosis.UNDEFINED)
            ] = Diagnosis.CONSTANT
            # A difference may well be zero, so its relative eps is a share of the first scenario's.
            scale = np.where([row.relative is True for row in self.rows], np.abs(interval.value), 1)
            scale = np.where([row.relative == "sd" for row in self.rows], sd, scale)
            tolerances = self.eps * np.concatenate([scale[:count], *[scale[:1]] * (count - 1)])
            interval, reaches = self._at_nearer_exit(interval, tolerances, readings)
            bounded, settled, harmless = self._never_varied(interval, tolerances, readings)
            met = interval.meets(reaches) | bounded | self._despite_few_values(interval, tolerances)
        awaited = ~(np.isnan(self.eps) | met | settled)
        return State(interval, tolerances, reaches, met, awaited, harmless, readings)

    def done(self) -> bool:
        """Checks fall where the engine's would: for means, at each run up to 256."""
        n, checks = (
            len(self),
            CHECKS_A_DOUBLING if self.needs_all_runs().any() else STEPS_PER_DOUBLING,
        )
        due = n >= FEWEST and n % max(2 ** (n.bit_length() - 1) // checks, 1) == 0
        fixed = self.goal.replications
        due |= n == fixed
        if due and (self.undefined == n).all():
            raise TypeError(f"The model returned None in each of {n} runs. It must return numbers.")
        if fixed or not due:
            return n == fixed
        awaited = np.flatnonzero(self._state().awaited.any(1)).tolist()
        if awaited and self.goal.stops_scenarios_apart:
            needed = {place for group in awaited for place in self.sources(group)}
            self._wanted = [self.scenarios[place] for place in sorted(needed)]
        return not awaited

    def starts_again(self) -> bool:
        return False

    def forecast(self) -> float:
        """The replications needed in all, judged by the row that is furthest from its eps."""
        if self.goal.replications:
            return self.goal.replications
        state, n = self._state(), len(self)
        if not state.awaited.any():
            return n
        with np.errstate(all="ignore"):
            widths, reaches = state.interval.half_width, np.fmax(state.reaches, state.tolerances)
            excess = np.where(widths > 0, widths / reaches, np.inf)
        place = np.unravel_index(np.where(state.awaited, excess, -1).argmax(), excess.shape)
        interval, tolerance = state.interval_for(place), state.tolerances[place]  # type: ignore[arg-type]
        if not np.isnan(level := self.levels[place]):
            interval, tolerance = self.threshold(level).as_plain(interval, n, tolerance)
        return n + further_observations(n, interval, tolerance, self.goal.confidence)

    def estimate(self) -> float:
        """Return the estimate of the first row."""
        return self._state().interval_for((0, 0)).value

    def constant(self) -> list[str]:
        """The rows that hold the study up by never varying, and say nothing by that."""
        state, count = self._state(), len(self.scenarios)
        stuck = (state.awaited & (state.interval.diagnosis == Diagnosis.CONSTANT))[:count]
        places = np.argwhere(stuck & ~self.of_events()[:count])
        return list(dict.fromkeys(self.title_of(x, self.rows[y].name)[0] for x, y in places))

    def identical(self) -> list[tuple[str | None, np.ndarray]]:
        """The scenarios in which nothing has varied, with their outputs."""
        constant = (self._state().interval.diagnosis == Diagnosis.CONSTANT).all(1)
        scenarios = zip(self.scenarios, constant, self.values[0], strict=False)
        return [(name, values) for name, same, values in scenarios if same]

    def table(self, seeds: Seeds, unmet: str) -> tuple[SummaryTable, list[Verdict]]:
        """`unmet` is the status of a row that has not reached its eps."""
        report = Report(self, self._state(), unmet)
        groups = [*self._finished, *map(report.group, self.groups)]
        places = {name: place for place, name in enumerate(self._order)}
        groups.sort(key=lambda group: (len(group.scenarios), places[group.scenarios[-1]]))
        return report.table(groups, seeds)
