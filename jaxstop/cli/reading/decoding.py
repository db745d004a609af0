"""Detect a text file's character encoding, and decode the file."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from .series import ReadError
from .source import peek

# The byte-order marks. UTF-32 is tried first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROLS = bytes([*range(9), *range(14, 26), *range(28, 32)])


@contextmanager
def open_text(stream: IO[bytes], encoding: str | None, notes: list[str]) -> Iterator[IO[str]]:
    """Yield the binary stream as text, with every kind of line ending turned into a line feed.

    A byte-order mark decides the encoding. Without one, `encoding` is used if it is given.
    Otherwise UTF-32, UTF-16 and UTF-8 are tried, and the last resort is Windows-1252, with a remark
    in `notes`.
    """
    start = peek(stream, 2**14)
    errors = "strict"
    # A byte-order mark overrides --encoding, because that flag applies to all the files at once.
    name = next((n for mark, n in _MARKS.items() if start.startswith(mark)), encoding)
    name = name or _wide_encoding(start)
    if name is None:
        if len(start.translate(None, _CONTROLS)) < 0.98 * len(start):
            raise ReadError(
                "This is a binary file that is neither text nor a .npy array, so it cannot be "
                "read. Save the table as CSV or .npy."
            )
        name = "utf-8"
        if not _is_utf8(stream):
            # Digits are the same in all code pages, so a wrong guess can only garble names.
            name, errors = "cp1252", "backslashreplace"
            notes.append(
                "The file is not UTF-8, so it is read as Windows-1252. This does not affect the "
                "numbers. If names look garbled, pass the right encoding, such as --encoding "
                "cp1251."
            )
    try:
        text = io.TextIOWrapper(stream, encoding=name, errors=errors)
    except LookupError:
        raise ReadError(
            f"--encoding {name!r} is not a text encoding that Python knows. Pass one such as "
            "utf-8, utf-16 or cp1252, or leave out --encoding to have it detected."
        ) from None
    try:
        yield text
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise ReadError(
            f"The file is not valid {name} ({reason}). Either it is damaged, or it has another "
            "encoding, which you can name with --encoding."
        ) from None
    finally:
        text.detach()


def _wide_encoding(start: bytes) -> str | None:
    """Return which form of UTF-16 or UTF-32 the bytes `start` are in, or None if neither.

    This is for files without a byte-order mark. A table consists mostly of ASCII characters, so the
    first encoding that decodes to mostly ASCII is chosen.
    """
    if b"\0" not in start:
        return None
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        text = start.decode(name, "replace")
        if 2 * sum(" " <= c <= "~" or c in "\t\r\n" for c in text) > len(text):
            return name
    return None


def _is_utf8(stream: IO[bytes]) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while chunk := stream.read(2**20):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    finally:
        stream.seek(0)
    return True
