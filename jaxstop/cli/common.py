"""The flags that several subcommands share, and the code that prints or saves their tables."""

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

# The argparse settings for a flag that takes several values and may also be repeated.
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_RELATIVE_SD = "--relative-sd"
_FORMATS = {".txt": "text", ".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex"}


def join_relative_sd(arguments: Sequence[str]) -> list[str]:
    """Return the arguments with `--relative sd` replaced by the hidden flag `--relative-sd`.

    If argparse let `--relative` take an optional value, it would swallow a file name that follows
    the flag. The two words are therefore joined before parsing, unless `sd` is the name of a file.
    """
    found: list[str] = []
    for word in arguments:
        if word == "sd" and found[-1:] == ["--relative"] and not Path(word).is_file():
            found[-1] = _RELATIVE_SD
        else:
            found.append(_RELATIVE_SD if word == "--relative=sd" else word)
    return found


# The next three functions have short names because argparse prints them, as in "invalid warmup
# value".
def warmup(text: str) -> float | str:
    """Parse the value of `--warmup`, which is a number or the word "auto"."""
    return text if text == "auto" else float(text)


def count(text: str) -> int:
    """Parse a whole number, which may also be written as 1e6 or 10_000."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def truth(text: str) -> float | str:
    """Parse one value of `--truth`, which is a number or the word "estimate"."""
    return text if text == "estimate" else float(text)


def truth_of(options: argparse.Namespace) -> Any:
    """Return `--truth` as the library takes it: None, a list of numbers, or "estimate"."""
    return "estimate" if options.truth == ["estimate"] else options.truth


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags --model, --eps, --truth and --max-time to a subcommand."""
    add = parser.add_argument
    add(
        "--model",
        required=True,
        help="One or more models to simulate, each in quotes, such as 'MM1(0.8)'.",
        **SEVERAL,
    )
    add(
        "--eps",
        type=float,
        required=True,
        help="One or more precisions. The rule aims for an interval of this half-width.",
        **SEVERAL,
    )
    add(
        "--truth",
        type=truth,
        nargs="+",
        metavar="X",
        help="The true value that the intervals should contain, if the model does not know it. "
        "Pass 'estimate' to find it from a long reference run.",
    )
    add(
        "--max-time",
        type=float,
        metavar="TIME",
        help="Stop any replication that is still running at this simulated time, not counting its "
        "warm-up. Such a replication counts as failed.",
    )


def add_interval_arguments(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    """Add the flags --relative, --confidence and --warmup to a subcommand.

    If `several` is true, --confidence accepts more than one level.
    """
    parser.add_argument(
        "--relative",
        action="store_true",
        help="Read --eps as a fraction of the estimate, so that 0.05 means 5%%. With '--relative "
        "sd', read it as a fraction of the output's standard deviation.",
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
        help="The confidence level of the intervals. The default is 0.95.",
    )
    parser.add_argument(
        "--warmup",
        type=warmup,
        metavar="TIME",
        help="How much to delete from the start of each run, in observations or, if the run has a "
        "clock, in its time units. Pass 0 to delete nothing, or 'auto' to choose the length "
        "by the MSER-5 rule.",
    )


def add_study_arguments(parser: argparse.ArgumentParser, replications: int = 1000) -> None:
    """Add the flags --replications, --seed and --workers to a subcommand."""
    parser.add_argument(
        "--replications",
        type=count,
        default=replications,
        metavar="N",
        help="How many independent runs of the rule each result is based on. The default is "
        f"{replications}.",
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="The seed of the random numbers. The default is 0."
    )
    parser.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="The number of threads to use. The default is one for each core.",
    )


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags --format and --output to a subcommand."""
    parser.add_argument(
        "--format",
        choices=_FORMATS.values(),
        help="The format of the table. By default it follows the extension of the --output file, "
        "and is otherwise text.",
    )
    parser.add_argument(
        "--output",
        "-o",
        metavar="FILE",
        help="Write the table to this file instead of standard output.",
    )


def check_output(options: argparse.Namespace, *others: str | None) -> None:
    """Raise an error if the --output file cannot be written, or is one of the files `others`.

    Commands call this before they start work, so that a bad path neither loses a long study nor
    overwrites an input.
    """
    if options.output is None:
        return
    storage.check_destination(options.output)
    if any(other and Path(other).resolve() == Path(options.output).resolve() for other in others):
        raise ValueError(
            f"--output would overwrite {options.output}, which this command also uses as an input, "
            "a checkpoint or the --save file. Pass another file name to --output."
        )


def _format(options: argparse.Namespace) -> str:
    return options.format or _FORMATS.get(Path(options.output or "").suffix.lower(), "text")


def is_data_format(options: argparse.Namespace) -> bool:
    """Return whether the output is CSV or JSON, which have no place for captions or notes."""
    return _format(options) in ("csv", "json")


def emit(options: argparse.Namespace, sheets: list[Sheet], records: list[dict[str, Any]]) -> None:
    """Write the results in the chosen format, to the --output file or to standard output.

    `sheets` are the tables as laid out for text, Markdown and LaTeX. `records` are the same rows as
    dicts, for CSV and JSON. If the file cannot be written, the results are printed before the error
    is raised.
    """
    escape = printable if options.output is None else str
    text = {
        "text": lambda: "\n".join(sheet.text(escape) + "\n" for sheet in sheets),
        "markdown": lambda: "\n".join(sheet.markdown() for sheet in sheets),
        "latex": lambda: "\n".join(sheet.latex() for sheet in sheets),
        "csv": lambda: formats.csv_text(records),
        "json": lambda: formats.json_text(records),
    }[_format(options)]()
    if _format(options) != "text" and isinstance(sys.stdout, io.TextIOWrapper):
        # These formats are for other programs, so standard output gets UTF-8, as a file would.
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
            "The table was printed to standard output instead, so you can copy it from there."
        ) from None


def _print(text: str) -> None:
    sys.stdout.write(text)
    sys.stdout.flush()
