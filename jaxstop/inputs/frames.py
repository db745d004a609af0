"""Reading the outputs of a pandas or polars data frame, or of a NumPy structured array."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .chains import Chains, Output, aligned, check_size, checked_weights
from .clocks import names_a_clock
from .columns import (
    Arguments,
    Column,
    Labels,
    gaps_of,
    has_a_role,
    label_values,
    names_chains,
    names_weights,
    weights_named,
)
from .observations import column_names, real_array
from .tables import LAST_ROWS, Group, Table

ARGUMENTS = Arguments(
    "by={}",
    "chain={}",
    "weights={}",
    "pass weights=False",
    "drop the column {}",
    "weights={}",
    "chain= with the name of a new column that numbers the runs",
)


def _labels(data: Any) -> tuple[np.ndarray, list[str]]:
    """Return an integer code for each row, and the distinct labels that the codes stand for.

    The labels are converted to text, and numbered from 0 in order of first appearance.
    """
    codes: dict[str, int] = {}
    found = [codes.setdefault(label, len(codes)) for label in map(str, np.asarray(data).tolist())]
    return np.array(found, int), list(codes)


def _column(name: str, data: Any, *, is_label: bool) -> Column:
    """Convert a frame's column to numbers: dates become seconds, and other text becomes codes."""
    if (times := np.asarray(data)).dtype.kind in "mM":
        seconds = (times - times[:1]) / np.timedelta64(1, "s")
        return Column(name, seconds, repr(name), True, is_label)
    try:
        values = real_array(name, data)
    except TypeError:
        codes, labels = _labels(data)
        return Column(name, label_values(labels)[codes], repr(name), True, is_label)
    if values.ndim != 1:
        raise ValueError(
            f"The column {name!r} holds an array in each row, but a column must hold single "
            "numbers. Give each element of the array a column of its own."
        )
    return Column(name, values, repr(name), False, is_label)


def _contents(frame: Any) -> list[tuple[str, Any, bool]]:
    """Return a (name, values, is_index_level) triple for each column and index level of a frame."""
    if not hasattr(frame, "iloc"):
        names = frame if isinstance(frame, Mapping) else column_names(frame)
        return [(str(name), frame[name], False) for name in names]
    found = [(str(name), frame.iloc[:, i], False) for i, name in enumerate(frame.columns)]
    for place, level in enumerate(frame.index.names):
        name = str(level or ("index" if frame.index.nlevels == 1 else f"level_{place}"))
        if all(name != other for other, *_ in found):
            found.append((name, frame.index.get_level_values(place), True))
    return found


def _named(argument: str, name: object, contents: dict[str, Any]) -> Any:
    """Return the column called `name`, or raise a ValueError that lists the frame's columns."""
    if str(name) not in contents:
        raise ValueError(
            f"{argument}={name!r} is not a column. The columns are {list(contents)[:40]}."
        )
    return contents[str(name)]


def _labels_in(argument: str, name: str, contents: dict[str, Any]) -> Labels:
    """Return the group or chain labels in the column `name`, checking that none is missing."""
    cells = np.asarray(_named(argument, name, contents))
    found = Labels(name, *_labels(cells))
    # The text "None" is a label like any other.
    doubtful = [
        i for i, label in enumerate(found.labels) if label in ("nan", "None", "<NA>", "NaT")
    ]
    if not all(isinstance(cell, str) for cell in cells[np.isin(found.codes, doubtful)]):
        raise ValueError(
            f"The column {name!r}, which is used as {argument}=, is missing in some rows. Every "
            "row needs a label, so fill in the missing labels or drop those rows."
        )
    return found


def _by_time(clock: Column, groups: list[Group]) -> tuple[list[Group], np.ndarray] | None:
    """Return the groups with their rows in time order, and the time from each row to the next.

    The last row of each chain gets the duration 0. Return None if the column `clock` turns out not
    to behave like a clock.
    """
    places, spans = np.arange(len(clock.values)), np.zeros(len(clock.values))

    def is_clock() -> bool:
        runs = (clock.values[rows] for group in groups for rows in group.runs)
        return gaps_of(max(runs, key=len)) is not None

    if not is_clock() and (clock.is_text or names_a_clock(clock.name)):
        groups = [
            group._replace(
                runs=[places[x][np.argsort(clock.values[x], kind="stable")] for x in group.runs]
            )
            for group in groups
        ]
    for rows in (places[rows] for group in groups for rows in group.runs):
        spans[rows[:-1]] = np.maximum(np.diff(clock.values[rows]), 0)
    return (groups, spans) if is_clock() else None


def as_frame(draws: Any) -> Any:
    """Return `draws` in a form that `read_frame` accepts, or None if it is not a table.

    A pandas Series becomes a frame of one column. A dict of equally long columns counts as a table
    if one of its keys is named like a clock, an index, a group label or weights.
    """
    if hasattr(draws, "dims"):
        return None
    if hasattr(draws, "iloc") and draws.ndim == 1:
        return draws.to_frame("x" if draws.name in (None, "") else str(draws.name))
    if isinstance(draws, Mapping) and len(draws) > 1:
        lengths = {len(x) if _is_flat(x) else None for x in draws.values()}
        labelled = any(has_a_role(str(name)) or names_a_clock(str(name)) for name in draws)
        return draws if labelled and len(lengths) == 1 and None not in lengths else None
    return None if column_names(draws) is None else draws


def read_series(name: str, series: Any, *, independent: bool = False) -> Output | None:
    """Read a numeric pandas Series as one output, using its index as a table's column is used.

    The index may put the values in order, or may cause a warning that they need weighting by time.
    Return None for anything but a numeric Series with a single-level index.
    """
    if not hasattr(series, "iloc") or series.ndim != 1 or series.index.nlevels > 1:
        return None
    if len(series) < 2 or series.dtype.kind not in "fiub" or series.index.name == name:
        return None
    (found,) = read_frame(series.to_frame(name), None, [], None, [], independent=independent)
    if found.question:
        remedy = (
            "That column is the index of the Series. To say how it should be used, call summary "
            f"on this Series by itself. {found.question.remedy}"
        )
        return found._replace(question=found.question._replace(remedy=remedy))
    return found


def _is_flat(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and not np.ndim(data[0])
    return getattr(data, "ndim", None) == 1


def read_frame(
    frame: Any,
    chain: str | None,
    by: Sequence[str],
    weights: Any,
    notes: list[str],
    **options: bool,
) -> list[Output]:
    """Return one output for each numeric column of a data frame, in each group of its rows.

    `chain`, `by` and `weights` are the arguments of `summary`, and `options` are further fields of
    `Table`. Sentences are appended to `notes` to tell the user which columns were used or left out
    automatically.
    """
    everything = _contents(frame)
    contents = {name: data for name, data, _ in everything}
    marked = next((x for x in contents if names_chains(x) and x not in by), None)
    runs = marked if chain is None else str(chain)
    taken, sizes, clock, logs = {*by, runs}, None, None, False
    weighted = weights is not None and weights is not False
    if names_a_clock(name := str(getattr(weights, "name", ""))) and name in contents:
        weights = name if np.array_equal(weights, contents[name]) else weights
    if weighted and not np.ndim(weights):
        name, logs = weights_named(str(weights), ARGUMENTS.weights)
        taken.add(name)
        weights = _named("weights", name, contents)
        clock = None if logs or names_weights(name) else _column(name, weights, is_label=False)
    columns = [_column(n, x, is_label=level) for n, x, level in everything if n not in taken]
    if columns and columns[0].name == "0" and columns[0].name == everything[0][0]:
        columns[0] = columns[0]._replace(leads_unnamed=True)  # pandas calls it 0
    others = [column for column in columns if column.is_text or column.is_label]
    table = Table(
        [column for column in columns if not (column.is_text or column.is_label)],
        others,
        ARGUMENTS,
        notes,
        [_labels_in("by", name, contents) for name in by],
        None if runs is None else _labels_in("chain", runs, contents),
        chain_is_given=chain is not None,
        is_weighted=weights is not None,
        last_cells=[
            list(map(str, np.asarray(contents[name])[-LAST_ROWS:]))
            for name in (*(column.name for column in others if column.is_text), runs)
            if name is not None
        ],
        **options,  # type: ignore[arg-type]
    )
    if not (table.outputs and len(table.outputs[0].values)):
        return []
    groups, places = table.groups(), np.arange(len(table.outputs[0].values))
    lengths = [np.array([len(places[rows]) for rows in group.runs]) for group in groups]
    for group, own in zip(groups, lengths, strict=True):
        name = f"The group {group.label!r}" if by else "draws"
        check_size(name, own, 1, "Each row of a data frame is read as one draw.")
    if clock and (timed := _by_time(clock, groups)):
        table.clock, (groups, weights) = clock, timed
        notes.append(
            f"Each row is weighted by the time until the next row, from the column {clock.name!r}."
        )
    if weighted:
        if (sizes := real_array("weights", aligned(weights, frame))).shape != places.shape:
            raise ValueError(
                f"weights has shape {sizes.shape}, but the table has {len(places):,} rows. Pass "
                "the name of a column, or an array with one weight for each row."
            )
        sizes = checked_weights("weights", sizes, logs=logs)
    if text := [column.name for column in others if not column.is_label]:
        notes.append(f"Columns that do not hold numbers were left out: {', '.join(text)}.")
    groups = table.examined(groups)
    rows = [np.concatenate([places[run] for run in group.runs]) for group in groups]
    # If the column of chains is not named as a sampler would name it, the runs are taken to come
    # from a simulation model. A constant column is then a setting, and not a stuck parameter.
    of_sampler = False if runs not in (None, marked) else None
    return [
        Output(
            column.name,
            _name(column.name, group.label, alone=len(table.outputs) == 1),
            Chains(column.values[own], counts),
            None if sizes is None else sizes[own],
            group.questions[place],
            group.label,
            of_sampler,
        )
        for place, column in enumerate(table.outputs)
        for group, own, counts in zip(groups, rows, lengths, strict=True)
    ]


def _name(column: str, group: str | None, *, alone: bool) -> str:
    """Return an output's name, such as "wait (north)" for the column "wait" in the group "north".

    If the column is the table's only output (`alone`), the group's label is the whole name.
    """
    return column if group is None else group if alone else f"{column} ({group})"
