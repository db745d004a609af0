"""A compact view of a coverage table, with a line per model and eps and a column per rule."""

import itertools
from collections.abc import Callable
from typing import Any

from .export.base import Exports
from .export.formats import Sheet, number
from .rows import CoverageRow


class WideTable(Exports):
    def __init__(
        self,
        rows: list[CoverageRow],
        caption: list[str],
        keys: dict[str, Callable[[Any], str]],
        notes: list[str],
    ) -> None:
        """Arrange the rows of a coverage table into lines, with one cell for each rule.

        `keys` maps the heading of each leading column, such as "model", to a function that returns
        a row's text in that column. Rows with the same texts share a line.
        """
        self._rows, self._caption, self._keys, self._notes = rows, caption, list(keys), notes
        self._rules = list(dict.fromkeys(row.rule for row in rows))
        self._lines: dict[tuple[tuple[str, ...], int], dict[str, CoverageRow]] = {}
        for row in rows:
            key = tuple(text(row) for text in keys.values())
            # A sum of tables may have two rows for the same cell. The second then gets a new line.
            lines = (self._lines.setdefault((key, n), {}) for n in itertools.count())
            next(line for line in lines if row.rule not in line)[row.rule] = row

    def _sheet(self) -> Sheet:
        starred = any(row.undercovers for row in self._rows)

        def cell(row: CoverageRow | None) -> str:
            if row is None:
                return "-"
            mark = "*" if row.undercovers else " " * starred
            return f"{row.coverage:.3f}{mark} ({number(row.mean_cost, 3)})"

        body = [
            [*key, *(cell(line.get(rule)) for rule in self._rules)]
            for (key, _), line in self._lines.items()
        ]
        error = max((row.coverage_se for row in self._rows), default=0)
        key = (
            f"Each cell gives the coverage (standard error at most {error:.3f}) and, in brackets, "
            "the mean cost."
        )
        words = frozenset(("model", "target", *self._rules))
        header, notes = [*self._keys, *self._rules], [key, *self._notes]
        return Sheet(self._caption, header, body, notes, words, leading=len(self._keys))

    def _records(self) -> list[dict[str, Any]]:
        return [
            dict(zip(self._keys, key, strict=True))
            | {
                f"{rule}: {name}": getattr(line.get(rule), name, None)
                for rule in self._rules
                for name in ("coverage", "mean_cost")
            }
            for (key, _), line in self._lines.items()
        ]
