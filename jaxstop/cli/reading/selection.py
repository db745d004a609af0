"""Choose columns by name or number."""

import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...inputs.clocks import Clock, names_a_clock, recognise
from ...inputs.columns import has_a_role, names_chains, weights_named
from ...inputs.tables import LAST_ROWS
from .cells import is_number
from .series import ARGUMENTS, ReadError, quoted

# Columns examined for clocks, so that a very wide table is not parsed for one --column.
_MOST_CLOCKS, _MOST_OTHERS = 200, 8


@dataclass(frozen=True)
class Request:
    """The columns as the user named them."""

    columns: tuple[str, ...]
    time: str | None
    by: tuple[str, ...]
    # The flag and the column that number the runs within each group.
    run: tuple[str, str] | None = None
    # A new run begins wherever the time stamps fall.
    split: bool = False
    # The axis of an array that counts runs.
    chain_axis: int | None = None
    weights: str | None = None
    # Columns that neither order, group nor weigh the rows, whatever they look like.
    ignore: tuple[str, ...] = ()
    skip_missing: bool = False

    @property
    def keys(self) -> tuple[str, ...]:
        run = self.run[1:] if self.run else ()
        weights = self.weights and weights_named(self.weights, ARGUMENTS.weights)[0]
        single = tuple(key for key in (self.time, weights) if key is not None)
        return self.columns + self.by + run + single + self.ignore

    @property
    def needs_several_columns(self) -> bool:
        return len(set(self.keys)) > 1 or bool(self.by or self.run) or self.time is not None

    def is_named_in(self, cells: Iterable[str]) -> bool:
        """Whether the row has a name that was asked for, which makes it the header."""
        names = {_fold(key) for key in self.keys if not key.strip().isdecimal()}
        return bool(names) and any(_fold(cell) in names for cell in cells)


@dataclass(frozen=True)
class Selection:
    """The columns as 0-based positions."""

    values: list[int]
    time: int | None
    by: list[int]  # with the column of runs last
    labels: list[str]  # of every column in the file
    run: int | None = None
    # The last of `values` holds weights.
    weighted: bool = False
    # Further columns that may order, group or weigh the rows, and whether each is text.
    others: tuple[tuple[int, bool], ...] = ()

    def describe(self, column: int) -> str:
        label, number = self.labels[column], str(column + 1)
        return f"column {number}" + ("" if label == number else f" ({quoted(label)})")


@dataclass(frozen=True)
class Sample:
    """The first rows of the column at a position."""

    numbers: Callable[[int], np.ndarray]
    labels: Callable[[int], list[str]]


def select(
    request: Request,
    names: Sequence[str],
    why_skip: Callable[[int], str | None],
    sample: Sample,
    notes: list[str],
) -> Selection:
    """Resolve a request. `why_skip` says why a column is not read by default, if it is not."""
    labels = _labels(names)
    time = None if request.time is None else _find(request.time, names, "--time")
    by = list(dict.fromkeys(_find(key, names, "--by") for key in request.by))
    if request.run:
        flag, key = request.run
        if (run := _find(key, names, flag)) in (*by, time):
            raise ReadError(f"{flag} {quoted(key)} is also given to --by or --time; give it once")
        by.append(run)
    asked = [_find(key, names, "--column") for key in request.columns]
    aside = [_find(key, names, "--ignore") for key in request.ignore]
    weights = []
    if request.weights is not None:
        weights = [_find(weights_named(request.weights, ARGUMENTS.weights)[0], names, "--weights")]
    if weights and weights[0] in (*asked, *by, time):
        raise ReadError("the column of --weights is also given to another option; give it once")
    if weights and names_a_clock(request.weights or ""):
        raise ReadError(f"--weights {quoted(names[weights[0]])} is named like a clock; use --time")
    numbered = bool(request.run)
    if not (numbered or request.split or request.chain_axis is not None):
        marked = [
            i for i, x in enumerate(names) if names_chains(x) and i not in (*by, *asked, *aside)
        ]
        by, numbered = [*by, *marked[:1]], bool(marked)
    taken = {time, *by, *weights, *aside}
    values = list(dict.fromkeys(asked))
    clocks = _clocks(names, [i for i in range(len(names)) if i not in taken], by, sample)
    advised = {i: clock.advice for i, clock in clocks.items() if clock.advice and i not in values}
    if not values:
        skipped: dict[str, list[str]] = {}
        why = {i: why_skip(i) for i in range(len(names)) if i not in taken}
        counters = [i for i, clock in clocks.items() if clock.certain and not why[i]]
        # With nothing else to analyze, the user must mean these.
        if len(counters) < sum(reason is None for reason in why.values()):
            why |= dict.fromkeys(counters, "a clock or an index (--column reads it all the same)")
        for i, reason in why.items():
            if reason:
                skipped.setdefault(reason, []).append(quoted(names[i]) if names[i] else str(i + 1))
            else:
                values.append(i)
        reasons = [
            f"skipped column{'s' * (len(which) > 1)} {_listing(which)}: {reason}"
            for reason, which in skipped.items()
        ]
        if not values:
            besides = " besides those of --time and --by" * bool(request.keys)
            raise ReadError("; ".join([f"there is no numeric column{besides}", *reasons]))
        notes += reasons
    rest = [i for i in range(len(names)) if i not in taken and i not in values]
    others = _others(names, rest, sample)
    run_column = by[-1] if numbered else None
    chosen = Selection(values + weights, time, by, labels, run_column, bool(weights), others)
    if time is None:
        notes += [
            f"{chosen.describe(i)} looks like a clock or an index: {advice}"
            for i, advice in advised.items()
            if values != [i]
        ]
    return chosen


def _others(
    names: Sequence[str], positions: list[int], sample: Sample
) -> tuple[tuple[int, bool], ...]:
    """Those worth reading whole: clocks, recurring labels, counts, or so named."""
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


def _clocks(
    names: Sequence[str], positions: list[int], by: list[int], sample: Sample
) -> dict[int, Clock]:
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, labels in enumerate(zip(*map(sample.labels, by), strict=True)):
        groups.setdefault(labels, []).append(row)
    found = {}
    for i in positions[:_MOST_CLOCKS]:
        name, numbers = names[i], sample.numbers(i)
        usable = name and name.isprintable() and len(name) <= 60 and names.count(name) == 1
        key = shlex.quote(name) if usable else str(i + 1)
        # A counter's cells may label the rows of a summary below the table.
        body = np.trim_zeros(np.isfinite(numbers), "b")
        whole = numbers[: len(body)] if len(numbers) - len(body) <= LAST_ROWS // 2 else numbers
        if clock := recognise(name, i, [numbers[r] for r in groups.values()] or [whole], key):
            found[i] = clock
    return found


def _labels(names: Sequence[str]) -> list[str]:
    labels = [name or str(i) for i, name in enumerate(names, 1)]
    counts = Counter(labels)
    return [x if counts[x] == 1 else f"{x} (column {i})" for i, x in enumerate(labels, 1)]


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find(key: str, names: Sequence[str], flag: str) -> int:
    key = key.strip()
    found = [i for i, name in enumerate(names) if name and name == key]
    found = found or [i for i, name in enumerate(names) if name and _fold(name) == _fold(key)]
    if len(found) == 1:
        return found[0]
    if found:
        numbers = _listing([str(i + 1) for i in found])
        raise ReadError(f"{flag} {quoted(key)} matches columns {numbers}; give the number instead")
    if key.isdecimal() and len(key) < 10 and 1 <= int(key) <= len(names):
        return int(key) - 1
    if any(names):
        known = _listing([f"{i} {quoted(name)}" for i, name in enumerate(names, 1)])
        raise ReadError(f"{flag} {quoted(key)} is not a column; the columns are {known}")
    raise ReadError(
        f"{flag} {quoted(key)} is not a column; the file has no header, "
        f"so give a number from 1 to {len(names)}"
    )


def _listing(items: Collection[str], limit: int = 40) -> str:
    more = f" and {len(items) - limit} more" * (len(items) > limit)
    return ", ".join(list(items)[:limit]) + more
