"""Parse the chosen columns of a text file, one block of lines at a time.

There are two paths. The fast path gives a whole block to `np.loadtxt`, and never reports an error.
If NumPy fails on a block, or might read it differently, the block goes to the slow path. The slow
path converts cell by cell, so it can name the line and the column of a bad cell.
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
    """A parser that collects the chosen columns from successive blocks of a text file."""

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
        """Prepare to parse a file whose layout and chosen columns are known.

        `columns` has a converter for each column of values, followed by one for the time stamps if
        there are any. With `split`, a row with no values is kept as NaN, since it may separate two
        runs. With `skip_missing`, an output's missing value is kept as NaN. Otherwise both are
        errors.
        """
        self._split = split
        # The first so many columns may have missing values. The weights and the time never may.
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
        # For each note, the first line that it applies to and the number of such lines.
        self._repeated_notes: dict[str, list[int]] = {}
        self._last = collections.deque[TextRow](maxlen=LAST_ROWS)

    def add_block(self, block: TextBlock) -> None:
        """Parse a block of lines, with NumPy if possible and otherwise cell by cell."""
        if not self._add_clean_block(block):
            comments: list[TextRow] = []
            self.add_rows(list(split_rows(block, self._delimiter, comments)), comments)

    def add_rows(self, rows: list[TextRow], comments: list[TextRow]) -> None:
        """Convert rows cell by cell and store them, or raise a ReadError at the first bad row.

        `comments` are the comment lines among the rows. They are checked for a change of column
        names, and for data that a leading # has turned into a comment.
        """
        for comment in comments:
            declared = declared_names(comment) if comment.line > self._first_line else None
            if declared and any(self._names) and declared != self._names:
                raise ReadError(
                    f"line {comment.line}: The columns change to {quoted(' '.join(declared))} "
                    "here, so the rows below do not match the rows above. Put each part in a file "
                    "of its own."
                )
            if self._resembles_data(comment):
                self._note_at(
                    "The line is skipped as a comment, although it looks like data. If it is "
                    "data, remove the #, @ or % at its start.",
                    comment.line,
                )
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
                    raise ReadError(
                        f"line {row.line}, {title}: The cell is empty, so the row belongs to no "
                        "group or run. Fill in its label, or delete the row."
                    )
            if "\n" in row.text:
                self._note_at(
                    "A quoted cell continues on the next line, so the lines are read as one row. "
                    "If they are separate rows, close the quote.",
                    row.line,
                )
        self._store(arrays, np.array([row.line for row in rows]))
        for key, cells in zip(self._keys, labels, strict=True):
            key.add(cells)
        for other in self._others:
            other.add_cells(column_of(rows, other.position))
        self._last += rows[-LAST_ROWS:]

    def finish(self) -> ParsedTable:
        """Join the parsed blocks, and return the whole table with its notes."""
        for what, (line, count) in self._repeated_notes.items():
            where = f"line {line}" if count == 1 else f"line {line} and {count - 1} more"
            self._notes.append(f"{where}: {what}")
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
        # The last cells are searched later for labels such as "Total", which mark a summary row. A
        # --by column is exempt, since a group may really be called Total. The column of runs is not
        # exempt, since a total would be pooled with the runs.
        used = {*self._chosen.values, *self._chosen.by} - {self._chosen.run}
        last = list(self._last)
        table.last_cells = [column_of(last, i) for i in range(self._width) if i not in used]
        return table

    def _store(self, arrays: list[np.ndarray], lines: np.ndarray) -> None:
        for parts, array in zip(self._parts, arrays, strict=True):
            parts.append(array)
        if self._chosen.time is not None:
            self._lines.append(lines)

    def _note_at(self, what: str, line: int) -> None:
        """Record that the note `what` applies to this line. Each note is printed only once."""
        self._repeated_notes.setdefault(what, [line, 0])[1] += 1

    def _resembles_data(self, comment: TextRow) -> bool:
        """Return whether a comment line looks like a row of data that happens to begin with #.

        Such a line has as many cells as the table, and a number in each column that is read as
        numbers.
        """
        # A label such as #3 in the first column turns its row into a comment.
        cells = comment.cells
        if len(cells) != self._width or len(cells[0]) < 2:
            return False
        return all(is_number(cells[column.position]) for column in self._columns)

    def _check_width(self, row: TextRow) -> None:
        """Raise a ReadError if a row's number of cells makes it unsafe to read.

        Too many cells are always an error. Too few are an error if spaces separate the cells, and
        otherwise get a note.
        """
        found = filled_width(row.cells)
        # If spaces separate the cells, a missing cell shifts the later ones into the wrong columns.
        if found > self._width or (found < self._width and self._delimiter == SPACES):
            raise ReadError(
                f"Line {row.line} has {found} cell{'s' * (found != 1)}, but the table has "
                f"{self._width}: {quoted(row.text)}. Correct the line, or put # at its start if it "
                "is not data. If the columns were split at the wrong character, pass the right one "
                "to --delimiter."
            )
        if len(row.cells) < self._width:
            self._note_at(
                "The row has fewer cells than the table has columns, so its last columns are read "
                "as empty.",
                row.line,
            )

    def _bad_cell(self, row: TextRow, column: NumberColumn) -> ReadError:
        """Return the error for a cell that cannot be read, with advice for the likely cause."""
        cell = column_of([row], column.position)[0]
        outputs = self._chosen.values[: len(self._chosen.values) - self._chosen.weighted]
        is_output = column.position in outputs
        if cell and cell == self._names[column.position]:
            advice = (
                "The header is repeated here, so the file may hold several runs. Put each run in a "
                "file of its own. Or, if a column's time starts again with each run, pass --time "
                "COLUMN --split."
            )
        elif row.line == self._first_line and not any(self._names):
            advice = "Correct the cell, or put # at the start of the line if it is not data."
        elif is_output and len(outputs) > 1:
            advice = (
                "Correct the cell, or leave this column out by naming the others with --column."
            )
        else:
            advice = "Correct the cell, or delete its row."
        # A run that is found by splitting must have no gaps, even with --skip-missing.
        if is_missing(cell) and is_output and not self._split:
            advice += " To leave out all such missing values, pass --skip-missing."
        return ReadError(
            f"line {row.line}, {column.title}: {column.describe_bad_cell(cell)} {advice}"
        )

    def _add_clean_block(self, block: TextBlock) -> bool:
        """Try to parse and store a block with NumPy's fast parser, and return whether that worked.

        Nothing is stored if it did not. NumPy reads only decimal points, so in a file with decimal
        commas the points and commas are swapped first.
        """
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
        """Return whether `np.loadtxt` would read this text just as the cell-by-cell parser does."""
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
        """Parse lines with `np.loadtxt`, or return None if they need the cell-by-cell parser.

        The result is a structured array with the fields f0, f1, ..., one for each column.
        `has_mark` says whether the lines contain a point anywhere.
        """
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
            # The first decimal mark in a column must go to the cell-by-cell parser, which decides
            # what it means. We search the text for it, because reading the column as integers would
            # not fail: NumPy before 2.3 only warns as it truncates 1.5 to 1.
            if unsettled and has_mark and b"." in load(dtype="S40", usecols=unsettled).tobytes():
                return None
        except ValueError:
            return None
        spare = any((data[f"f{i}"] != "").any() for i in range(self._width, width))
        return None if spare or len(data) != len(lines) else data
