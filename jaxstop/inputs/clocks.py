"""Recognising the columns of a table that are not outputs, but clocks, step counts or indices.

A column is recognised mainly by its values. A suggestive name only lowers the evidence that is
needed, since a column called `time` may well be an output.
"""

import re
from typing import NamedTuple

import numpy as np

from .spacing import even_step

_QUALIFIER = r"(?:sim|simulation|simulated|model|event|elapsed|current|wall|arrival|env|md|mc)"
_UNIT = r"(?:[fpnuμm]?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|days?|years?)"
_CLOCK = re.compile(
    rf"{_QUALIFIER}?(?:t|time|clock|now|timestamp|date|datetime|(?:time)?step|tick|cycle|sweep"
    rf"|iter|iteration|epoch|generation|frame|second|minute|hour|day|week|month|year)s?{_UNIT}?"
)
_INDEX = re.compile(
    r"i|id|idx|index|(?:row|draw|sample|run|rep|replica|replicate|replication|trial|chain|seed)s?"
    r"(?:id|no|num|number)?"
)
# The rows needed before rising values count as evidence: for a column named like a clock, for an
# evenly spaced column, and for any other. Six random values are in order once in 720 times.
_FEWEST_NAMED, _FEWEST_EVEN, _FEWEST_UNNAMED = 6, 10, 20


class Clock(NamedTuple):
    """The result of recognising a table's column as a probable clock or row index."""

    # The evidence is strong enough to leave the column out of the outputs.
    certain: bool
    # Sentences on which flags to pass, if the rows should perhaps not be pooled; or else empty.
    advice: str


def bare_name(name: str) -> str:
    """Return a column's name in lower case, without punctuation or any units in brackets.

    For example, "Sim_Time (s)" becomes "simtime".
    """
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name[:100].casefold())


def names_a_clock(name: str) -> bool:
    """Return whether a column's name suggests a clock, as "time", "step" or "date" do."""
    return bool(_CLOCK.fullmatch(bare_name(name)))


def names_an_index(name: str) -> bool:
    """Return whether a column's name suggests a numbering, as "id", "run" or "seed" do."""
    return bool(_INDEX.fullmatch(bare_name(name)))


def recognise(name: str, position: int, runs: list[np.ndarray], key: str) -> Clock | None:
    """Return a `Clock` if a column looks like a clock or a row index, or else None.

    `position` is the column's place in the table, counted from 0. `runs` holds the column's first
    values in each group of rows. `key` is how a command-line flag would name the column.
    """
    values = np.concatenate(runs)
    if len(values) < 3 or not np.isfinite(values).all():
        return None
    with np.errstate(over="ignore"):
        gaps = np.concatenate([np.diff(run) for run in runs])
    rises, falls = int((gaps > 0).sum()), int((gaps < 0).sum())
    if not rises:
        return None
    clock, index = names_a_clock(name), names_an_index(name)

    steps = [even_step(run) for run in runs if len(run) > 2]
    if steps and None not in steps and (clock or index or len(gaps) >= _FEWEST_EVEN - 1):
        return Clock(True, "")
    if (clock or index) and len(gaps) >= _FEWEST_NAMED - 1:
        if index and not falls:
            repeats = rises < len(gaps) / 2
            return Clock(
                True,
                f"To analyze the rows for each of its values separately, pass --by {key}. If its "
                f"values number the runs of one model, pass --chain {key} or --replication {key}."
                if repeats
                else "",
            )
        if not falls and rises > 1:
            return Clock(True, "")
        restarts = np.concatenate([run[1:] for run in runs])[gaps < 0]
        afresh = falls > 1 and rises >= 3 * falls and (restarts == values.min()).all()
        if falls and (afresh or rises >= 15 * falls):
            several = (
                "Its values go back to an earlier point, so the file may hold several runs. If a "
                "column labels the runs, name that column with --by, --chain or --replication. "
                f"Otherwise pass --split-on {key}."
            )
            return Clock(True, several)
    climbs = not falls and 2 * rises >= len(gaps) >= _FEWEST_UNNAMED - 1
    # A rising column that has some other name may be a sorted or a cumulative output, so only a
    # column with no name is certain.
    return Clock(not name, "") if climbs and (position == 0 or "time" in bare_name(name)) else None
