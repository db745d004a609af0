"""The derived quantities of a `Monitor`, which are functions of the outputs' means.

The functions may be plain Python, so the compiled stopping rule cannot run them. All the values are
therefore stored in NumPy arrays, and each check applies the method of `Auto` to all the values so
far.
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

# The most values that are stored, over all outputs and chains. They take 8 bytes each.
MOST_VALUES = 2**26


@dataclasses.dataclass
class _Row:
    """The state of one derived quantity that a monitor is watching.

    Pickled monitors store these fields by name, so they must stay plain data and keep their names.
    """

    function: Any
    eps: float | None
    relative: Relative
    # The next check is made once the run has at least this many steps, and this much time.
    steps: int
    time: float
    # The fields of the final `Estimate`, or None until this quantity has stopped.
    result: dict[str, Any] | None = None


class MonitoredFunctions:
    """The part of a `Monitor` that stores values and decides when each derived quantity stops.

    A derived quantity is a function of the outputs' means, such as a ratio. Pickled monitors store
    this object's attributes by name.
    """

    def __init__(self, rule: Auto, chains: int, confidence: float, warmup: Any, cap: Any) -> None:
        self.rule, self.chains, self.confidence, self.warmup = rule, chains, confidence, warmup
        self.start = warmup if isinstance(warmup, float) else 0.0
        self.cap = self.start + (cap or math.inf)
        self.rows: dict[str, _Row] = {}
        # The outputs' keys, their values [outputs, chains, capacity], and the time at which each
        # step ends. Only the first `count` steps are filled.
        self.keys: list[Any] = []
        self.values, self.ends = np.zeros((0, chains, 0)), np.zeros(0)
        self.count, self.is_timed = 0, False

    def watch(self, derived: Derived, eps: float | None, relative: Relative) -> None:
        """Add a derived quantity to estimate. If `eps` is None, the monitor won't wait for it."""
        settings, time = self._settings(relative), self.start + (self.rule.min_time or 0)
        eps = settings.checked_eps(eps)
        self.rows[derived.name] = _Row(derived.function, eps, settings.relative, 0, time)

    @property
    def _first_check(self) -> int:
        """Return the default number of steps between the warm-up and the first check."""
        return FEWEST if self.rule.independent else FIRST_CHECK

    def _settings(self, relative: Relative) -> Settings:
        return Settings(relative, self.confidence, MEAN, self.warmup, self.rule.independent)

    @property
    def done(self) -> bool:
        return all(row.result or row.eps is None for row in self.rows.values())

    def _steps_of(self, data: Any) -> np.ndarray | None:
        """Return one output's new values in the shape [chains, steps].

        Return None if they are not real numbers, or if their shape does not fit the number of
        chains.
        """
        try:
            array = real_array("values", data)
        except TypeError:
            return None
        if self.chains == 1 and array.ndim < 2:
            return array.reshape(1, -1)
        fits = array.ndim in (1, 2) and array.shape[-1] == self.chains
        return array.reshape(-1, self.chains).T if fits else None

    def read(self, values: Any, durations: Any) -> tuple[list[Any], np.ndarray, Any]:
        """Validate an update, and return its keys, its values and its durations.

        The values have the shape [outputs, chains, steps]. Nothing is stored until the result is
        passed to `add`.
        """
        keys = values.keys() if hasattr(values, "keys") else column_names(values)
        if keys is None or isinstance(durations, Mapping):
            raise TypeError(
                "With derived, values must be a dict or a data frame, so that the functions can "
                "find the outputs by name. Any durations must be one array or number for all the "
                "outputs, and not a dict."
            )
        read = ((key, self._steps_of(values[key])) for key in self.keys or keys if key in keys)
        found = {key: steps for key, steps in read if steps is not None}
        if not self.keys:
            most = max((steps.shape[1] for steps in found.values()), default=0)
            found = {key: steps for key, steps in found.items() if steps.shape[1] == most}
        if len(found) < max(len(self.keys), 1) or len({x.shape for x in found.values()}) > 1:
            raise ValueError(
                "With derived, every update must hold the same number of steps of each of "
                f"{self.keys or 'the outputs'}, for {self.chains} chain(s). In this update an "
                "output is missing, is not numeric, or has another shape."
            )
        steps = np.array(list(found.values()))
        if self.count and self.is_timed != (durations is not None):
            raise ValueError(
                "Some updates came with durations and others without. Give durations with every "
                "update, or with none."
            )
        if durations is not None:
            if self.rule.independent:
                raise ValueError(
                    f"{self.rule!r} is for independent observations, which have no durations. "
                    "Leave out durations, or use the rule Auto() for an average over time."
                )
            lasting = read_chunk(np.arange(steps.shape[2]), durations)
            steps, durations = steps[..., lasting.values[:, 0].astype(int)], lasting.durations
        if not self.keys and steps.size:
            for name, row in self.rows.items():
                places = places_of(list(map(str, found)))
                Derived(name, row.function).statistic(places, steps.mean((1, 2)))
        return list(found), steps, durations

    def add(self, keys: list[Any], steps: np.ndarray, durations: np.ndarray | None) -> None:
        """Store an update that `read` has validated, and make any checks that have become due."""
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
        """Return how many stored steps it takes for the simulated time to reach `time`.

        If all the stored steps end before `time`, the result is one more than their number.
        """
        return int(self.ends[: self.count].searchsorted(time)) + (time > 0)

    def _due(self, row: _Row) -> int:
        """Return the number of steps at which this derived quantity is next checked."""
        least = self._count_at(self.start) + (2 if self.rule.min_time else self._first_check)
        return max(row.steps, self._count_at(row.time), least)

    def _check(self, name: str, row: _Row, *, is_full: bool) -> None:
        """Make each check that is due for one derived quantity, and store its result if it stops.

        The quantity stops when its interval is narrow enough and has no problem that more data may
        remove. It also stops if it is not finite, if it stays undefined or constant for long, at
        `max_time`, or when the storage is full.
        """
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
            if not output.is_finite or waited or interval.meets(output.stopping_half_width):
                ending = None if output.judged(Status.CONVERGED)[1].may_pass else Status.CONVERGED
            if ending is None and count >= last:
                capped = self.ends[count - 1] >= self.cap
                ending = Status.MAX_TIME if capped else Status.MEMORY_LIMIT
            if ending is not None:
                estimate, verdict = output.judged(ending)
                row.result = vars(self._for_one_chain(estimate))
                warn_of(verdict, f"The output {name!r}")
            elif self.rule.check_every:
                row.steps, row.time = count + 1, self.ends[count - 1] + self.rule.check_every
            else:
                row.steps = self._next_check_step(
                    count, interval.half_width, output.stopping_half_width
                )

    def _next_check_step(self, count: int, half_width: float, stopping_half_width: Any) -> int:
        """Return the number of steps at which to check next, after a failed check at `count` steps.

        The run length needed is forecast as count·(half_width / stopping_half_width)². The next
        check is half way there, as in the compiled rule. The run grows by at least 1/16 between
        checks, and by at most a half. For independent values it always grows by 1/16.
        """
        with np.errstate(all="ignore"):
            need = np.nan_to_num((np.float64(half_width) / stopping_half_width) ** 2, nan=np.inf)
        most = 1 if self.rule.independent else 1.5
        growth = max(min((1 + need) / 2, most), 1 + 1 / CHECKS_A_DOUBLING)
        return max(int(count * growth), count + 1)

    def _recorded_output(self, name: str, row: _Row, count: int) -> RecordedOutput:
        """Compute the interval of one derived quantity from the first `count` stored steps."""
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
        """Return the estimate with its times counted along one chain, and without R-hat.

        The analysis of recorded output sums times over the chains, but a monitor does not.
        """
        times = {name: getattr(estimate, name) for name in ("time", "warmup", "remaining")}
        own: dict[str, Any] = {name: time and time / self.chains for name, time in times.items()}
        return dataclasses.replace(estimate, rhat=None, **own)

    def estimate(self, name: str) -> Estimate:
        """Return a derived quantity's estimate at its stop, or else its estimate so far.

        A quantity that has no eps never stops, and gets the status that `analyze` would give it.
        """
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
