"""Work out which of a text file's first rows are titles, the header, units and data."""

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

# This matches a cell in a row of units or of dashes, such as [s], kg, m/s or -----.
_UNITS = re.compile(
    r"|\[.*\]|\(.*\)|[-\u2013\u2014=_+:]+|[mnpf\xb5u]?s|(?:sec|second|min|minute|hr|hour|day|week|year)s?|h"
    r"|[%$\xa3\u20ac]|[kcmn]?m|[km]?g|K|eV|count|USD|EUR|GBP|(?![Nn]/[Aa])[A-Za-z]{1,9}/[A-Za-z]{1,9}\d?"
)
# This matches a number with a typing mistake, such as 1.5x or 1.2.3.
_MISTYPED = re.compile(r"[-+]?\d[\d.,]*(?:[^\W\d][\d.,]*)?")
_MAX_TITLES = 50
_NAME = re.compile(r"[^\W\d][\w.*/^()\[\]]*(?<![.])")
# A comment that contains one of these words is a sentence, and not a list of column names.
_PROSE = {"and", "at", "by", "created", "data", "file", "for", "from", "generated"}
_PROSE |= {"in", "is", "made", "my", "of", "on", "output", "results", "saved"}
_PROSE |= {"simulation", "the", "this", "to", "with", "written"}


@dataclass(frozen=True)
class Layout:
    """The column names and the first rows of data that were found at the top of a text file."""

    # The name of each column, or "" where the file gives none.
    names: list[str]
    # The rows of data, among the first rows of the file.
    rows: list[TextRow]
    # Whether the first column only labels the rows, as the index that pandas writes does.
    has_index: bool


def detect_layout(
    rows: list[TextRow], comments: list[TextRow], delimiter: str, request: Request, notes: list[str]
) -> Layout:
    """Find the column names and the start of the data among a text file's first rows.

    The later half of `rows` is assumed to be data, and shows how many columns there are and which
    are numeric. Each title or row of units that is skipped gets a remark in `notes`.
    """
    body = rows[len(rows) // 2 :]
    width = _usual_width(body)
    numeric = [i for i in range(width) if holds_numbers(column_of(body, i))]
    if not numeric:
        numeric = [i for i in range(width) if any(map(_is_value, column_of(rows, i)))]
    if not numeric:
        raise ReadError(
            f"The file seems to have no numbers to analyse. For example, line {rows[-1].line} "
            f"reads {quoted(rows[-1].text)}. If that line holds several columns, pass the "
            "character between them to --delimiter."
        )

    start, header = _find_start(rows, width, numeric, delimiter, request, notes)
    data = rows[start:]
    if not data:
        raise ReadError(
            "The file has a header but no data below it. Check that the simulation wrote its "
            "output."
        )
    names = None if header is None else _names(rows[header], data, width, delimiter)
    titles = rows[:start]
    if names is not None and header is not None:
        titles = rows[:header]
        notes += [
            f"Line {row.line} is skipped, because it looks like units or an underline below the "
            f"header: {quoted(row.text)}."
            for row in rows[header + 1 : start]
        ]
        if titles or any(is_number(name) or _has_fraction(name) for name in names):
            notes.append(
                f"Line {rows[header].line} is read as the header, which names the columns: "
                f"{quoted(rows[header].text)}."
            )
    notes += [
        f"Line {row.line} is skipped, because it looks like a title: {quoted(row.text)}."
        for row in titles[:5]
    ]
    if len(titles) > 5:
        notes.append(
            f"Lines {titles[5].line} to {titles[-1].line} also look like titles above the table, "
            "and are skipped."
        )

    if names is None:
        names = _commented_names(comments, data[0], width, delimiter, request, notes)
    # The empty cells that trailing delimiters leave do not count as columns.
    used = max(filled_width(names), *(filled_width(row.cells[:width]) for row in data))
    names = (names + [""] * width)[:used]
    has_index = any(names[1:]) and names[0] in ("", "Unnamed: 0")
    return Layout([" ".join(name.split()) for name in names], data, has_index)


def column_of(rows: list[TextRow], i: int) -> list[str]:
    """Return cell `i` of each row, or "" for a row that is too short to have one."""
    return [row.cells[i] if i < len(row.cells) else "" for row in rows]


def holds_numbers(cells: list[str]) -> bool:
    """Return whether at least half of the non-missing cells are numbers, True or False."""
    values = sum(map(_is_value, cells))
    return values > 0 and (
        2 * values >= len(cells) or 2 * values >= sum(not is_missing(cell) for cell in cells)
    )


def _is_value(cell: str) -> bool:
    """Return whether the cell is a number, True or False."""
    return is_number(cell) or cell.lower() in BOOLEANS


def _has_fraction(cell: str) -> bool:
    """Return whether any word in the cell is a number other than plain digits, such as 1.5."""
    return any(is_number(word) and not word.strip(".,").isdecimal() for word in cell.split())


def _usual_width(rows: list[TextRow]) -> int:
    """Return the most common number of cells in a row, or the larger number in a tie."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _find_start(
    rows: list[TextRow],
    width: int,
    numeric: list[int],
    delimiter: str,
    request: Request,
    notes: list[str],
) -> tuple[int, int | None]:
    """Return the index in `rows` of the first data row, and that of the likely header or None.

    `width` is the table's number of columns, and `numeric` holds the positions of the numeric ones.
    The search starts at the first row that has a number in every numeric column. The header is then
    the first of these that exists:

    1. A row that contains a column name which the user gave in a flag.
    2. The nearest row above that cannot be data, passing over a row of units.
    3. A row of text that follows lines of settings and a blank line.
    4. A row that numbers the columns, such as "time,1,2,3".
    """

    def values(row: TextRow) -> list[str]:
        return [row.cells[i] if i < len(row.cells) else "" for i in numeric]

    def fits(row: TextRow) -> bool:
        return numeric[-1] < len(row.cells) and filled_width(row.cells) <= width

    def could_be_data(row: TextRow) -> bool:
        cells = [cell for cell in values(row) if cell]
        if not cells:  # With no numbers, it is data only if it has the shape of a row.
            return len(row.cells) == width and (width == 1 or any(row.cells[1:]))
        missing = is_missing if row is rows[0] else _is_missing_value
        if all(missing(cell) or _MISTYPED.fullmatch(cell) for cell in cells):
            return True
        if len(row.cells) == width and any(row.cells[i] in seen for i, seen in labels.items()):
            return True  # It shares a label with the rows below.
        if width == 1 and row is not rows[0] and _has_fraction(cells[0]):
            # A cell such as "about 1.5" is more likely bad data than a header below a title.
            return True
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
        # Rows with bad cells just above the first clean row count as data, so that their bad cells
        # are reported instead of being skipped as titles.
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
        notes.append(
            f"Line {rows[start].line} is read as data, although it has text in a numeric column: "
            f"{quoted(rows[start].text)}. If it is not data, put # at its start."
        )
    elif _counts_from(rows[start].cells, 0) and not any(
        cell.isdecimal() for row in rows[start + 1 :] for cell in row.cells
    ):
        notes.append(
            f"Line {rows[start].line} is read as data, but {quoted(rows[start].text)} may be the "
            "header that pandas writes for unnamed columns. If it is, put # at the start of the "
            "line."
        )
    return start, start - 1 if start else None


def _named_header(rows: list[TextRow], clean: int, width: int, request: Request) -> int | None:
    """Return the index of a row that contains a column name which the user gave, or None.

    The rows above `clean`, the index of the first complete row of numbers, are searched first, from
    the nearest upwards.
    """
    for i in chain(reversed(range(clean)), range(clean, min(len(rows), _MAX_TITLES))):
        cells = rows[i].cells
        if i >= clean and any(map(is_number, cells)):
            continue
        if len(cells) >= width - 1 and filled_width(cells) <= width and request.is_named_in(cells):
            return i
    return None


def _could_be_header(row: TextRow, width: int, delimiter: str) -> bool:
    """Return whether the row has enough filled cells to be a header, and not only a title."""
    filled = filled_width(row.cells)
    return delimiter == SPACES or filled > 1 or width <= 2


def _is_units(cells: list[str]) -> bool:
    """Return whether these cells look like units, such as [s] and kg, or like an underline.

    Pass only the cells of the numeric columns, since a column of labels may have any word in its
    row of units.
    """
    return all(map(_UNITS.fullmatch, cells)) and not all(map(_is_missing_value, cells))


def _is_missing_value(cell: str) -> bool:
    """Return whether the cell is a missing value other than a dash.

    Directly below the header, a dash means that the column has no unit.
    """
    return is_missing(cell) and set(cell) != {"-"}


def _header_below_settings(rows: list[TextRow], width: int) -> int | None:
    """Return the index of a header that follows lines of settings and a blank line, or None.

    Settings such as "seed,42" look like data, so only the blank line shows where the table begins.
    """
    for i, row in enumerate(rows[:_MAX_TITLES]):
        if not is_text(row.cells[0]):
            break
        set_off = i > 0 and row.line > rows[i - 1].line + 1
        if set_off and len(row.cells) == width and all(map(is_text, row.cells)):
            return i
    return None


def _counts_from(cells: list[str], first: int) -> bool:
    """Return whether the cells are the consecutive integers that start at `first`."""
    return cells == [str(i) for i in range(first, first + len(cells))]


def _is_numbered_header(row: TextRow, below: TextRow) -> bool:
    """Return whether a row is a header although it has numbers, as in ",0,1" or "time,1,2,3"."""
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
    """Return the column names in the row `header`, or None if that row is only a title.

    Raise a ReadError if the row looks like a header but has too few names for the data.
    """
    cells = header.cells[: filled_width(header.cells)]
    used = _usual_width([row._replace(cells=row.cells[: filled_width(row.cells)]) for row in data])
    if used <= len(cells) <= width:
        return cells
    if len(cells) == used - 1 and len(header.cells) < width and _has_row_names(data, header):
        return ["", *cells]
    if delimiter == SPACES:
        # The names may contain single spaces, with wider gaps between one name and the next.
        cells = re.split(r"[ \t]{2,}|\t", header.text.strip(PADDING))
        return cells if len(cells) == width else None
    prose = f"{delimiter} " in header.text and f"{delimiter} " not in data[0].text
    if len(cells) == 1 or prose:
        return None
    if len(cells) > width or len(header.cells) >= used:
        return cells
    message = (
        f"Line {header.line} names {len(cells)} columns, but the rows below it have {used}. If the "
        "line is a header, give every column a name. If it is a title, put # at its start."
    )
    if delimiter == ",":
        message += (
            " If the numbers have decimal commas, put them in quotes, or save the file with "
            "another delimiter."
        )
    raise ReadError(message)


def _has_row_names(data: list[TextRow], header: TextRow) -> bool:
    """Return whether the first column holds row names, as R writes them with no name above.

    Row names are all different. They are quoted, or are text, or count from 1.
    """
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
    """Return the column names given in a comment above the data, or [] if there are none.

    `np.savetxt`, gnuplot and PLUMED all write their headers as comments.
    """
    above = [row for row in comments if row.line < first.line]
    for comment in reversed(above):
        if declared := declared_names(comment):
            if len(declared) == width:
                return declared
            notes.append(
                f"The FIELDS comment on line {comment.line} names {len(declared)} columns, but the "
                f"rows have {width}. The names are ignored, so refer to the columns by number."
            )
            return []
    for comment in above[-1:]:
        bare = split(comment.text.lstrip(PADDING + COMMENT_MARKS), delimiter)
        # An ordinary sentence could be mistaken for names. So unless the user gave one of the names
        # in a flag, the comment must be a list without spaces, or have words that look like names.
        listed = delimiter not in (SPACES, SINGLE) and f"{delimiter} " not in comment.text
        options = [names for names in (bare, comment.cells) if len(names) == width]
        requested = [names for names in options if request.is_named_in(names)]
        requested.sort(key=lambda names: -sum(request.is_named_in([name]) for name in names))
        listed = listed or (len(bare) == width > 1 and _are_names(bare))
        if requested or (listed and options and all(map(is_text, options[-1]))):
            notes.append(f"The column names are taken from the comment on line {comment.line}.")
            return (
                requested[0] if requested else bare if bare[0] and bare in options else options[-1]
            )
    return []


def _are_names(words: list[str]) -> bool:
    """Return whether the words of a comment look like column names, and not like a sentence."""
    if any(map(has_a_role, words)) and not any(word.lower() in _PROSE for word in words):
        return all(map(_NAME.fullmatch, words))
    capitalised = words[0].istitle() and words[-1].islower()
    return not capitalised and all(_NAME.fullmatch(w) and w.lower() not in _PROSE for w in words)
