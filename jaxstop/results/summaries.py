"""`SummaryTable`, the table of estimates that `summary`, `replicate` and `select` return."""

import dataclasses
import enum
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self, overload

import numpy as np

from ..console.messages import about
from ..inference.critical_values import normal
from ..inference.judge import NOTABLY_WIDE, NOTE_ON_CONTROLS
from ..public import public
from . import storage
from .estimate import Estimate, counted_in_replications
from .export.base import Exports
from .export.formats import Sheet, number, to_error, with_error
from .row_names import RowName, phrase_for, scenarios_in, subject_for

# The fields of `Estimate` that are exported under their own names, in the order of the columns.
_COPIED = (
    "half_width",
    "standard_error",
    "confidence",
    "time",
    "warmup",
    "effective_sample_size",
    "remaining",
    "status",
    "rhat",
    "note",
)
_STATUS_WORDS = {"converged": "ok", "running": "run longer"}


class Excuse(enum.StrEnum):
    """A reason why a row that has not converged still leaves `SummaryTable.converged` true.

    Saved tables contain these strings, so they must not change.
    """

    CONSTANT = "constant"
    OF_THE_SAMPLER = "sampler"
    NO_EPS = "no eps"


_EXCUSES = {
    Excuse.CONSTANT: (
        "{subject} is the same in every run or draw, so it has no confidence interval. A rare "
        "event that has not yet occurred would look the same."
    ),
    Excuse.OF_THE_SAMPLER: (
        "{subject} is one of the sampler's own diagnostics, so its status says nothing about the "
        "model."
    ),
    Excuse.NO_EPS: (
        "{subject} has too few runs for a reliable interval. It has no eps, so replicate did not "
        "wait for it. To wait, add it to eps."
    ),
}
# At most this many rows get a footnote of their own that says why their interval is wide.
_MOST_WIDE_ROWS = 5


class Entry(NamedTuple):
    """One row of a `SummaryTable`: an estimate, with its name and what is printed beside it."""

    name: str
    # The name of the array or the scenario that the row belongs to.
    family: str
    # The row's first columns, such as "output". A column that is None in every row is not printed.
    labels: dict[str, str | None]
    chains: int
    observations: int
    estimate: Estimate
    # Only rows of `replicate` and `select` have these: the value of each replication, and eps in
    # the output's units.
    values: list[float] | None = None
    tolerance: float | None = None
    # Which statistic of `values` the row estimates, as `Statistic.stored` gives it. None means
    # their mean.
    statistic: list[Any] | None = None
    # The scenario's result in `select`: "best", "out" or "still in". With constraints, "best"
    # becomes "chosen", and "out" becomes "infeasible" or "beaten".
    standing: str | None = None
    excuse: str | None = None

    @property
    def widening(self) -> float:
        """Return how many times wider the interval is than the normal one, ± z·standard error."""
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
        """Return a copy of the row that names its target, such as "Quantile(0.9)".

        `label` is added to the row's name, to tell it from other rows of the same output. `shown`
        is printed in the column "target". Either may be None.
        """
        name = self.name if label is None else f"{self.name}: {label}"
        return self._replace(name=name, labels=self.labels | ({"target": shown} if shown else {}))

    def answers_to(self, key: str) -> bool:
        """Return whether `key` is a part of this row's name, such as its output or scenario."""
        plain = self.name.removesuffix(f": {self.labels.get('target')}")
        array = str(self.labels.get("output")).partition("[")[0]
        return key in (plain, array, *self.labels.values())

    def record(self) -> dict[str, Any]:
        """Return the row's unrounded values by column, for export to pandas, CSV or JSON."""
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
            **{name: getattr(estimate, name) for name in _COPIED},
            **more,
        }

    def cells(self) -> dict[str, str | None]:
        """Return the text to print in each column of the row, or None where it has no value."""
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
    """A table with an `Estimate` in each row, as `summary`, `replicate` and `select` return.

    Look up a row by its position or its name, as in `table[0]` or `table["wait"]`. A name that
    several rows share gives a smaller table of those rows:

    - The name of an array, such as "theta", gives its elements "theta[0]", "theta[1]" and so on.
    - The name of a scenario gives that scenario's outputs.
    - With a list of targets, rows have names such as "mu: Quantile(0.9)". Then "mu" gives every
      target of that output, and "Quantile(0.9)" gives that target of every output.

    Args:
        entries: The rows. You need not build them: `summary`, `replicate`, `select` and `load` do.
        notes: Lines to print below the table.
        data: For `replicate` and `select`, a dict of columns with each run's seed, scenario and
            outputs, which you can pass to `pandas.DataFrame`. It is None for other tables.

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
        self._entries = [
            entry._replace(estimate=counted_in_replications(entry.estimate))
            if entry.values is not None
            else entry
            for entry in self._entries
        ]
        # Give every row every label, so that the columns of labels come first.
        blank = dict.fromkeys(label for entry in self._entries for label in entry.labels)
        self._entries = [entry._replace(labels=blank | entry.labels) for entry in self._entries]
        self._by_name = {entry.name: entry for entry in reversed(self._entries)}

    @property
    def names(self) -> list[str]:
        """Return the name of each row, in order."""
        return [entry.name for entry in self._entries]

    @property
    def converged(self) -> bool:
        """Return whether every row that matters has the status "converged".

        Three kinds of row do not count, and a note below the table names them: constant outputs
        such as settings, a sampler's own diagnostics, and outputs of `replicate` that have no eps
        and only need more runs.

        For a table from `select`, this says whether a scenario was chosen, and no scenario's runs
        have a problem, such as heavy tails, that could mislead the choice.
        """
        if any(entry.standing for entry in self._entries):
            harmless = ("converged", "too_short", "zero_variance")
            return all(estimate.status in harmless for estimate in self) and self.best is not None
        return all(entry.estimate.converged or entry.excuse for entry in self._entries)

    @property
    def best(self) -> str | None:
        """Return the name of the scenario that `select` chose, as a string, or else None."""
        return next((entry.name for entry in self._entries if entry.is_chosen), None)

    @property
    def contenders(self) -> list[str]:
        """Return the names of the scenarios that `select` has not eliminated."""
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
        raise KeyError(
            f"The table has no row named {key!r}. Use one of the names in table.names, which begin "
            f"{self.names[:20]}."
        )

    def __add__(self, other: Self) -> Self:
        """Return a table with the rows and notes of both tables. Its `data` is None."""
        if not isinstance(other, SummaryTable):
            return NotImplemented
        entries = [*self._entries, *other._entries]
        return type(self)(entries, dict.fromkeys(self._notes + other._notes))

    def _part(self, entries: list[Entry]) -> Self:
        """Return a table that has only the given rows of this one."""
        # The notes of `select` compare all the scenarios, so they would mislead under only some.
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
        return Sheet([], header, body, [*self._notes_on_rows(), *self._notes], words)

    def _row_names(self) -> list[RowName]:
        """Return each row's output, scenarios and target, by which messages name the row."""
        labels = [entry.labels.get("scenario") for entry in self._entries]
        # The runs show which labels are scenarios. A sum of tables has only its labels to go by.
        run = set(self.data.get("scenario", ())) if self.data else set()
        known = run or {label for label in labels if label is not None}
        names = []
        for entry, label in zip(self._entries, labels, strict=True):
            if entry.values is None:
                names.append(RowName(entry.name))
                continue
            scenarios: tuple[str, ...] = ()
            if label is not None:
                scenarios = (label,) if label in run else scenarios_in(label, known)
            names.append(RowName(entry.labels.get("output"), scenarios, entry.labels.get("target")))
        return names

    def _notes_on_rows(self) -> list[str]:
        """Return footnotes that say why rows have not converged, or have very wide intervals."""
        rows: dict[str, list[RowName]] = {}
        wide = []
        for entry, name in zip(self._entries, self._row_names(), strict=True):
            note = _EXCUSES[Excuse(entry.excuse)] if entry.excuse else entry.estimate.note
            if note and (entry.estimate.status not in _STATUS_WORDS or NOTE_ON_CONTROLS in note):
                rows.setdefault(note, []).append(name)
            elif note and entry.widening > NOTABLY_WIDE:
                wide.append((entry, name))
        wide.sort(key=lambda pair: -pair[0].widening)
        for entry, name in wide[:_MOST_WIDE_ROWS]:
            rows.setdefault(str(entry.estimate.note), []).append(name)
        lines = [
            about(subject_for(names), note)
            if note in _EXCUSES.values()
            else f"Note on {phrase_for(names)}: {note}."
            for note, names in rows.items()
        ]
        if rest := [name for _, name in wide[_MOST_WIDE_ROWS:]]:
            lines.append(
                f"{subject_for(rest)} also has a widened interval, though by a smaller factor. To "
                "see why, print that row by itself."
            )
        return lines

    def _records(self) -> list[dict[str, Any]]:
        records = [entry.record() for entry in self._entries]
        blank = dict.fromkeys(name for record in records for name in record)
        return [blank | record for record in records]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the table to a file, which `jaxstop.load` can read back.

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
        entries = [
            e._asdict() | {"estimate": dataclasses.asdict(e.estimate)} for e in self._entries
        ]
        data = self.data and {name: column.tolist() for name, column in self.data.items()}
        content = {"entries": entries, "notes": self._notes, "data": data}
        storage.write(path, storage.Stored("summary", [], storage.current_versions(), content))

    @classmethod
    def _restored(cls, stored: storage.Stored) -> Self:
        """Rebuild a table from the contents of a file that `save` wrote."""

        def entry(estimate: dict[str, Any], **rest: Any) -> Entry:
            estimate["interval"] = tuple(estimate["interval"])
            rest["excuse"] = rest.get("excuse") and Excuse(rest["excuse"])
            return Entry(**rest, estimate=Estimate(**estimate))

        entries, notes, data = (stored.content[name] for name in ("entries", "notes", "data"))
        data = data and {k: np.array(v, object if k == "seed" else None) for k, v in data.items()}
        return cls((entry(**row) for row in entries), notes, data)
