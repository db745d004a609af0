"""The types that describe a table's columns, and the guesses that are made from their names."""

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
# Columns with these names repeat in a cycle of time. The user wants the mean over the whole cycle,
# so they do not split the rows into groups.
SEASON = re.compile(r"weekday|dayofweek|dow|hourofday|timeofday|season|quarter|shift|phase")
FEWEST_TO_SORT = 10

Rows = slice | np.ndarray


class Column(NamedTuple):
    """One column of a user's table, with its values converted to numbers."""

    name: str
    # For a column of text, these are the numbers that `label_values` gives to the labels.
    values: np.ndarray
    # The column's name as the user would type it in an argument, with any quotes.
    key: str
    is_text: bool = False
    # The column is a level of a data frame's index, so it is known to label the rows.
    is_label: bool = False
    # It is the first column of a table that has no header.
    leads_unnamed: bool = False


class Arguments(NamedTuple):
    """The spellings of the arguments that warnings suggest, for Python or for the command line.

    Each field is a template in which `{}` stands for a column, such as "by={}" or "--by {}".
    `no_weights` and `ignore` include their verb, as in "pass weights=False". The others follow the
    word "pass".
    """

    by: str
    chain: str
    weights: str
    no_weights: str
    ignore: str
    time: str
    # How to split consecutive runs that no column numbers. `{}` is the clock that restarts.
    split: str


class Labels(NamedTuple):
    """A column that names each row's group or chain."""

    name: str
    # For each row, the index of its label in `labels`.
    codes: np.ndarray
    labels: Sequence[str]


def label_values(labels: Sequence[str]) -> np.ndarray:
    """Return a number for each text label, so that a column of text can be tested like any other.

    ISO dates become seconds since the first label. Other labels become 0, 1, 2 and so on.
    """
    with contextlib.suppress(ValueError, TypeError):
        if labels and "-" in labels[0]:
            moments = list(map(datetime.datetime.fromisoformat, labels))
            return np.array([(moment - moments[0]).total_seconds() for moment in moments])
    return np.arange(len(labels), dtype=float)


def gaps_of(stamps: np.ndarray) -> np.ndarray | None:
    """Return the time from each row to the next, or None if the stamps do not rise like a clock.

    The clock may restart occasionally. The gap is 0 at a restart, and for the last row.
    """
    gaps = np.diff(stamps, append=stamps[-1:])
    rises = len(gaps) >= FEWEST_TO_SORT and (gaps > 0).sum() > max(
        9 * (gaps < 0).sum(), len(gaps) / 2
    )
    return np.maximum(gaps, 0) if rises else None


def names_chains(name: str) -> bool:
    """Return whether a column has a name that samplers give to the chain number, like `chain__`."""
    return bare_name(name) == "chain"


def names_weights(name: str) -> bool:
    return bool(_WEIGHT.fullmatch(bare_name(name)))


def names_log_weights(name: str) -> bool:
    return bool(_LOG_WEIGHT.fullmatch(bare_name(name)))


def has_a_role(name: str) -> bool:
    """Return whether a column's name marks it as an index, a group label or a weight."""
    known = any(kind.fullmatch(bare_name(name)) for kind in (DRAW, _WEIGHT, _LOG_WEIGHT, KEY))
    return known or names_an_index(name)


def weights_named(text: str, argument: str) -> tuple[str, bool]:
    """Parse the text given as `weights`, and return the column's name and whether it holds logs.

    "exp(logw)" gives ("logw", True), and "w" gives ("w", False). A column that is named like
    logarithms but is given without "exp" raises ValueError. `argument` is the template, such as
    "weights={}", with which that error spells its advice.
    """
    if inner := re.fullmatch(r"exp\((.+)\)", text):
        return inner[1], True
    if names_log_weights(text):
        otherwise = (
            "If it holds plain weights, give --weights the column's number instead of its name."
            if argument.startswith("--")
            else f"If it holds plain weights, pass the column itself: weights=frame[{text!r}]."
        )
        raise ValueError(
            f"The column {text!r} is named like logarithms, and using logarithms as weights would "
            "give a wrong estimate. If it holds the logarithms of the weights, pass "
            f"{argument.format(repr(f'exp({text})'))}. {otherwise}"
        )
    return text, False
