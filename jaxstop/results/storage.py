"""The file format of saved tables and checkpoints.

A ZIP of `.npy` arrays, as `numpy.savez` writes and with no pickles. `header` is UTF-8 JSON: the
format's name and version, the kind of table, package versions, and each row's settings. Array
`<row>/<column>` has an entry for each replication; one with status −1 has not been run.
"""

import contextlib
import dataclasses
import json
import os
import platform
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import jax
import numpy as np
import scipy

from .. import __version__
from ..execution.batch import STATUSES
from .ledger import Ledger

FORMAT, FORMAT_VERSION = "jaxstop", 1
MOST_BYTES = 16 * 2**30
_COLUMNS = {
    "status",
    "times",
    "warmups",
    "costs",
    "estimates",
    "half_widths",
    "offsets",
    "standard_errors",
}
_SETTINGS = {"model", "rule", "target", "seed", "sections", "truth", "variance", "warmup"}


@dataclasses.dataclass
class Stored:
    kind: str
    ledgers: list[Ledger]
    versions: dict[str, str]


def current_versions() -> dict[str, str]:
    modules = {module.__name__: module.__version__ for module in (jax, np, scipy)}
    device = jax.local_devices()[0].device_kind
    return {
        "jaxstop": __version__,
        **modules,
        "python": platform.python_version(),
        "device": device,
    }


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    given = Path(path).expanduser()
    if given.exists() and not given.is_file() and not given.is_dir():
        with given.open("wb") as device:  # such as /dev/stdout, which must not be replaced
            yield device
        return
    check_destination(given)
    target = given.resolve()
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def check_destination(path: str | os.PathLike[str]) -> None:
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")


def write(path: str | os.PathLike[str], stored: Stored) -> None:
    rows = [
        {"settings": row.settings, "work": [row.lane_blocks, row.useful_lane_blocks]}
        for row in stored.ledgers
    ]
    header = {"format": FORMAT, "version": FORMAT_VERSION, "kind": stored.kind}
    header |= {"versions": stored.versions, "rows": rows}
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for index, ledger in enumerate(stored.ledgers):
        arrays |= {f"{index}/{name}": column for name, column in ledger.columns.items()}
    with replacing(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


class _NewerFormatError(Exception):
    pass


def _ledger(row: dict, columns: dict[str, np.ndarray]) -> Ledger:
    ledger = Ledger(row["settings"], columns, *row["work"])
    codes = columns["status"]
    complete = columns.keys() >= _COLUMNS or not (codes >= 0).any()
    aligned = all(len(column) == len(codes) for column in columns.values())
    named = ((codes >= -1) & (codes < len(STATUSES))).all()
    if not (complete and aligned and named and ledger.settings.keys() >= _SETTINGS):
        raise ValueError("its rows are inconsistent")
    return ledger


def _parse(archive: zipfile.ZipFile) -> Stored:
    if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
        raise ValueError(f"it unpacks to more than {MOST_BYTES >> 30} GiB")
    if archive.testzip() is not None:
        raise ValueError("a checksum is wrong")

    def array(name: str) -> np.ndarray:
        with archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    header = json.loads(array("header").tobytes())
    if header["format"] != FORMAT:
        raise ValueError("it has another format")
    if header["version"] > FORMAT_VERSION:
        raise _NewerFormatError(header["version"])
    columns: list[dict[str, np.ndarray]] = [{} for _ in header["rows"]]
    for member in archive.namelist():
        index, slash, name = member.removesuffix(".npy").partition("/")
        if slash:
            columns[int(index)][name] = array(f"{index}/{name}")
    ledgers = [_ledger(row, found) for row, found in zip(header["rows"], columns, strict=True)]
    return Stored(header["kind"], ledgers, header["versions"])


def read(path: str | os.PathLike[str]) -> Stored:
    damage = (ValueError, KeyError, IndexError, TypeError, AttributeError, EOFError, OSError)
    with Path(path).expanduser().open("rb") as file:
        try:
            return _parse(zipfile.ZipFile(file))
        except _NewerFormatError as newer:
            raise ValueError(
                f"{path} has format version {newer}, and this jaxstop reads up to "
                f"{FORMAT_VERSION}. Upgrade jaxstop."
            ) from None
        except (*damage, zipfile.BadZipFile, zlib.error, RuntimeError, MemoryError) as error:
            raise ValueError(f"{path} is damaged, or is not a jaxstop file ({error}).") from None
