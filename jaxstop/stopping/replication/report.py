"""The table of a study by replication: each row before the judge, and the notes below."""

from typing import Any, NamedTuple

import numpy as np

from ...analysis.excuses import excused
from ...inference.evidence import Course, Evidence, Method
from ...inference.findings import OF_STATISTIC
from ...inference.judge import Verdict, judge
from ...inference.obstacles import Obstacle
from ...inference.run_summary import is_binary
from ...inference.statistic import MEAN, Statistic
from ...inference.statuses import Status
from ...inference.textbook import share_never_seen
from ...inputs.chains import Chains
from ...pieces.messages import listed
from ...results.estimate import judged
from ...results.summaries import Entry, Excuse, SummaryTable
from .outputs import values_in
from .record import Record, State
from .seeds import Seeds


def note_on_few(runs: int) -> list[str]:
    """A clear decision comes so early that it may miss an event that nobody would call rare."""
    odds = round(1 / share_never_seen(runs, 0.9))
    return [f"{runs} runs can miss an event that comes once in {odds}."] * (odds <= 20)


class _Checked(NamedTuple):
    """What the judge sees of a row: a value for each run, and the statistic of those values."""

    values: np.ndarray
    statistic: Statistic
    # The places of the outputs that it rests on.
    inputs: list[int]


class Report:
    def __init__(self, record: Record, state: State, unmet: str) -> None:
        self._record, self._state, self._unmet = record, state, unmet

    def _verdict(
        self, place: tuple[int, int], checked: _Checked, widest: float
    ) -> tuple[Verdict, Excuse | None]:
        record, state = self._record, self._state
        (values, statistic, inputs), tolerance = checked, float(state.tolerances[place])
        sources, governed = record.sources(place[0]), not np.isnan(record.eps[place])
        ending, n = Status(self._unmet) if state.awaited[place] else Status.CONVERGED, len(values)
        n, broken = n or len(record), record.not_finite[np.ix_(sources, inputs)].any()
        threshold = (
            None if np.isnan(record.levels[place]) else record.threshold(record.levels[place])
        )
        method = Method(
            record.goal.confidence,
            "independent",
            statistic,
            assumes_variance=statistic.moment > 0,
            assumes_independence=True,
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
        look, course = state.look_of(place), Course(n, n, Status.NOT_FINITE if broken else ending)
        if broken and look.obstacle in OF_STATISTIC:
            look = look._replace(obstacle=Obstacle.NONE)
        verdict = judge(look, evidence, method, course, tolerance if governed else None)
        excuse = Excuse.NO_EPS if verdict.has_too_few and not governed else None
        excuse = Excuse.CONSTANT if verdict.is_constant and state.harmless[place] else excuse
        verdict = verdict._replace(
            remaining=verdict.remaining and verdict.remaining * len(record) / n
        )
        return excused(verdict, excuse), excuse

    def _entry(
        self, place: tuple[int, int], own: np.ndarray, widest: float
    ) -> tuple[Entry, Verdict]:
        """`own` has the value of the row's output in each run."""
        record, state = self._record, self._state
        row, value = record.rows[place[1]], state.look_of(place).value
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
            # A plot takes the mean of terms for the estimate, which those of a quantile are not.
            usable = len(values) and not row.statistic.in_ranks
            values = values + (value - values.mean()) if usable else values[:0]
        entry = Entry(
            *record.title_of(place[0], row.name),
            1,
            used,
            judged(value, verdict, record.goal.confidence, used, used),
            values.tolist(),
            None if verdict.remaining is None else float(state.tolerances[place]),
            None if is_difference else checked.statistic.stored(),
            excuse=excuse,
        )
        return entry.of_target(row.label, row.target), verdict

    def table(self, seeds: Seeds) -> tuple[SummaryTable, list[Verdict]]:
        record, state = self._record, self._state
        columns = np.moveaxis(np.array(record.values), 0, -1)
        never = record.of_rows((record.undefined == len(record)).all(0))
        never &= not isinstance(record.goal.eps, dict)
        with np.errstate(all="ignore"):
            widest = record.of_rows(record.over_arrays(record.highs - record.lows))
            found = [
                self._entry((i, j), columns[i, record.own[j]], float(widest[i, j]))
                for i, j in np.ndindex(state.met.shape)
                if not never[j]
            ]
        entries, verdicts = [entry for entry, _ in found], [verdict for _, verdict in found]
        return SummaryTable(entries, self._notes(), self._data(seeds, columns)), verdicts

    def _data(self, seeds: Seeds, columns: np.ndarray) -> dict[str, np.ndarray]:
        record = self._record
        n, count = len(record), len(record.scenarios)
        # Python's own whole numbers, since `random.Random` refuses NumPy's.
        data = {"seed": np.array([seeds[index] for index in range(n)] * count, object)}
        if record.scenarios != [None]:
            data = {"scenario": np.repeat(list(map(str, record.scenarios)), n)} | data
        for place, name in enumerate(record.names.outputs):
            if name in record.pooled:
                runs = (runs[i].get(name, b"") for i in range(count) for runs in record.runs)
                data[f"{name}.count"] = np.array([len(values_in(run)) for run in runs])
            data[f"{name}.total" if name in record.pooled else name] = columns[
                :count, place
            ].ravel()
        return data

    def _notes(self) -> list[str]:
        record = self._record
        names: dict[int, list[str]] = {}
        for group, output in np.argwhere(record.undefined):
            names.setdefault(record.undefined[group, output], []).append(
                record.title_of(group, record.names.outputs[output])[0]
            )
        notes = [
            f"{listed(x)}: None in {k:,} of {len(record):,} runs, which are left out."
            for k, x in names.items()
        ]
        notes += note_on_few(len(record)) if record.goal.threshold is not None else []
        left_out = ", ".join(dict.fromkeys(record.names.left_out))
        return notes + [f"Left out of the outputs: {left_out}."] * bool(left_out)
