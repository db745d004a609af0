"""Open a file, a pipe or a gzip file as a binary stream that can be read more than once."""

import gzip
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from .series import ReadError

MAX_BYTES = 16 * 2**30

# Each of these formats is recognised by the first bytes of a file, so that an error can name it.
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet (.xlsx, .ods) or a zip archive (.zip, .npz)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls) or another Office file",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"PAR1\x15": "a Parquet file",
    b"ARROW1\x00": "an Arrow (Feather) file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"SQLite format 3\x00": "an SQLite database",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich text document",
    **{bytes([0x80, version]): "a pickle" for version in range(2, 6)},
}
_OTHER_COMPRESSIONS = {
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    **{b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)},
}


@contextmanager
def open_source(path: str) -> Iterator[IO[bytes]]:
    """Yield a seekable binary stream of the file at `path`, or of standard input for "-".

    A gzip file is decompressed. Raise a ReadError if the file is empty, is too large, or has a
    known format that cannot be read.
    """
    with ExitStack() as stack:
        stream: IO[bytes]
        if path == "-":
            if sys.stdin is None:
                raise ReadError(
                    "The stream is closed, so nothing can be read from it. Pipe the data into the "
                    "command, or pass a file's name in place of -."
                )
            stream = _spool(sys.stdin.buffer.read, stack)
        else:
            stream = stack.enter_context(open(path, "rb"))
            if not stream.seekable():
                stream = _spool(stream.read, stack)
        _check_size(stream.seek(0, os.SEEK_END))
        if peek(stream, 2) == b"\x1f\x8b":
            try:
                stream = _spool(gzip.GzipFile(fileobj=stream, mode="rb").read, stack)
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise ReadError(
                    f"The gzip file is truncated or damaged ({error}). Wait until it has been "
                    "written, or compress or copy it again."
                ) from None
        start = peek(stream, 32)
        if not start:
            raise ReadError("The file is empty, so there is nothing to analyse.")
        for magic, what in _OTHER_FORMATS.items():
            if start.startswith(magic):
                raise ReadError(
                    f"This is {what}, which the command does not read. Save the table as plain CSV "
                    "text or as a .npy array."
                )
        for magic, program in _OTHER_COMPRESSIONS.items():
            if start.startswith(magic):
                raise ReadError(
                    f"The file is compressed with {program}, but the command can unpack only gzip. "
                    "Unpack the file first."
                )
        yield stream


def peek(stream: IO[bytes], size: int) -> bytes:
    """Return the first `size` bytes of the stream, and rewind the stream to its start."""
    stream.seek(0)
    start = stream.read(size)
    stream.seek(0)
    return start


def _spool(read: Callable[[int], bytes], stack: ExitStack) -> IO[bytes]:
    """Copy everything that `read` returns into a temporary file, which `stack` will close."""
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(max_size=2**25))  # noqa: SIM115
    while chunk := read(2**20):
        copy.write(chunk)
        _check_size(copy.tell())
    return copy


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ReadError(
            f"The file is larger than the limit of {MAX_BYTES / 2**30:g} GiB. Split it into "
            "smaller files, or save only the columns that you need."
        )
