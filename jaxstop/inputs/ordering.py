"""Finding the column that puts a table's rows back in their order."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .axes import centred, neighbour_correlation, ranks_of
from .clocks import bare_name, names_a_clock
from .columns import DRAW, FEWEST_TO_SORT, Column, Rows

_MOST_EXAMINED = 50


def _is_count(x: np.ndarray, *, named: bool) -> bool:
    if not named and not math.isclose(x.mean(), x.min() / 2 + x.max() / 2, rel_tol=1e-9):
        return False
    levels, counts = np.unique(x, return_counts=True)
    if len(levels) < FEWEST_TO_SORT:
        return False
    # Each of several runs may count its own rows. One after another, they are in order.
    shuffled = np.mean(x[1:] < x[:-1]) > 0.25 and np.mean(counts == counts.max()) > 0.8
    gaps = np.diff(levels)
    even = np.ptp(gaps) <= 1e-6 * gaps[0] or (named and (gaps % 1 == 0).all())
    return bool(even and (counts.max() == 1 or (named and shuffled)))


def _is_a_path(x: np.ndarray, unsorted: np.ndarray) -> bool:
    """Near rows are more alike than far ones. Sorting by a related output does not do that."""
    x, far = centred(ranks_of(x)), max(len(x) // 50, 5)
    apart = 1 - np.mean((x[far:] - x[:-far]) ** 2) / (2 * x.var())
    usual = max(apart, neighbour_correlation(ranks_of(unsorted)))
    return neighbour_correlation(x) - usual > 0.1 + 4 / math.sqrt(len(x))


def order_of(outputs: Sequence[Column], columns: Iterable[Column], rows: Rows) -> Column | None:
    for column in columns:
        places, named = column.values[rows], bool(DRAW.fullmatch(bare_name(column.name)))
        if len(places) < FEWEST_TO_SORT or (places[1:] >= places[:-1]).all():
            continue
        series = (one.values[rows] for one in outputs[:_MOST_EXAMINED] if one is not column)
        if not column.is_text and _is_count(places, named=named):
            # Any other count may be the one that is out of order, as an index is after a sort.
            order, least = np.argsort(places), 4 / math.sqrt(len(places))
            gains = (neighbour_correlation(x[order]) - neighbour_correlation(x) for x in series)
            if named or any(gain > least for gain in gains):
                return column
        elif names_a_clock(column.name) and (places[1:] < places[:-1]).all():
            return column  # newest first
        elif names_a_clock(column.name) or column.is_label or column.is_text:
            order = np.argsort(places, kind="stable")
            distinct = np.count_nonzero(np.diff(places[order])) > 0.9 * len(places)
            if distinct and any(_is_a_path(x[order], x) for x in series):
                return column
    return None
