"""Flags and output that the commands share."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..console.messages import printable
from ..results import storage
from ..results.export import formats
from ..results.export.formats import Sheet

SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_RELATIVE_SD = "--relative-sd"
_FORMATS = {".txt": "text", ".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex"}


def with_relative_sd(arguments: Sequence[str]) -> list[str]:
    """`--relative` takes no value, so that a file name may follow it; but `sd` may too."""
    found: list[str] = []
    for word in arguments:
        if word == "sd" and found[-1:] == ["--relative"] and not Path(word).is_file():
            found[-1] = _RELATIVE_SD
        else:
            found.append(_RELATIVE_SD if word == "--relative=sd" else word)
    return found


def warmup(text: str) -> float | str:
    return text if text == "auto" else float(text)


def count(text: str) -> int:
    """Also as people write large ones: 1e6, 10_000."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def truth(text: str) -> float | str:
    return text if text == "estimate" else float(text)


def truth_of(options: argparse.Namespace) -> Any:
    return "estimate" if options.truth == ["estimate"] else options.truth


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, help="one or more models", **SEVERAL)
    add("--eps", type=float, required=True, help="one or more half-widths", **SEVERAL)
    add(
        "--truth",
        type=truth,
        nargs="+",
        metavar="X",
        help="if the model does not know it; 'estimate' finds it by a reference run",
    )
    add("--max-time", type=float, metavar="TIME", help="the cap on each run")


def add_interval_arguments(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    parser.add_argument(
        "--relative",
        action="store_true",
        help="make eps a share of the estimate; followed by sd, of the standard deviation",
    )
    parser.add_argument(
        _RELATIVE_SD, action="store_const", dest="relative", const="sd", help=argparse.SUPPRESS
    )
    parser.add_argument(
        "--confidence",
        type=float,
        default=0.95,
        nargs="+" if several else None,
        metavar="C",
        help="default: 0.95",
    )
    parser.add_argument(
        "--warmup",
        type=warmup,
        metavar="TIME",
        help="a time to delete, 0 for none, or 'auto' for MSER-5",
    )


def add_study_arguments(parser: argparse.ArgumentParser, replications: int = 1000) -> None:
    parser.add_argument(
        "--replications",
        type=count,
        default=replications,
        metavar="N",
        help=f"default: {replications}",
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("--workers", type=int, metavar="N", help="default: every core")


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format", choices=_FORMATS.values(), help="default: from the ending of --output, or text"
    )
    parser.add_argument("--output", "-o", metavar="FILE", help="default: standard output")


def check_output(options: argparse.Namespace, *others: str | None) -> None:
    """Before the work, so that none is lost and no input is overwritten."""
    if options.output is None:
        return
    storage.check_destination(options.output)
    if any(other and Path(other).resolve() == Path(options.output).resolve() for other in others):
        raise ValueError(
            f"--output would overwrite {options.output}, which is also in use. Name another file."
        )


def _format(options: argparse.Namespace) -> str:
    return options.format or _FORMATS.get(Path(options.output or "").suffix.lower(), "text")


def is_data_format(options: argparse.Namespace) -> bool:
    """These have no place for notes."""
    return _format(options) in ("csv", "json")


def has_no_notes(options: argparse.Namespace) -> bool:
    """Return whether the output's format has no place for the notes below a table."""
    return _format(options) in ("csv", "json")


def emit(options: argparse.Namespace, sheets: list[Sheet], records: list[dict[str, Any]]) -> None:
    escape = printable if options.output is None else str
    text = {
        "text": lambda: "\n".join(sheet.text(escape) + "\n" for sheet in sheets),
        "markdown": lambda: "\n".join(sheet.markdown() for sheet in sheets),
        "latex": lambda: "\n".join(sheet.latex() for sheet in sheets),
        "csv": lambda: formats.csv_text(records),
        "json": lambda: formats.json_text(records),
    }[_format(options)]()
    if _format(options) != "text" and isinstance(sys.stdout, io.TextIOWrapper):
        # Another program will read it, so it gets the same bytes as a file would.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    if options.output is None:
        _print(text)
        return
    try:
        storage.write_text(options.output, text)
    except OSError as error:
        _print(text)
        raise OSError(
            f"Cannot write --output {options.output} ({error.strerror or error}). "
            "The table went to standard output."
        ) from None


def _print(text: str) -> None:
    sys.stdout.write(text)
    sys.stdout.flush()
