"""Decide which columns of a file are outputs, time stamps, labels and weights."""

import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...console.messages import about
from ...inputs.clocks import Clock, names_a_clock, recognise
from ...inputs.columns import has_a_role, names_chains, weights_named
from ...inputs.tables import LAST_ROWS
from .cells import is_number
from .series import ARGUMENTS, ReadError, quoted

# At most _MOST_CLOCKS columns are tested for being a clock, so that one --column of a very wide
# table is quick to read. At most _MOST_OTHERS unchosen columns are read in full to check their
# role.
_MOST_CLOCKS, _MOST_OTHERS = 200, 8
_IS_A_CLOCK = (
    "{subject} is skipped, because it seems only to give the time or to number the rows. To "
    "analyse it anyway, name it with --column."
)


@dataclass(frozen=True)
class Request:
    """The user's choice of columns and their roles, with each column as typed in its flag."""

    columns: tuple[str, ...]
    time: str | None
    by: tuple[str, ...]
    # The flag (--chain or --replication) and the column that labels the runs within each group.
    run: tuple[str, str] | None = None
    # Whether a new run begins wherever the time stamps decrease.
    split: bool = False
    # The axis of an array that indexes the chains.
    chain_axis: int | None = None
    weights: str | None = None
    # Columns that must not be used to order, group or weight the rows, whatever they look like.
    ignore: tuple[str, ...] = ()
    skip_missing: bool = False
    # The flag that named the column `time`, for use in messages.
    time_flag: str = "--time"

    @property
    def keys(self) -> tuple[str, ...]:
        """Return every column name or number that the user gave in any flag."""
        run = self.run[1:] if self.run else ()
        weights = self.weights and weights_named(self.weights, ARGUMENTS.weights)[0]
        single = tuple(key for key in (self.time, weights) if key is not None)
        return self.columns + self.by + run + single + self.ignore

    @property
    def needs_several_columns(self) -> bool:
        """Return whether the flags make sense only for a file with more than one column."""
        return len(set(self.keys)) > 1 or bool(self.by or self.run) or self.time is not None

    def is_named_in(self, cells: Iterable[str]) -> bool:
        """Return whether any of the cells is a column name that the user gave in a flag.

        A row with such a cell is taken for the header.
        """
        names = {_fold(key) for key in self.keys if not key.strip().isdecimal()}
        return bool(names) and any(_fold(cell) in names for cell in cells)


@dataclass(frozen=True)
class Selection:
    """The columns to read and their roles, with each column given by its position from 0."""

    values: list[int]
    time: int | None
    by: list[int]  # The columns of group labels, followed by the column of runs if there is one.
    labels: list[str]  # The name to print for every column in the file.
    run: int | None = None
    # Whether the last column in `values` holds the weights, and is not an output.
    weighted: bool = False
    # Further columns that may order, group or weight the rows, and whether each is text.
    others: tuple[tuple[int, bool], ...] = ()

    def describe(self, column: int) -> str:
        """Return how messages refer to the column at this position, such as "column 2 ('wait')"."""
        label, number = self.labels[column], str(column + 1)
        return f"column {number}" + ("" if label == number else f" ({quoted(label)})")


@dataclass(frozen=True)
class Sample:
    """Access to a table's first rows, from which the role of each column is guessed.

    Both functions take a column's position. `numbers` returns its first cells as floats, and
    `labels` returns them as strings.
    """

    numbers: Callable[[int], np.ndarray]
    labels: Callable[[int], list[str]]


def select(
    request: Request,
    names: Sequence[str],
    why_skip: Callable[[int], str | None],
    sample: Sample,
    notes: list[str],
) -> Selection:
    """Match the user's flags to the file's columns, and return the columns to read.

    `names` are the names in the header. Without --column, every column is an output unless it has
    another role, is a clock (it only gives the time or numbers the rows), or is rejected by
    `why_skip`. That function takes a column's position, and returns None or a note with `{subject}`
    in place of the column's name. Notes for the user are appended to `notes`.
    """
    labels = _labels(names)
    time = None if request.time is None else _find(request.time, names, request.time_flag)
    by = list(dict.fromkeys(_find(key, names, "--by") for key in request.by))
    if request.run:
        flag, key = request.run
        if (run := _find(key, names, flag)) in (*by, time):
            raise ReadError(
                f"The column {quoted(key)} is given to {flag} and also to --by or --time, but a "
                "column can have only one role. Pass it to only one of these flags."
            )
        by.append(run)
    requested = [_find(key, names, "--column") for key in request.columns]
    ignored = [_find(key, names, "--ignore") for key in request.ignore]
    weights = []
    if request.weights is not None:
        weights = [_find(weights_named(request.weights, ARGUMENTS.weights)[0], names, "--weights")]
    if weights and weights[0] in (*requested, *by, time):
        raise ReadError(
            "The column that is given to --weights is also given to another flag, but a column can "
            "have only one role. Pass it to only one flag."
        )
    if weights and names_a_clock(request.weights or ""):
        raise ReadError(
            f"The --weights column {quoted(names[weights[0]])} is named like a clock, and time "
            "stamps as weights would favour the later rows. For a time average, pass --time in "
            "place of --weights. If the column really holds weights, give its number: --weights "
            f"{weights[0] + 1}."
        )
    numbered = bool(request.run)
    if not (numbered or request.split or request.chain_axis is not None):
        marked = [
            i
            for i, x in enumerate(names)
            if names_chains(x) and i not in (*by, *requested, *ignored)
        ]
        by, numbered = [*by, *marked[:1]], bool(marked)
    taken = {time, *by, *weights, *ignored}
    values = list(dict.fromkeys(requested))
    clocks = _find_clocks(names, [i for i in range(len(names)) if i not in taken], by, sample)
    advised = {i: clock.advice for i, clock in clocks.items() if clock.advice and i not in values}
    if not values:
        why = {i: why_skip(i) for i in range(len(names)) if i not in taken}
        values = _default_outputs(request, names, why, clocks, notes)
    rest = [i for i in range(len(names)) if i not in taken and i not in values]
    others = _columns_with_possible_roles(names, rest, sample)
    run_column = by[-1] if numbered else None
    chosen = Selection(values + weights, time, by, labels, run_column, bool(weights), others)
    if time is None:
        notes += [
            f"{chosen.describe(i)}: This column seems to give the time or to number the rows. "
            f"{advice}"
            for i, advice in advised.items()
            if values != [i]
        ]
    return chosen


def _default_outputs(
    request: Request,
    names: Sequence[str],
    why: dict[int, str | None],
    clocks: dict[int, Clock],
    notes: list[str],
) -> list[int]:
    """Return the positions of the columns to analyse when the user gave no --column.

    `why` maps the position of each candidate to a note on why it is skipped, or to None if it is
    numeric. The columns in `clocks` that certainly only give the time or number the rows are
    skipped too. The notes on all skipped columns are appended to `notes`.
    """
    counters = [i for i, clock in clocks.items() if clock.certain and not why[i]]
    # If every numeric column looks like a clock, the user must mean to analyse those columns.
    if len(counters) < sum(reason is None for reason in why.values()):
        why = why | dict.fromkeys(counters, _IS_A_CLOCK)
    values = []
    skipped: dict[str, list[str]] = {}
    for i, reason in why.items():
        if reason:
            skipped.setdefault(reason, []).append(quoted(names[i]) if names[i] else str(i + 1))
        else:
            values.append(i)
    reasons = [
        about(
            f"Column {which[0]}" if len(which) == 1 else f"Each of the columns {_listing(which)}",
            reason,
        )
        for reason, which in skipped.items()
    ]
    if not values:
        if request.keys:
            problem = (
                "There is no numeric column left to analyse, apart from those given to flags such "
                "as --time and --by."
            )
        else:
            problem = "There is no numeric column to analyse."
        raise ReadError(" ".join([problem, *reasons]))
    notes += reasons
    return values


def _columns_with_possible_roles(
    names: Sequence[str], positions: list[int], sample: Sample
) -> tuple[tuple[int, bool], ...]:
    """Return the columns among `positions` that might order, group or weight the rows.

    A column qualifies if its first values rise, recur, or are whole numbers or dates, or if its
    name suggests such a role. Each is returned as its position and whether it holds text.
    """
    found = []
    for i in sorted(positions[:_MOST_CLOCKS], key=lambda i: not has_a_role(names[i])):
        x, cells = sample.numbers(i), sample.labels(i)
        ordered = bool(np.isfinite(x).all())  # numbers or dates
        numeric = ordered and all(map(is_number, cells[:1]))
        recurs = len(set(cells)) <= len(cells) / 2
        with np.errstate(all="ignore"):
            rising = ordered and bool((np.diff(x) > 0).all())
            counts = ordered and (not numeric or bool((x % 1 == 0).all()))
        named = names_a_clock(names[i]) or has_a_role(names[i])
        if rising or recurs or counts or named:
            found.append((i, not numeric))
    return tuple(found[:_MOST_OTHERS])


def _find_clocks(
    names: Sequence[str], positions: list[int], by: list[int], sample: Sample
) -> dict[int, Clock]:
    """Return the columns among `positions` that seem only to give the time or number the rows.

    The result maps each such position to a `Clock`. A clock may start again in each group, so the
    rows are first grouped by the columns `by`.
    """
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, labels in enumerate(zip(*map(sample.labels, by), strict=True)):
        groups.setdefault(labels, []).append(row)
    found = {}
    for i in positions[:_MOST_CLOCKS]:
        name, numbers = names[i], sample.numbers(i)
        usable = name and name.isprintable() and len(name) <= 60 and names.count(name) == 1
        key = shlex.quote(name) if usable else str(i + 1)
        # Summary rows below the table may have labels such as "Mean" in this column. Drop them.
        body = np.trim_zeros(np.isfinite(numbers), "b")
        whole = numbers[: len(body)] if len(numbers) - len(body) <= LAST_ROWS // 2 else numbers
        if clock := recognise(name, i, [numbers[r] for r in groups.values()] or [whole], key):
            found[i] = clock
    return found


def _labels(names: Sequence[str]) -> list[str]:
    """Return a distinct name to print for each column.

    An unnamed column is called by its number, and a repeated name has the column's number added.
    """
    labels = [name or str(i) for i, name in enumerate(names, 1)]
    counts = Counter(labels)
    return [x if counts[x] == 1 else f"{x} (column {i})" for i, x in enumerate(labels, 1)]


def _fold(name: str) -> str:
    """Return a name in a form for comparing, without differences of case or white space."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find(key: str, names: Sequence[str], flag: str) -> int:
    """Return the position of the column that `key` names, or raise a ReadError that cites `flag`.

    An exact name is tried first, then a name that differs in case, and then a number from 1.
    """
    key = key.strip()
    found = [i for i, name in enumerate(names) if name and name == key]
    found = found or [i for i, name in enumerate(names) if name and _fold(name) == _fold(key)]
    if len(found) == 1:
        return found[0]
    if found:
        numbers = _listing([str(i + 1) for i in found])
        raise ReadError(
            f"{flag} {quoted(key)} is ambiguous, because columns {numbers} have that name. Pass "
            "the number of the one that you mean instead."
        )
    if key.isdecimal() and len(key) < 10 and 1 <= int(key) <= len(names):
        return int(key) - 1
    if any(names):
        known = _listing([f"{i} {quoted(name)}" for i, name in enumerate(names, 1)])
        raise ReadError(
            f"{flag} {quoted(key)} is not a column of this file. Pass the number or the name of "
            f"one of its columns: {known}."
        )
    raise ReadError(
        f"{flag} {quoted(key)} is not a column of this file. The file has no header, so pass a "
        f"column number from 1 to {len(names)}."
    )


def _listing(items: Collection[str], limit: int = 40) -> str:
    more = f" and {len(items) - limit} more" * (len(items) > limit)
    return ", ".join(list(items)[:limit]) + more
