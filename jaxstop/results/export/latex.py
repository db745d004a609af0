"""Writing a LaTeX table that fits the width of a standard page and needs no extra package.

If the table is too wide, these remedies are tried in order: smaller type, headings on two lines,
and short keys in place of long labels, with the keys explained below the table. As a last resort,
the columns are split between several tables that stand one above the other.
"""

import textwrap
from typing import NamedTuple

from .latex_text import escaped

# The line of LaTeX's article class is 345 pt wide. Text widths are only estimated, so this leaves a
# margin.
_LINE = 335
# The widths in points of characters in Computer Modern at 10 pt, rounded up a little.
_WIDTHS = {" ": 3.4, "m": 8.4, "w": 7.3, "M": 9.2, "W": 10.3, "%": 8.4, "_": 5}
_WIDTHS |= dict.fromkeys(".,:;'il[]!", 2.8) | dict.fromkeys("()rstfj-I", 3.9)
_WIDTHS |= dict.fromkeys("bdhnpu", 5.6) | dict.fromkeys("=+±<>#&@", 7.8)
_LONGEST_LABEL = 12


class _Size(NamedTuple):
    command: str
    scale: float
    padding: int


_NORMAL, _SMALL = _Size("", 1, 6), _Size(r"\small", 0.93, 4)
_SMALLER, _SMALLEST = _Size(r"\footnotesize", 0.86, 3), _Size(r"\scriptsize", 0.81, 2)


class Column(NamedTuple):
    head: str
    left: bool
    cells: list[str]
    # Whether the heading may be broken into two lines, at a space or a hyphen.
    stacked: bool = False

    def head_lines(self) -> list[str]:
        room = max(map(_points, [*self.cells, "0.0000"]))
        if not self.stacked or _points(self.head) <= room:
            return [self.head]
        return self.head.replace("-", "- ").split(" ", 1)

    def heading(self) -> str:
        lines = [escaped(line) for line in self.head_lines()]
        if len(lines) == 1:
            return lines[0]
        # The strut keeps the first line clear of the rule above it.
        return r"\shortstack{\strut " + r"\\{}".join(lines) + "}"


def _points(text: str) -> float:
    def one(sign: str) -> float:
        if sign in _WIDTHS or sign.isascii():
            return _WIDTHS.get(sign, 7.8 if sign.isupper() else 5.3 if sign.isalpha() else 5)
        return 46 if "Umathchar" in escaped(sign) else 8

    return sum(map(one, text.strip()))


def _width(columns: list[Column], size: _Size) -> float:
    widest = (max(map(_points, [*column.head_lines(), *column.cells])) for column in columns)
    return sum(size.scale * width + 2 * size.padding for width in widest)


def _with_keys(columns: list[Column], leading: int) -> tuple[list[Column], list[str]]:
    """Replace long labels by short keys such as M1, and return the columns and a list of keys."""
    keys: dict[str, str] = {}

    def key(letter: str, text: str) -> str:
        return keys.setdefault(text, f"{letter}{1 + sum(k[0] == letter for k in keys.values())}")

    def is_long(texts: list[str]) -> bool:
        return max(map(len, texts), default=0) > _LONGEST_LABEL

    shorter = []
    # In the view from `CoverageTable.wide`, the later text columns are headed by the names of
    # rules.
    rules = is_long([column.head for column in columns[leading:] if column.left])
    for place, (head, left, cells, _) in enumerate(columns):
        if left and place < leading and is_long(cells):
            cells = [key(head[:1].upper() or "K", cell) for cell in cells]
        shorter.append(
            Column(
                key("R", head) if rules and left and place >= leading else head,
                left,
                cells,
                stacked=not left,
            )
        )
    return shorter, [f"{short}: {text}" for text, short in keys.items()]


def _wrapped(text: str, room: float) -> list[str]:
    letters = len(text)
    while letters > 8 and max(map(_points, textwrap.wrap(text, letters)), default=0) > room:
        letters = min(letters - 1, int(room / 2.8))
    return textwrap.wrap(text, max(letters, 1))


def _tabular(caption: list[str], columns: list[Column], notes: list[str], size: _Size) -> str:
    def across(texts: list[str]) -> list[str]:
        lines = (
            line
            for text in texts
            for line in _wrapped(text, (_LINE - 2 * size.padding) / size.scale)
        )
        return [rf"\multicolumn{{{len(columns)}}}{{l}}{{{escaped(line)}}} \\" for line in lines]

    rows = zip(
        *([column.heading(), *map(escaped, column.cells)] for column in columns), strict=True
    )
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    sides, rule = "".join("l" if column.left else "r" for column in columns), r"\hline"
    lines = [rf"\begin{{tabular}}{{{sides}}}", *across(caption), rule, header, rule, *body, rule]
    text = "\n".join([*lines, *across(notes), r"\end{tabular}"]) + "\n"
    if size == _NORMAL:
        return text
    return rf"{{{size.command}\setlength{{\tabcolsep}}{{{size.padding}pt}}%" + f"\n{text}}}\n"


def fitted_tabular(
    caption: list[str], columns: list[Column], notes: list[str], leading: int
) -> str:
    """Return the LaTeX source of a table, shrunk or split as needed to fit the width of a page.

    The first `leading` columns identify the rows. If the table is split, every part repeats them.
    """
    if not columns:
        return ""
    short, keys = _with_keys(columns, leading)
    tries = [(columns, notes, size) for size in (_NORMAL, _SMALL, _SMALLER)]
    stacked = [column._replace(stacked=not column.left) for column in columns]
    tries += [(stacked, notes, size) for size in (_SMALL, _SMALLER)]
    tries += [(short, keys + notes, size) for size in (_NORMAL, _SMALL, _SMALLER, _SMALLEST)]
    for shown, below, size in tries:
        if _width(shown, size) <= _LINE:
            return _tabular(caption, shown, below, size)
    leading = min(max(leading, 1), len(short) - 1)
    parts = [short[: leading + 1]]
    for column in short[leading + 1 :]:
        if _width([*parts[-1], column], _SMALLER) > _LINE:
            parts.append(short[:leading])
        parts[-1].append(column)
    stack = "\\\\ \\noalign{\\medskip}\n".join(
        _tabular(caption * (i == 0), part, (keys + notes) * (i == len(parts) - 1), _SMALLER)
        for i, part in enumerate(parts)
    )
    return f"\\begin{{tabular}}{{@{{}}l@{{}}}}\n{stack}\\end{{tabular}}\n"
