"""Split a file's rows into consecutive runs, at the places where its time stamps decrease."""

import numpy as np


def may_separate(columns: list[np.ndarray]) -> np.ndarray:
    """Return a mask of the rows that have no finite value in any column.

    Such a row may only separate two runs, as a repeated header or a line of dashes does.
    """
    return np.logical_and.reduce(~np.isfinite(columns))


def _split_at_falls(stamps: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Split the row indices `rows` wherever the time stamp decreases.

    A stretch in which no time passes is not a run, and is dropped.
    """
    stretches = np.split(rows, np.flatnonzero(stamps[rows[1:]] < stamps[rows[:-1]]) + 1)
    return [
        stretch
        for stretch in stretches
        if len(stretch) and stamps[stretch[-1]] > stamps[stretch[0]]
    ]


def _begin_with_run_numbers(stamps: np.ndarray, runs: list[np.ndarray]) -> bool:
    """Return whether each run after the first begins with a separator such as "-1,0" or "-2,0".

    The stamp of such a row is a negative whole number, while the real stamps of every run are not
    negative.
    """
    marks = np.array([stamps[run[0]] for run in runs[1:]])
    return bool(((marks < 0) & (marks % 1 == 0)).all() and all(stamps[r[1]] >= 0 for r in runs))


def _separator_rows(
    stamps: np.ndarray, columns: list[np.ndarray], runs: list[np.ndarray]
) -> list[int]:
    """Return the indices of rows that look like data but only mark the break between two runs.

    A separator recurs at every break, with a time stamp that no run would have. It is either a row
    such as "-1,-1" at the start of each run, or a row such as "9999,0" at the end. `runs` holds the
    row indices of each run, with any separators still in them.
    """

    def same(rows: list[int]) -> bool:
        return all((column[rows] == column[rows[0]]).all() for column in (stamps, *columns))

    firsts, lasts = [run[0] for run in runs], [run[-1] for run in runs]
    mark, marks = stamps[firsts[1]], []
    if same(firsts[1:]) and all(stamps[run[1]] > mark for run in runs):
        negative = mark < 0 <= min(stamps[run[1]] for run in runs)
        if negative or (len(runs) > 2 and mark < stamps[firsts[0]]):
            marks += firsts if same(firsts) else firsts[1:]
    elif _begin_with_run_numbers(stamps, runs):
        marks += firsts if stamps[firsts[0]] < 0 else firsts[1:]
    ended = runs if same(lasts) else runs[:-1]
    # If a final stamp such as 9999 were kept, the value before it would seem to last longer than
    # the whole rest of the run.
    far = (stamps[r[-1]] - stamps[r[-2]] > stamps[r[-2]] - stamps[r[0]] for r in ended)
    if len(ended) > 1 and same(lasts[: len(ended)]) and min(map(len, ended)) > 20 and all(far):
        marks += lasts[: len(ended)]
    return marks


def split_into_runs(
    stamps: np.ndarray, columns: list[np.ndarray], rows: np.ndarray
) -> list[np.ndarray]:
    """Return the row indices of each run, starting a new run wherever the time stamp decreases.

    Only the indices in `rows` are considered. Rows that merely separate two runs are left out.
    """
    runs = _split_at_falls(stamps, rows)
    if len(runs) < 2:
        return runs
    marks = set(_separator_rows(stamps, columns, runs))
    trimmed = (run[int(run[0] in marks) : len(run) - (run[-1] in marks)] for run in runs)
    return [stretch for run in trimmed for stretch in _split_at_falls(stamps, run)]
