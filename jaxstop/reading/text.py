"""Read delimited text: learn its layout from the first rows, then stream the rest."""

import re
from collections.abc import Iterator
from typing import IO

from .cells import BOOLEANS, PADDING, is_missing, is_number
from .columns import BooleanColumn, DateColumn, NumberColumn
from .delimiters import Lines, detect_delimiter, parse_delimiter
from .layout import Layout, column_of, detect_layout, holds_numbers
from .parsing import Parser
from .records import Block, Row, is_comment, read_blocks, split_rows
from .selection import Request, Selection, select
from .series import ReadError, Table

_SAMPLE_ROWS = 1000
_SAMPLE_CHARS = 2**21
_DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
_MARKUP = re.compile(r'\{\s*("|$)|\[\s*([-\[{]|[\d.]+\s*,|$)|<(\?xml|!doctype|html|table)', re.I)


def read_text(
    stream: IO[str], request: Request, delimiter: str | None, decimal: str | None, notes: list[str]
) -> Table:
    if decimal is not None:
        if decimal not in _DECIMALS:
            raise ReadError(f"--decimal {decimal!r} is not usable; give '.' or ','")
        decimal = _DECIMALS[decimal]
    blocks = read_blocks(stream)
    text, rest = _take_sample(blocks)
    text = text.lstrip("\ufeff")
    if declared := _SEP_LINE.match(text):
        text = text[declared.end() :]
        delimiter = declared[1] if delimiter is None else delimiter

    lines = _content_lines(text)
    if lines and _MARKUP.match(lines[0][1].strip(PADDING)):
        raise ReadError("this looks like JSON, XML or HTML; save the table as CSV or .npy")
    if delimiter is None:
        delimiter = detect_delimiter(lines, decimal, request.needs_several_columns, notes)
    else:
        delimiter = parse_delimiter(delimiter)

    comments: list[Row] = []
    rows = list(split_rows(Block(1, text), delimiter, comments))
    if not rows:
        raise ReadError("there is no data, only blank lines and comments")
    layout = detect_layout(rows, comments, delimiter, request, notes)
    chosen = select(request, layout.names, lambda i: _why_skip(layout, i), notes)
    columns = _converters(layout, chosen, delimiter, decimal, notes)

    parser = Parser(layout, chosen, columns, delimiter, notes)
    parser.add_rows(layout.rows, comments)
    if rest is not None:
        parser.add_block(rest)
    for block in blocks:
        parser.add_block(block)
    return parser.finish()


def _take_sample(blocks: Iterator[Block]) -> tuple[str, Block | None]:
    """The text of the first rows, and what is left of the block in which they end."""
    taken: list[str] = []
    rows = chars = quotes = 0
    for block in blocks:
        lines = block.text.split("\n")
        for i, line in enumerate(lines):
            full = rows >= _SAMPLE_ROWS or (chars >= _SAMPLE_CHARS and rows >= 10)
            # Stop outside quotes, unless a stray one has left them open for good.
            if full and (quotes % 2 == 0 or rows >= 2 * _SAMPLE_ROWS):
                return "\n".join(taken), Block(block.first + i, "\n".join(lines[i:]))
            taken.append(line)
            if _has_content(line):
                rows, chars, quotes = rows + 1, chars + len(line), quotes + line.count('"')
    return "\n".join(taken), None


def _has_content(line: str) -> bool:
    return bool(line.strip(PADDING + ",;|")) and not is_comment(line)


def _content_lines(text: str) -> Lines:
    return [(n, line) for n, line in enumerate(text.split("\n"), 1) if _has_content(line)]


def _why_skip(layout: Layout, i: int) -> str | None:
    if i == 0 and layout.has_index:
        return "row labels"
    cells = column_of(layout.rows, i)
    if holds_numbers(cells):
        return None
    if all(map(is_missing, cells)):
        return f"no values in the first {len(cells)} rows"
    return "text"


def _converters(
    layout: Layout, chosen: Selection, delimiter: str, decimal: str | None, notes: list[str]
) -> list[NumberColumn]:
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
            notes.append("durations are in seconds")
    return columns
