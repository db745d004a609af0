"""From a table's columns to its groups, chains and order. Frames and files share all of this."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..console.messages import listed, warn
from .ambiguity import moves_like_a_queue, questions, spans_of
from .clocks import names_a_clock, recognise
from .columns import Arguments, Column, Labels, Rows
from .ordering import order_of
from .questions import Question

# A table's summary is sought among the last half of so many rows.
LAST_ROWS = 40
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "mean|average|avg": np.mean,
    "median": np.median,
    "min|minimum": np.min,
    "max|maximum": np.max,
    "sum|(?:grand )?totals?": np.sum,
    "count": np.size,
    "sd|std|std?.? ?dev.?|standard deviation": lambda x: np.std(x, ddof=1),
}
_MOST_GROUPS, _MOST_EXAMINED, _CLOCK_SAMPLE = 100_000, 200, 1000


class Group(NamedTuple):
    label: str | None
    # The rows of each chain, and its label.
    runs: list[Rows]
    run_labels: list[str | None]
    # One for each output.
    questions: Sequence[Question | None] = ()


@dataclasses.dataclass
class Table:
    """A reader fills this in. `groups` and then `examined` do the rest, and add to `notes`."""

    outputs: list[Column]
    # The columns that are neither outputs nor in use, and may yet order, group or weigh the rows.
    others: list[Column]
    arguments: Arguments
    notes: list[str]
    by: Sequence[Labels] = ()
    chain: Labels | None = None
    # The user named the column of chains, where otherwise its name marked it.
    chain_is_given: bool = False
    # The user has said whether the rows have weights; and if they are weighted by time, by which.
    is_weighted: bool = False
    clock: Column | None = None
    # The user chose the outputs, so none is taken for a clock or for weights.
    is_chosen: bool = False
    independent: bool = False
    # More than the mean is estimated.
    of_spread: bool = False
    # The rows before this one are left out.
    start: int = 0
    # The last cells of each column that may label the rows, as text.
    last_cells: Sequence[Sequence[str]] = ()
    _question: Question | None = None

    def _summary_rows(self) -> int:
        """Return how many of the last rows give the mean, the least and so on of those above."""
        for cells in self.last_cells:
            rows = [
                (len(cells) - place, cell, statistic)
                for place, cell in enumerate(cells)
                for words, statistic in _STATISTICS.items()
                if re.fullmatch(words, cell.strip(" :"), re.IGNORECASE)
            ]
            # In a table in long form, such labels come again.
            if not rows or any(cells.count(cell) > 1 for _, cell, _ in rows):
                continue
            count, label, _ = rows[0]
            if count > min(LAST_ROWS // 2, len(cells) - 2):
                continue
            columns = [output.values[self.start :] for output in self.outputs]
            if all(cell.strip().isdecimal() for cell in cells[:-count]) or any(
                np.isclose(statistic(x[:-count][np.isfinite(x[:-count])]), x[-back], 0.01, 0)
                for x in columns
                for back, _, statistic in rows
                if np.isfinite(x[:-count]).sum() > 1
            ):
                last = "row is" if count == 1 else f"{count} rows are"
                self.notes.append(f"The last {last} left out, since {label!r} marks a summary.")
                return count
            self._question = Question(
                "the last rows may be a summary",
                f"has a row labelled {label!r} near its end, which may sum up the rows above",
                "If it does, delete the rows of the summary. If it is data, give it another label",
            )
        return 0

    def groups(self) -> list[Group]:
        """Split the rows by their groups and chains, each in order of first appearance."""
        end = len(self.outputs[0].values) - self._summary_rows()
        rows: Rows = slice(self.start, end)
        if self.chain and (self.independent or not self.chain_is_given):
            if 2 * len(np.unique(self.chain.codes[rows])) > end - self.start:
                self.notes.append(f"The column {self.chain.name!r} only numbers the rows.")
                self.chain = None
            elif not self.chain_is_given:
                self.notes.append(f"The column {self.chain.name!r} names the chains.")
        parts: list[tuple[tuple[str, ...], Rows]] = [((), rows)]
        for column in self.by:
            parts = [((*key, x), own) for key, rows in parts for x, own in _split(column, rows)]
            if len(parts) > _MOST_GROUPS:
                raise ValueError(
                    f"That makes over {_MOST_GROUPS:,} groups. Check the column {column.name!r}."
                )
        parts.sort(key=lambda part: part[1][0] if self.by else 0)  # type: ignore[index]
        found = []
        for key, rows in parts:
            labels, runs = zip(
                *(_split(self.chain, rows) if self.chain else [(None, rows)]), strict=True
            )
            found.append(Group(", ".join(key) if key else None, list(runs), list(labels)))
        return found

    def _longest(self, runs: list[Rows]) -> Rows:
        return max(runs, key=lambda rows: len(self.outputs[0].values[rows]))

    def _in_order(self, group: Group) -> Group:
        # Independent rows have no order, and an output of theirs may well be named like a counter.
        if self.independent or self.clock:
            return group
        columns = [*self.others, *self.outputs]
        if (order := order_of(self.outputs, columns, self._longest(group.runs))) is None:
            return group
        self._note(f"The rows were put in the order of {order.name!r}.")
        places = np.arange(len(order.values))
        runs = [places[rows][np.argsort(order.values[rows], kind="stable")] for rows in group.runs]
        return group._replace(runs=list(runs))

    def _note(self, note: str) -> None:
        self.notes += [] if note in self.notes else [note]

    def _leave_out_clocks(self, rows: Rows) -> None:
        found = [
            recognise(x.name, place, [x.values[rows][:_CLOCK_SAMPLE]], x.key)
            for place, x in enumerate(self.outputs)
        ]
        clocks = [
            x for x, clock in zip(self.outputs, found, strict=True) if clock and clock.certain
        ]
        if 0 < len(clocks) < len(self.outputs):
            self._note(f"Left out, as a clock or an index: {', '.join(x.name for x in clocks)}.")
            self.outputs = [x for x in self.outputs if all(x is not clock for clock in clocks)]
            self.others = [*self.others, *clocks]

    def _uneven_clocks(self, rows: Rows) -> list[tuple[Column, np.ndarray]]:
        """Return the columns that may say how long each row lasts, if an output is a state."""
        columns = [] if self.is_weighted else [*self.others, *self.outputs][:_MOST_EXAMINED]
        clocks = [(c, spans) for c in columns if (spans := spans_of(c, rows)) is not None]
        states = (x for x in self.outputs[:_MOST_EXAMINED] if moves_like_a_queue(x.values[rows]))
        if not clocks or not (state := next(states, None)):
            return []
        for clock, _ in clocks:
            if clock.is_text or clock.leads_unnamed or names_a_clock(clock.name):
                self._note(
                    f"The rows count equally. If each value of {state.name!r} holds until the next "
                    f"row, as a queue's length does, pass {self.arguments.time.format(clock.key)}."
                )
        return clocks

    def _warn_of_weighting_by_time(self, clock: Column, rows: Rows) -> None:
        if spans_of(clock._replace(name=""), rows) is None:
            return
        values = [x.values[rows][:10_000] for x in self.outputs]
        is_log = any(map(moves_like_a_queue, values))
        # In a log of events, another state with few levels need not change at every row.
        names = [
            output.name
            for output, x in zip(self.outputs, values, strict=True)
            if not moves_like_a_queue(x) and len(np.unique(x)) > (len(x) / 4 if is_log else 2)
        ]
        if names:
            warn(
                f"With {self.arguments.time.format(clock.key)}, each value counts for the time to "
                "the next row. That is right for a state such as a queue's length, but "
                f"{listed(names)} does not move like one. If it has a value for each customer, as "
                "a wait does, leave that argument out, or the mean will be wrong."
            )

    def examined(self, groups: list[Group]) -> list[Group]:
        """Put each group's rows in order, leave clocks out of `outputs`, and find any questions."""
        with np.errstate(all="ignore"):
            groups = list(map(self._in_order, groups))
            if not self.is_chosen:
                self._leave_out_clocks(groups[0].runs[0])
            if self.clock:
                self._warn_of_weighting_by_time(self.clock, self._longest(groups[0].runs))
            weighers = [*self.others, *([] if self.is_chosen else self.outputs)]
            found = []
            for group in groups:
                asked = questions(
                    self.outputs,
                    self.others,
                    group.runs,
                    self.arguments,
                    weighers=[] if self.is_weighted else weighers,
                    clocks=self._uneven_clocks(self._longest(group.runs)),
                    of_spread=self.of_spread,
                )
                found.append(group._replace(questions=[self._question or x for x in asked]))
        return found


def _split(column: Labels, rows: Rows) -> list[tuple[str, Rows]]:
    places = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    order = np.argsort(codes := column.codes[places], kind="stable")
    parts = np.split(places[order], np.flatnonzero(np.diff(codes[order])) + 1)
    return [(column.labels[column.codes[x[0]]], x) for x in sorted(parts, key=lambda x: x[0])]
