"""The flags that the benchmarks share."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

from bench import report


def parse(
    parser: argparse.ArgumentParser, argv: Sequence[str], *, scaled: str, marker: str
) -> argparse.Namespace:
    add = parser.add_argument
    add("--repeats", type=int, default=3, help="timed rounds (default: 3)")
    add("--scale", type=float, default=1.0, help=f"multiplies the {scaled}, for a quick run")
    add_docs(parser)
    options = parser.parse_args(argv)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if not 0 < options.scale < math.inf:
        parser.error("--scale must be positive and finite")
    check_docs(parser, options, marker)
    return options


def add_docs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--docs", type=Path, metavar="PATH", help="rewrite the tables in this Markdown page"
    )


def check_docs(parser: argparse.ArgumentParser, options: argparse.Namespace, marker: str) -> None:
    """Refuse a bad --docs path at once, and not after minutes of measuring."""
    if options.docs:
        try:
            report.splice(options.docs.read_text("utf-8"), "", marker)
        except (OSError, ValueError) as error:
            parser.error(f"--docs: {error}")
