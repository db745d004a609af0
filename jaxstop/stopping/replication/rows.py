"""The stopping rule of `replicate`, which decides which rows of the table need more runs."""

import math

import numpy as np

from jaxstop_kernels.conventions import STEPS_PER_DOUBLING

from ...inference.diagnoses import Diagnosis
from ...inference.forecasts import further_observations
from ...inference.intervals import CHECKS_A_DOUBLING, FEWEST, IntervalEstimate
from ...inference.judge import Verdict
from ...inference.textbook import PATIENCE, allowing_for_unseen, share_never_seen
from ...inference.thresholds import Exits, confidence_of_no_event
from ...results.row_names import RowName
from ...results.summaries import SummaryTable
from .goal import Goal
from .outputs import Outputs, array_of
from .record import Readings, Record, State
from .report import Group, Report
from .seeds import Seeds

# If two scenarios' outputs differ by less than this fraction of their size, the difference is only
# rounding error.
_SAME = 1e-12
# A row with one of these diagnoses has no usable interval. As with a constant output, the study
# gives up on it after `PATIENCE` runs.
_UNUSABLE = (
    Diagnosis.UNDEFINED,
    Diagnosis.COLLINEAR_CONTROLS,
    Diagnosis.EXACT_FIT,
    Diagnosis.NO_VALUES,
)


class ReplicationRows(Record):
    """The runs of a `replicate` study so far, with the rule that says when there are enough."""

    def __init__(self, scenarios: list[str | None], goal: Goal) -> None:
        super().__init__(scenarios, goal)
        self._wanted, self._order = scenarios, scenarios
        # The final rows of the scenarios that have stopped, and of the differences that use them.
        self._finished: list[Group] = []

    def wanted(self) -> list[str | None]:
        """Return the scenarios that need another run."""
        return self._wanted

    def add(self, scenarios: list[Outputs]) -> None:
        """Add one run of each scenario that is still wanted."""
        # The rows of scenarios that stopped at the last check are made final only now, because the
        # audit after a scenario's last run may still mark its outputs as unreliable.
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
        """Return each table row's interval, and the half-width below which it needs no more runs.

        A row with a threshold can finish in two ways. Either its ordinary interval has a half-width
        below eps, or a wider interval, which is valid however often it is checked, excludes the
        threshold. Such a row gets the ordinary interval if that is within eps, and otherwise the
        wider one. Rows with no threshold keep the given `interval` and `tolerances`.
        """
        if not (has := ~np.isnan(self.levels + self.eps)).any():
            return interval, tolerances
        exits = Exits(
            *(self.intervals(readings, x) for x in self.threshold(0).half_width_factors(len(self)))
        )
        found, half_width_limits = exits.nearer(self.levels, tolerances)
        chosen = (np.where(has, *pair) for pair in zip(found, interval, strict=True))
        return IntervalEstimate(*chosen), np.where(has, half_width_limits, tolerances)

    def _suspect(self, constant: np.ndarray, readings: Readings) -> np.ndarray:
        """Return which rows should not be taken for fixed settings if they have not varied.

        Such a row may be constant because of a bug, or because a rare event has not yet occurred.
        That is suspected if it is a scalar that is always 0 or always 1, if the user named it in
        eps or threshold, or if no output of its scenario varies. The result has the shape [groups,
        rows], where a group is a scenario or a difference between two.
        """
        count, outputs = len(self.scenarios), self.names.outputs
        flat, own = np.ones((count, len(outputs)), bool), ~self.is_derived
        np.logical_and.at(flat.T, self.own[own], constant[:count, own].T)
        is_scalar = [array_of(name) is None for name in outputs]
        of_outputs = (is_scalar & np.isin(self.lows[:count], (0, 1))) | (
            [array_of(x) in self.named for x in outputs] & (self.over_arrays(1.0 * ~flat) == 0)
        )
        suspect = self.of_rows(of_outputs) | flat.all(1, keepdims=True)
        # A function of means may be constant because a rare event in it has not yet occurred.
        for group, place in np.argwhere(constant[:count] & self.is_derived).tolist():
            suspect[group, place] |= (flat & of_outputs)[group, readings[group, place][1]].any()
        suspect |= [row.name in self.named for row in self.rows]
        # Common seeds make some outputs the same in all scenarios. So a constant difference is
        # suspect only if no other row is waited for, or if it is a difference of rare events.
        alone = (constant | np.isnan(self.eps)).all()
        rare = (constant[0] & suspect[0]) | self.of_events()[count:]
        return np.concatenate([suspect, (alone | rare) & self.goal.differences_only])

    def _never_varied(
        self, interval: IntervalEstimate, tolerances: np.ndarray, readings: Readings
    ) -> tuple[np.ndarray, ...]:
        """Decide what to do about rows that have been constant, or have no usable interval.

        Return three boolean arrays, each with an element for every row of the table:

        1. The row is a True/False event that has always had one outcome, and the bound on the
           probability of the other outcome is small enough to stop.
        2. The study no longer waits for the row.
        3. The row is taken for a fixed setting, so it needs no warning.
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
        half_width_limits = np.fmax(tolerances, np.abs(interval.value - self.levels))
        within = np.where(np.isnan(self.levels), plain, strict) < half_width_limits
        # An eps of a half or more is too large to be meant for a probability.
        is_probability = self.of_events() & self.is_mean & (tolerances < 0.5)
        is_probability &= constant & np.isin(interval.value, (0, 1))
        # If most runs return None for an output, its few values cannot show that it is constant.
        harmless = (
            constant & ~self._suspect(constant, readings) & (defined >= min(FEWEST, len(self)))
        )
        settled |= (
            constant & ~(is_probability & (tolerances > 0)) & (harmless | (defined >= PATIENCE))
        )
        return is_probability & within & (defined >= FEWEST), settled, harmless

    def _despite_few_values(self, interval: IntervalEstimate, tolerances: np.ndarray) -> np.ndarray:
        """Return a mask of the table rows that are precise enough despite very skewed data.

        The mean of such data depends on a few large values, so its usual interval is not trusted.
        The row may still finish if its half-width is within eps after being widened for large
        values that have not yet occurred. For n runs, `allowing_for_unseen` adds at least 15/n
        times the range of the values.
        """
        if not (skewed := (interval.diagnosis == Diagnosis.SKEWED) & ~self.needs_all_runs()).any():
            return skewed
        ranges = self.highs - self.lows
        sizes = self.of_rows(ranges), self.of_rows(self.over_arrays(ranges))
        return skewed & (allowing_for_unseen(interval.half_width, *sizes, len(self)) < tolerances)

    def _state(self) -> State:
        """Compute every row's interval from the runs so far, and which rows need more runs."""
        with np.errstate(all="ignore"):
            interval, count = self.intervals(readings := self.readings()), len(self.scenarios)
            sd = interval.standard_error * math.sqrt(len(self) - 1)
            for place, (reading, _) in readings.items():
                sd[place] = reading.sd
            same = sd[count:] <= _SAME * np.hypot(interval.value[0], sd[0])
            interval.diagnosis[count:][
                same & (interval.diagnosis[count:] < Diagnosis.UNDEFINED)
            ] = Diagnosis.CONSTANT
            # A difference may well be zero, so a relative eps uses the first scenario's scale.
            scale = np.where([row.relative is True for row in self.rows], np.abs(interval.value), 1)
            scale = np.where([row.relative == "sd" for row in self.rows], sd, scale)
            tolerances = self.eps * np.concatenate([scale[:count], *[scale[:1]] * (count - 1)])
            interval, half_width_limits = self._at_nearer_exit(interval, tolerances, readings)
            bounded, settled, harmless = self._never_varied(interval, tolerances, readings)
            met = (
                interval.meets(half_width_limits)
                | bounded
                | self._despite_few_values(interval, tolerances)
            )
        awaited = ~(np.isnan(self.eps) | met | settled)
        return State(interval, tolerances, half_width_limits, met, awaited, harmless, readings)

    def done(self) -> bool:
        """Return whether the study can stop, and note which scenarios still need runs.

        The rule is checked at the same sample sizes as in the compiled engine. For means, that is
        after every run from 20 to 256, and then at growing intervals.
        """
        n, checks = (
            len(self),
            CHECKS_A_DOUBLING if self.needs_all_runs().any() else STEPS_PER_DOUBLING,
        )
        due = n >= FEWEST and n % max(2 ** (n.bit_length() - 1) // checks, 1) == 0
        fixed = self.goal.replications
        due |= n == fixed
        if due and not self.names.outputs and self.names.varying_arrays:
            raise TypeError(self.names.why_none_are_left())
        if due and (self.undefined == n).all():
            raise TypeError(
                f"The model returned None in each of {n} runs, so there is nothing to estimate. "
                "Check that it ends with a return statement that gives a number or a dict of "
                "numbers."
            )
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
        """Forecast the total number of replications, from the row that is furthest from its eps."""
        if self.goal.replications:
            return self.goal.replications
        state, n = self._state(), len(self)
        if not state.awaited.any():
            return n
        with np.errstate(all="ignore"):
            widths, half_width_limits = (
                state.interval.half_width,
                np.fmax(state.half_width_limits, state.tolerances),
            )
            excess = np.where(widths > 0, widths / half_width_limits, np.inf)
        place = np.unravel_index(np.where(state.awaited, excess, -1).argmax(), excess.shape)
        interval, tolerance = state.interval_for(place), state.tolerances[place]  # type: ignore[arg-type]
        if not np.isnan(level := self.levels[place]):
            interval, tolerance = self.threshold(level).without_threshold(interval, n, tolerance)
        return n + further_observations(n, interval, tolerance, self.goal.confidence)

    def estimate(self) -> float:
        """Return the current point estimate in the first row of the table of results."""
        return self._state().interval_for((0, 0)).value

    def constant(self) -> list[RowName]:
        """Return the rows that the study is waiting for only because they have never varied.

        True/False outputs are left out, since more runs do narrow the bound on their probability.
        """
        state, count = self._state(), len(self.scenarios)
        stuck = (state.awaited & (state.interval.diagnosis == Diagnosis.CONSTANT))[:count]
        places = np.argwhere(stuck & ~self.of_events()[:count])
        return list(dict.fromkeys(self.row_name(x, self.rows[y].name) for x, y in places))

    def identical(self) -> list[tuple[str | None, np.ndarray]]:
        """Return each scenario in which no output has varied, with the values of its outputs."""
        constant = (self._state().interval.diagnosis == Diagnosis.CONSTANT).all(1)
        scenarios = zip(self.scenarios, constant, self.values[0], strict=False)
        return [(name, values) for name, same, values in scenarios if same]

    def table(self, seeds: Seeds, unmet: str) -> tuple[SummaryTable, list[Verdict]]:
        """Return the table of results, and the verdict of the checks on each of its rows.

        `unmet` is the status to give a row that has not reached its eps.
        """
        report = Report(self, self._state(), unmet)
        groups = [*self._finished, *map(report.group, self.groups)]
        places = {name: place for place, name in enumerate(self._order)}
        groups.sort(key=lambda group: (len(group.scenarios), places[group.scenarios[-1]]))
        return report.table(groups, seeds)
