"""Read a table from a NumPy .npy file. Pickled objects are refused, since they can run code."""

import math
import os
import sys
import tokenize
from typing import IO

import numpy as np

from ...inputs.columns import Labels
from .runs import may_separate
from .selection import Request, Sample, Selection, select
from .series import NOTE_ON_DATES, ParsedTable, ReadError

NPY_MAGIC = b"\x93NUMPY"
# The dtype kinds of real numbers: boolean, signed integer, unsigned integer and float.
_REAL = "biuf"
_NOT_REAL = "{subject} is skipped, because its values are not real numbers."
_SAMPLE_ROWS = 1000
_MOST_HEADER_BYTES = 2**20


def read_npy(stream: IO[bytes], request: Request) -> ParsedTable:
    """Read the columns that `request` selects from a .npy file, and return them as a table."""
    array, lengths = _load(stream), None
    if request.chain_axis is not None:
        array, lengths = _end_to_end(array, request)
    names, columns = _columns(array)
    notes: list[str] = []
    for column in columns:
        _check_text(column)

    def why_skip(i: int) -> str | None:
        return None if columns[i].dtype.kind in _REAL else _NOT_REAL

    def numbers(i: int) -> np.ndarray:
        first = columns[i][:_SAMPLE_ROWS]
        if first.dtype.kind not in _REAL + "mM":
            return np.full(len(first), np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            return first.astype(np.float64)

    sample = Sample(numbers, lambda i: [_label(value) for value in columns[i][:_SAMPLE_ROWS]])
    chosen = select(request, names, why_skip, sample, notes)
    gaps = None
    if request.split and chosen.time is not None:
        used = [columns[i] for i in (*chosen.values, chosen.time)]
        if all(column.dtype.kind in _REAL for column in used):
            gaps = may_separate(used[:-1])
    optional = chosen.values[: len(chosen.values) - chosen.weighted] * request.skip_missing

    def floats(i: int) -> np.ndarray:
        return _floats(columns[i], chosen, i, columns[i] != columns[i] if i in optional else gaps)

    table = ParsedTable(
        [(chosen.labels[i], floats(i)) for i in chosen.values], notes, place_word="row"
    )
    table.weighted, table.has_header = chosen.weighted, any(names)
    for i in (i for i, _ in chosen.others if columns[i].dtype.kind in _REAL + "SU"):
        text = columns[i].dtype.kind not in _REAL
        with np.errstate(all="ignore"):
            found = np.unique(columns[i], return_inverse=True)[1] if text else columns[i]
            table.others.append((chosen.labels[i], found.astype(np.float64), text))
    table.by = [_labels(columns[i], chosen, i) for i in chosen.by]
    table.chain = None if chosen.run is None else table.by.pop()
    if lengths is not None:
        chains = np.arange(len(lengths))
        table.chain = Labels("chain", np.repeat(chains, lengths), list(map(str, chains + 1)))
    if chosen.time is not None:
        table.stamps = _stamps(columns[chosen.time], chosen, chosen.time, notes, gaps)
        table.places = np.arange(1, len(table.stamps) + 1)
        table.time_name = chosen.labels[chosen.time]
    return table


def _load(stream: IO[bytes]) -> np.ndarray:
    """Return the array in a .npy file, after checking that it is complete and safe to load."""
    npy = np.lib.format
    try:
        old = npy.read_magic(stream) == (1, 0)
        # NumPy would allocate whatever length the header claims to have, up to 4 GiB.
        length = stream.read(2 if old else 4)
        if int.from_bytes(length, "little") > _MOST_HEADER_BYTES:
            raise ValueError
        stream.seek(-len(length), os.SEEK_CUR)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    except (ValueError, TypeError, IndexError, SyntaxError, RecursionError, tokenize.TokenError):
        raise ReadError(
            "The .npy header is truncated or damaged, so the array cannot be read. Save or copy "
            "the file again."
        ) from None
    if dtype.hasobject:
        raise ReadError(
            "The array holds Python objects, which NumPy stores as a pickle. Pickles are never "
            "loaded, because they can run code. Save the array as numbers, with np.save(file, "
            "np.asarray(x, dtype=float))."
        )
    if 0 in shape or dtype.itemsize == 0:
        raise ReadError("The array is empty, so there is nothing to analyse.")
    # The size is checked before reading, because NumPy allocates whatever the header promises.
    start, needed = stream.tell(), math.prod(shape) * dtype.itemsize
    found = stream.seek(0, os.SEEK_END) - start
    if found < needed:
        raise ReadError(
            f"The .npy file is truncated: it has {found} of {needed} bytes of data. Wait until it "
            "has been written, or save or copy it again."
        )
    stream.seek(start + max(needed, 0))
    if stream.read(len(NPY_MAGIC)) == NPY_MAGIC:
        raise ReadError(
            "The file holds several arrays, one after another, as repeated calls of np.save write "
            "them. Join them with np.concatenate, and save the result as one array."
        )
    stream.seek(0)
    try:
        return npy.read_array(stream, allow_pickle=False)
    except (ValueError, TypeError, OverflowError) as error:
        raise ReadError(f"The .npy file is damaged ({error}). Save or copy it again.") from None


def _end_to_end(array: np.ndarray, request: Request) -> tuple[np.ndarray, list[int]]:
    """Stack an array's chains one after another, and return the result and the chains' lengths.

    The array has shape (chains, draws, ...) or (draws, chains, ...), as `request.chain_axis` says.
    The result has chains × draws rows, and any further axes are flattened into columns.
    """
    if request.by or request.run or request.split:
        raise ReadError(
            "--chain-axis already says how the array divides into chains, so it cannot be combined "
            "with --by, --chain, --replication or --split. Leave out either --chain-axis or the "
            "other flag."
        )
    if array.ndim < 2:
        raise ReadError(
            "--chain-axis needs an array with one axis for chains and one for draws, but this "
            f"array has shape {array.shape}. For a single chain, leave out --chain-axis."
        )
    array = array.swapaxes(0, request.chain_axis or 0)
    chains, draws = array.shape[:2]
    return array.reshape(chains * draws, *[-1] * (array.ndim > 2)), [draws] * chains


def _columns(array: np.ndarray) -> tuple[list[str], list[np.ndarray]]:
    """Return the names and the values of an array's columns.

    Only a structured array has names. A field that is itself an array gives one column for each
    element, such as `x[0]` and `x[1]`.
    """
    fields = array.dtype.names
    if not 1 <= array.ndim <= (1 if fields else 2):
        raise ReadError(
            f"The array has shape {array.shape}, but a table needs one row for each observation: a "
            "1-D array, a 2-D array or a structured 1-D array. If the axes are (chains, draws, "
            "outputs), pass --chain-axis 0. If they are (draws, chains, outputs), as from emcee, "
            "pass --chain-axis 1."
        )
    if not fields:
        columns = list(array.reshape(len(array), -1).T)
        return [""] * len(columns), columns
    names, columns = [], []
    for field in fields:
        for index in np.ndindex(array[field].shape[1:]):
            names.append(field.strip() + (str(list(index)) if index else ""))
            columns.append(array[field][(slice(None), *index)])
    return names, columns


def _check_text(column: np.ndarray) -> None:
    """Raise a ReadError if a column of strings contains a code that is not valid Unicode.

    NumPy itself would fail on such a string with a SystemError.
    """
    if column.dtype.kind == "U" and column.dtype.itemsize:
        codes = np.ascontiguousarray(column).view(column.dtype.byteorder + "u4")
        if codes.max() > sys.maxunicode:
            raise ReadError(
                "The .npy file is damaged: one of its strings is not Unicode. Save or copy it "
                "again."
            )


def _floats(column: np.ndarray, chosen: Selection, i: int, gaps: np.ndarray | None) -> np.ndarray:
    """Return a column as float64, or raise a ReadError unless it holds finite real numbers.

    `i` is the column's position, for the message. `gaps` marks rows that need not be finite.
    """
    if column.dtype.kind not in _REAL:
        raise ReadError(
            f"{chosen.describe(i)}: The values have the type {column.dtype}, and are not real "
            "numbers. Choose another column, or save this one as floats."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.ascontiguousarray(column, dtype=np.float64)
    _require_finite(values if gaps is None else np.where(gaps, 0, values), chosen, i)
    return values


def _require_finite(column: np.ndarray, chosen: Selection, i: int) -> None:
    finite = np.isfinite(column)
    if not finite.all():
        row = int(finite.argmin())
        raise ReadError(
            f"row {row + 1}, {chosen.describe(i)}: {column[row]} is not a finite number. Correct "
            "the value, or delete its row. To leave out the NaN values of an output, pass "
            "--skip-missing."
        )


def _stamps(
    column: np.ndarray, chosen: Selection, i: int, notes: list[str], gaps: np.ndarray | None
) -> np.ndarray:
    """Return a column of time stamps as numbers, with dates as seconds since the first.

    Non-negative integers stay integers, because large ones would lose digits as floats.
    """
    if column.dtype.kind in "mM":
        _require_finite(column, chosen, i)
        notes.append(NOTE_ON_DATES)
        try:
            return np.asarray((column - column[0]) / np.timedelta64(1, "s"))
        except TypeError:
            raise ReadError(
                f"{chosen.describe(i)}: The time stamps count months or years, which vary in "
                "length and so cannot be converted to seconds. Save them in days, with "
                ".astype('datetime64[D]'), or as plain numbers."
            ) from None
    if column.dtype.kind in "iu" and column.min() >= 0:
        return column
    return _floats(column, chosen, i, gaps)


def _labels(column: np.ndarray, chosen: Selection, i: int) -> Labels:
    """Return a column of group or run labels as its distinct labels and a code for each row."""
    if column.dtype.kind == "f":
        _require_finite(column, chosen, i)
    levels, codes = np.unique(column, return_inverse=True)
    return Labels(chosen.labels[i], codes, list(map(_label, levels)))


def _label(value: object) -> str:
    """Return an array element as the text of a label."""
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    # An array of floats stores the label 3 as 3.0, which should still print as 3.
    return str(value).removesuffix(".0") if isinstance(value, np.floating) else str(value)
