"""Open a file, detect whether it is .npy or text, and read it into series."""

import os
from collections.abc import Sequence

from .decoding import open_text
from .npy import NPY_MAGIC, read_npy
from .selection import Request
from .series import ReadError, Series, build_series
from .source import open_source, peek
from .text import read_text


def read_series(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] = (),
    time: str | None = None,
    by: Sequence[str] = (),
    run: tuple[str, str] | None = None,
    split: bool = False,
    timed: bool = True,
    chain_axis: int | None = None,
    weights: str | None = None,
    ignore: Sequence[str] = (),
    skip_missing: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    independent: bool = False,
    of_spread: bool = False,
) -> list[Series]:
    """Read a file, and return one series for each of its columns, groups and runs.

    Args:
        path: The file to read, or "-" for standard input.
        columns: The columns to read, as header names or as numbers that count from 1. By default,
            every numeric column is read, except those that only give the time or number the rows.
        time: A column of time stamps that never decrease. Each value lasts until the next stamp.
            If the stamps are evenly spaced, every row gets the same duration, including the last.
        by: The columns whose labels divide the rows into groups.
        run: A flag such as "--chain", for use in messages, and the column whose labels divide each
            group into runs.
        split: Whether to start a new run wherever the time stamps decrease.
        timed: False if the time stamps serve only to split the runs, so that rows count equally.
        chain_axis: The axis of a .npy array, 0 or 1, that indexes the chains. The other of those
            two axes indexes the draws.
        weights: The column that holds each row's weight.
        ignore: Columns that are not analysed, and not used to order, group or weight the rows.
        skip_missing: Whether to leave out an output's empty and NaN cells, instead of failing.
        encoding: The encoding of a text file. By default it is detected.
        delimiter: The delimiter of a text file. By default it is detected.
        decimal: The decimal mark of a text file. By default it is detected.
        independent: Whether the rows are independent observations, which are never sorted.
        of_spread: Whether a statistic of spread will be estimated, and not only the mean.

    Returns:
        The series, column by column. Within a column, groups come in order of first appearance.

    Raises:
        ReadError: If the file cannot be read as requested. The message gives the file's name, the
            cause and, where they are known, the line and the column.
    """
    name = os.fspath(path)
    request = Request(
        _as_tuple(columns),
        time,
        _as_tuple(by),
        run,
        split,
        chain_axis,
        weights,
        _as_tuple(ignore),
        skip_missing,
        "--time" if timed else "--split-on",
    )
    try:
        with open_source(name) as stream:
            if peek(stream, len(NPY_MAGIC)) == NPY_MAGIC:
                table = read_npy(stream, request)
            else:
                notes: list[str] = []
                with open_text(stream, encoding, notes) as text:
                    table = read_text(text, request, delimiter, decimal, notes)
        given = run is not None or chain_axis is not None
        settings = {"independent": independent, "of_spread": of_spread}
        settings |= {"is_chosen": bool(columns), "chain_is_given": given}
        return build_series(name, table, split=split, timed=timed, **settings)
    except ReadError as error:
        cause = str(error)
    except OSError as error:
        cause = f"The file cannot be read ({error.strerror or error})."
    except MemoryError:
        cause = "There is not enough memory to read the file. Choose fewer columns with --column."
    raise ReadError(f"{'standard input' if name == '-' else name}: {cause}")


def _as_tuple(names: Sequence[str]) -> tuple[str, ...]:
    # A single string is one name. Without this test it would be split into its letters.
    return (names,) if isinstance(names, str) else tuple(map(str, names))
