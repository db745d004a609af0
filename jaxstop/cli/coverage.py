"""Measure how often a stopping rule's confidence interval contains the true value.

Write models, rules and targets as in Python, in quotes. These are available:
  models   MM1(0.8)  AR1(0.9)  BrownianMotion()  IID(expon())  IID(gamma(2, scale=3))
  test problems, which can be passed to --model too
           mg1(0.8, service=h2)  mmc(0.9, servers=4)  tandem  inventory  two_state
           autoregression  ar_pareto  metropolis(bimodal)  bivariate_gibbs  normal_gibbs
           keister(3)  asian_option  activity_network  independence_sampler(0.5)
  rules    Auto()  Sectioning(10, check_every=100)  ChowRobbins()  TwoStage()
           GlynnWhitt(BatchMeans(), min_time=1000)  FixedSample(500)  Guaranteed(0, 1)
           LookAhead()  LawCarson()  ThreeStage()  BoundedKurtosis()  InverseSampling()
           Wilson()
  variance estimators, for use inside GlynnWhitt(...) or FixedSample(500, variance=...)
           SampleVariance()  BatchMeans()  OverlappingBatchMeans()  Regenerative()
           InitialSequence()  Spectral()  HeidelbergerWelch()  StandardizedSeries()
  targets  Mean()  Quantile(0.9)  InterquantileRange(0.25, 0.75)  TailIndex()
           StandardDeviation()  ExpectedShortfall(0.99)

example:
  jaxstop coverage --model 'MM1(0.8)' --rule 'Sectioning(10, check_every=100)' --eps 0.5 0.1
"""

import argparse
import contextlib
import sys
import tempfile
from pathlib import Path

import jaxstop

from ..results import storage
from . import common
from .expressions import parse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_problem_arguments(parser)
    parser.add_argument(
        "--rule",
        help="One or more stopping rules, each in quotes. The default is 'Auto()'.",
        **common.SEVERAL,
    )
    parser.add_argument(
        "--target",
        nargs="+",
        default=["Mean()"],
        help="One or more quantities to estimate, such as 'Quantile(0.9)'. The default is "
        "'Mean()'.",
    )
    common.add_interval_arguments(parser, several=True)
    parser.add_argument(
        "--wide",
        action="store_true",
        help="Lay the table out with the models in rows and the rules side by side in columns.",
    )
    common.add_study_arguments(parser)
    parser.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="Save progress in this file. If the study is interrupted, running the same command "
        "again resumes it.",
    )
    parser.add_argument(
        "--save",
        metavar="FILE",
        help="Save the result of every replication in this file, which jaxstop.load opens in "
        "Python.",
    )
    common.add_output_arguments(parser)


def execute(options: argparse.Namespace) -> int:
    """Run `jaxstop coverage`, and return the exit code.

    The code is 2 if the --save file could not be written, 1 if any replication failed, and 0
    otherwise.
    """
    common.check_output(options, options.checkpoint, options.save)
    if options.save is not None:
        storage.check_destination(options.save)
        if (
            options.checkpoint
            and Path(options.save).resolve() == Path(options.checkpoint).resolve()
        ):
            # `jaxstop.load` opens a checkpoint too. Saving over it could lose other rows in it.
            options.save = None
    passed_on = ["eps", "relative", "confidence", "replications", "seed"]
    passed_on += ["warmup", "max_time", "workers", "checkpoint"]
    table = jaxstop.coverage(
        [parse("--model", text) for text in options.model],
        [parse("--rule", text) for text in options.rule or ["Auto()"]],
        target=[parse("--target", text) for text in options.target],
        truth=common.truth_of(options),
        **{name: getattr(options, name) for name in passed_on},
    )
    saved = options.save is None or _save(table, options.save)
    shown = table.wide() if options.wide else table
    common.emit(options, [shown._sheet()], shown._records())
    return int(any(row.failures for row in table)) if saved else 2


def _save(table: "jaxstop.CoverageTable", path: str) -> bool:
    """Save the table at `path`, and return whether that succeeded.

    The study may have taken hours, so a failure must not lose it. The error is printed instead of
    raised, and the table is saved in a temporary folder if possible.
    """
    try:
        table.save(path)
    except OSError as error:
        message = f"Cannot write --save {path} ({error.strerror or error})."
    else:
        return True
    with contextlib.suppress(OSError):
        spare = Path(tempfile.mkdtemp(prefix="jaxstop-")) / "table.npz"
        table.save(spare)
        message += f" The replications were saved in {spare} instead. Copy that file to keep them."
    print(f"jaxstop: error: {message}", file=sys.stderr)
    return False
