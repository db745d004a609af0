"""Building the table that `replicate` returns: checking each row, and writing the footnotes."""

from typing import Any, NamedTuple

import numpy as np

from ...analysis.excuses import excused
from ...inference.diagnoses import Diagnosis
from ...inference.evidence import Evidence, Method, RunLength
from ...inference.findings import FOR_UNUSABLE_STATISTIC
from ...inference.judge import Verdict, judge
from ...inference.run_summary import is_binary
from ...inference.statistic import MEAN, Statistic
from ...inference.statuses import Status
from ...inference.textbook import fixed_sample_half_width, share_never_seen
from ...inputs.chains import Chains
from ...results.estimate import estimate_from_verdict
from ...results.row_names import RowName, subject_for
from ...results.summaries import Entry, Excuse, SummaryTable
from .outputs import MOST_ELEMENTS, values_in
from .record import Record, State
from .seeds import Seeds


def note_on_few(runs: int) -> list[str]:
    """Return a list with a footnote which warns that so few runs may have missed an event.

    A study can stop so early that it misses an event that nobody would call rare. The footnote
    gives the frequency of an event that this many runs would miss with probability 5%. The list is
    empty from about 60 runs on.
    """
    odds = round(1 / share_never_seen(runs, 0.9))
    note = (
        f"With only {runs} runs of a scenario, the study can miss an event that occurs as often as "
        f"once in {odds} runs."
    )
    return [note] if odds <= 20 else []


class _Checked(NamedTuple):
    """The data for checking a table row's interval: per-run values, and the statistic used."""

    values: np.ndarray
    statistic: Statistic
    # The indices of the outputs that the row depends on.
    inputs: list[int]


class Group(NamedTuple):
    """The finished table rows of one scenario, or of the difference between two scenarios."""

    scenarios: list[str | None]
    runs: int
    rows: list[tuple[Entry, Verdict]]
    # The next two are empty for a difference. This one has each output's value in every run.
    columns: dict[str, np.ndarray]
    # For each output that some runs returned as None, the number of those runs.
    undefined: dict[RowName, int]


def _data(scenarios: list[Group], seeds: Seeds) -> dict[str, np.ndarray]:
    """Return the columns of `SummaryTable.data`: the scenario, seed and outputs of every run."""
    # The seeds stay Python integers, because `random.Random` does not accept NumPy's integers.
    first = np.array([seeds[index] for index in range(max(x.runs for x in scenarios))], object)
    data = {"seed": np.concatenate([first[: one.runs] for one in scenarios])}
    if scenarios[0].scenarios != [None]:
        names = [str(one.scenarios[0]) for one in scenarios]
        data = {"scenario": np.repeat(names, [one.runs for one in scenarios])} | data
    for name in dict.fromkeys(name for one in scenarios for name in one.columns):
        parts = [one.columns.get(name, np.full(one.runs, np.nan)) for one in scenarios]
        data[name] = np.concatenate(parts)
    return data


class Report:
    """A builder of the table of results, from a study's runs and their current intervals.

    `unmet` is the status to give a row that has not reached its eps.
    """

    def __init__(self, record: Record, state: State, unmet: str) -> None:
        self._record, self._state, self._unmet = record, state, unmet
        self._columns = np.moveaxis(np.array(record.values), 0, -1)
        with np.errstate(all="ignore"):
            self._widest = record.of_rows(record.over_arrays(record.highs - record.lows))
        self._is_left_out = record.of_rows((record.undefined == len(record)).all(0))
        self._is_left_out &= not isinstance(record.goal.eps, dict)

    def _verdict(
        self, place: tuple[int, int], checked: _Checked, widest: float
    ) -> tuple[Verdict, Excuse | None]:
        """Check whether one table row's confidence interval can be trusted.

        Return the verdict, and any reason to suppress its warning, such as that the output is a
        constant setting. `place` is (group, row), where a group is a scenario or a difference
        between two. `widest` is the largest range of values among the elements of the output's
        array.
        """
        record, state = self._record, self._state
        (values, statistic, inputs), tolerance = checked, float(state.tolerances[place])
        sources, governed = record.sources(place[0]), not np.isnan(record.eps[place])
        n, broken = len(values) or len(record), record.not_finite[np.ix_(sources, inputs)].any()
        level = None if np.isnan(record.levels[place]) else float(record.levels[place])
        threshold = record.threshold(level) if governed and level is not None else None
        ending: Status | None = Status(self._unmet) if state.awaited[place] else Status.CONVERGED
        if record.goal.replications and threshold is None:
            ending = None  # No rule chose when to stop, so the runs are a sample of fixed size.
        method = Method(
            record.goal.confidence,
            "independent",
            statistic,
            assumes_variance=statistic.moment > 0,
            assumes_independence=True,
            of_replications=True,
            threshold=threshold,
            of_chance=None if len(sources) == 1 else False,
        )
        doubted = {x for i in sources for x in record.unreliable.get(record.scenarios[i], ())}
        more: dict[str, Any] = {
            "repeatable": doubted.isdisjoint(record.names.outputs[i] for i in inputs),
            "of_events": record.of_events()[place] and tolerance != 0,
            "range_of_array": widest,
        }
        if record.goal.ratio is not None and len(sources) == 1:
            ratio = record.names.outputs.index(record.goal.ratio)
            more["ratios"] = np.array([run[place[0], ratio] for run in record.values])
        evidence = [Evidence.of(Chains(values, np.array([n])), **more)] if len(values) else []
        interval, run_length = (
            state.interval_for(place),
            RunLength(n, n, Status.NOT_FINITE if broken else ending),
        )
        is_plain = statistic is MEAN and record.is_mean[place[1]] and interval.standard_error > 0
        if run_length.ending is None and is_plain:
            half_width = fixed_sample_half_width(values, interval, record.goal.confidence)
            run_length = run_length._replace(fixed_half_width=half_width)
        if broken and interval.diagnosis in FOR_UNUSABLE_STATISTIC:
            interval = interval._replace(diagnosis=Diagnosis.NONE)
        verdict = judge(interval, evidence, method, run_length, tolerance if governed else None)
        is_aside = not governed and record.goal.eps is not None
        excuse = Excuse.NO_EPS if verdict.has_too_few and is_aside else None
        excuse = Excuse.CONSTANT if verdict.is_constant and state.harmless[place] else excuse
        verdict = verdict._replace(
            remaining=verdict.remaining and verdict.remaining * len(record) / n,
            threshold=level,
        )
        return excused(verdict, excuse), excuse

    def _entry(
        self, place: tuple[int, int], own: np.ndarray, widest: float
    ) -> tuple[Entry, Verdict]:
        """Build one row of the table, and return it with the verdict on whether it can be trusted.

        `place` is (group, row), where a group is a scenario or a difference between two. `own` has
        the value of the row's output in each run.
        """
        record, state = self._record, self._state
        row, value = record.rows[place[1]], state.interval_for(place).value
        checked = _Checked(own, MEAN, row.inputs)
        if place in state.readings:
            reading, inputs = state.readings[place]
            checked = _Checked(reading.values, reading.statistic, inputs)
        verdict, excuse = self._verdict(place, checked, widest)
        values, is_difference = checked.values, place[0] >= len(record.scenarios)
        used = len(record) if is_difference else len(values)
        if isinstance(row.statistic, Statistic) and checked.statistic is not row.statistic:
            of_mean = row.statistic.estimates_the_mean and row.name not in record.pooled
            verdict = verdict._replace(is_chance=of_mean and not is_difference and is_binary(own))
            # Plots draw the running mean of these values, so shift them to average to the estimate.
            # A quantile's values are on the scale of ranks, and cannot be used in this way.
            usable = len(values) and not row.statistic.in_ranks
            values = values + (value - values.mean()) if usable else values[:0]
        entry = Entry(
            *record.title_of(place[0], row.name),
            1,
            used,
            estimate_from_verdict(value, verdict, record.goal.confidence, used, used),
            values.tolist(),
            None if verdict.remaining is None else float(state.tolerances[place]),
            None if is_difference else checked.statistic.stored(),
            excuse=excuse,
        )
        return entry.of_target(row.label, row.target), verdict

    def group(self, group: int) -> Group:
        """Build the rows of one scenario, or of one difference between scenarios."""
        record, sources = self._record, self._record.sources(group)
        with np.errstate(all="ignore"):
            rows = [
                self._entry((group, j), self._columns[group, own], float(self._widest[group, j]))
                for j, own in enumerate(record.own)
                if not self._is_left_out[j]
            ]
        columns, undefined = {}, {}
        for place, name in enumerate(record.names.outputs if len(sources) == 1 else ()):
            if name in record.pooled:
                parts = (runs[group].get(name, b"") for runs in record.runs)
                columns[f"{name}.count"] = np.array([len(values_in(part)) for part in parts])
            column = self._columns[group, place].copy()
            columns[f"{name}.total" if name in record.pooled else name] = column
            if count := record.undefined[group, place]:
                undefined[record.row_name(group, name)] = count
        return Group([record.scenarios[i] for i in sources], len(record), rows, columns, undefined)

    def table(self, groups: list[Group], seeds: Seeds) -> tuple[SummaryTable, list[Verdict]]:
        """Join groups of rows into one table, and return it with the verdict on each row."""
        entries = [entry for group in groups for entry, _ in group.rows]
        verdicts = [verdict for group in groups for _, verdict in group.rows]
        scenarios = [group for group in groups if len(group.scenarios) == 1]
        return SummaryTable(entries, self._notes(scenarios), _data(scenarios, seeds)), verdicts

    def _notes(self, scenarios: list[Group]) -> list[str]:
        """Return the footnotes about the study as a whole, such as which outputs were left out."""
        record, fewest = self._record, min(one.runs for one in scenarios)
        notes = []
        excuses = (entry.excuse for one in scenarios for entry, _ in one.rows)
        if record.goal.differences_only and Excuse.NO_EPS in excuses:
            notes.append(
                "With differences_only=True, eps applies only to the differences. To wait for the "
                "scenarios' own rows too, leave that argument out."
            )
        names: dict[tuple[int, int], list[RowName]] = {}
        for one in scenarios:
            for name, count in one.undefined.items():
                names.setdefault((count, one.runs), []).append(name)
        notes += [
            f"{subject_for(which)} was None in {count:,} of {runs:,} runs. Those runs are left out "
            "of its estimate."
            for (count, runs), which in names.items()
        ]
        if fewest < len(record):
            notes.append(
                "The scenarios have different numbers of runs, because each stopped as soon as "
                "the rows that use it were finished. A difference uses only the seeds that both "
                "of its scenarios ran."
            )
        notes += note_on_few(fewest) if record.goal.threshold is not None else []
        if left_out := ", ".join(map(repr, dict.fromkeys(record.names.left_out))):
            notes.append(
                f"Left out of the table: {left_out}. An output gets a row only if every run, "
                "including any from a checkpoint, gives it as a number or as an array of one "
                f"fixed length, up to {MOST_ELEMENTS:,}."
            )
        return notes
