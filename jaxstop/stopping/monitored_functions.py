"""The derived rows of a `Monitor`.

Their functions may be plain Python, so the engine cannot run them. The values are kept on the host,
and each check is `Auto`'s look at all of them so far.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..analysis.verdicts import RecordedOutput, Settings
from ..components.estimation import Relative
from ..inference.diagnoses import Diagnosis
from ..inference.intervals import CHECKS_A_DOUBLING, FEWEST
from ..inference.statistic import MEAN
from ..inference.statuses import Status
from ..inference.thresholds import Threshold
from ..inputs.chains import Chains, Output
from ..inputs.observations import column_names, read_chunk, real_array
from ..results.estimate import Estimate, no_estimate
from ..rules.auto import FIRST_CHECK, Auto
from ..rules.auto.joint import PATIENCE
from ..targets.derived import Derived, places_of
from .verdicts import warn_of

# Of all outputs and chains together. They take 8 bytes each.
MOST_VALUES = 2**26


@dataclasses.dataclass
class _Row:
    """Its fields are plain data, as stored monitors hold them."""

    function: Any
    eps: float | None
    relative: Relative
    # The next check comes once there are this many steps, and this much time.
    steps: int
    time: float
    # The fields of its `Estimate`, once it has stopped.
    result: dict[str, Any] | None = None


class MonitoredFunctions:
    def __init__(self, rule: Auto, chains: int, confidence: float, warmup: Any, cap: Any) -> None:
        self.rule, self.chains, self.confidence, self.warmup = rule, chains, confidence, warmup
        self.start = warmup if isinstance(warmup, float) else 0.0
        self.cap = self.start + (cap or math.inf)
        self.rows: dict[str, _Row] = {}
        # The keys of the outputs, their values [outputs, chains, room], and each step's end.
        self.keys: list[Any] = []
        self.values, self.ends = np.zeros((0, chains, 0)), np.zeros(0)
        self.count, self.is_timed = 0, False

    def watch(self, derived: Derived, eps: float | None, relative: Relative) -> None:
        settings, time = self._settings(relative), self.start + (self.rule.min_time or 0)
        eps = settings.checked_eps(eps)
        self.rows[derived.name] = _Row(derived.function, eps, settings.relative, 0, time)

    @property
    def _first_check(self) -> int:
        return FEWEST if self.rule.independent else FIRST_CHECK

    def _settings(self, relative: Relative) -> Settings:
        return Settings(relative, self.confidence, MEAN, self.warmup, self.rule.independent)

    @property
    def done(self) -> bool:
        return all(row.result or row.eps is None for row in self.rows.values())

    def _steps_of(self, data: Any) -> np.ndarray | None:
        """Return one output's values as [chains, steps], or None if they are something else."""
        try:
            array = real_array("values", data)
        except TypeError:
            return None
        if self.chains == 1 and array.ndim < 2:
            return array.reshape(1, -1)
        fits = array.ndim in (1, 2) and array.shape[-1] == self.chains
        return array.reshape(-1, self.chains).T if fits else None

    def read(self, values: Any, durations: Any) -> tuple[list[Any], np.ndarray, Any]:
        """Return the keys, the values and the durations of a chunk. This changes nothing."""
        keys = values.keys() if hasattr(values, "keys") else column_names(values)
        if keys is None or isinstance(durations, Mapping):
            raise TypeError(
                "With derived, values must be a dict or a data frame of the outputs by name, and "
                "they must all have the same durations."
            )
        read = ((key, self._steps_of(values[key])) for key in self.keys or keys if key in keys)
        found = {key: steps for key, steps in read if steps is not None}
        if not self.keys:
            most = max((steps.shape[1] for steps in found.values()), default=0)
            found = {key: steps for key, steps in found.items() if steps.shape[1] == most}
        if len(found) < max(len(self.keys), 1) or len({x.shape for x in found.values()}) > 1:
            raise ValueError(
                f"values must hold the same number of steps of each of {self.keys or 'its outputs'}"
                f", for {self.chains} chain(s)."
            )
        steps = np.array(list(found.values()))
        if self.count and self.is_timed != (durations is not None):
            raise ValueError("Give durations with every update, or with none.")
        if durations is not None:
            if self.rule.independent:
                raise ValueError(f"{self.rule!r} is for plain observations, with no durations.")
            lasting = read_chunk(np.arange(steps.shape[2]), durations)
            steps, durations = steps[..., lasting.values[:, 0].astype(int)], lasting.durations
        if not self.keys and steps.size:
            for name, row in self.rows.items():
                places = places_of(list(map(str, found)))
                Derived(name, row.function).statistic(places, steps.mean((1, 2)))
        return list(found), steps, durations

    def add(self, keys: list[Any], steps: np.ndarray, durations: np.ndarray | None) -> None:
        if not steps.size or all(row.result for row in self.rows.values()):
            return
        self.keys, self.is_timed, begin = keys, durations is not None, self.count
        room = MOST_VALUES // (len(keys) * self.chains)
        self.count = end = min(begin + steps.shape[2], room)
        if end > len(self.ends):
            grown = np.empty((len(keys), self.chains, size := min(max(2 * end, 1024), room)))
            if begin:
                grown[..., :begin] = self.values[..., :begin]
            self.values, self.ends = grown, np.resize(self.ends, size)
        self.values[..., begin:end] = steps[..., : end - begin]
        spans = np.ones(end - begin) if durations is None else durations[: end - begin]
        # Summed in order, so that the clock does not depend on the chunks.
        self.ends[begin:end] = np.append(self.ends[begin - 1] if begin else 0, spans).cumsum()[1:]
        for name, row in self.rows.items():
            if end >= min(row.steps, room) or self.ends[end - 1] >= self.cap:
                self._check(name, row, is_full=end == room)

    def _count_at(self, time: float) -> int:
        """Return the steps that it takes to reach this time, or one more than there are."""
        return int(self.ends[: self.count].searchsorted(time)) + (time > 0)

    def _due(self, row: _Row) -> int:
        least = self._count_at(self.start) + (2 if self.rule.min_time else self._first_check)
        return max(row.steps, self._count_at(row.time), least)

    def _check(self, name: str, row: _Row, *, is_full: bool) -> None:
        while row.eps is not None and row.result is None:
            last = min(self._count_at(self.cap), self.count + (not is_full))
            if (count := min(self._due(row), last)) > self.count:
                return
            output, ending = self._recorded_output(name, row, count), None
            interval = output.interval
            waited = count >= PATIENCE and interval.diagnosis in (
                Diagnosis.UNDEFINED,
                Diagnosis.CONSTANT,
            )
            if not output.is_finite or waited or interval.meets(output.reach):
                ending = None if output.judged(Status.CONVERGED)[1].may_pass else Status.CONVERGED
            if ending is None and count >= last:
                capped = self.ends[count - 1] >= self.cap
                ending = Status.MAX_TIME if capped else Status.MEMORY_LIMIT
            if ending is not None:
                estimate, verdict = output.judged(ending)
                row.result = vars(self._for_one_chain(estimate))
                warn_of(verdict, f"Output {name!r}")
            elif self.rule.check_every:
                row.steps, row.time = count + 1, self.ends[count - 1] + self.rule.check_every
            else:
                row.steps = self._following(count, interval.half_width, output.reach)

    def _following(self, count: int, half_width: float, reach: Any) -> int:
        """Go half way to the forecast, as the engine does, but by at least one part in 16."""
        with np.errstate(all="ignore"):
            need = np.nan_to_num((np.float64(half_width) / reach) ** 2, nan=np.inf)
        most = 1 if self.rule.independent else 1.5
        growth = max(min((1 + need) / 2, most), 1 + 1 / CHECKS_A_DOUBLING)
        return max(int(count * growth), count + 1)

    def _recorded_output(self, name: str, row: _Row, count: int) -> RecordedOutput:
        values, places = self.values[..., :count], places_of(list(map(str, self.keys)))
        with np.errstate(all="ignore"):
            statistic, inputs = Derived(name, row.function).statistic(places, values.mean((1, 2)))
        first, *others = (values[place].ravel() for place in inputs)
        spans = np.tile(np.diff(self.ends[:count], prepend=0), self.chains)
        chains = Chains(first, np.full(self.chains, count), spans if self.is_timed else None)
        settings = dataclasses.replace(self._settings(row.relative), statistic=statistic)
        threshold = None
        if self.rule.threshold is not None:
            threshold = Threshold.of(self.rule.threshold, self._first_check, self.confidence)
        output = Output(name, name, chains, others=tuple(others))
        return RecordedOutput(output, row.eps, settings, settings.intervals(), threshold)

    def _for_one_chain(self, estimate: Estimate) -> Estimate:
        times = {name: getattr(estimate, name) for name in ("time", "warmup", "remaining")}
        own: dict[str, Any] = {name: time and time / self.chains for name, time in times.items()}
        return dataclasses.replace(estimate, rhat=None, **own)

    def estimate(self, name: str) -> Estimate:
        """A row with no eps is judged as recorded output would be."""
        if (row := self.rows[name]).result is not None:
            return Estimate(**row.result)
        if self.count < self._count_at(self.start) + 2:
            return no_estimate(self.confidence)
        ending = None if row.eps is None and self.count >= self._first_check else Status.RUNNING
        step = self.ends[self.count - 1] / self.count
        wait = max(self._due(row) - self.count, 0) * self.chains * step
        return self._for_one_chain(
            self._recorded_output(name, row, self.count).judged(ending, wait)[0]
        )

    def state(self) -> dict[str, Any]:
        kept = {"values": self.values[..., : self.count], "ends": self.ends[: self.count]}
        return vars(self) | kept | {"rows": {name: vars(row) for name, row in self.rows.items()}}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "MonitoredFunctions":
        found = cls.__new__(cls)
        vars(found).update(state, rows={name: _Row(**row) for name, row in state["rows"].items()})
        return found
