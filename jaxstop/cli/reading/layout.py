"""Tell titles from the header and the header from the data."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain

from ...inputs.columns import has_a_role
from .cells import BOOLEANS, PADDING, is_missing, is_number, is_text
from .preambles import declared_names
from .records import COMMENT_MARKS, SINGLE, SPACES, TextRow, filled_width, split
from .selection import Request
from .series import ReadError, quoted

_UNITS = re.compile(
    r"|\[.*\]|\(.*\)|[-\u2013\u2014=_+:]+|[mnpf\xb5u]?s|(?:sec|second|min|minute|hr|hour|day|week|year)s?|h"
    r"|[%$\xa3\u20ac]|[kcmn]?m|[km]?g|K|eV|count|USD|EUR|GBP|(?![Nn]/[Aa])[A-Za-z]{1,9}/[A-Za-z]{1,9}\d?"
)
_MISTYPED = re.compile(r"[-+]?\d[\d.,]*(?:[^\W\d][\d.,]*)?")
_MAX_TITLES = 50
_NAME = re.compile(r"[^\W\d][\w.*/^()\[\]]*(?<![.])")
_PROSE = frozenset(
    """and at by created data file for from generated in is made my of on output results saved
    simulation the this to with written""".split()  # noqa: SIM905
)


@dataclass(frozen=True)
class Layout:
    names: list[str]  # one for each column; empty where the file gives none
    rows: list[TextRow]  # the data among the rows that were examined
    has_index: bool  # the first column only labels the rows


def detect_layout(
    rows: list[TextRow], comments: list[TextRow], delimiter: str, request: Request, notes: list[str]
) -> Layout:
    body = rows[len(rows) // 2 :]
    width = _usual_width(body)
    numeric = [i for i in range(width) if holds_numbers(column_of(body, i))]
    if not numeric:
        numeric = [i for i in range(width) if any(map(_is_value, column_of(rows, i)))]
    if not numeric:
        raise ReadError(
            f"there are no numbers; line {rows[-1].line} reads {quoted(rows[-1].text)} "
            "(if the columns are not told apart, pass --delimiter)"
        )

    start, header = _find_start(rows, width, numeric, delimiter, request, notes)
    data = rows[start:]
    if not data:
        raise ReadError("there is a header but no data")
    names = None if header is None else _names(rows[header], data, width, delimiter)
    titles = rows[:start]
    if names is not None and header is not None:
        titles = rows[:header]
        notes += [_skipped(row, "units or a rule") for row in rows[header + 1 : start]]
        if titles or any(is_number(name) or _has_fraction(name) for name in names):
            notes.append(f"line {rows[header].line} is the header: {quoted(rows[header].text)}")
    notes += [_skipped(row, "a title") for row in titles[:5]]
    if len(titles) > 5:
        notes.append(f"skipped lines {titles[5].line} to {titles[-1].line} as titles too")

    if names is None:
        names = _commented_names(comments, data[0], width, delimiter, request, notes)
    # Trailing delimiters make no columns.
    used = max(filled_width(names), *(filled_width(row.cells[:width]) for row in data))
    names = (names + [""] * width)[:used]
    has_index = any(names[1:]) and names[0] in ("", "Unnamed: 0")
    return Layout([" ".join(name.split()) for name in names], data, has_index)


def column_of(rows: list[TextRow], i: int) -> list[str]:
    return [row.cells[i] if i < len(row.cells) else "" for row in rows]


def holds_numbers(cells: list[str]) -> bool:
    """Whether at least half of the cells that are not missing are numbers."""
    values = sum(map(_is_value, cells))
    return values > 0 and (
        2 * values >= len(cells) or 2 * values >= sum(not is_missing(cell) for cell in cells)
    )


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in BOOLEANS


def _has_fraction(cell: str) -> bool:
    return any(is_number(word) and not word.strip(".,").isdecimal() for word in cell.split())


def _usual_width(rows: list[TextRow]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _skipped(row: TextRow, what: str) -> str:
    return f"skipped line {row.line} as {what}: {quoted(row.text)}"


def _find_start(
    rows: list[TextRow],
    width: int,
    numeric: list[int],
    delimiter: str,
    request: Request,
    notes: list[str],
) -> tuple[int, int | None]:
    """The positions of the first data row, and of the row that may be its header."""

    def values(row: TextRow) -> list[str]:
        return [row.cells[i] if i < len(row.cells) else "" for i in numeric]

    def fits(row: TextRow) -> bool:
        return numeric[-1] < len(row.cells) and filled_width(row.cells) <= width

    def could_be_data(row: TextRow) -> bool:
        cells = [cell for cell in values(row) if cell]
        if not cells:  # a title, unless all its label columns are filled in
            return len(row.cells) == width and (width == 1 or any(row.cells[1:]))
        missing = is_missing if row is rows[0] else _is_missing_value
        if all(missing(cell) or _MISTYPED.fullmatch(cell) for cell in cells):
            return True
        if len(row.cells) == width and any(row.cells[i] in seen for i, seen in labels.items()):
            return True  # it shares a label with the rows below
        if width == 1 and row is not rows[0] and _has_fraction(cells[0]):
            return True  # "about 1.5" below the header, not a header below a title
        return any(map(_is_value, cells))

    clean = next(
        (i for i, row in enumerate(rows) if fits(row) and all(map(_is_value, values(row)))),
        None,
    )
    if clean is None:
        clean = next(i for i, row in enumerate(rows) if any(map(_is_value, values(row))))

    labels = {
        i: set(column_of(rows[clean:], i)) - {""} for i in set(range(width)).difference(numeric)
    }
    # A header that is repeated further down is still a header.
    if clean and any(row.cells == rows[clean - 1].cells for row in rows[clean:]):
        labels = {}

    header = _named_header(rows, clean, width, request)
    if header is None:
        # Rows with bad cells just above the first clean one are data, to be reported as such.
        start = clean
        while start and could_be_data(rows[start - 1]):
            start -= 1
        if start and _could_be_header(rows[start - 1], width, delimiter):
            header = start - 1
            if (
                header
                and _is_units(values(rows[header]))
                and filled_width(rows[header - 1].cells) == width
            ):
                header -= 1
            return start, header
        header = _header_below_settings(rows, width)
    if header is not None:
        start = header + 1
        while start < len(rows) and start < clean and _is_units(values(rows[start])):
            start += 1
        return start, header

    # A title can hold numbers ("Run 3 of 10") without having the shape of the table.
    for i in range(clean - 1, start - 1, -1):
        if _is_numbered_header(rows[i], rows[i + 1]) and fits(rows[i]):
            return i + 1, i
        if not fits(rows[i]) and any(map(is_text, rows[i].cells)):
            start = i + 1
            break
    if start + 1 < len(rows) and _is_numbered_header(rows[start], rows[start + 1]):
        return start + 1, start
    if any(is_text(cell) and not _is_value(cell) for cell in values(rows[start])):
        notes.append(f"line {rows[start].line} is read as data: {quoted(rows[start].text)}")
    elif _counts_from(rows[start].cells, 0) and not any(
        cell.isdecimal() for row in rows[start + 1 :] for cell in row.cells
    ):
        notes.append(
            f"line {rows[start].line} is read as data; if {quoted(rows[start].text)} is "
            "a header written by pandas, start the line with #"
        )
    return start, start - 1 if start else None


def _named_header(rows: list[TextRow], clean: int, width: int, request: Request) -> int | None:
    """The row nearest the data that has a name which the user asked for."""
    for i in chain(reversed(range(clean)), range(clean, min(len(rows), _MAX_TITLES))):
        cells = rows[i].cells
        if i >= clean and any(map(is_number, cells)):
            continue
        if len(cells) >= width - 1 and filled_width(cells) <= width and request.is_named_in(cells):
            return i
    return None


def _could_be_header(row: TextRow, width: int, delimiter: str) -> bool:
    filled = filled_width(row.cells)
    return delimiter == SPACES or filled > 1 or width <= 2


def _is_units(cells: list[str]) -> bool:
    """Of the numeric columns. One of labels may have any word there."""
    return all(map(_UNITS.fullmatch, cells)) and not all(map(_is_missing_value, cells))


def _is_missing_value(cell: str) -> bool:
    """Right below the header, a dash says that a column has no unit."""
    return is_missing(cell) and set(cell) != {"-"}


def _header_below_settings(rows: list[TextRow], width: int) -> int | None:
    """A header set off by a blank line from lines such as 'seed,42', which look like data."""
    for i, row in enumerate(rows[:_MAX_TITLES]):
        if not is_text(row.cells[0]):
            break
        set_off = i > 0 and row.line > rows[i - 1].line + 1
        if set_off and len(row.cells) == width and all(map(is_text, row.cells)):
            return i
    return None


def _counts_from(cells: list[str], first: int) -> bool:
    return cells == [str(i) for i in range(first, first + len(cells))]


def _is_numbered_header(row: TextRow, below: TextRow) -> bool:
    """Whether a row with numbers names the columns, as ',0,1' and 'time,1,2,3' do."""
    cells = row.cells[: filled_width(row.cells)]
    if len(cells) < 2:
        return False
    if cells[0] == "" and _counts_from(cells[1:], 0):
        return True
    if _counts_from(cells, 0):
        return len(cells) > 2 and not any(cell.isdecimal() for cell in below.cells)
    words = sum(is_text(a) and is_number(b) for a, b in zip(cells, below.cells, strict=False))
    numbers = [cell for cell in cells if _is_value(cell)]
    counted = len(numbers) > 1 and (_counts_from(numbers, 0) or _counts_from(numbers, 1))
    return words > 0 and (counted or words > len(numbers) > 0)


def _names(header: TextRow, data: list[TextRow], width: int, delimiter: str) -> list[str] | None:
    """The names in the row above the data, or None if it is only a title."""
    cells = header.cells[: filled_width(header.cells)]
    used = _usual_width([row._replace(cells=row.cells[: filled_width(row.cells)]) for row in data])
    if used <= len(cells) <= width:
        return cells
    if len(cells) == used - 1 and len(header.cells) < width and _has_row_names(data, header):
        return ["", *cells]
    if delimiter == SPACES:
        # Names that contain a space, aligned with wider gaps.
        cells = re.split(r"[ \t]{2,}|\t", header.text.strip(PADDING))
        return cells if len(cells) == width else None
    prose = f"{delimiter} " in header.text and f"{delimiter} " not in data[0].text
    if len(cells) == 1 or prose:
        return None
    if len(cells) > width or len(header.cells) >= used:
        return cells
    hint = "; decimal commas need quotes or another delimiter" * (delimiter == ",")
    raise ReadError(
        f"line {header.line} names {len(cells)} columns, but the rows below have {used}{hint}; "
        "if it is a title, start it with #"
    )


def _has_row_names(data: list[TextRow], header: TextRow) -> bool:
    """R writes no name above its row names, which are unique, and quoted or counted from 1."""
    first = column_of(data, 0)
    if len(set(first)) < len(first):
        return False
    in_quotes = header.text.startswith('"') and data[0].text.startswith('"')
    return in_quotes or _counts_from(first, 1) or all(map(is_text, first))


def _commented_names(
    comments: list[TextRow],
    first: TextRow,
    width: int,
    delimiter: str,
    request: Request,
    notes: list[str],
) -> list[str]:
    """Names from the comment above the data, where np.savetxt and gnuplot put them."""
    above = [row for row in comments if row.line < first.line]
    for comment in reversed(above):
        if declared := declared_names(comment):
            if len(declared) == width:
                return declared
            notes.append(
                f"line {comment.line} names {len(declared)} columns, but the rows have {width}; "
                "the names are not used"
            )
            return []
    for comment in above[-1:]:
        bare = split(comment.text.lstrip(PADDING + COMMENT_MARKS), delimiter)
        # Prose has spaces too, so only a tight list of names is taken unasked.
        listed = delimiter not in (SPACES, SINGLE) and f"{delimiter} " not in comment.text
        options = [names for names in (bare, comment.cells) if len(names) == width]
        asked = [names for names in options if request.is_named_in(names)]
        asked.sort(key=lambda names: -sum(request.is_named_in([name]) for name in names))
        listed = listed or (len(bare) == width > 1 and _are_names(bare))
        if asked or (listed and options and all(map(is_text, options[-1]))):
            notes.append(f"the names come from the comment on line {comment.line}")
            return asked[0] if asked else bare if bare[0] and bare in options else options[-1]
    return []


def _are_names(words: list[str]) -> bool:
    """And not prose."""
    if any(map(has_a_role, words)) and not any(word.lower() in _PROSE for word in words):
        return all(map(_NAME.fullmatch, words))
    capitalised = words[0].istitle() and words[-1].islower()
    return not capitalised and all(_NAME.fullmatch(w) and w.lower() not in _PROSE for w in words)
