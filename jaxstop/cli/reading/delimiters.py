"""Detect the delimiter that separates a text file's columns."""

import re
from collections import Counter

from .cells import PADDING, is_number, is_text
from .records import SINGLE, SPACES, filled_width, split
from .series import ReadError, quoted

_NAMED = {
    "tab": "\t",
    "\\t": "\t",
    "space": SPACES,
    "comma": ",",
    "semicolon": ";",
    "none": SINGLE,
}
# In a tie, the earlier candidate wins. Commas and spaces come last, because they also occur inside
# numbers and labels.
_CANDIDATES = ("\t", ";", "|", ",", SPACES)
# This matches a comma that must lie inside one number, as in 2,05 or -0,5, since no program writes
# the integers 05 or -0.
_NOT_TWO_INTEGERS = re.compile(r",0\d|^[-\u2212]0,|,\d+[eEdD]|\.\d{3},")

# Each line of a file, as its line number and its text.
Lines = list[tuple[int, str]]


def parse_delimiter(option: str) -> str:
    """Return the character that a value of --delimiter, such as ";" or "tab", stands for."""
    delimiter = _NAMED.get(option.lower(), option)
    if len(delimiter) != 1 or delimiter.isalnum() or delimiter in '"\r.+-':
        raise ReadError(
            f"--delimiter {option!r} cannot separate columns. Pass a single character that is not "
            "a letter, a digit, a point, a sign or a double quote, such as ';'. Or pass one of the "
            "words tab, space and none."
        )
    return delimiter


def detect_delimiter(lines: Lines, decimal: str | None, several: bool, notes: list[str]) -> str:
    """Return the delimiter that best splits the file's first lines into a table.

    The result is `SINGLE` if the file has one column. `decimal` is the user's --decimal, if any.
    `several` says that the user's flags need more than one column.
    """
    if _is_single_column(lines, decimal, several, notes):
        return SINGLE
    texts = [text for _, text in lines]
    seen = "".join(texts)
    scores = {d: _score(texts, d) for d in _CANDIDATES if d in seen or d == SPACES}
    if not any(score[0] for score in scores.values()):
        return SINGLE
    return max(scores, key=scores.__getitem__)


def _score(texts: list[str], delimiter: str) -> tuple[bool, bool, bool, bool]:
    """Rate how well a delimiter splits the lines, as four booleans in order of importance.

    1. It splits at least half of the lines into several cells.
    2. At least half of the split lines then contain a number.
    3. The header has as many cells as the rows.
    4. Most of the split lines contain no text.
    """
    rows = [cells for text in texts if any(cells := split(text, delimiter))]
    body = rows[len(rows) // 2 :][-50:]
    wide = [cells for cells in body if len(cells) > 1]
    if not wide or 2 * len(wide) < len(body):
        return False, False, False, False
    width = Counter(map(len, wide)).most_common(1)[0][0]
    numeric = 2 * sum(any(map(is_number, cells)) for cells in wide) >= len(wide)
    clean = 2 * sum(not any(map(is_text, cells)) for cells in wide) > len(wide)
    start = next((i for i, cells in enumerate(rows) if any(map(is_number, cells))), 0)
    header = rows[start - 1] if start else []
    # A title may by chance have as many words as the rows have. So a match counts for spaces only
    # if the rows hold no text, or if the header contains no other delimiter.
    suits = width in (len(header), filled_width(header)) and (delimiter != SPACES or clean)
    if delimiter == SPACES and not clean and len(header) == width:
        suits = not any(d in "".join(header) for d in _CANDIDATES[:-1])
    return True, numeric, suits, clean


def _is_single_column(lines: Lines, decimal: str | None, several: bool, notes: list[str]) -> bool:
    """Return whether each line is one number, although a comma or a space could also split it.

    For example, "1,5" may be the number 1.5 or the two numbers 1 and 5. The header, the other lines
    and --decimal are used to decide. If they cannot, a ReadError asks the user for a flag.
    """
    numbers = [(n, t.strip(PADDING)) for n, t in lines if is_number(t.strip(PADDING))]
    if several or not numbers:
        return False
    body = [text for n, text in lines if n >= numbers[0][0]]
    if 2 * len(numbers) <= len(body):
        return False
    above = [text.strip(PADDING) for n, text in lines if n < numbers[0][0]]
    header = above[-1] if above else None
    mark = " " if any(" " in text for _, text in numbers) else ","
    marked = [(n, text) for n, text in numbers if mark in text]
    if not marked:
        return False
    # A line such as 1,23.5 can only be two numbers. If over a twentieth of the lines are like that,
    # the file has several columns.
    if (
        sum(not is_number(t.strip(PADDING)) and _all_numbers(t, mark) for t in body)
        > len(body) / 20
    ):
        return False
    # Lines with different numbers of commas or spaces cannot be rows of one table. The last line is
    # not counted, since it may be cut short.
    uneven = len({text.count(mark) for _, text in numbers[:-1]}) > 1
    names = 0 if header is None else len(split(header, mark))
    line, text = marked[0]

    if mark == " ":
        if names != 1:
            return False
        if not uneven:
            raise ReadError(
                f"line {line}: {quoted(text)} could be one number with spaces between its "
                "thousands, or several numbers. Pass --delimiter none to read it as one, or "
                "--delimiter space to read it as several."
            )
        return True
    if names > 1 and ", " not in (header or ""):
        return False
    if decimal == ",":
        return True
    evident = uneven or any(_NOT_TWO_INTEGERS.search(text) for _, text in marked)
    if names == 1 or (evident and names == 0):
        notes.append(
            f"The file is read as a single column, so {quoted(text)} on line {line} is one number. "
            "If the commas separate columns, pass --delimiter comma."
        )
        return True
    if decimal == "." or any(re.search(r",.*\.", text) for _, text in marked):
        return False
    if evident:
        return True
    raise ReadError(
        f"line {line}: {quoted(text)} could be one number with a decimal comma, or two numbers. "
        "Pass --decimal , to read it as one, or --delimiter , to read it as two."
    )


def _all_numbers(text: str, delimiter: str) -> bool:
    return all(map(is_number, split(text, delimiter)))
