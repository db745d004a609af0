"""Split text into blocks of numbered lines, and split lines into cells."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, NamedTuple

from .cells import PADDING, SPREADSHEET_ERROR
from .series import ReadError

# This delimiter stands for any run of spaces and tabs.
SPACES = " "
# This is the delimiter of a file with one column. No line contains it, so no line is split.
SINGLE = "\n"
COMMENT_MARKS = "#@%"

BLOCK_CHARS = 2**19
MAX_LINE_CHARS = 2**24
_MAX_CELL_LINES = 100

_ERROR_CELL = re.compile(SPREADSHEET_ERROR)
_WORD = re.compile(r'"(?:[^"]|"")*"(?![^ \t])|[^ \t]+')


class TextBlock(NamedTuple):
    """Consecutive whole lines of a text file, which are parsed together."""

    first: int  # The line number of the block's first line.
    text: str  # The lines, without the final line feed.
    ended: bool = True  # Whether the last line had a line feed.


class TextRow(NamedTuple):
    """One row of a text file: its line number, its raw text and its trimmed cells."""

    line: int
    text: str
    cells: list[str]


def read_blocks(stream: IO[str]) -> Iterator[TextBlock]:
    """Yield the text in blocks of about `BLOCK_CHARS` characters that end at the end of a line."""
    first = 1
    while text := stream.read(BLOCK_CHARS):
        rest = stream.readline(MAX_LINE_CHARS)
        if len(rest) == MAX_LINE_CHARS:
            line = first + text.count("\n")
            raise ReadError(
                f"Line {line} is longer than the limit of {MAX_LINE_CHARS:,} characters. Write one "
                "observation on each line."
            )
        text += rest
        # A quoted cell may span several lines. Extend the block until that cell is closed.
        quotes = text.count('"')
        for _ in range(_MAX_CELL_LINES):
            if quotes % 2 == 0:
                break
            rest = stream.readline(MAX_LINE_CHARS)
            quotes += rest.count('"')
            text += rest
        yield TextBlock(first, text.removesuffix("\n"), text.endswith("\n"))
        first += text.count("\n")


def is_comment(line: str) -> bool:
    line = line.lstrip(PADDING)
    # A spreadsheet's #N/A in the first column must be reported as a bad cell, not skipped.
    return line != "" and line[0] in COMMENT_MARKS and not _ERROR_CELL.match(line)


def split(text: str, delimiter: str) -> list[str]:
    """Split a line into trimmed cells, without splitting inside double quotes."""
    if delimiter == SPACES:
        return [_unquote(word) for word in _WORD.findall(text.strip(PADDING))]
    if delimiter == SINGLE:
        return [_unquote(text)]
    cells = text.split(delimiter)
    if '"' in text:
        # `csv` refuses a very long cell. The plain split is then kept, and the cell is reported
        # later if its column is read.
        with suppress(csv.Error):
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip(PADDING) for cell in cells]


def split_rows(block: TextBlock, delimiter: str, comments: list[TextRow]) -> Iterator[TextRow]:
    """Yield each row of the block that is neither blank nor a comment.

    The comment lines are appended to the list `comments`.
    """
    lines = enumerate(block.text.split("\n"), block.first)
    for number, text in lines:
        if is_comment(text):
            comments.append(TextRow(number, text, split(text, delimiter)))
            continue
        if '"' in text and _leaves_quote_open(text, delimiter):
            text = _close_quote(number, text, lines)
        cells = split(text, delimiter)
        # A lone "" is how pandas writes a missing value in a single column.
        if any(cells) or text.strip(PADDING) == '""':
            yield TextRow(number, text, cells)


def filled_width(cells: list[str]) -> int:
    """Return the number of cells in a row, not counting empty cells at its end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def _unquote(cell: str) -> str:
    cell = cell.strip(PADDING)
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        return cell[1:-1].replace('""', '"').strip(PADDING)
    return cell


def _leaves_quote_open(text: str, delimiter: str) -> bool:
    """Return whether a quoted cell begins on this line and does not end on it."""
    if delimiter in (SPACES, SINGLE) or text.count('"') % 2 == 0:
        return False
    return re.search(rf'(?:^|{re.escape(delimiter)}) *"(?:[^"]|"")*$', text) is not None


def _close_quote(number: int, text: str, lines: Iterator[tuple[int, str]]) -> str:
    """Return `text` joined with the following lines, up to the one that closes its open quote."""
    for later, more in lines:
        text += "\n" + more
        if more.count('"') % 2:
            return text
        if later - number >= _MAX_CELL_LINES:
            break
    raise ReadError(
        f"line {number}: A quoted cell begins here and is not closed, so the end of the row cannot "
        "be found. Add the closing double quote, or remove the opening one."
    )
