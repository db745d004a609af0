"""The outputs of a pandas or polars frame, or of a structured array."""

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
    "chain= with a new column that numbers them",
)


def _labels(data: Any) -> tuple[np.ndarray, list[str]]:
    """Each row's label as a number, counted in order of appearance; and the labels."""
    codes: dict[str, int] = {}
    found = [codes.setdefault(label, len(codes)) for label in map(str, np.asarray(data).tolist())]
    return np.array(found, int), list(codes)


def _column(name: str, data: Any, *, is_label: bool) -> Column:
    if (times := np.asarray(data)).dtype.kind in "mM":
        seconds = (times - times[:1]) / np.timedelta64(1, "s")
        return Column(name, seconds, repr(name), True, is_label)
    try:
        values = real_array(name, data)
    except TypeError:
        codes, labels = _labels(data)
        return Column(name, label_values(labels)[codes], repr(name), True, is_label)
    if values.ndim != 1:
        raise ValueError(f"The column {name!r} holds arrays. Give each output its own column.")
    return Column(name, values, repr(name), False, is_label)


def _contents(frame: Any) -> list[tuple[str, Any, bool]]:
    """The columns, and then the levels of any index."""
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
    if str(name) not in contents:
        raise ValueError(
            f"{argument}={name!r} is not a column. The columns are {list(contents)[:40]}."
        )
    return contents[str(name)]


def _labels_in(argument: str, name: str, contents: dict[str, Any]) -> Labels:
    cells = np.asarray(_named(argument, name, contents))
    found = Labels(name, *_labels(cells))
    # The text "None" is a label like any other.
    doubtful = [
        i for i, label in enumerate(found.labels) if label in ("nan", "None", "<NA>", "NaT")
    ]
    if not all(isinstance(cell, str) for cell in cells[np.isin(found.codes, doubtful)]):
        raise ValueError(
            f"{argument}={name!r} is missing in some rows. Fill it in, or drop those rows."
        )
    return found


def _by_time(clock: Column, groups: list[Group]) -> tuple[list[Group], np.ndarray] | None:
    """Return the groups in a clock's order, and the time from each row to the next of its run."""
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
    """A frame, or what holds one's columns or index; otherwise None."""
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
    """A pandas Series in the order of its index, and with any question that this raises."""
    if not hasattr(series, "iloc") or series.ndim != 1 or series.index.nlevels > 1:
        return None
    if len(series) < 2 or series.dtype.kind not in "fiub" or series.index.name == name:
        return None
    (found,) = read_frame(series.to_frame(name), None, [], None, [], independent=independent)
    if found.question:
        remedy = f"Pass it to summary by itself. {found.question.remedy}"
        return found._replace(question=found.question._replace(remedy=remedy))
    return found


def _is_flat(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and not np.ndim(data[0])
    return getattr(data, "ndim", None) == 1


def read_frame(
    frame: Any, chain: str | None, by: Sequence[str], weights: Any, notes: list[str], **asked: bool
) -> list[Output]:
    """`asked` are the `Table`'s fields that say what is asked of the outputs."""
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
        columns[0] = columns[0]._replace(leads_unnamed=True)  # as pandas names it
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
        **asked,  # type: ignore[arg-type]
    )
    if not (table.outputs and len(table.outputs[0].values)):
        return []
    groups, places = table.groups(), np.arange(len(table.outputs[0].values))
    lengths = [np.array([len(places[rows]) for rows in group.runs]) for group in groups]
    for group, own in zip(groups, lengths, strict=True):
        name = f"The group {group.label!r}" if by else "draws"
        check_size(name, own, 1, "Each row of a frame is a draw.")
    if clock and (timed := _by_time(clock, groups)):
        table.clock, (groups, weights) = clock, timed
        notes.append(f"Each row is weighted by the time to the next, by {clock.name!r}.")
    if weighted:
        if (sizes := real_array("weights", aligned(weights, frame))).shape != places.shape:
            raise ValueError("weights must name a column, or have one weight for each row.")
        sizes = checked_weights("weights", sizes, logs=logs)
    if text := [column.name for column in others if not column.is_label]:
        notes.append(f"Left out, as not numbers: {', '.join(text)}.")
    groups = table.examined(groups)
    rows = [np.concatenate([places[run] for run in group.runs]) for group in groups]
    # Runs that some other column numbers are a model's, and their constants its settings.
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
    return column if group is None else group if alone else f"{column} ({group})"
