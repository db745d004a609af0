"""Convert the cells of one column, settling its decimal mark on the way."""

import math
import unicodedata
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from ...inputs.columns import Labels, label_values
from .cells import (
    BOOLEANS,
    PADDING,
    evident_mark,
    is_ambiguous,
    is_missing,
    is_number,
    parse_number,
)
from .layout import column_of
from .records import TextRow
from .series import ReadError, quoted

_MOST_LABELS = 100_000


class NumberColumn:
    """A column of numbers. Its mark stays None for as long as no cell has had one."""

    def __init__(
        self, position: int, title: str, mark: str | None, delimiter: str, notes: list[str]
    ) -> None:
        self.position = position
        self.title = title
        self.mark = mark
        self.delimiter = delimiter
        self.notes = notes
        self._noted_thousands = False

    def convert(self, rows: list[TextRow]) -> np.ndarray:
        """The values, with NaN for each bad cell."""
        cells = column_of(rows, self.position)
        if self.mark is None:
            self.mark = self._find_mark(rows, cells)
        mark = self.mark or "."
        if not self._noted_thousands:
            self._note_thousands(rows, cells, "," if mark == "." else ".")
        return np.array([parse_number(cell, mark) for cell in cells], dtype=np.float64)

    def complaint(self, cell: str) -> str:
        if not cell:
            return "the cell is empty"
        value = parse_number(cell, self.mark or ".")
        if value is not None:
            return f"{quoted(cell)} is too large for a 64-bit float"
        if is_number(cell):
            return f"{quoted(cell)} is not a number with {self.mark!r} as decimal mark (--decimal)"
        return f"{quoted(cell)} is not a {'finite ' * is_missing(cell)}number"

    def _find_mark(self, rows: list[TextRow], cells: list[str]) -> str | None:
        if mark := evident_mark(cells):
            return mark
        marked = (i for i, cell in enumerate(cells) if "." in cell or "," in cell)
        i = next((i for i in marked if is_ambiguous(cells[i])), None)
        if i is None:
            return None
        # Between commas, a point is a decimal point whatever a quoted neighbour holds.
        if self.delimiter == "," and "." in cells[i] and '"' not in rows[i].text:
            return "."
        if mark := evident_mark(cell for row in rows for cell in row.cells):
            return mark
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        usual = "," if self.delimiter == ";" else "."
        if usual in cells[i]:
            return usual
        raise ReadError(
            f"line {rows[i].line}, {self.title}: {quoted(cells[i])} is "
            f"{parse_number(cells[i], '.'):g} with --decimal . and "
            f"{parse_number(cells[i], ','):g} with --decimal , so pass one of them"
        )

    def _note_thousands(self, rows: list[TextRow], cells: list[str], separator: str) -> None:
        for row, cell in zip(rows, cells, strict=True):
            if separator in cell and is_ambiguous(cell):
                self.notes.append(
                    f"line {row.line}, {self.title}: {separator!r} in {quoted(cell)} "
                    "is read as a thousands separator"
                )
                self._noted_thousands = True
                return


class BooleanColumn(NumberColumn):
    """True and False, as 1 and 0."""

    def convert(self, rows: list[TextRow]) -> np.ndarray:
        cells = column_of(rows, self.position)
        return np.array([BOOLEANS.get(cell.lower(), math.nan) for cell in cells])

    def complaint(self, cell: str) -> str:
        return f"{quoted(cell)} is neither true nor false"


class DateColumn(NumberColumn):
    """ISO 8601 time stamps, as seconds from the first."""

    _origin: datetime | None = None

    def convert(self, rows: list[TextRow]) -> np.ndarray:
        return np.array([self._seconds(cell) for cell in column_of(rows, self.position)])

    def complaint(self, cell: str) -> str:
        return (
            f"{quoted(cell)} is not a time stamp; use numbers, or dates such as "
            "2030-01-31 09:00:00, either all with a time zone or all without"
        )

    def _seconds(self, cell: str) -> float:
        try:
            moment = datetime.fromisoformat(cell)
            self._origin = self._origin or moment
            return (moment - self._origin).total_seconds()
        except (ValueError, TypeError):
            return math.nan


class LabelColumn:
    """A column of labels. Those that look alike are one, whatever their spaces and accents."""

    def __init__(self, position: int) -> None:
        self.position, self.labels = position, dict[str, int]()
        self._parts: list[np.ndarray] = []

    def add(self, cells: Sequence[str], table: dict[int, int] | None = None) -> None:
        """`table` undoes a translation of the text."""
        codes = {}
        for cell in dict.fromkeys(cells):  # Labels repeat, so only the distinct ones are cleaned.
            label = unicodedata.normalize("NFC", cell.translate(table or {}).strip(PADDING))
            codes[cell] = self.labels.setdefault(" ".join(label.split()), len(self.labels))
        self._parts.append(np.fromiter(map(codes.__getitem__, cells), np.int32, len(cells)))

    def finish(self, name: str) -> Labels:
        return Labels(name, np.concatenate(self._parts), list(self.labels))


class OtherColumn:
    """One that is read only to see whether it orders, groups or weighs the rows. No cell is bad."""

    def __init__(self, position: int, is_text: bool) -> None:
        self.position, self.is_text = position, is_text
        self._parts: list[np.ndarray] = []
        self._text = LabelColumn(position)

    def add(self, cells: np.ndarray | list[str]) -> None:
        if self.is_text and len(self._text.labels) <= _MOST_LABELS:
            self._text.add(list(cells))
        else:
            self._parts.append(np.full(len(cells), math.nan) if self.is_text else np.array(cells))

    def add_cells(self, cells: list[str]) -> None:
        mark = evident_mark(cells) or "."
        self.add(cells if self.is_text else np.array([parse_number(x, mark) for x in cells], float))

    def finish(self) -> tuple[np.ndarray, bool]:
        if not self.is_text:
            return np.concatenate(self._parts), False
        _, codes, labels = self._text.finish("")
        return np.concatenate([label_values(labels)[codes], *self._parts]), True
