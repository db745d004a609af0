"""Splitting a table's rows into groups and chains, and putting them in order.

Data frames and the command line's files both go through this module, so they follow the same rules.
"""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..console.messages import listed, warn
from .ambiguity import moves_like_a_queue, questions, row_durations
from .clocks import names_a_clock, recognise
from .columns import Arguments, Column, Labels, Rows
from .ordering import ordering_column
from .questions import Question

# This many final rows are searched for summary rows such as "Mean". At most half may be summaries.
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
    """The rows of a table that share one label in the `by` columns, split into chains."""

    label: str | None
    # The rows of each chain, and each chain's label.
    runs: list[Rows]
    run_labels: list[str | None]
    # For each output, a warning that the table may have been misread, or None.
    questions: Sequence[Question | None] = ()


@dataclasses.dataclass
class Table:
    """A table's columns, with what the user has said about how to read them.

    The code that reads a data frame or a file builds a `Table`. It calls `groups` to split the
    rows, and then `examined` to sort and check them. Both methods append sentences for the user to
    `notes`.
    """

    outputs: list[Column]
    # The unused columns that are not outputs. They may turn out to order, group or weight the rows.
    others: list[Column]
    arguments: Arguments
    notes: list[str]
    by: Sequence[Labels] = ()
    chain: Labels | None = None
    # The user chose the column of chains. If false, the column was recognised by its name.
    chain_is_given: bool = False
    # The user has said whether the rows have weights, so no question is asked about weights.
    is_weighted: bool = False
    # The column of time stamps, if the rows are weighted by time.
    clock: Column | None = None
    # The user chose the outputs, so none is taken for a clock or for weights.
    is_chosen: bool = False
    independent: bool = False
    # A statistic other than the mean is estimated, such as a quantile.
    of_spread: bool = False
    # The rows before this one are left out.
    start: int = 0
    # The last cells of each column that may label the rows, as text.
    last_cells: Sequence[Sequence[str]] = ()
    _question: Question | None = None

    def _summary_rows(self) -> int:
        """Return how many final rows are summaries of the rows above, such as "Mean" or "Total".

        A row with such a label counts if its value matches that statistic to within 1%, or if the
        labels above it are all numbers. Otherwise the rows are kept, and a warning is recorded for
        every output.
        """
        for cells in self.last_cells:
            rows = [
                (len(cells) - place, cell, statistic)
                for place, cell in enumerate(cells)
                for words, statistic in _STATISTICS.items()
                if re.fullmatch(words, cell.strip(" :"), re.IGNORECASE)
            ]
            # A label that occurs more than once names a variable, and not a summary.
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
                self.notes.append(
                    f"The last {last} left out, since {label!r} marks a summary of the rows above."
                )
                return count
            self._question = Question(
                "the last rows may be a summary",
                f"{{subject}} has a row labelled {label!r} near the end of its table. That row "
                "was read as data, but it may be a summary of the rows above, which would "
                "distort the estimate.",
                "If the row is a summary, delete it and any other summary rows. If it is data, "
                "give it another label.",
            )
        return 0

    def groups(self) -> list[Group]:
        """Split the rows into groups, and each group into chains, in order of first appearance.

        Any summary rows at the end of the table are left out.
        """
        end = len(self.outputs[0].values) - self._summary_rows()
        rows: Rows = slice(self.start, end)
        if self.chain and (self.independent or not self.chain_is_given):
            if 2 * len(np.unique(self.chain.codes[rows])) > end - self.start:
                self.notes.append(
                    f"The column {self.chain.name!r} has fewer than two rows for each label on "
                    "average, so it was not used to split the rows into chains."
                )
                self.chain = None
            elif not self.chain_is_given:
                self.notes.append(
                    f"The column {self.chain.name!r} was used to split the rows into chains."
                )
        parts: list[tuple[tuple[str, ...], Rows]] = [((), rows)]
        for column in self.by:
            parts = [((*key, x), own) for key, rows in parts for x, own in _split(column, rows)]
            if len(parts) > _MOST_GROUPS:
                raise ValueError(
                    f"Grouping by the column {column.name!r} makes more than {_MOST_GROUPS:,} "
                    "groups, which is the limit. Group by a column of labels, and not of "
                    "measurements."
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
        """Return the group with each chain's rows sorted, if a column shows them to be shuffled."""
        # Independent rows have no order, and one of their outputs may well be named like a counter.
        if self.independent or self.clock:
            return group
        columns = [*self.others, *self.outputs]
        if (order := ordering_column(self.outputs, columns, self._longest(group.runs))) is None:
            return group
        self._note(f"The rows were out of order, so they were sorted by the column {order.name!r}.")
        places = np.arange(len(order.values))
        runs = [places[rows][np.argsort(order.values[rows], kind="stable")] for rows in group.runs]
        return group._replace(runs=list(runs))

    def _note(self, note: str) -> None:
        """Add a note for the user, unless the same note is already there."""
        self.notes += [] if note in self.notes else [note]

    def _leave_out_clocks(self, rows: Rows) -> None:
        """Move clock and index columns from `outputs` to `others`, unless none would remain."""
        found = [
            recognise(x.name, place, [x.values[rows][:_CLOCK_SAMPLE]], x.key)
            for place, x in enumerate(self.outputs)
        ]
        clocks = [
            x for x, clock in zip(self.outputs, found, strict=True) if clock and clock.certain
        ]
        if 0 < len(clocks) < len(self.outputs):
            names = ", ".join(x.name for x in clocks)
            self._note(f"Columns that look like a clock or an index were left out: {names}.")
            self.outputs = [x for x in self.outputs if all(x is not clock for clock in clocks)]
            self.others = [*self.others, *clocks]

    def _uneven_clocks(self, rows: Rows) -> list[tuple[Column, np.ndarray]]:
        """Return each column that may give the rows uneven durations, paired with those durations.

        The list is empty unless some output looks like a state that lasts, such as a queue's
        length. For a column that is clearly a clock, a note tells the user how to weight by time.
        """
        columns = [] if self.is_weighted else [*self.others, *self.outputs][:_MOST_EXAMINED]
        clocks = [(c, spans) for c in columns if (spans := row_durations(c, rows)) is not None]
        states = (x for x in self.outputs[:_MOST_EXAMINED] if moves_like_a_queue(x.values[rows]))
        if not clocks or not (state := next(states, None)):
            return []
        for clock, _ in clocks:
            if clock.is_text or clock.leads_unnamed or names_a_clock(clock.name):
                self._note(
                    f"Every row counts equally, although the times in {clock.name!r} are unevenly "
                    f"spaced. If each value of {state.name!r} lasts until the next row, as a "
                    f"queue's length does, pass {self.arguments.time.format(clock.key)}."
                )
        return clocks

    def _warn_of_weighting_by_time(self, clock: Column, rows: Rows) -> None:
        """Warn if an output that is being weighted by time does not look like a state that lasts.

        Weighting by time is right for a queue's length, but wrong for each customer's wait.
        """
        if row_durations(clock._replace(name=""), rows) is None:
            return
        values = [x.values[rows][:10_000] for x in self.outputs]
        is_log = any(map(moves_like_a_queue, values))
        # If one output shows that the table is a log of events, another output with few distinct
        # values is taken for a state too, even if it does not change at every row.
        names = [
            output.name
            for output, x in zip(self.outputs, values, strict=True)
            if not moves_like_a_queue(x) and len(np.unique(x)) > (len(x) / 4 if is_log else 2)
        ]
        if names:
            warn(
                f"With {self.arguments.time.format(clock.key)}, each value is weighted by the "
                "time until the next row. That is right for a state such as a queue's length, "
                f"but these columns do not move like such a state: {listed(names)}. If a column "
                "has one value for each customer, as a waiting time does, its weighted mean is "
                "wrong, so leave out that argument."
            )

    def _arguments_to_suggest(self) -> Arguments:
        """Return the templates, such as "by={}", with which warnings tell the user what to pass.

        If the user has already given `by` columns, the template for `by` adds to them instead of
        replacing them.
        """
        if not self.by:
            return self.arguments
        if self.arguments.by.startswith("--"):
            return self.arguments._replace(by=f"{self.arguments.by} as well")
        given = ", ".join(repr(x.name) for x in self.by).replace("{", "{{").replace("}", "}}")
        return self.arguments._replace(by=f"by=[{given}, {{}}]")

    def examined(self, groups: list[Group]) -> list[Group]:
        """Return the groups with their rows in order, and with any warnings of misread data.

        This also removes clock and index columns from `self.outputs`, unless the user chose the
        outputs.
        """
        with np.errstate(all="ignore"):
            groups = list(map(self._in_order, groups))
            if not self.is_chosen:
                self._leave_out_clocks(groups[0].runs[0])
            if self.clock:
                self._warn_of_weighting_by_time(self.clock, self._longest(groups[0].runs))
            possible_weights = [*self.others, *([] if self.is_chosen else self.outputs)]
            found = []
            for group in groups:
                each = questions(
                    self.outputs,
                    self.others,
                    group.runs,
                    self._arguments_to_suggest(),
                    possible_weights=[] if self.is_weighted else possible_weights,
                    clocks=self._uneven_clocks(self._longest(group.runs)),
                    of_spread=self.of_spread,
                )
                found.append(group._replace(questions=[self._question or x for x in each]))
        return found


def _split(column: Labels, rows: Rows) -> list[tuple[str, Rows]]:
    """Split the rows by their label, into (label, rows) pairs in order of first appearance."""
    places = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    order = np.argsort(codes := column.codes[places], kind="stable")
    parts = np.split(places[order], np.flatnonzero(np.diff(codes[order])) + 1)
    return [(column.labels[column.codes[x[0]]], x) for x in sorted(parts, key=lambda x: x[0])]
