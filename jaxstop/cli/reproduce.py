"""Rerun published studies, and print jaxstop's results beside the published ones.

Tables 1 to 6 are those of Dong and Glynn, "A New Approach to Sequential Stopping for Stochastic
Simulation". The table "keister" is Table 1 of Hickernell, Choi, Jiang and Jimenez Rugama, "Monte
Carlo Simulation, Automatic Stopping Criteria for".

Each column z gives jaxstop's figure minus the paper's, divided by the standard error of that
difference. A row is marked DISAGREES if |z| exceeds 3.5.

examples:
  jaxstop reproduce --table 1
  jaxstop reproduce --table keister
  jaxstop reproduce --full --format markdown
"""

import argparse
import dataclasses
import sys

from ..execution.options import Options
from . import common

_TABLES = (1, 2, 3, 4, 5, 6, "keister")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--table",
        type=lambda text: int(text) if text.isdecimal() else text.lower(),
        choices=_TABLES,
        nargs="+",
        action="extend",
        metavar="N",
        help="The tables to rerun: numbers from 1 to 6, or 'keister'. The default is all of them.",
    )
    parser.add_argument(
        "--full",
        action="store_true",
        help="Also run the rows that are expected to take over a minute, which are otherwise "
        "skipped.",
    )
    common.add_study_arguments(parser)
    parser.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="Save the progress of Tables 1 to 6 in this file. If the study is interrupted, "
        "running the same command again resumes it.",
    )
    common.add_output_arguments(parser)


def execute(options: argparse.Namespace) -> int:
    """Run `jaxstop reproduce`, and return the exit code: 1 if any row disagrees, or else 0."""
    from . import dong_glynn_table, keister

    common.check_output(options, options.checkpoint)
    study = Options(options.replications, None, options.workers, None, options.checkpoint)
    tables, parts = set(options.table or _TABLES), []
    if tables - {"keister"}:
        parts.append(dong_glynn_table.rerun(options, study))
    if "keister" in tables:
        parts.append(keister.rerun(dataclasses.replace(study, checkpoint=None), options.seed))
    sheets, records = [sheet for sheet, _ in parts], [x for _, some in parts for x in some]
    blank = dict.fromkeys(name for record in records for name in record)
    common.emit(options, sheets, [blank | record for record in records])
    if common.is_data_format(options):
        for note in (note for sheet in sheets for note in sheet.notes):
            print(f"jaxstop: {note}", file=sys.stderr)
    return int(not all(record["agrees"] for record in records))
