"""Read .npy files, never through pickle."""

import math
import os
import sys
import tokenize
from typing import IO

import numpy as np

from ...inputs.columns import Labels
from .runs import may_separate
from .selection import Request, Sample, Selection, select
from .series import ParsedTable, ReadError

NPY_MAGIC = b"\x93NUMPY"
_REAL = "biuf"
_SAMPLE_ROWS = 1000
_MOST_HEADER_BYTES = 2**20


def read_npy(stream: IO[bytes], request: Request) -> ParsedTable:
    array, lengths = _load(stream), None
    if request.chain_axis is not None:
        array, lengths = _end_to_end(array, request)
    names, columns = _columns(array)
    notes: list[str] = []
    for column in columns:
        _check_text(column)

    def why_skip(i: int) -> str | None:
        return None if columns[i].dtype.kind in _REAL else "not real numbers"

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
    npy = np.lib.format
    try:
        old = npy.read_magic(stream) == (1, 0)
        # NumPy sets aside room for the length that the header claims, up to 4 GiB.
        length = stream.read(2 if old else 4)
        if int.from_bytes(length, "little") > _MOST_HEADER_BYTES:
            raise ValueError
        stream.seek(-len(length), os.SEEK_CUR)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    except (ValueError, TypeError, IndexError, SyntaxError, RecursionError, tokenize.TokenError):
        raise ReadError("the .npy header is truncated or damaged") from None
    if dtype.hasobject:
        raise ReadError(
            "the array holds Python objects, and pickles are never loaded; "
            "save it as numbers, with np.asarray(x, dtype=float)"
        )
    if 0 in shape or dtype.itemsize == 0:
        raise ReadError("the array is empty")
    # Checked first, because NumPy allocates whatever the header promises.
    start, needed = stream.tell(), math.prod(shape) * dtype.itemsize
    found = stream.seek(0, os.SEEK_END) - start
    if found < needed:
        raise ReadError(f"the .npy file is truncated: it has {found} of {needed} bytes of data")
    stream.seek(start + max(needed, 0))
    if stream.read(len(NPY_MAGIC)) == NPY_MAGIC:
        raise ReadError("the file holds several arrays, one after another; save them as one")
    stream.seek(0)
    try:
        return npy.read_array(stream, allow_pickle=False)
    except (ValueError, TypeError, OverflowError) as error:
        raise ReadError(f"the .npy file is damaged ({error})") from None


def _end_to_end(array: np.ndarray, request: Request) -> tuple[np.ndarray, list[int]]:
    """The chains one after another, with a column for each output; and their lengths."""
    if request.by or request.run or request.split:
        raise ReadError(
            "--chain-axis does not combine with --by, --chain, --replication or --split"
        )
    if array.ndim < 2:
        raise ReadError(
            f"--chain-axis needs axes of chains and draws, but the shape is {array.shape}"
        )
    array = array.swapaxes(0, request.chain_axis or 0)
    chains, draws = array.shape[:2]
    return array.reshape(chains * draws, *[-1] * (array.ndim > 2)), [draws] * chains


def _columns(array: np.ndarray) -> tuple[list[str], list[np.ndarray]]:
    fields = array.dtype.names
    if not 1 <= array.ndim <= (1 if fields else 2):
        raise ReadError(
            f"the array has shape {array.shape}; save one row for each observation, "
            "as a 1-D, 2-D or structured 1-D array; or, for (chains, draws, outputs), pass "
            "--chain-axis 0, and for (draws, chains, outputs), as from emcee, --chain-axis 1"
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
    """NumPy fails with a SystemError on text that holds numbers beyond Unicode."""
    if column.dtype.kind == "U" and column.dtype.itemsize:
        codes = np.ascontiguousarray(column).view(column.dtype.byteorder + "u4")
        if codes.max() > sys.maxunicode:
            raise ReadError("the .npy file is damaged (its text is not Unicode)")


def _floats(column: np.ndarray, chosen: Selection, i: int, gaps: np.ndarray | None) -> np.ndarray:
    if column.dtype.kind not in _REAL:
        raise ReadError(f"{chosen.describe(i)} holds {column.dtype}, not real numbers")
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.ascontiguousarray(column, dtype=np.float64)
    _require_finite(values if gaps is None else np.where(gaps, 0, values), chosen, i)
    return values


def _require_finite(column: np.ndarray, chosen: Selection, i: int) -> None:
    finite = np.isfinite(column)
    if not finite.all():
        row = int(finite.argmin())
        raise ReadError(f"row {row + 1}, {chosen.describe(i)}: {column[row]} is not finite")


def _stamps(
    column: np.ndarray, chosen: Selection, i: int, notes: list[str], gaps: np.ndarray | None
) -> np.ndarray:
    if column.dtype.kind in "mM":
        _require_finite(column, chosen, i)
        notes.append("durations are in seconds")
        try:
            return np.asarray((column - column[0]) / np.timedelta64(1, "s"))
        except TypeError:
            raise ReadError(f"{chosen.describe(i)}: months and years vary in length") from None
    if column.dtype.kind in "iu" and column.min() >= 0:
        return column
    return _floats(column, chosen, i, gaps)


def _labels(column: np.ndarray, chosen: Selection, i: int) -> Labels:
    if column.dtype.kind == "f":
        _require_finite(column, chosen, i)
    levels, codes = np.unique(column, return_inverse=True)
    return Labels(chosen.labels[i], codes, list(map(_label, levels)))


def _label(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    # A 2-D array stores run 3 as 3.0.
    return str(value).removesuffix(".0") if isinstance(value, np.floating) else str(value)
