"""Parse a single cell of a text file as a number, or recognise it as a missing value."""

import re
from collections.abc import Iterable

WIDE_SPACES = "\xa0\u2007\u2009\u202f"
# These characters are trimmed from both ends of a cell. Besides white space, they include stray
# byte-order marks, zero-width characters and the end-of-file mark of DOS.
PADDING = " \t\n\f\v\x1a\u200b\u200e\u200f\u3000\ufeff" + WIDE_SPACES

SPREADSHEET_ERROR = r"#(?:N/A|NV|DIV/0!|NAME\?|[A-Z]{3,6}!)"
BOOLEANS = {"true": 1.0, "false": 0.0}

_MISSING = re.compile(
    rf"|[-+\u2212]?(?:nan(?:\(\w*\))?|inf(?:inity)?|\u221e)|n/?a|<na>|null|none|missing|[-.?]"
    rf"|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
)
# This table maps typographic signs, and Fortran's exponent D, to the characters that `float` reads.
_SPELLINGS = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011\uff0d", "-")
    | dict.fromkeys(WIDE_SPACES, " ")
    | dict(zip("\uff0e\uff0c\uff0b", ".,+", strict=True))  # full-width signs
    | {"\u2019": "'", "D": "e", "d": "e", "E": "e"}
)


def _patterns(mark: str, other: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Return two regular expressions for numbers: without thousands separators, and with them.

    `mark` is the decimal mark. `other` is the remaining one of "." and ",", which may separate
    thousands, as may a space or an apostrophe. Indian grouping, as in 12,34,567, is accepted with a
    decimal point.
    """
    exponent = r"(?:[eE][-+]?\d+)?"
    plain = rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){exponent}"
    thousands = rf"[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}" if mark == "." else "(?!)"
    return re.compile(plain), re.compile(rf"[-+]?(?:{thousands}|{lakhs})(?:[{mark}]\d*)?")


_PATTERNS = {".": _patterns(".", ","), ",": _patterns(",", ".")}
_SEPARATORS = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def parse_number(cell: str, mark: str) -> float | None:
    """Return the number in a trimmed cell, or None if it holds no number.

    `mark` is the decimal mark, "." or ",".
    """
    plain, grouped = _PATTERNS[mark]
    if plain.fullmatch(cell):
        return float(cell.replace(",", "."))
    cell = cell.translate(_SPELLINGS).strip("'")
    if plain.fullmatch(cell) or grouped.fullmatch(cell):
        return float(cell.translate(_SEPARATORS[mark]))
    return None


def is_number(cell: str) -> bool:
    """Return whether the cell is a number with either a decimal point or a decimal comma."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Return whether the cell is empty or stands for no finite value, as NaN, inf and N/A do."""
    return _MISSING.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    """Return whether the cell is neither a number nor a missing value."""
    return not (is_number(cell) or is_missing(cell))


def is_ambiguous(cell: str) -> bool:
    """Return whether the cell's value depends on the decimal mark, as 1,234 is 1.234 or 1234."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma


def evident_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that the cells use, "." or ",", or None if no cell shows it.

    Each cell that is a number with only one of the two marks counts as a vote for that mark, and
    the majority wins.
    """
    votes = {".": 0, ",": 0}
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in votes if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
                if votes[marks[0]] == 50:
                    break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None
