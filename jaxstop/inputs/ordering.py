"""Finding the column by which to sort a table whose rows are out of their original order."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .axes import centred, neighbour_correlation, ranks_of
from .clocks import bare_name, names_a_clock
from .columns import DRAW, FEWEST_TO_SORT, Column, Rows

_MOST_EXAMINED = 50


def _is_counter(x: np.ndarray, *, named: bool) -> bool:
    """Return whether `x`, once sorted, would be an evenly spaced count of the rows.

    If the column is `named` like "draw" or "step", less is required. The count may then skip
    numbers, and shuffled rows may repeat each number once for each run.
    """
    if not named and not math.isclose(x.mean(), x.min() / 2 + x.max() / 2, rel_tol=1e-9):
        return False
    levels, counts = np.unique(x, return_counts=True)
    if len(levels) < FEWEST_TO_SORT:
        return False
    # Several runs may each count their own rows. If the runs simply follow one another, the rows
    # are already in order, so a repeated count must also look shuffled.
    shuffled = np.mean(x[1:] < x[:-1]) > 0.25 and np.mean(counts == counts.max()) > 0.8
    gaps = np.diff(levels)
    even = np.ptp(gaps) <= 1e-6 * gaps[0] or (named and (gaps % 1 == 0).all())
    return bool(even and (counts.max() == 1 or (named and shuffled)))


def _is_a_path(x: np.ndarray, unsorted: np.ndarray) -> bool:
    """Return whether an output looks like a time series once the table's rows are reordered.

    `x` holds the output's values after the rows were sorted by another column, and `unsorted` holds
    them in their original order. In a time series, neighbouring rows are more correlated than
    distant rows. Sorting by a merely related output makes distant rows correlated too, and does not
    pass. The lag-1 correlation must also be clearly higher than it was before the sort.
    """
    x, far = centred(ranks_of(x)), max(len(x) // 50, 5)
    apart = 1 - np.mean((x[far:] - x[:-far]) ** 2) / (2 * x.var())
    usual = max(apart, neighbour_correlation(ranks_of(unsorted)))
    return neighbour_correlation(x) - usual > 0.1 + 4 / math.sqrt(len(x))


def ordering_column(
    outputs: Sequence[Column], columns: Iterable[Column], rows: Rows
) -> Column | None:
    """Return the column by which the rows should be sorted, or None to leave them as they are.

    A column that is out of order qualifies if it is a counter named like "draw", or a clock that
    runs backwards. Another counter, a clock, a date or an index level qualifies only if sorting by
    it makes some output more autocorrelated.
    """
    for column in columns:
        places, named = column.values[rows], bool(DRAW.fullmatch(bare_name(column.name)))
        if len(places) < FEWEST_TO_SORT or (places[1:] >= places[:-1]).all():
            continue
        series = (one.values[rows] for one in outputs[:_MOST_EXAMINED] if one is not column)
        if not column.is_text and _is_counter(places, named=named):
            # A counter with another name may itself be what is out of order, as a frame's index is
            # after a sort. So sorting by it must raise an output's autocorrelation.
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
