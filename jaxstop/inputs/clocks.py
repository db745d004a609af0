"""Recognise columns that only say when, or which row: clocks, steps and indices.

The values decide. A name only lowers the evidence needed, since `time` may well be an output.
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
# Rows needed before order means something: chance sorts 6 values once in 720 times.
_FEWEST_NAMED, _FEWEST_EVEN, _FEWEST_UNNAMED = 6, 10, 20


class Clock(NamedTuple):
    certain: bool  # enough to leave the column out
    advice: str  # what to pass, if the rows should not simply be averaged


def bare_name(name: str) -> str:
    """In lower case, without units or punctuation."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name[:100].casefold())


def names_a_clock(name: str) -> bool:
    return bool(_CLOCK.fullmatch(bare_name(name)))


def names_an_index(name: str) -> bool:
    return bool(_INDEX.fullmatch(bare_name(name)))


def recognise(name: str, position: int, runs: list[np.ndarray], key: str) -> Clock | None:
    """`runs` has the column's first values in each group, and `key` names it in a flag."""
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
                f"to analyze each of its values apart, pass --by {key}; "
                "to pool them, --chain or --replication" * repeats,
            )
        if not falls and rises > 1:
            return Clock(True, "")
        restarts = np.concatenate([run[1:] for run in runs])[gaps < 0]
        afresh = falls > 1 and rises >= 3 * falls and (restarts == values.min()).all()
        if falls and (afresh or rises >= 15 * falls):
            several = (
                "it goes back, so if the file holds several runs, name their column with "
                f"--by, --chain or --replication, or pass --split-on {key}"
            )
            return Clock(True, several)
    climbs = not falls and 2 * rises >= len(gaps) >= _FEWEST_UNNAMED - 1
    # Under another name it may be a sorted or a cumulative output.
    return Clock(not name, "") if climbs and (position == 0 or "time" in bare_name(name)) else None
