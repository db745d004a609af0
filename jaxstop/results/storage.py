"""Reading and writing the file format of saved tables and study checkpoints.

A file is a ZIP archive of `.npy` arrays, as `numpy.savez` writes it, and holds no pickles.

The array `header` is UTF-8 JSON. It gives the format's name and version, the kind of table, the
versions of the packages, and each row's settings. Each array `<row>/<column>` has one entry per
replication. A replication with the status −1 has not been run.

A summary table has no such arrays, and is stored entirely in the header's field `content`. A
checkpoint uses that field for each row's fingerprint of the user's code.

Format versions 2 and 3 added fields to the entries of summary tables. Version 4 added the column
`ends`, the setting `components` (the identity and parameters of the model, rule and target), and
comparison tables, whose rows also hold the baseline's columns. Files of earlier versions are read
without conversion.
"""

import contextlib
import dataclasses
import json
import os
import platform
import secrets
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy

from jaxstop_kernels.structs import jax_is_imported

from ..inference.statuses import STATUSES
from ..version import __version__
from .row_data import RowData

FORMAT, FORMAT_VERSION = "jaxstop", 4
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
    rows_data: list[RowData]
    versions: dict[str, str]
    # Further JSON data: a whole summary table, or a checkpoint's fingerprints of the user's code.
    content: Any = None


def current_versions() -> dict[str, str]:
    """Return the versions of jaxstop, its dependencies and Python, and the kind of JAX device.

    JAX and its device are left out if JAX was never imported, since it then played no part in the
    results.
    """
    versions = {"numpy": np.__version__, "scipy": scipy.__version__}
    versions["python"] = platform.python_version()
    if jax_is_imported():
        import jax

        device = jax.local_devices()[0].device_kind
        versions = {"jax": jax.__version__, **versions, "device": device}
    return {"jaxstop": __version__, **versions}


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a temporary file for writing, and move it to `path` once it is complete and on disk.

    If writing fails or is interrupted, an existing file at `path` is left unchanged.
    """
    given = Path(path).expanduser()
    if given.exists() and not given.is_file() and not given.is_dir():
        # A device such as /dev/stdout must be written to directly, and not replaced.
        with given.open("wb") as device:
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
        raise IsADirectoryError(
            f"Cannot write {path}, because it is a folder. Give the path of a file instead."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}, because its folder does not exist. Create the folder first, or "
            "give another path."
        )


def checkpoint_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"checkpoint must be the path of a file, such as 'study.npz', but got {path!r}."
        )
    check_destination(path)
    return Path(path).expanduser()


def write(path: str | os.PathLike[str], stored: Stored) -> None:
    rows = [
        {"settings": row.settings, "work": [row.lane_blocks, row.useful_lane_blocks]}
        for row in stored.rows_data
    ]
    header = {"format": FORMAT, "version": FORMAT_VERSION, "kind": stored.kind}
    header |= {"versions": stored.versions, "rows": rows}
    if stored.content is not None:
        header["content"] = stored.content
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for index, row_data in enumerate(stored.rows_data):
        arrays |= {f"{index}/{name}": column for name, column in row_data.columns.items()}
    with replacing(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


class _NewerFormatError(Exception):
    pass


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_component(record: object) -> bool:
    """Return whether `record` is a valid stored description of a model, rule or target.

    An empty dict is valid, because tables from earlier releases have no descriptions.
    """
    kinds = {"family": str, "identity": str, "parameters": dict}
    return isinstance(record, dict) and (
        not record or all(isinstance(record.get(key), kind) for key, kind in kinds.items())
    )


def _check_settings(settings: dict[str, Any]) -> None:
    if missing := _SETTINGS - settings.keys():
        raise ValueError(f"a row lacks the setting {min(missing)}")
    for name, value in settings.items():
        if name in ("model", "rule", "target", "estimator", "method", "baseline"):
            usable = isinstance(value, str)
        elif name in ("eps", "confidence", "cost", "weight"):
            usable = _is_number(value) and value > 0
        elif name in ("seed", "sections", "oracle_of"):
            usable = isinstance(value, int) and (value >= 0 or name == "seed")
        elif name == "pieces":
            usable = isinstance(value, dict) and all(map(_is_component, value.values()))
        elif name == "variance":
            usable = value is None or _is_number(value)
        elif name in ("truth", "truth_se"):
            usable = value is None or (isinstance(value, list) and all(map(_is_number, value)))
        else:
            usable = True
        if not usable:
            raise ValueError(f"a row's {name} has the invalid value {value!r:.40}")


def _check_columns(columns: dict[str, np.ndarray]) -> None:
    codes = columns["status"]
    if codes.dtype.kind != "i" or codes.ndim != 1:
        raise ValueError("a row's statuses are not a list of integer codes")
    if not ((codes >= -1) & (codes < len(STATUSES))).all():
        raise ValueError("a replication has an unknown status code")
    if (missing := _COLUMNS - columns.keys()) and (codes >= 0).any():
        raise ValueError(f"a row lacks the array {min(missing)}")
    width = columns["estimates"].shape[-1] if "estimates" in columns else 1
    shapes = dict.fromkeys([*_COLUMNS, "oracle_losses"], codes.shape)
    shapes |= {"estimates": (len(codes), width or 1), "shapes": (len(codes), width, width)}
    shapes["ends"] = (len(codes), 2)
    if "ends" in columns and width != 1:
        raise ValueError("a row has interval ends, which a vector estimate cannot have")
    for name, column in columns.items():
        fits = column.shape == shapes[name] if name in shapes else len(column) == len(codes)
        if not fits or column.dtype.kind not in ("iuf" if name in shapes else "biuf"):
            raise ValueError(f"a row's array {name} has the wrong shape or type")


def _row_data(row: dict, columns: dict[str, np.ndarray]) -> RowData:
    _check_settings(row["settings"])
    _check_columns(columns)
    lane_blocks, useful = map(int, row["work"])
    row_data = RowData(row["settings"], columns, lane_blocks, useful)
    if "baseline" in row_data.settings:
        _check_columns(row_data.baseline_columns())
    return row_data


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
        raise ValueError("its header names another file format")
    if header["version"] > FORMAT_VERSION:
        raise _NewerFormatError(header["version"])
    if not (isinstance(header["kind"], str) and isinstance(header["versions"], dict)):
        raise ValueError("its header has an invalid kind of table or list of versions")
    columns: list[dict[str, np.ndarray]] = [{} for _ in header["rows"]]
    for member in archive.namelist():
        index, slash, name = member.removesuffix(".npy").partition("/")
        if slash:
            columns[int(index)][name] = array(f"{index}/{name}")
    rows_data = [_row_data(row, found) for row, found in zip(header["rows"], columns, strict=True)]
    return Stored(header["kind"], rows_data, header["versions"], header.get("content"))


def read(path: str | os.PathLike[str]) -> Stored:
    with Path(path).expanduser().open("rb") as file:
        try:
            return _parse(zipfile.ZipFile(file))
        except _NewerFormatError as newer:
            raise ValueError(
                f"{path} was saved by a newer jaxstop, in file format version {newer}. This "
                f"jaxstop reads only versions up to {FORMAT_VERSION}. Upgrade jaxstop to open the "
                "file."
            ) from None
        # zipfile, its decompressors and NumPy's header parser each raise their own types of
        # exception.
        except Exception as error:
            raise damaged(path, error) from None


def damaged(path: str | os.PathLike[str], error: Exception) -> ValueError:
    cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
    return ValueError(
        f"{path} is damaged, or is not a jaxstop file ({cause:.200}). Check the path. If it is "
        "right, restore the file from a copy, or run the study again with a new file."
    )
