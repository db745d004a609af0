"""Read delimited text, by detecting its layout from the first rows and then parsing the rest."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import IO

import numpy as np

from .cells import BOOLEANS, PADDING, evident_mark, is_missing, is_number, parse_number
from .columns import BooleanColumn, DateColumn, NumberColumn
from .delimiters import Lines, detect_delimiter, parse_delimiter
from .ending import LastLine
from .layout import Layout, column_of, detect_layout, holds_numbers
from .parsing import Parser
from .preambles import saved_warmup
from .records import TextBlock, TextRow, is_comment, read_blocks, split_rows
from .selection import Request, Sample, Selection, select
from .series import NOTE_ON_DATES, ParsedTable, ReadError, quoted

_SAMPLE_ROWS = 1000
_SAMPLE_CHARS = 2**21
_DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
_MARKUP = re.compile(r'\{\s*("|$)|\[\s*([-\[{]|[\d.]+\s*,|$)|<(\?xml|!doctype|html|table)', re.I)


def read_text(
    stream: IO[str], request: Request, delimiter: str | None, decimal: str | None, notes: list[str]
) -> ParsedTable:
    """Read the columns that `request` selects from delimited text, and return them as a table.

    The first 1,000 rows decide the header and the columns' roles, and also the delimiter if it is
    None. Remarks for the user, such as which lines were skipped, are appended to `notes`.
    """
    if request.chain_axis is not None:
        raise ReadError(
            "--chain-axis is only for .npy files, and this file is text. Leave it out. Then name "
            "the column that labels the chains with --chain, or pass one file for each chain."
        )
    if decimal is not None:
        if decimal not in _DECIMALS:
            raise ReadError(f"--decimal {decimal!r} is not a decimal mark. Pass '.' or ','.")
        decimal = _DECIMALS[decimal]
    ending = LastLine()
    blocks = ending.watch(read_blocks(stream))
    text, rest = _take_sample(blocks)
    text = text.lstrip("\ufeff")
    if declared := _SEP_LINE.match(text):
        text = text[declared.end() :]
        delimiter = declared[1] if delimiter is None else delimiter

    lines = _content_lines(text)
    if lines and _MARKUP.match(lines[0][1].strip(PADDING)):
        raise ReadError(
            "The file looks like JSON, XML or HTML, which the command does not read. Save the "
            "table as CSV or .npy."
        )
    if delimiter is None:
        delimiter = detect_delimiter(lines, decimal, request.needs_several_columns, notes)
    else:
        delimiter = parse_delimiter(delimiter)

    comments: list[TextRow] = []
    rows = list(split_rows(TextBlock(1, text), delimiter, comments))
    if not rows:
        raise ReadError(
            "The file has no data, only blank lines and comments. Any line that starts with #, @ "
            "or % is a comment."
        )
    layout = detect_layout(rows, comments, delimiter, request, notes)
    # A last line with no line break may be cut short, so it is not used to guess columns' roles.
    whole = [row for row in layout.rows if row.line != ending.line]
    sample = Sample(lambda i: _numbers(whole, i, decimal), lambda i: column_of(whole, i))
    chosen = select(request, layout.names, lambda i: _why_skip(layout, i), sample, notes)
    columns = _converters(layout, chosen, delimiter, decimal, notes)
    used = [column.position for column in columns] + chosen.by

    def leave_out(line: int) -> bool:
        if line != ending.line or not ending.is_cut(layout.rows[0].line, delimiter, used):
            return False
        notes.append(
            f"Line {line} has no line break at its end and looks cut short, so it is left out: "
            f"{quoted(ending.text)}. If the line is complete, add a line break after it."
        )
        return True

    parser = Parser(
        layout,
        chosen,
        columns,
        delimiter,
        notes,
        split=request.split,
        skip_missing=request.skip_missing,
    )
    parser.add_rows(whole if leave_out(layout.rows[-1].line) else layout.rows, comments)
    for block in chain([rest] if rest else [], blocks):
        if ending.line and leave_out(block.first + block.text.count("\n")):
            block = TextBlock(block.first, block.text.rpartition("\n")[0])
        parser.add_block(block)
    table = parser.finish()
    if warmup := saved_warmup(comments, layout.names, layout.rows):
        if warmup >= len(table.columns[0][1]):
            raise ReadError(
                "Every row is one of Stan's warm-up draws, which are not samples from the "
                "posterior. Wait until the sampler has written some draws after its warm-up."
            )
        table.start = warmup
        notes.append(
            f"The first {warmup:,} rows are left out, because they are warm-up draws that Stan "
            "saved (save_warmup). You need not delete them with --warmup, which would delete "
            "further rows."
        )
    return table


def _take_sample(blocks: Iterator[TextBlock]) -> tuple[str, TextBlock | None]:
    """Return the text of a file's first rows, and the unread rest of the block where they end.

    The sample has about 1,000 rows, or fewer if they are very long. The rest is None if the sample
    is the whole file.
    """
    taken: list[str] = []
    rows = chars = quotes = 0
    for block in blocks:
        lines = block.text.split("\n")
        for i, line in enumerate(lines):
            full = rows >= _SAMPLE_ROWS or (chars >= _SAMPLE_CHARS and rows >= 10)
            # Do not stop inside a quoted cell, unless a stray quote seems never to be closed.
            if full and (quotes % 2 == 0 or rows >= 2 * _SAMPLE_ROWS):
                return "\n".join(taken), TextBlock(block.first + i, "\n".join(lines[i:]))
            taken.append(line)
            if _has_content(line):
                rows, chars, quotes = rows + 1, chars + len(line), quotes + line.count('"')
    return "\n".join(taken), None


def _has_content(line: str) -> bool:
    """Return whether a line is not a comment and holds more than white space and delimiters."""
    return bool(line.strip(PADDING + ",;|")) and not is_comment(line)


def _content_lines(text: str) -> Lines:
    return [(n, line) for n, line in enumerate(text.split("\n"), 1) if _has_content(line)]


def _why_skip(layout: Layout, i: int) -> str | None:
    """Return a note on why column `i` is not analysed by default, or None if it is analysed.

    The note has `{subject}` in place of the column's name.
    """
    if i == 0 and layout.has_index:
        return "{subject} is skipped, because it holds the labels of the rows."
    cells = column_of(layout.rows, i)
    if holds_numbers(cells):
        return None
    if all(map(is_missing, cells)):
        return f"{{subject}} is skipped, because it has no values in the first {len(cells)} rows."
    return "{subject} is skipped, because it holds text."


def _numbers(rows: list[TextRow], i: int, decimal: str | None) -> np.ndarray:
    """Return column `i` as floats, with dates as seconds and with NaN for unreadable cells."""
    cells = column_of(rows, i)
    if cells and not is_number(cells[0]):
        return DateColumn(i, "", None, "", []).convert(rows)
    mark = decimal or evident_mark(cells) or ("," if "," in "".join(cells) else ".")
    return np.array([parse_number(cell, mark) for cell in cells], dtype=np.float64)


def _converters(
    layout: Layout, chosen: Selection, delimiter: str, decimal: str | None, notes: list[str]
) -> list[NumberColumn]:
    """Return the objects that turn the chosen columns' text cells into numbers.

    There is one for each column of values, followed by one for the time stamps if there are any.
    """

    def make(kind: type[NumberColumn], i: int) -> NumberColumn:
        return kind(i, chosen.describe(i), decimal, delimiter, notes)

    columns = []
    for i in chosen.values:
        cells = column_of(layout.rows, i)
        boolean = 2 * sum(cell.lower() in BOOLEANS for cell in cells) > len(cells)
        columns.append(make(BooleanColumn if boolean else NumberColumn, i))
    if chosen.time is not None:
        numeric = any(map(is_number, column_of(layout.rows, chosen.time)))
        columns.append(make(NumberColumn if numeric else DateColumn, chosen.time))
        if not numeric:
            notes.append(NOTE_ON_DATES)
    return columns
