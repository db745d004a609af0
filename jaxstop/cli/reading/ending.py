"""Detect a last line that was cut short, as when a simulation is killed or is still writing.

A missing final line break is not enough evidence, because many complete files lack one too. The
line must also look like only the beginning of a row.
"""

import re
from collections.abc import Iterator

from .cells import PADDING, parse_number
from .records import TextBlock, is_comment, split

# The last line is compared with up to _RECENT rows above it, and with no fewer than _FEWEST.
_RECENT = 200
_FEWEST = 5
# By chance, a complete cell is shorter than all of n others at most about once in e·n files. With
# this many rows above, being the shortest is therefore enough evidence of a cut.
_FEWEST_BY_LENGTH = 60
_NUMBER_START = re.compile(r"[-+]?(\d*)(?:[.,](\d*))?([eEdD][-+]?\d*)?")


class LastLine:
    """A record of a file's last lines, kept in order to decide if the very last was cut short."""

    def __init__(self) -> None:
        # The number and the text of the last line, set only if no line break follows it.
        self.line: int | None = None
        self.text = ""
        self._above: list[str] = []

    def watch(self, blocks: Iterator[TextBlock]) -> Iterator[TextBlock]:
        """Yield the blocks of text unchanged, while remembering the most recent lines."""
        for block in blocks:
            self._above = (self._above + block.text.rsplit("\n", _RECENT + 1))[-_RECENT - 1 :]
            if not block.ended:
                self.line, self.text = block.first + block.text.count("\n"), self._above.pop()
            yield block

    def is_cut(self, first_line: int, delimiter: str, used: list[int]) -> bool:
        """Return whether the file's last line has no line break and looks like an unfinished row.

        It looks unfinished if it lacks cells that all the rows above it have, or if its last cell
        is in use and looks truncated. `first_line` is the number of the first line of data, and
        `used` holds the positions of the columns that are read.
        """
        if self.line is None or self.line <= first_line or self.text.count('"') % 2:
            return False
        lines = [line for line in self._above[first_line - self.line :] if not is_comment(line)]
        rows = [cells for line in lines if any(cells := split(line, delimiter))]
        last = split(self.text, delimiter)
        if len(rows) < _FEWEST or is_comment(self.text) or not any(last):
            return False
        i = len(last) - 1
        if any(len(row) <= i or not row[i] for row in rows):
            return False
        if all(any(row[i + 1 :]) for row in rows):
            return True
        if i not in used or (last[i] and self.text[-1] in PADDING + '"'):
            return False
        return _is_cut_cell(last[i], [row[i] for row in rows])


def _is_cut_cell(cell: str, above: list[str]) -> bool:
    """Return whether a cell looks truncated, compared with the cells above it in its column.

    A label looks truncated if it is only the beginning of a label that recurs. A number looks
    truncated if it is unfinished, as "1.5e" is. It also does if it is written with fewer digits
    than every number above, provided that its value is far from theirs or that there are many of
    them.
    """
    forms = [form for other in above if _value(other) is not None and (form := _lengths(other))]
    if len(forms) < len(above):
        # The column holds labels, not numbers.
        labels = set(above)
        repeat = 4 * len(labels) <= len(above)
        return repeat and cell not in labels and any(label.startswith(cell) for label in labels)
    form, value = _lengths(cell), _value(cell)
    if form is None or value is None:
        return form is not None  # such as "-" or "1.5e"
    length, places, exponent = (n < min(ns) for n, *ns in zip(form, *forms, strict=True))
    values = [_value(other) or 0.0 for other in above]
    if abs(value) > max(map(abs, values)):
        # A cut makes a number larger only by removing a negative exponent. Any other large value is
        # kept, since the simulation may really have diverged.
        return exponent and all("-" in other[1:] for other in above) and abs(value) < 10
    low, high = min(values), max(values)
    far = max(low - value, value - high) > (high - low) * max(0.5, 10 / len(above))
    return (length or places or exponent) and (far or len(above) >= _FEWEST_BY_LENGTH)


def _lengths(cell: str) -> tuple[int, int, int] | None:
    """Return how many characters a number has in all, after its decimal mark, and in its exponent.

    A leading sign is not counted. The result is None if the cell is not even the beginning of a
    number.
    """
    match = _NUMBER_START.fullmatch(cell)
    return match and (len(cell.lstrip("+-")), len(match[2] or ""), len(match[3] or ""))


def _value(cell: str) -> float | None:
    return parse_number(cell.replace(",", "."), ".")
