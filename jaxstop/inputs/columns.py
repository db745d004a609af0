"""A table's columns, and what their names say of them."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .clocks import bare_name, names_an_index

DRAW = re.compile(r"draw|iter|iteration|step")
_WEIGHT = re.compile(
    r"(?:norm|normali[sz]ed)?(?:block|sample|importance|imp|is)?(?:weights?|wts?)(?:norm\w*)?"
    r"|mult(?:iplicity)?|importance(?:ratio)?"
)
_LOG_WEIGHT = re.compile(r"(?:log|ln|l)(?:weights?|wts?|w)")
DURATION = re.compile(r"duration|dt|tau|deltat|(?:dwell|holding|sojourn)(?:time)?|timeinstate")
VARIABLE = re.compile(r"variable|param(?:eter)?|metric")
KEY = re.compile(
    rf"{VARIABLE.pattern}|var|name|quantity|measure|output|stat(?:istic)?|key|group"
    r"|scenario|setting|config(?:uration)?|case|policy|treatment|walker"
)
# These go round with the clock, and a mean over their cycle is meant.
SEASON = re.compile(r"weekday|dayofweek|dow|hourofday|timeofday|season|quarter|shift|phase")
FEWEST_TO_SORT = 10

Rows = slice | np.ndarray


class Column(NamedTuple):
    name: str
    # Numbers; or for text, those of `label_values`.
    values: np.ndarray
    # How an argument names it.
    key: str
    is_text: bool = False
    # The table itself says that it labels the rows, as of a level of a frame's index.
    is_label: bool = False
    # It is the first column of a table that has no header.
    leads_unnamed: bool = False


class Arguments(NamedTuple):
    """What to pass, with a place for the column."""

    by: str
    chain: str
    weights: str
    no_weights: str
    ignore: str
    time: str
    # For the clock of runs that follow one another, where no column numbers them.
    split: str


class Labels(NamedTuple):
    """A column that names each row's group or chain."""

    name: str
    # Each row's place in `labels`.
    codes: np.ndarray
    labels: Sequence[str]


def label_values(labels: Sequence[str]) -> np.ndarray:
    """Seconds, for ISO dates; and otherwise a number for each."""
    with contextlib.suppress(ValueError, TypeError):
        if labels and "-" in labels[0]:
            moments = list(map(datetime.datetime.fromisoformat, labels))
            return np.array([(moment - moments[0]).total_seconds() for moment in moments])
    return np.arange(len(labels), dtype=float)


def gaps_of(stamps: np.ndarray) -> np.ndarray | None:
    """The time from each row to the next, if they are a clock's. It may start again."""
    gaps = np.diff(stamps, append=stamps[-1:])
    rises = len(gaps) >= FEWEST_TO_SORT and (gaps > 0).sum() > max(
        9 * (gaps < 0).sum(), len(gaps) / 2
    )
    return np.maximum(gaps, 0) if rises else None


def names_chains(name: str) -> bool:
    """Whether this is a sampler's name for its column of chains, such as `chain__` or `.chain`."""
    return bare_name(name) == "chain"


def names_weights(name: str) -> bool:
    return bool(_WEIGHT.fullmatch(bare_name(name)))


def names_log_weights(name: str) -> bool:
    return bool(_LOG_WEIGHT.fullmatch(bare_name(name)))


def has_a_role(name: str) -> bool:
    """Whether a column's name marks it as an index, a key or a weight."""
    known = any(kind.fullmatch(bare_name(name)) for kind in (DRAW, _WEIGHT, _LOG_WEIGHT, KEY))
    return known or names_an_index(name)


def weights_named(text: str, argument: str) -> tuple[str, bool]:
    """Return the column that an argument names as weights, and whether it holds their logarithms.

    `argument` shows how the weights are passed, with a place for this text.
    """
    if inner := re.fullmatch(r"exp\((.+)\)", text):
        return inner[1], True
    if names_log_weights(text):
        raise ValueError(
            f"The column {text!r} is named like logarithms. If it holds the logarithms of the "
            f"weights, pass {argument.format(repr(f'exp({text})'))}. If it holds plain weights, "
            "pass the column itself, or to the command its number."
        )
    return text, False
