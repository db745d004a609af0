"""The base class of study tables, with their selection, addition, printing, export and saving."""

import copy
import operator
import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, SupportsIndex, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from ..inputs import checks
from . import frames, selection, storage
from .duplicate_labels import numbered
from .export.base import Exports, import_pandas
from .export.formats import Sheet, number, with_error
from .row_data import RowData
from .rows import Row

if TYPE_CHECKING:
    import pandas

R = TypeVar("R", bound=Row)


class Table(Exports, Sequence[R], Generic[R]):
    """The results of a study, as a sequence of rows.

    An integer index gives one row. A slice, a boolean mask or a list of positions gives a smaller
    table.
    """

    _kind: ClassVar[str]
    _row_type: ClassVar[type[Row]]

    def __init__(self, ledgers: Iterable[RowData], versions: dict[str, str] | None = None) -> None:
        ledgers = numbered(list(ledgers), self._row_type._COMPONENTS[-1])
        self._rows: list[Any] = [self._row_type(row_data) for row_data in ledgers]
        #: The versions of the packages, and the device, that made the results.
        self.versions = versions or storage.current_versions()

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> R: ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, index: slice | ArrayLike) -> Self: ...
    def __getitem__(self, index: Any) -> R | Self:
        if isinstance(index, slice):
            return self._part(self._rows[index])
        if isinstance(index, SupportsIndex) and not np.ndim(index):  # type: ignore[arg-type]
            return self._rows[index]
        return self._part(self._rows[place] for place in selection.positions(index, len(self)))

    def _part(self, rows: Iterable[Row]) -> Self:
        """Return a table of the same kind that holds only these rows, with unchanged labels."""
        part = copy.copy(self)
        part._rows = [self._row_type(row._row_data) for row in rows]
        return part

    def where(self, **settings: object) -> Self:
        """Return a table of the rows that have all the given settings. It may be empty.

        Args:
            **settings: The values to match, for settings such as `eps`, `confidence`, `seed`,
                `cost` or `time`. For `model`, `rule`, `target` or `estimator`, give the object or
                its label. A list matches any of its values, and numbers match up to rounding. To
                match a parameter of a model or rule, write `**{"rule.sections": 10}`.

        Examples:
            >>> import jaxstop as js
            >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
            >>> [row.eps for row in table.where(rule=js.Sectioning(), eps=0.05)]
            [0.05]
        """
        return self._part(selection.matching(self._rows, self._row_type, settings))

    def _columns(self) -> dict[str, Callable[[Any], str]]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        return []

    def __add__(self, other: Self) -> Self:
        """Return a table with the rows of this table followed by the rows of `other`."""
        if type(other) is not type(self):
            return NotImplemented
        versions = {
            name: " and ".join(
                dict.fromkeys(str(t.versions[name]) for t in (self, other) if name in t.versions)
            )
            for name in self.versions | other.versions
        }
        return type(self)([row._row_data for row in (*self, *other)], versions)

    def __radd__(self, other: object) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def _options(self) -> dict[str, tuple[str, Callable[[Any], str]]]:
        """Return how to print settings such as the seed and the number of replications.

        Each setting's name maps to a pair: a template for the caption, which is used if all rows
        share the value, and a function that returns one row's value as text.
        """

        def warmup(row: Row) -> str:
            found = row._row_data.settings["warmup"]
            return found if isinstance(found, str) else "-" if found is None else number(found)

        return {
            "replications": ("{} replications", lambda row: f"{row.replications:,}"),
            "seed": ("seed {}", lambda row: str(row.seed)),
            "warm-up": ("warm-up {}", warmup),
        }

    def _words(self, component: str) -> str:
        """Return the phrase by which a table's caption names a setting that all its rows share.

        `component` is the setting's name, such as "model" or "rule". The phrase contains `{}` in
        place of the setting's label, as in "against the baseline {}".
        """
        return "{}"

    def _layout(self) -> tuple[list[str], dict[str, Callable[[Any], str]]]:
        """Divide the settings between the printed table's caption and its columns.

        Return the caption's lines, which give the settings that all rows share, and a dict with a
        cell-formatting function for each setting that differs between rows.
        """
        components = self._row_type._COMPONENTS
        names = {name: (self._words(name), operator.attrgetter(name)) for name in components}
        caption, columns = [], {}
        for group in (names, self._options()):
            shared = []
            for name, (words, text) in group.items():
                values = set(map(text, self))
                if len(values) > 1:
                    columns[name] = text
                elif values - {"-"}:
                    shared.append(words.format(values.pop()))
            caption += [", ".join(shared)] * bool(shared)
        return caption, columns

    def _estimated_truths(self) -> list[str]:
        several = len({(row.model, row.target) for row in self}) > 1
        notes = (
            f"The truth{f' of {row.target} on {row.model}' * several} is estimated: "
            f"{', '.join(map(with_error, np.ravel(row.truth), np.ravel(row.truth_se)))} "
            "(standard error)."
            for row in self
            if "truth_se" in row._row_data.settings
        )
        return list(dict.fromkeys(notes))

    def _sheet(self) -> Sheet:
        caption, columns = self._layout()
        leading = len(columns) + 1
        columns |= self._columns()
        if any(row.failures for row in self):
            columns["failed"] = lambda row: row._figure("failures")
        body = [[cell(row) for cell in columns.values()] for row in self]
        notes = self._notes() + self._estimated_truths()
        words = frozenset((*self._row_type._COMPONENTS, "failed"))
        return Sheet(caption, list(columns), body, notes, words, leading)

    def _names(self) -> list[str]:
        is_estimated = bool(self._estimated_truths())
        return [name for name in self._row_type._EXPORTED if name != "truth_se" or is_estimated]

    def _records(self) -> list[dict[str, Any]]:
        names = self._names()
        return [{name: row._figure(name) for name in names} for row in self]

    def to_pandas(
        self, *, parameters: bool = False, replications: bool = False
    ) -> "pandas.DataFrame":
        """Return a pandas data frame with the settings and statistics of each row.

        pandas must be installed.

        Args:
            parameters: Whether to add a column for each parameter of the models, rules and targets,
                such as "rule.sections" or "model.phi". It is NaN in a row that has no such
                parameter.
            replications: Whether to give one line for each replication, with its settings and
                results, instead of one line for each row. A vector gets a column for each
                component, such as "estimate[0]".

        Examples:
            >>> import jaxstop as js
            >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
            >>> table.to_pandas(parameters=True)[["eps", "rule.sections"]].values.tolist()
            [[0.1, 10.0], [0.05, 10.0]]
            >>> len(table.to_pandas(replications=True))
            200
        """
        if checks.flag("replications", replications):
            keys = list(self._row_type._REPLICATION_KEYS)
            lines = [[row._figure(key) for key in keys] for row in self]
            frame = import_pandas().DataFrame(lines, columns=keys)
        else:
            frame = super().to_pandas()
        if checks.flag("parameters", parameters):
            frame = frame.join(frames.parameter_frame(self, self._row_type._COMPONENTS))
        return frames.replication_frame(self, self._row_type, frame) if replications else frame

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the table, with all its replications, to a file that `jaxstop.load` can open.

        The file also records the settings, and the versions of the packages that were used.

        Args:
            path: The file to write.

        Examples:
            >>> import tempfile
            >>> import jaxstop as js
            >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     table.save(f"{folder}/study.npz")
            ...     len(js.load(f"{folder}/study.npz"))
            2
        """
        storage.write(
            path, storage.Stored(self._kind, [row._row_data for row in self], self.versions)
        )
