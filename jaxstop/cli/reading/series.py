"""Turn a parsed table into series: one for each column, group and run, with its durations."""

import dataclasses
import math
import shlex
from dataclasses import dataclass, field

import numpy as np

from ...inputs.columns import Arguments, Column, Labels, Rows
from ...inputs.divergences import count_divergences
from ...inputs.questions import Question
from ...inputs.spacing import even_step
from ...inputs.tables import Group, Table
from .runs import split_into_runs

NOTE_ON_DATES = "The time stamps are dates or times, so durations are measured in seconds."
# How the library's warnings spell each argument for the command. The column's name replaces {}.
ARGUMENTS = Arguments(
    "--by {}",
    "--chain {0}, or --replication {0}",
    "--weights {}",
    "pass --ignore {}",
    "pass --ignore {}",
    "--time {}",
    "--split-on {}",
)


class ReadError(ValueError):
    """The error for a file that cannot be read as requested. Its message says what to change."""


@dataclass(frozen=True)
class Series:
    """The values of one column of a file, restricted to one group and one run if it has several."""

    path: str
    column: str
    group: str | None
    values: np.ndarray
    durations: np.ndarray | None
    notes: tuple[str, ...]
    # The index of this run among all the file's runs, or 0 if the file is not divided into runs.
    run: int = 0
    run_label: str | None = None
    weights: np.ndarray | None = None
    # A doubt about how the table should be read, which gives the result the status "ambiguous".
    question: Question | None = None
    # The numbers of a sampler's divergent transitions and of its draws, in the whole file.
    divergences: tuple[int, int] = (0, 0)


@dataclass
class ParsedTable:
    """The chosen columns of a text or .npy file, before they are divided into groups and runs.

    The values are finite, except where --skip-missing or --split allows a gap.
    """

    columns: list[tuple[str, np.ndarray]]
    notes: list[str]
    stamps: np.ndarray | None = None
    time_name: str = ""
    # The line or row number of each time stamp, and which of those two words messages should use.
    places: np.ndarray | None = None
    place_word: str = "line"
    by: list[Labels] = field(default_factory=list)
    chain: Labels | None = None
    start: int = 0  # The rows before this index are left out.
    # Whether the last of `columns` holds the weights, and is not an output.
    weighted: bool = False
    # The name and the values of each column that may order, group or weight the rows, and whether
    # it holds text.
    others: list[tuple[str, np.ndarray, bool]] = field(default_factory=list)
    has_header: bool = True
    # The last few cells of each unused column, where a label such as "Total" marks a summary row.
    last_cells: list[list[str]] = field(default_factory=list)


def quoted(text: str) -> str:
    """Return text from a file in quotes, shortened and escaped so that a message can show it."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def build_series(
    path: str, parsed: ParsedTable, *, split: bool = False, timed: bool = True, **settings: bool
) -> list[Series]:
    """Divide a parsed table into one series for each output, group and run.

    With `split`, a new run starts wherever the time stamps decrease. If `timed` is false, the
    stamps serve only to split the runs, and the rows get no durations. `settings` are passed on to
    `Table`, which sorts the rows and checks the other columns for a role.
    """
    notes, count = parsed.notes, len(parsed.columns[0][1])
    if len(parsed.columns) > max(count, 10):
        note = (
            f"There are more columns ({len(parsed.columns)}) than rows ({count}). Each column is "
            "read as a separate output, so check that the table is not transposed."
        )
        if parsed.place_word == "row":
            note += " If each row of the array is a chain, pass --chain-axis 0."
        notes.append(note)

    def column(name: str, values: np.ndarray, is_text: bool = False) -> Column:
        first = name == "1" and not parsed.has_header
        return Column(name, values, shlex.quote(name), is_text, leads_unnamed=first)

    outputs = [column(*found) for found in parsed.columns]
    weights = outputs.pop().values if parsed.weighted else None
    table = Table(
        outputs,
        [column(*found) for found in parsed.others],
        ARGUMENTS,
        notes,
        parsed.by,
        parsed.chain,
        is_weighted=parsed.weighted or parsed.stamps is not None,
        start=parsed.start,
        last_cells=parsed.last_cells,
        **settings,  # type: ignore[arg-type]
    )
    groups = _split_runs(parsed, table.groups()) if split else table.groups()
    if parsed.stamps is not None:
        # Stamps that only split the runs are replaced by zeros. Having a clock keeps `Table` from
        # sorting the rows, and zeros keep it from warning about weighting by time.
        table.clock = column(parsed.time_name, 1.0 * parsed.stamps if timed else np.zeros(count))
    runs = [(group, rows) for group in groups for rows in group.runs]
    spans = [_durations(parsed, group.label, rows) if timed else None for group, rows in runs]
    pairs = zip(runs, spans, strict=True)
    if short := sum(
        x is not None and len(x) < len(outputs[0].values[rows]) for (_, rows), x in pairs
    ):
        part = "run" if table.chain or split else "group" if table.by else None
        notes.append(_note_on_last_rows(part, everywhere=short == len(runs)))
    groups, found = table.examined(groups), []
    runs = [(group, rows) for group in groups for rows in group.runs]
    labels, several = [x for group in groups for x in group.run_labels], bool(table.chain or split)
    for place, output in enumerate(table.outputs):
        missing = 0
        for run, ((group, rows), durations, label) in enumerate(
            zip(runs, spans, labels, strict=True)
        ):
            values = output.values[rows][: None if durations is None else len(durations)]
            parts = [values, durations, None if weights is None else weights[rows][: len(values)]]
            if (gaps := np.isnan(values)).any():
                missing, parts = missing + gaps.sum(), [x if x is None else x[~gaps] for x in parts]
            if len(values) > gaps.sum() or not several:
                names = path, output.name, group.label
                details = run * several, label, parts[2], group.questions[place]
                found.append(Series(*names, parts[0], parts[1], (), *details))  # type: ignore[arg-type]
        if missing:
            notes.append(
                f"Column {quoted(output.name)} has {missing:,} missing value(s), which are left "
                "out."
            )
    if not found:
        raise ReadError(
            "Every value in the chosen columns is missing, so there is nothing to analyse."
        )
    recorded = [*parsed.columns, *(other[:2] for other in parsed.others)]
    divergences = count_divergences((name, values[parsed.start :]) for name, values in recorded)
    return [dataclasses.replace(x, notes=tuple(notes), divergences=divergences) for x in found]


def _note_on_last_rows(part: str | None, *, everywhere: bool) -> str:
    """Return a note that a series' last row was left out, because its duration is unknown.

    `part` is "run" or "group" if the file is divided into runs or groups. `everywhere` is false if
    some of those kept their last row, because their time stamps are evenly spaced.
    """
    if part is None:
        return "The last row is left out, because no later time stamp says how long it lasted."
    if everywhere:
        return (
            f"The last row of each {part} is left out, because no later time stamp says how long "
            "it lasted."
        )
    return (
        f"In each {part} whose time stamps are unevenly spaced, the last row is left out, because "
        "no later stamp says how long it lasted."
    )


def _split_runs(table: ParsedTable, groups: list[Group]) -> list[Group]:
    """Return the groups with their rows split into runs wherever the time stamps decrease.

    Rows that only separate two runs are left out with a note. A row with a bad cell inside a run
    raises a ReadError.
    """
    assert table.stamps is not None and table.places is not None
    columns, word = [values for _, values in table.columns], table.place_word
    everything, dropped = np.arange(len(table.stamps)), np.zeros(len(table.stamps), bool)
    usable, found = np.isfinite(table.stamps) & np.isfinite(columns).all(0), []
    for group in groups:
        dropped[rows := everything[group.runs[0]]] = True
        for run in (runs := split_into_runs(table.stamps, columns, rows[usable[rows]])):
            # A bad row within the run, or just after it with a later stamp, is bad data. It must
            # not be dropped as if it were a separator.
            own = rows[np.searchsorted(rows, run[0]) : np.searchsorted(rows, run[-1]) + 2]
            inside = (own < run[-1]) | (table.stamps[own] >= table.stamps[run[-1]])
            if len(bad := own[inside & ~usable[own]]):
                raise ReadError(
                    f"{word} {table.places[bad[0]]}: A cell is not a finite number. The row lies "
                    "inside a run, so it cannot be skipped as a separator between runs. Correct "
                    "the cell, or delete the row."
                )
            dropped[run] = False
        found += [Group(group.label, list(runs), [None] * len(runs))] if runs else []
    if not (count := sum(len(group.runs) for group in found)):
        raise ReadError(
            "The time stamps never increase from one row to the next, so no runs can be found. "
            "Check that --time or --split-on names the column that holds the time."
        )
    if len(lines := table.places[dropped]):
        more = f" and {len(lines) - 1} more" * (len(lines) > 1)
        table.notes.append(
            f"{word} {lines[0]}{more}: The row only separates runs, so it is left out."
        )
    table.notes.append(
        f"Starting a new run wherever the time stamps decrease gives {count:,} "
        f"run{'s' * (count > 1)}."
    )
    return found


def _durations(table: ParsedTable, group: str | None, rows: Rows) -> np.ndarray | None:
    """Return how long each row of one run lasts, or None if the table has no time stamps.

    A row lasts until the next stamp, so the result has no entry for the last row. The exception is
    a run with evenly spaced stamps, where every row, including the last, lasts one step. Raise a
    ReadError if the stamps decrease or are all equal.
    """
    if table.stamps is None or table.places is None:
        return None
    stamps, places, word = table.stamps[rows], table.places[rows], table.place_word
    where = "" if group is None else f" in group {quoted(group)}"
    backwards = np.flatnonzero(stamps[1:] < stamps[:-1])
    if backwards.size:
        i = backwards[0]
        if table.chain is not None:
            advice = "Sort the rows of each run by time, and check the runs' labels."
        elif group is not None:
            advice = (
                "If the group holds several runs one after another, pass --split. Otherwise sort "
                "its rows by time."
            )
        else:
            advice = (
                "If the file holds several runs one after another, pass --split. If a column "
                "labels separate series, name it with --by. Otherwise sort the rows by time."
            )
        raise ReadError(
            f"{word} {places[i + 1]}: The time goes back{where}, from {stamps[i]} ({word} "
            f"{places[i]}) to {stamps[i + 1]}, which would give a row a negative duration. {advice}"
        )
    if stamps[0] == stamps[-1]:
        raise ReadError(
            f"{word} {places[-1]}: No time passes{where}, because the first and the last time "
            "stamp are equal. A time average needs at least two different stamps. Name another "
            "column with --time, or leave out --time to count the rows equally."
        )
    if not math.isfinite(float(stamps[-1]) - float(stamps[0])):
        raise ReadError(
            f"{word} {places[-1]}: The time from the first stamp to the last is too large for a "
            "64-bit float. Check the stamps, or write them in a larger unit."
        )
    # Evenly spaced rows are regular samples, so the last row counts as much as any other.
    if step := even_step(stamps):
        return np.full(len(stamps), step)
    # Subtract before converting: nanosecond stamps do not fit a float64, but their gaps do.
    return np.diff(stamps).astype(np.float64, copy=False)
