"""A grid of text cells as aligned text, Markdown, LaTeX or HTML. Users' text stays text."""

import csv
import dataclasses
import html
import io
import json
import math
import re
from typing import Any

import numpy as np

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
}


def number(value: Any, digits: int = 4) -> str:
    """A few significant digits, with thousands marked rather than an exponent where that fits."""
    if np.ndim(value):
        return f"[{', '.join(number(part, digits) for part in value)}]"
    if math.isnan(value):
        return "-"
    if 10**digits - 0.5 <= abs(value) < 1e10 or 1000 <= abs(value) == round(abs(value), 0) < 1e10:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


def with_error(value: float, error: float) -> str:
    """Both to the second digit of the error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value)
    places = max(1 - math.floor(math.log10(error)), 0)
    if places > 8 or abs(value) >= 1e15:
        digits = max(math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)), 0)
        return f"{value:.{min(digits + 2, 17)}g} ± {error:.2g}"
    return f"{value:,.{places}f} ± {error:,.{places}f}"


def _one_line(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)


@dataclasses.dataclass
class Grid:
    caption: list[str]
    header: list[str]
    body: list[list[str]]
    notes: list[str]
    # The columns that hold words; the others hold numbers and align right.
    words: frozenset[str] = frozenset()

    def _mapped(self, escape: Any) -> "Grid":
        def each(texts: list[str]) -> list[str]:
            return [escape(_one_line(text)) for text in texts]

        body = [each(row) for row in self.body]
        return Grid(each(self.caption), each(self.header), body, each(self.notes))

    def _left(self) -> list[bool]:
        return [name in self.words for name in self.header]

    def text(self) -> str:
        grid = self._mapped(str)
        widths = [max(map(len, column)) for column in zip(grid.header, *grid.body, strict=True)]

        def line(cells: list[str]) -> str:
            parts = zip(cells, widths, self._left(), strict=True)
            return "  ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in parts).rstrip()

        rule = ["-" * width for width in widths]
        return "\n".join([*grid.caption, *map(line, [grid.header, rule, *grid.body]), *grid.notes])

    def markdown(self) -> str:
        grid = self._mapped(lambda text: re.sub(r"([\\`*_\[\]<>|$&~#])", r"\\\1", text))
        rule = [":--" if left else "--:" for left in self._left()]
        table = "\n".join(f"| {' | '.join(row)} |" for row in [grid.header, rule, *grid.body])
        return "\n\n".join([*grid.caption, table, *grid.notes]) + "\n"

    def latex(self) -> str:
        grid = self._mapped(lambda text: "".join(_LATEX.get(sign, sign) for sign in text))
        header, *body = (" & ".join(row) + r" \\" for row in [grid.header, *grid.body])

        def across(texts: list[str]) -> list[str]:
            return [rf"\multicolumn{{{len(grid.header)}}}{{l}}{{{text}}} \\" for text in texts]

        columns = "".join("l" if left else "r" for left in self._left())
        rule, begin, end = r"\hline", rf"\begin{{tabular}}{{{columns}}}", r"\end{tabular}"
        lines = [
            begin,
            *across(grid.caption),
            rule,
            header,
            rule,
            *body,
            rule,
            *across(grid.notes),
            end,
        ]
        return "\n".join(lines) + "\n"

    def html(self) -> str:
        # A notebook would typeset text between dollar signs as mathematics.
        grid = self._mapped(lambda text: html.escape(text).replace("$", "<span>$</span>"))

        def line(cells: list[str], tag: str) -> str:
            sides = ("left" if left else "right" for left in self._left())
            pairs = zip(cells, sides, strict=True)
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:{s}">{c}</{tag}>' for c, s in pairs)
                + "</tr>"
            )

        body = "".join(line(row, "td") for row in grid.body)
        return (
            f"<div><p>{'<br>'.join(grid.caption)}</p><table>"
            f"<thead>{line(grid.header, 'th')}</thead>"
            f"<tbody>{body}</tbody></table><p>{'<br>'.join(grid.notes)}</p></div>"
        )


def csv_text(records: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> Any:
        # A spreadsheet would run text that begins like a formula.
        risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
        return f"'{value}" if risky else value

    out = io.StringIO()
    writer = csv.DictWriter(out, list(records[0]) if records else [], lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in record.items()} for record in records)
    return out.getvalue()


def _json_ready(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {key: _json_ready(part) for key, part in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_json_ready(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(records: list[dict[str, Any]]) -> str:
    return json.dumps(_json_ready(records), indent=2) + "\n"
