"""Classes that convert a text file's columns to numbers, booleans, times or labels."""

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
    """A converter from the cells of one text column to floats.

    `mark` is the column's decimal mark. Unless the user gave it, it is None until a cell shows
    which mark is in use. `title` names the column in messages, and remarks for the user are
    appended to `notes`.
    """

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
        """Return this column's value in each row, with NaN where the cell is not a number."""
        cells = column_of(rows, self.position)
        if self.mark is None:
            self.mark = self._find_mark(rows, cells)
        mark = self.mark or "."
        if not self._noted_thousands:
            self._note_thousands(rows, cells, "," if mark == "." else ".")
        return np.array([parse_number(cell, mark) for cell in cells], dtype=np.float64)

    def describe_bad_cell(self, cell: str) -> str:
        """Return a sentence for the user that says why this cell cannot be used."""
        if not cell:
            return "The cell is empty, but a number is needed."
        value = parse_number(cell, self.mark or ".")
        if value is not None:
            return f"{quoted(cell)} is too large for a 64-bit float."
        if is_number(cell):
            return (
                f"{quoted(cell)} is not a number with {self.mark!r} as the decimal mark. That mark "
                "was taken from the other cells, or from --decimal if you passed it."
            )
        if is_missing(cell):
            return f"{quoted(cell)} is not a finite number."
        return f"{quoted(cell)} is not a number."

    def _find_mark(self, rows: list[TextRow], cells: list[str]) -> str | None:
        """Return the column's decimal mark, or None if these cells do not depend on it.

        The column's own cells decide if they can, then the cells of the other columns, and then the
        convention for the file's delimiter. If a cell such as 1,234 is still ambiguous, a ReadError
        asks for --decimal.
        """
        if mark := evident_mark(cells):
            return mark
        marked = (i for i, cell in enumerate(cells) if "." in cell or "," in cell)
        i = next((i for i in marked if is_ambiguous(cells[i])), None)
        if i is None:
            return None
        # In a comma-separated row without quotes, a point must be a decimal point.
        if self.delimiter == "," and "." in cells[i] and '"' not in rows[i].text:
            return "."
        if mark := evident_mark(cell for row in rows for cell in row.cells):
            return mark
        # Spreadsheets separate cells by semicolons in countries that write a decimal comma.
        usual = "," if self.delimiter == ";" else "."
        if usual in cells[i]:
            return usual
        raise ReadError(
            f"line {rows[i].line}, {self.title}: {quoted(cells[i])} can be read in two ways, and "
            "no other cell shows which is meant. Pass --decimal . to read it as "
            f"{parse_number(cells[i], '.'):g}, or --decimal , to read it as "
            f"{parse_number(cells[i], ','):g}."
        )

    def _note_thousands(self, rows: list[TextRow], cells: list[str], separator: str) -> None:
        """Add a note about the first cell whose thousands separator could be a decimal mark."""
        for row, cell in zip(rows, cells, strict=True):
            if separator in cell and is_ambiguous(cell):
                self.notes.append(
                    f"line {row.line}, {self.title}: The {separator!r} in {quoted(cell)} is read "
                    "as a thousands separator. If it is a decimal mark, use that mark throughout "
                    "the file and name it with --decimal."
                )
                self._noted_thousands = True
                return


class BooleanColumn(NumberColumn):
    """A converter for a column of True and False, which are read as 1 and 0."""

    def convert(self, rows: list[TextRow]) -> np.ndarray:
        cells = column_of(rows, self.position)
        return np.array([BOOLEANS.get(cell.lower(), math.nan) for cell in cells])

    def describe_bad_cell(self, cell: str) -> str:
        return f"{quoted(cell)} is neither True nor False, unlike most of this column."


class DateColumn(NumberColumn):
    """A converter from ISO 8601 dates and times to the seconds since the first of them."""

    _origin: datetime | None = None

    def convert(self, rows: list[TextRow]) -> np.ndarray:
        return np.array([self._seconds(cell) for cell in column_of(rows, self.position)])

    def describe_bad_cell(self, cell: str) -> str:
        return (
            f"{quoted(cell)} is not a time stamp that can be read. Time stamps must be numbers, or "
            "dates such as 2030-01-31 09:00:00. Either all the dates have a time zone, or none has."
        )

    def _seconds(self, cell: str) -> float:
        try:
            moment = datetime.fromisoformat(cell)
            self._origin = self._origin or moment
            return (moment - self._origin).total_seconds()
        except (ValueError, TypeError):
            return math.nan


class LabelColumn:
    """A collector for a column of labels, which stores an integer code for each row.

    Labels get the same code if they differ only in white space, or in how Unicode encodes their
    accents.
    """

    def __init__(self, position: int) -> None:
        self.position, self.labels = position, dict[str, int]()
        self._parts: list[np.ndarray] = []

    def add(self, cells: Sequence[str], table: dict[int, int] | None = None) -> None:
        """Append the labels of further rows.

        If the caller has swapped characters in the text, `table` is the `str.translate` table that
        swaps them back.
        """
        codes = {}
        for cell in dict.fromkeys(cells):  # Labels repeat, so only the distinct ones are cleaned.
            label = unicodedata.normalize("NFC", cell.translate(table or {}).strip(PADDING))
            codes[cell] = self.labels.setdefault(" ".join(label.split()), len(self.labels))
        self._parts.append(np.fromiter(map(codes.__getitem__, cells), np.int32, len(cells)))

    def finish(self, name: str) -> Labels:
        return Labels(name, np.concatenate(self._parts), list(self.labels))


class OtherColumn:
    """A collector for a column that is not analysed, but may order, group or weight the rows.

    The column is read only so that jaxstop can check for such a role. A cell that cannot be read
    therefore becomes NaN, and is never an error.
    """

    def __init__(self, position: int, is_text: bool) -> None:
        self.position, self.is_text = position, is_text
        self._parts: list[np.ndarray] = []
        self._text = LabelColumn(position)

    def add(self, cells: np.ndarray | list[str]) -> None:
        """Append further rows, given as strings for a text column and as numbers otherwise."""
        if self.is_text and len(self._text.labels) <= _MOST_LABELS:
            self._text.add(list(cells))
        else:
            self._parts.append(np.full(len(cells), math.nan) if self.is_text else np.array(cells))

    def add_cells(self, cells: list[str]) -> None:
        """Append further rows from their unparsed cells."""
        mark = evident_mark(cells) or "."
        self.add(cells if self.is_text else np.array([parse_number(x, mark) for x in cells], float))

    def finish(self) -> tuple[np.ndarray, bool]:
        """Return the whole column as numbers, and whether it was text.

        In a text column, dates become seconds, and any other label becomes its integer code.
        """
        if not self.is_text:
            return np.concatenate(self._parts), False
        _, codes, labels = self._text.finish("")
        return np.concatenate([label_values(labels)[codes], *self._parts]), True
