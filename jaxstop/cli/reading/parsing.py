"""Gather the chosen columns block by block.

NumPy's parser takes each block that is clean. It never reports an error: whatever it cannot
read exactly as the cell-by-cell path would goes to that path, which knows lines and columns.
"""

import collections
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from ...inputs.tables import LAST_ROWS
from .cells import PADDING, WIDE_SPACES, is_missing, is_number
from .columns import BooleanColumn, DateColumn, LabelColumn, NumberColumn, OtherColumn
from .layout import Layout, column_of
from .preambles import declared_names
from .records import (
    COMMENT_MARKS,
    SINGLE,
    SPACES,
    TextBlock,
    TextRow,
    filled_width,
    split,
    split_rows,
)
from .runs import may_separate
from .selection import Selection
from .series import ParsedTable, ReadError, quoted

_SWAP_MARKS = str.maketrans(".,", ",.")
_COMMENT = re.compile(rf"^[{PADDING.replace(chr(10), '')}]*[{COMMENT_MARKS}]", re.MULTILINE)


class Parser:
    def __init__(
        self,
        layout: Layout,
        chosen: Selection,
        columns: list[NumberColumn],
        delimiter: str,
        notes: list[str],
        *,
        split: bool = False,
        skip_missing: bool = False,
    ) -> None:
        """`columns` converts the chosen values and then, if there is one, the time.

        With `split`, a row that may only separate runs is kept, with NaN for its cells. With
        `skip_missing`, so is a missing value of an output.
        """
        self._split = split
        self._optional = (len(chosen.values) - chosen.weighted) * skip_missing
        self._others = [OtherColumn(*other) for other in chosen.others]
        self._names = layout.names
        self._width = len(layout.names)
        self._first_line = layout.rows[0].line
        self._chosen = chosen
        self._columns = columns
        self._delimiter = delimiter
        self._notes = notes
        self._parts: list[list[np.ndarray]] = [[] for _ in columns]
        self._lines: list[np.ndarray] = []
        self._keys = list(map(LabelColumn, chosen.by))
        self._oddities: dict[str, list[int]] = {}  # what -> [first line, count]
        self._last = collections.deque[TextRow](maxlen=LAST_ROWS)

    def add_block(self, block: TextBlock) -> None:
        if not self._add_clean_block(block):
            comments: list[TextRow] = []
            self.add_rows(list(split_rows(block, self._delimiter, comments)), comments)

    def add_rows(self, rows: list[TextRow], comments: list[TextRow]) -> None:
        for comment in comments:
            declared = declared_names(comment) if comment.line > self._first_line else None
            if declared and any(self._names) and declared != self._names:
                raise ReadError(
                    f"line {comment.line}: the columns change to {quoted(' '.join(declared))}; "
                    "give each part a file of its own"
                )
            if self._resembles_data(comment):
                self._count("skipped as a comment, though it looks like data", comment.line)
        if not rows:
            return
        arrays = [column.convert(rows) for column in self._columns]
        labels = [column_of(rows, i) for i in self._chosen.by]
        passable = np.isfinite(arrays)
        for column, flags in zip(self._columns[: self._optional], passable, strict=False):
            flags |= list(map(is_missing, column_of(rows, column.position)))
        good = np.logical_and.reduce(passable)
        separators = may_separate(arrays[:-1]) if self._split else np.zeros_like(good)
        for i, row in enumerate(rows):
            if separators[i]:
                continue
            if len(row.cells) != self._width:
                self._check_width(row)
            if not good[i]:
                bad = self._columns[int(passable[:, i].argmin())]
                raise self._bad_cell(row, bad)
            for position, cells in zip(self._chosen.by, labels, strict=True):
                if not cells[i]:
                    title = self._chosen.describe(position)
                    raise ReadError(f"line {row.line}, {title}: the group is empty")
            if "\n" in row.text:
                self._count("a quoted cell runs on into the next line", row.line)
        self._store(arrays, np.array([row.line for row in rows]))
        for key, cells in zip(self._keys, labels, strict=True):
            key.add(cells)
        for other in self._others:
            other.add_cells(column_of(rows, other.position))
        self._last += rows[-LAST_ROWS:]

    def finish(self) -> ParsedTable:
        for what, (line, count) in self._oddities.items():
            self._notes.append(f"line {line}{f' and {count - 1} more' * (count > 1)}: {what}")
        arrays = []
        for parts in self._parts:
            arrays.append(np.concatenate(parts))
            parts.clear()
        labels = [self._chosen.labels[i] for i in self._chosen.values]
        table = ParsedTable(list(zip(labels, arrays, strict=False)), self._notes)
        table.others = [(self._chosen.labels[o.position], *o.finish()) for o in self._others]
        table.weighted, table.has_header = self._chosen.weighted, any(self._names)
        if self._chosen.time is not None:
            table.stamps, table.places = arrays[-1], np.concatenate(self._lines)
            table.time_name = self._chosen.labels[self._chosen.time]
        table.by = [key.finish(self._chosen.labels[key.position]) for key in self._keys]
        table.chain = None if self._chosen.run is None else table.by.pop()
        # A group may well be called Total, but as a further run it would be pooled with the rest.
        used = {*self._chosen.values, *self._chosen.by} - {self._chosen.run}
        last = list(self._last)
        table.last_cells = [column_of(last, i) for i in range(self._width) if i not in used]
        return table

    def _store(self, arrays: list[np.ndarray], lines: np.ndarray) -> None:
        for parts, array in zip(self._parts, arrays, strict=True):
            parts.append(array)
        if self._chosen.time is not None:
            self._lines.append(lines)

    def _count(self, what: str, line: int) -> None:
        self._oddities.setdefault(what, [line, 0])[1] += 1

    def _resembles_data(self, comment: TextRow) -> bool:
        # A label such as #3 in the first column turns its row into a comment.
        cells = comment.cells
        if len(cells) != self._width or len(cells[0]) < 2:
            return False
        return all(is_number(cells[column.position]) for column in self._columns)

    def _check_width(self, row: TextRow) -> None:
        found = filled_width(row.cells)
        # With spaces, a missing cell moves its neighbours into the wrong columns.
        if found > self._width or (found < self._width and self._delimiter == SPACES):
            raise ReadError(
                f"line {row.line} has {found} cell{'s' * (found != 1)} where the table has "
                f"{self._width}: {quoted(row.text)}; mend it, start it with # if it is not data, "
                "or pass --delimiter"
            )
        if len(row.cells) < self._width:
            self._count("fewer cells than columns; the last ones are taken as empty", row.line)

    def _bad_cell(self, row: TextRow, column: NumberColumn) -> ReadError:
        cell = column_of([row], column.position)[0]
        hint = ""
        if cell and cell == self._names[column.position]:
            hint = (
                "; the header is repeated here, so give each run a file of its own, "
                "or pass --time and --split"
            )
        elif row.line == self._first_line and not any(self._names):
            hint = "; if the line is not data, start it with #"
        elif len(self._chosen.values) > 1 and column.position != self._chosen.time:
            hint = "; to leave the column out, choose the others with --column"
        if is_missing(cell) and column.position != self._chosen.time:
            hint += "; to leave out such cells, pass --skip-missing"
        return ReadError(f"line {row.line}, {column.title}: {column.complaint(cell)}{hint}")

    def _add_clean_block(self, block: TextBlock) -> bool:
        marks = {column.mark for column in self._columns} - {None}
        swap = marks == {","}
        if len(marks) > 1 or (swap and self._delimiter == ",") or not self._is_plain(block.text):
            return False
        text = block.text.translate(_SWAP_MARKS) if swap else block.text
        lines = text.split("\n")
        numbers = np.arange(block.first, block.first + len(lines))
        if "" in lines:
            numbers = numbers[[line != "" for line in lines]]
            lines = list(filter(None, lines))
        data = self._load(lines, "." in text) if text.strip() else None
        if data is None:
            return False
        arrays = [data[f"f{column.position}"].astype(np.float64) for column in self._columns]
        if not all(np.isfinite(array).all() for array in arrays):
            return False
        labels = [data[f"f{key.position}"].tolist() for key in self._keys]
        if not all(cell.strip(PADDING) for cells in labels for cell in set(cells)):
            return False
        self._store(arrays, numbers)
        for key, cells in zip(self._keys, labels, strict=True):
            key.add(cells, _SWAP_MARKS if swap else None)
        for other in self._others:
            other.add(data[f"f{other.position}"])
        self._last += (TextRow(0, x, split(x, self._delimiter)) for x in lines[-LAST_ROWS:])
        return True

    def _is_plain(self, text: str) -> bool:
        if any(isinstance(c, BooleanColumn | DateColumn) for c in self._columns):
            return False
        if any(column.position in self._chosen.by for column in self._columns):
            return False
        if any(mark in text for mark in COMMENT_MARKS) and _COMMENT.search(text):
            return False
        if self._delimiter == SPACES:
            return not any(space in text for space in WIDE_SPACES)
        return ' "' not in text

    def _load(self, lines: list[str], has_mark: bool) -> np.ndarray | None:
        # Every column gets a field, so that NumPy checks the width of each row.
        width = max(self._width, len(split(lines[0], self._delimiter)))
        types = ["U1"] * width
        for i in self._chosen.by:
            types[i] = "O"
        for other in self._others:
            types[other.position] = "O" if other.is_text else "f8"
        for column in self._columns:
            types[column.position] = "f8"
        load: Callable[..., np.ndarray] = partial(
            np.loadtxt,
            lines,
            delimiter=None if self._delimiter in (SPACES, SINGLE) else self._delimiter,
            comments=None,
            quotechar='"',
            ndmin=1,
        )
        unsettled = [column.position for column in self._columns if column.mark is None]
        try:
            data = load(dtype=[(f"f{i}", kind) for i, kind in enumerate(types)])
            # A column's first decimal mark is settled cell by cell. Reading it as integers would
            # not find the mark: NumPy before 2.3 only warns as it truncates 1.5 to 1.
            if unsettled and has_mark and b"." in load(dtype="S40", usecols=unsettled).tobytes():
                return None
        except ValueError:
            return None
        spare = any((data[f"f{i}"] != "").any() for i in range(self._width, width))
        return None if spare or len(data) != len(lines) else data
