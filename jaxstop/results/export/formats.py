"""Formatting numbers, and rendering a table's cells as text, Markdown, LaTeX, HTML, CSV or JSON.

Text from the user, such as a model's name, is escaped so that it is never read as markup.
"""

import csv
import dataclasses
import html
import io
import itertools
import json
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .latex import Column, fitted_tabular


def number(value: Any, digits: int = 4) -> str:
    """Format a number, or an array of numbers, to `digits` significant digits.

    Large numbers below 1e10 are written in full, as in 37,015, and not with an exponent. NaN is
    "-".
    """
    if np.ndim(value):
        return f"[{', '.join(number(part, digits) for part in value)}]"
    if math.isnan(value):
        return "-"
    if 10**digits - 0.5 <= abs(value) < 1e10 or 1000 <= abs(value) == round(abs(value), 0) < 1e10:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


def precision(eps: float, relative: bool | str) -> str:
    """Format eps for display: "0.05" if it is absolute, and "5%" or "0.05 sd" if it is relative."""
    return f"{eps:g} sd" if relative == "sd" else f"{100 * eps:g}%" if relative else f"{eps:g}"


def _places(value: float, error: float) -> int | None:
    """Return the number of decimal places that shows two significant digits of `error`.

    Return None if the numbers are so small or so large that scientific notation is clearer.
    """
    places = max(1 - math.floor(math.log10(error)), 0)
    return None if places > 8 or max(abs(value), error) >= 1e15 else places


def to_error(value: float, error: float) -> str:
    """Format `value`, rounded to the decimal place of the second significant digit of `error`."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value)
    if (places := _places(value, error)) is not None:
        return f"{value:z,.{places}f}"
    digits = max(math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)), 0)
    return f"{value:z.{min(digits + 2, 17)}g}"


def with_error(value: float, error: float) -> str:
    """Format "value ± error", with both rounded at the second significant digit of the error.

    A value that is smaller in size than its error keeps three significant digits instead.
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value)
    shown = number(value, 3) if 0 < abs(value) < error else to_error(value, error)
    places = _places(value, error)
    return f"{shown} ± {error:.2g}" if places is None else f"{shown} ± {error:,.{places}f}"


def _one_line(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)


@dataclasses.dataclass
class Sheet:
    """A table's caption, headings, cells and footnotes as strings, ready to be rendered."""

    caption: list[str]
    header: list[str]
    body: list[list[str]]
    notes: list[str]
    # The headings of the columns that hold text and align left. The others hold numbers and align
    # right.
    words: frozenset[str] = frozenset()
    # The number of leading columns that identify a row. If 0, the leading text columns are taken.
    leading: int = 0

    def _mapped(self, escape: Callable[[str], str]) -> "Sheet":
        def each(texts: list[str]) -> list[str]:
            return [escape(_one_line(text)) for text in texts]

        body = [each(row) for row in self.body]
        return Sheet(each(self.caption), each(self.header), body, each(self.notes))

    def _left(self) -> list[bool]:
        return [name in self.words for name in self.header]

    def text(self, escape: Callable[[str], str] = str) -> str:
        sheet = self._mapped(escape)
        widths = [max(map(len, column)) for column in zip(sheet.header, *sheet.body, strict=True)]

        def line(cells: list[str]) -> str:
            parts = zip(cells, widths, self._left(), strict=True)
            return "  ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in parts).rstrip()

        rule = ["-" * width for width in widths]
        return "\n".join(
            [*sheet.caption, *map(line, [sheet.header, rule, *sheet.body]), *sheet.notes]
        )

    def markdown(self) -> str:
        sheet = self._mapped(lambda text: re.sub(r"([\\`*_\[\]<>|$&~#])", r"\\\1", text))
        rule = [":--" if left else "--:" for left in self._left()]
        table = "\n".join(f"| {' | '.join(row)} |" for row in [sheet.header, rule, *sheet.body])
        return "\n\n".join([*sheet.caption, table, *sheet.notes]) + "\n"

    def latex(self) -> str:
        sheet = self._mapped(str)
        columns = zip(sheet.header, self._left(), *sheet.body, strict=True)
        parts = [Column(head, left, list(cells)) for head, left, *cells in columns]
        leading = self.leading or len(list(itertools.takewhile(bool, self._left())))
        return fitted_tabular(sheet.caption, parts, sheet.notes, leading)

    def html(self) -> str:
        # A notebook would typeset text between dollar signs as mathematics.
        sheet = self._mapped(lambda text: html.escape(text).replace("$", "<span>$</span>"))

        def line(cells: list[str], tag: str) -> str:
            sides = ("left" if left else "right" for left in self._left())
            pairs = zip(cells, sides, strict=True)
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:{s}">{c}</{tag}>' for c, s in pairs)
                + "</tr>"
            )

        body = "".join(line(row, "td") for row in sheet.body)
        return (
            f"<div><p>{'<br>'.join(sheet.caption)}</p><table>"
            f"<thead>{line(sheet.header, 'th')}</thead>"
            f"<tbody>{body}</tbody></table><p>{'<br>'.join(sheet.notes)}</p></div>"
        )


def _spreadsheet_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if risky else value


def csv_text(records: list[dict[str, Any]], names: Sequence[str] = ()) -> str:
    """Return CSV text with one line for each dict in `records`, and the dicts' keys as the header.

    If `records` is empty, `names` is used as the header.
    """
    header, out = list(records[0] if records else names), io.StringIO()
    rows: list[list[Any]] = [header, *([record.get(x) for x in header] for record in records)]
    csv.writer(out, lineterminator="\n").writerows(map(_spreadsheet_cell, row) for row in rows)
    return out.getvalue()


def _json_ready(value: object) -> object:
    """Return a copy of a nested value in which NaN and infinity, which JSON lacks, become None."""
    if isinstance(value, dict):
        return {key: _json_ready(part) for key, part in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_json_ready(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(records: list[dict[str, Any]]) -> str:
    return json.dumps(_json_ready(records), indent=2) + "\n"
