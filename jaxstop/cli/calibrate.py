"""Find the cheapest setting at which a stopping rule reaches its nominal coverage.

The command varies one argument of the rule, and measures the coverage at each value.
Write models, rules and targets as in Python, in quotes. For their names, run
`jaxstop coverage --help`.

example:
  jaxstop calibrate --model 'MM1(0.8)' --rule 'Sectioning(10)' --eps 0.5
"""

import argparse
import sys

import jaxstop

from . import common
from .expressions import parse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    common.add_problem_arguments(parser)
    add(
        "--rule",
        required=True,
        help="The stopping rule to tune, in quotes, such as 'Sectioning(10)'.",
    )
    add(
        "--vary",
        default="min_time",
        type=lambda text: text.replace("-", "_"),
        help="The setting to tune: the name of any numeric argument of the rule, or 'confidence' "
        "for the level at which the rule works. The default is min_time, the time of the "
        "rule's first check.",
    )
    add(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="The lowest and the highest value of the setting to try. They are required unless "
        "the setting is min_time or confidence.",
    )
    add(
        "--target",
        default="Mean()",
        help="The quantity to estimate, such as 'Quantile(0.9)'. The default is 'Mean()'.",
    )
    common.add_interval_arguments(parser)
    common.add_study_arguments(parser, replications=4000)
    common.add_output_arguments(parser)


def execute(options: argparse.Namespace) -> int:
    """Run `jaxstop calibrate`, and return the exit code: 0 if a setting was found, or else 1."""
    common.check_output(options)
    passed_on = ["eps", "vary", "bounds", "relative", "confidence"]
    passed_on += ["replications", "seed", "warmup", "max_time", "workers"]
    found = jaxstop.calibrate(
        [parse("--model", text) for text in options.model],
        parse("--rule", options.rule),
        target=parse("--target", options.target),
        truth=common.truth_of(options),
        **{name: getattr(options, name) for name in passed_on},
    )
    sheet = found.table._sheet()
    if found.converged:
        sheet.caption.insert(0, found.verdict)
        if common.is_data_format(options):
            print(f"jaxstop: {found.verdict}", file=sys.stderr)
    records = [
        {**record, f"calibrated_{found.vary}": found.value} for record in found.table._records()
    ]
    common.emit(options, [sheet], records)
    return int(not found.converged)
