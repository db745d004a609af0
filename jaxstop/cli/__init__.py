"""The `jaxstop` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from ..console.messages import JaxstopWarning
from ..version import __version__
from . import analyze, calibrate, common, coverage, reproduce

_EPILOG = """exit codes:
  0    success
  1    it ran, but a replication failed, no setting covered, or a row disagreed with the paper
  2    bad arguments or input
  130  interrupted"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxstop",
        description="Measure the coverage of stopping rules, and analyse simulation output.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxstop {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (coverage, calibrate, analyze, reproduce):
        summary, _, details = (module.__doc__ or "").partition("\n\n")
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=summary,
            description=summary,
            epilog=f"{details}\n{_EPILOG}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"jaxstop: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(
        common.with_relative_sd(sys.argv[1:] if arguments is None else arguments)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxstopWarning)
        warnings.showwarning = _show_warning
        try:
            return options.execute(options)
        except KeyboardInterrupt:
            resume = (
                " Repeat the command to resume." if getattr(options, "checkpoint", None) else ""
            )
            print(f"jaxstop: interrupted.{resume}", file=sys.stderr)
            return 130
        except BrokenPipeError:
            # The reader has gone, as after `| head`. Python would complain again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, TypeError, OSError) as error:
            print(f"jaxstop: error: {error}", file=sys.stderr)
            return 2
