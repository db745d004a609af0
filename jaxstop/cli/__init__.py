"""The `jaxstop` command, with one module for each subcommand.

A subcommand's module has the functions `add_arguments` and `execute`. The module's docstring is
printed as the subcommand's `--help`.
"""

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
  0    The command succeeded.
  1    The command ran, but a replication failed (coverage), no setting reached the
       nominal coverage (calibrate), or a row disagreed with the paper (reproduce).
  2    An argument or an input file was invalid, or a file could not be written.
  130  The command was interrupted, as by Ctrl-C."""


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
    """Run the `jaxstop` command, and return its exit code.

    `arguments` are the words after the program's name, and default to those in `sys.argv`. Warnings
    and errors are printed to standard error, without a traceback.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(
        common.join_relative_sd(sys.argv[1:] if arguments is None else arguments)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxstopWarning)
        warnings.showwarning = _show_warning
        try:
            return options.execute(options)
        except KeyboardInterrupt:
            if getattr(options, "checkpoint", None):
                message = (
                    "The run was interrupted. To resume from the --checkpoint file, run the same "
                    "command again."
                )
            else:
                message = "The run was interrupted before it had finished."
            print(f"jaxstop: {message}", file=sys.stderr)
            return 130
        except BrokenPipeError:
            # The program that read our output has exited, as `| head` does. Standard output is
            # redirected, since Python would report the error again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, TypeError, OSError) as error:
            print(f"jaxstop: error: {error}", file=sys.stderr)
            return 2
