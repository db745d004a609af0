"""The entry point: open a file, tell its format and hand it to the matching reader."""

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
    """Read one series for each column, group and run of a file; ``"-"`` is standard input.

    Args:
        columns: header names or 1-based numbers. By default, every numeric column but clocks.
        time: a column of non-decreasing time stamps. Each value holds until the next stamp.
            Evenly spaced stamps give every row, the last too, exactly the same duration.
        by: columns whose values split a long-form table into groups.
        run: a flag, and the column that it names, whose values split each group into runs.
        split: begin a new run wherever the time stamps fall.
        timed: False if the stamps serve only to split, and rows count equally.
        weights: a column of weights.
        ignore: columns that neither order, group nor weigh the rows.
        skip_missing: leave out empty and NaN cells of outputs.
        chain_axis: the axis of an array, 0 or 1, that counts runs. The other counts steps.
        encoding, delimiter, decimal: override what is detected in a text file.
        independent: the rows are independent, so they have no order.
        of_spread: more than the mean is estimated.

    Returns:
        The series column by column, and within a column in the order that groups first appear.

    Raises:
        ReadError: with the file's name, the cause and, where there is one, the line and column.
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
        asked = {"independent": independent, "of_spread": of_spread}
        asked |= {"is_chosen": bool(columns), "chain_is_given": given}
        return build_series(name, table, split=split, timed=timed, **asked)
    except ReadError as error:
        cause = str(error)
    except OSError as error:
        cause = error.strerror or str(error)
    except MemoryError:
        cause = "not enough memory to read it; choose fewer columns with --column"
    raise ReadError(f"{'standard input' if name == '-' else name}: {cause}")


def _as_tuple(names: Sequence[str]) -> tuple[str, ...]:
    # A bare string is a sequence too, of its letters.
    return (names,) if isinstance(names, str) else tuple(map(str, names))
