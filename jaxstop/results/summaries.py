"""A table of estimates, one for each output."""

import enum
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self, overload

import numpy as np

from ..console.messages import listed
from ..inference.critical_values import normal
from ..inference.judge import NOTABLY_WIDE, NOTE_ON_CONTROLS
from ..public import public
from . import storage
from .estimate import Estimate
from .export.base import Exports
from .export.formats import Sheet, number, to_error, with_error

_COPIED = "half_width standard_error confidence time warmup effective_sample_size remaining status"
_STATUS_WORDS = {"converged": "ok", "running": "run longer"}


class Excuse(enum.StrEnum):
    """Why a row that is not "ok" does not count against its table. Stored tables hold these."""

    CONSTANT = "constant"
    OF_THE_SAMPLER = "sampler"
    NO_EPS = "no eps"


_EXCUSES = {
    Excuse.CONSTANT: "the same in every run or draw, so there is no interval. A rare event that "
    "has not yet come would look the same",
    Excuse.OF_THE_SAMPLER: "the sampler's own records, whose status says nothing of the model",
    Excuse.NO_EPS: "too few runs for a reliable interval. To wait for more, add it to eps",
}
_MOST_WIDE_ROWS = 5


class Entry(NamedTuple):
    name: str
    # The name of the variable or the scenario that it belongs to.
    family: str
    # The leading columns of its row. One that is None in every row is not printed.
    labels: dict[str, str | None]
    chains: int
    observations: int
    estimate: Estimate
    # From `replicate`: each replication's value, and eps in the output's units.
    values: list[float] | None = None
    tolerance: float | None = None
    # Of those values, as `Statistic.stored` gives it; None for their mean.
    statistic: list[Any] | None = None
    # From `select`: "best", "out" or "still in". With constraints, "chosen" takes the place of the
    # first, and "infeasible" or "beaten" that of the second.
    standing: str | None = None
    excuse: str | None = None

    @property
    def widening(self) -> float:
        """The half-width, over that of the normal interval for the same standard error."""
        found = self.estimate
        return found.half_width / (normal(found.confidence) * found.standard_error or math.inf)

    @property
    def is_chosen(self) -> bool:
        return self.standing in ("best", "chosen")

    @property
    def is_out(self) -> bool:
        return self.standing in ("out", "infeasible", "beaten")

    @property
    def standing_in_words(self) -> str | None:
        return f"out after {self.observations:,}" if self.standing == "out" else self.standing

    def of_target(self, label: str | None, shown: str | None) -> "Entry":
        """`label` tells it from other rows of its output, and `shown` is printed as its target."""
        name = self.name if label is None else f"{self.name}: {label}"
        return self._replace(name=name, labels=self.labels | ({"target": shown} if shown else {}))

    def answers_to(self, key: str) -> bool:
        plain = self.name.removesuffix(f": {self.labels.get('target')}")
        array = str(self.labels.get("output")).partition("[")[0]
        return key in (plain, array, *self.labels.values())

    def record(self) -> dict[str, Any]:
        estimate, more = self.estimate, dict[str, Any]()
        if estimate.threshold is not None:
            more = {"threshold": estimate.threshold, "side": estimate.side}
        if self.standing:
            dropped = self.observations if self.is_out else None
            more |= {"standing": self.standing, "dropped_after": dropped}
        return {
            **self.labels,
            "chains": self.chains,
            "observations": self.observations,
            "estimate": estimate.value,
            "low": estimate.interval[0],
            "high": estimate.interval[1],
            **{name: getattr(estimate, name) for name in (*_COPIED.split(), "rhat", "note")},
            **more,
        }

    def cells(self) -> dict[str, str | None]:
        found, half_width = self.estimate, self.estimate.half_width
        low, high = (to_error(end, half_width) for end in found.interval)
        interval = "unbounded" if half_width == math.inf else f"{low} to {high}"
        status = _STATUS_WORDS.get(found.status, found.status.replace("_", " "))

        def rough(value: float | None) -> str | None:
            return None if value is None else number(value, 3) if value != math.inf else "-"

        return {
            **self.labels,
            "chains": str(self.chains) if self.chains > 1 else None,
            "n": number(self.observations),
            "estimate": with_error(found.value, half_width),
            f"{100 * found.confidence:g}% interval": "-"
            if math.isnan(half_width) or self.excuse == Excuse.CONSTANT
            else interval,
            "std error": number(found.standard_error, 2),
            "warm-up": number(found.warmup) if self.values is None else None,
            "effective n": rough(found.effective_sample_size),
            "R-hat": None if found.rhat is None else f"{found.rhat:.3f}",
            "more needed": rough(found.remaining),
            "answer": found._answer(
                is_precise=self.tolerance is None or half_width <= self.tolerance
            ),
            "standing": self.standing_in_words,
            "status": status,
        }


@public
class SummaryTable(Exports, Sequence[Estimate]):
    """What `summary`, `replicate` and `select` return: an `Estimate` for each row.

    Rows are found by position or by name.
    The name of an array, such as "theta", gives a table of its elements, "theta[0]" and so on.
    The name of a scenario gives a table of its outputs. With a list of targets, a row is named as
    in "mu: Quantile(0.9)", and either part alone gives a table.

    Args:
        entries: The rows. `summary`, `replicate` or `load` supplies them.
        notes: Lines to print below the table.
        data: From `replicate`, columns with each run's seed, scenario and outputs, as
            `pandas.DataFrame` takes them. Otherwise None.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> table = js.summary({"theta": np.random.default_rng(0).normal(3, 1, (4, 1000, 2))})
        >>> table.names, round(table["theta[1]"].value), table.converged
        (['theta[0]', 'theta[1]'], 3, True)
    """

    def __init__(
        self,
        entries: Iterable[Entry],
        notes: Iterable[str] = (),
        data: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.data = data
        self._entries, self._notes = list(entries), list(notes)
        # Every row has every label, so that those columns come first.
        blank = dict.fromkeys(label for entry in self._entries for label in entry.labels)
        self._entries = [entry._replace(labels=blank | entry.labels) for entry in self._entries]
        self._by_name = {entry.name: entry for entry in reversed(self._entries)}

    @property
    def names(self) -> list[str]:
        """The name of each row."""
        return [entry.name for entry in self._entries]

    @property
    def converged(self) -> bool:
        """Whether every row has the status "converged", apart from those that a note excuses.

        Those are constants such as settings, a sampler's own columns, and outputs of `replicate`
        that have no eps and merely need more runs. Of `select`, it says whether a scenario was
        chosen, and no scenario's runs have a fault that would mislead the choice.
        """
        if any(entry.standing for entry in self._entries):
            sound = ("converged", "too_short", "zero_variance")
            return all(estimate.status in sound for estimate in self) and self.best is not None
        return all(entry.estimate.converged or entry.excuse for entry in self._entries)

    @property
    def best(self) -> str | None:
        """The name of the scenario that `select` chose, as text; None if it chose none."""
        return next((entry.name for entry in self._entries if entry.is_chosen), None)

    @property
    def contenders(self) -> list[str]:
        """The scenarios that `select` has not dropped."""
        return [entry.name for entry in self._entries if entry.standing and not entry.is_out]

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, item: object) -> bool:
        if isinstance(item, str):
            return any(item in (e.name, e.family) or e.answers_to(item) for e in self._entries)
        return super().__contains__(item)

    @overload
    def __getitem__(self, key: int) -> Estimate: ...
    @overload
    def __getitem__(self, key: slice) -> Self: ...
    @overload
    def __getitem__(self, key: str) -> Any: ...
    def __getitem__(self, key: int | slice | str) -> Any:
        if isinstance(key, slice):
            return self._part(self._entries[key])
        if not isinstance(key, str):
            return self._entries[key].estimate
        if key in self._by_name:
            return self._by_name[key].estimate
        if family := [entry for entry in self._entries if entry.family == key]:
            return self._part(family)
        if len(alike := [e for e in self._entries if e.answers_to(key)]) == 1:
            return alike[0].estimate
        if alike:
            return self._part(alike)
        raise KeyError(f"There is no row {key!r}. The first names are {self.names[:20]}.")

    def __add__(self, other: Self) -> Self:
        """The rows of both, without their `data`."""
        if not isinstance(other, SummaryTable):
            return NotImplemented
        entries = [*self._entries, *other._entries]
        return type(self)(entries, dict.fromkeys(self._notes + other._notes))

    def _part(self, entries: list[Entry]) -> Self:
        # The notes on a choice are about all its scenarios.
        cut = len(entries) < len(self) and any(entry.standing for entry in self._entries)
        return type(self)(entries, [] if cut else self._notes, self.data)

    def _sheet(self) -> Sheet:
        rows = [entry.cells() for entry in self._entries]
        names = dict.fromkeys(name for row in rows for name in row)
        header = [name for name in names if any(row.get(name) is not None for row in rows)]
        blank = {"chains": "1"}
        body = [
            [blank.get(n, "-") if r.get(n) is None else str(r[n]) for n in header] for r in rows
        ]
        words = frozenset(
            ("status", "answer", "standing", *(self._entries[0].labels if rows else ()))
        )
        return Sheet([], header, body, [*self._obstacles(), *self._notes], words)

    def _obstacles(self) -> list[str]:
        """Say what stands in the way of each row that has failed, and why any is very wide."""
        names: dict[str, list[str]] = {}
        wide = []
        for entry in self._entries:
            note = _EXCUSES[Excuse(entry.excuse)] if entry.excuse else entry.estimate.note
            if note and (entry.estimate.status not in _STATUS_WORDS or NOTE_ON_CONTROLS in note):
                names.setdefault(note, []).append(entry.name)
            elif note and entry.widening > NOTABLY_WIDE:
                wide.append(entry)
        wide.sort(key=lambda entry: -entry.widening)
        for entry in wide[:_MOST_WIDE_ROWS]:
            names.setdefault(str(entry.estimate.note), []).append(entry.name)
        if rest := [entry.name for entry in wide[_MOST_WIDE_ROWS:]]:
            names["also widened, by less. Each row's note says why"] = rest
        return [f"{listed(which)}: {note}." for note, which in names.items()]

    def _records(self) -> list[dict[str, Any]]:
        records = [entry.record() for entry in self._entries]
        blank = dict.fromkeys(name for record in records for name in record)
        return [blank | record for record in records]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the table, for `jaxstop.load`.

        Args:
            path: The file to write.

        Examples:
            >>> import tempfile
            >>> import numpy as np
            >>> import jaxstop as js
            >>> table = js.summary(np.random.default_rng(0).normal(size=(4, 1000, 2)))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     table.save(f"{folder}/summary.npz")
            ...     js.load(f"{folder}/summary.npz")[0] == table[0]
            True
        """
        entries = [e._asdict() | {"estimate": vars(e.estimate)} for e in self._entries]
        data = self.data and {name: column.tolist() for name, column in self.data.items()}
        content = {"entries": entries, "notes": self._notes, "data": data}
        storage.write(path, storage.Stored("summary", [], storage.current_versions(), content))

    @classmethod
    def _restored(cls, stored: storage.Stored) -> Self:
        def entry(estimate: dict[str, Any], **rest: Any) -> Entry:
            estimate["interval"] = tuple(estimate["interval"])
            rest["excuse"] = rest.get("excuse") and Excuse(rest["excuse"])
            return Entry(**rest, estimate=Estimate(**estimate))

        entries, notes, data = (stored.content[name] for name in ("entries", "notes", "data"))
        data = data and {k: np.array(v, object if k == "seed" else None) for k, v in data.items()}
        return cls((entry(**row) for row in entries), notes, data)
