"""Give confidence intervals for simulation output that is saved in files.

For each column, the command prints an estimate, its interval, the warm-up that was
deleted and the effective sample size. It reads delimited text, such as CSV, and .npy
arrays. Several files are treated as independent chains of the same outputs, and pooled.

examples:
  jaxstop analyze waits.csv --column wait --eps 0.1
  jaxstop analyze queue.csv --column length --time clock
  jaxstop analyze replications.csv --column data --by metric --independent
  jaxstop analyze draws.csv --chain chain --eps 0.05 --relative sd
  jaxstop analyze customers.csv --column wait --replication run
  jaxstop analyze chain.txt --weights weight --target 'Mean()' --target 'StandardDeviation()'
"""

import argparse
import sys

import numpy as np

from ..analysis.request import Request
from ..analysis.summary import summarised
from ..analysis.verdicts import Settings, after_warmup
from ..inference.statistic import MEAN
from ..inputs import checks
from ..inputs.chains import MOST_CHAINS, Chains, Output, checked_weights
from ..inputs.columns import names_chains, weights_named
from ..inputs.divergences import note_on_divergences
from ..inputs.observations import Observations, read_chunk
from ..targets.mean import Mean
from ..targets.quantile import Quantile
from . import common, expressions
from .reading import Series, read_series

_MOST_SERIES = 10_000
# If most replications have at least this many rows, one with only one or two rows is taken to come
# from a mistyped label.
_USUAL_RUN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="One or more files to read. Pass - to read standard input.",
    )
    add(
        "--column",
        action="append",
        default=[],
        help="A column to analyse, given by its name or by its number, counting from 1. Repeat "
        "the flag for several. By default every numeric column is analysed, except those "
        "that only give the time or number the rows.",
    )
    add(
        "--time",
        metavar="COLUMN",
        help="The column of time stamps. Each value is weighted by the time until the next stamp, "
        "which gives a time average, as for a queue's length.",
    )
    add(
        "--by",
        action="append",
        default=[],
        metavar="COLUMN",
        help="Group the rows by their label in this column, and analyse each group separately. "
        "Repeat the flag to group by several columns.",
    )
    runs = parser.add_mutually_exclusive_group().add_argument
    runs(
        "--chain",
        metavar="COLUMN",
        help="The column that says which chain each row belongs to. The chains are pooled into "
        "one estimate.",
    )
    runs(
        "--replication",
        metavar="COLUMN",
        help="The column that says which replication each row belongs to. The mean of each "
        "replication counts as one independent observation.",
    )
    runs(
        "--split",
        action="store_true",
        help="Start a new run wherever the --time stamps decrease. The runs are pooled as chains "
        "or, with --independent, treated as replications.",
    )
    runs(
        "--split-on",
        metavar="COLUMN",
        help="Start a new run wherever this column decreases. Unlike with --time and --split, the "
        "rows are not weighted by time.",
    )
    runs(
        "--chain-axis",
        type=int,
        choices=[0, 1],
        help="The axis of a .npy array that indexes the chains: 0 for the shape (chains, draws, "
        "...), or 1 for (draws, chains, ...).",
    )
    add(
        "--weights",
        metavar="COLUMN",
        help="The column that holds each row's weight, such as a repeat count or an importance "
        "weight. If it holds the logarithms of the weights, pass 'exp(COLUMN)'.",
    )
    add(
        "--ignore",
        action="append",
        default=[],
        metavar="COLUMN",
        help="Leave this column out: do not analyse it, and do not use it to order, group or "
        "weight the rows. Repeat the flag for several.",
    )
    add(
        "--skip-missing",
        action="store_true",
        help="Leave out an output's empty and NaN cells, and report how many there were. Without "
        "this flag, such a cell is an error.",
    )
    add(
        "--eps",
        type=float,
        help="The half-width that you want. The table then says how much longer the simulation "
        "must run to reach it.",
    )
    common.add_interval_arguments(parser)
    add(
        "--quantile",
        type=float,
        metavar="P",
        help="Estimate this quantile, such as 0.9, instead of the mean. For several quantiles, "
        "repeat --target 'Quantile(P)'.",
    )
    add(
        "--target",
        action="append",
        default=[],
        help="A statistic to estimate instead of the mean, such as 'StandardDeviation()' or "
        "'ExpectedShortfall(0.99)'. Repeat the flag to get a row for each statistic.",
    )
    add(
        "--independent",
        action="store_true",
        help="Treat the rows as independent observations, such as one result from each "
        "replication. The mean then gets Student's t interval, which is widened if the "
        "values are skewed.",
    )
    add(
        "--encoding", help="The encoding of a text file, such as cp1251. By default it is detected."
    )
    add(
        "--delimiter",
        help="What separates the columns: one character, 'tab', 'space', or 'none' for a file "
        "with one column. By default it is detected.",
    )
    add(
        "--decimal",
        choices=[".", ","],
        help="The decimal mark, a point or a comma. By default it is detected.",
    )
    common.add_output_arguments(parser)


def _read_chains(options: argparse.Namespace, *, of_spread: bool) -> list[list[Series]]:
    """Read every file, and return for each output the list of its runs from all the files.

    An output is one column, or with --by one group's rows of a column. Notes on how each file was
    read go to standard error. `of_spread` says that a statistic of spread, such as the standard
    deviation, will be estimated.
    """
    if options.split and options.time is None:
        raise ValueError(
            "--split starts a new run wherever the time stamps decrease, but no column of time "
            "stamps was named. Add --time COLUMN. If the rows should not be weighted by time, pass "
            "--split-on COLUMN in place of --split."
        )
    if options.time is not None and options.weights is not None:
        raise ValueError(
            "--time and --weights cannot be combined, because --time already weights each row by "
            "how long it lasts. Pass only one of them."
        )
    if options.time is not None and options.split_on is not None:
        raise ValueError(
            "--time and --split-on cannot be combined, because --time weights the rows by time and "
            "--split-on counts them equally. For a time average, pass --split in place of "
            "--split-on and its column. To count the rows equally, leave out --time."
        )
    passed_on = ["time", "by", "split", "chain_axis", "weights"]
    passed_on += ["ignore", "skip_missing", "encoding", "delimiter", "decimal"]
    reading = {name: getattr(options, name) for name in passed_on}
    # With --replication, only the replications' means are independent. The rows within each
    # replication still have an order.
    reading |= {"independent": options.independent and options.replication is None}
    if options.split_on is not None:
        reading |= {"time": options.split_on, "split": True, "timed": False}
    for flag in ("chain", "replication"):
        if getattr(options, flag) is not None:
            reading["run"] = (f"--{flag}", getattr(options, flag))
    found: dict[tuple[str, str | None, int], list[Series]] = {}
    for path in options.files:
        series = read_series(path, columns=options.column, of_spread=of_spread, **reading)
        for note in series[0].notes if series else ():
            print(f"jaxstop: note: {path}: {note}", file=sys.stderr)
        seen: dict[tuple[str, str | None, int], int] = {}
        for one in series:
            # Two columns of one file may have the same name. They are separate outputs, so they are
            # numbered here to keep them from being pooled as chains.
            key = (one.column, one.group, one.run)
            repeat = seen[key] = seen.get(key, -1) + 1
            found.setdefault((one.column, one.group, repeat), []).append(one)
    if len(found) > _MOST_SERIES:
        raise ValueError(
            f"The columns and groups make {len(found):,} separate series, but at most "
            f"{_MOST_SERIES:,} can be analysed at once. Check that any --by column holds labels "
            "and not measurements, or choose fewer columns with --column."
        )
    return list(found.values())


def _durations(chains: list[Series]) -> list[np.ndarray]:
    """Return how long each row lasts, as one array for each chain.

    If all the chains are evenly spaced with the same step, apart from rounding, every row gets
    exactly the first chain's step.
    """
    spans = [chain.durations for chain in chains if chain.durations is not None]
    step = spans[0][0]
    # If the stamps were rounded, files of different lengths give slightly different steps. The
    # first and the last stamp of a run are each off by at most a twentieth of a step.
    slack = 0.2 / min(map(len, spans))
    if all(np.ptp(span) == 0 and abs(span[0] - step) <= min(slack, 1e-3) * step for span in spans):
        return [np.full(len(span), step) for span in spans]
    return spans


def _name(series: Series) -> str:
    """Return the name to print for a series: its column, with any group in brackets."""
    return series.column + (f" ({series.group})" if series.group is not None else "")


def _observations(chains: list[Series], options: argparse.Namespace) -> list[Observations]:
    """Convert each chain to `Observations`, with the rows' durations if --time was given."""
    spans = [None] * len(chains) if options.time is None else _durations(chains)
    return [read_chunk(chain.values, span) for chain, span in zip(chains, spans, strict=True)]


def _weights(chains: list[Series], options: argparse.Namespace) -> np.ndarray | None:
    """Return the --weights of all the chains' rows as one array, or None if there are none."""
    if not (parts := [chain.weights for chain in chains if chain.weights is not None]):
        return None
    logs = weights_named(options.weights, "--weights {}")[1]
    return checked_weights("--weights", np.concatenate(parts), logs=logs)


def _pooled_chains(chains: list[Series], options: argparse.Namespace) -> Output:
    """Combine the runs of one column into an `Output` that treats them as parallel chains."""
    if len(chains) > MOST_CHAINS:
        raise ValueError(
            f"The data has {len(chains):,} chains, but at most {MOST_CHAINS:,} can be pooled. "
            "Check that the right column or axis was taken for the chains. If a column labels that "
            "many independent runs, name it with --replication in place of --chain."
        )
    runs, first = _observations(chains, options), chains[0]
    if short := [chain for chain, run in zip(chains, runs, strict=True) if len(run) < 2]:
        where = f"{short[0].path}: Column {_name(short[0])!r}"
        if short[0].run_label is not None:
            raise ValueError(
                f"{where} needs at least 2 observations in each chain, but the chain "
                f"{short[0].run_label!r} has fewer. Correct that chain's label if it is mistyped, "
                "or delete its rows."
            )
        if len(chains) > 1:
            raise ValueError(
                f"{where} needs at least 2 observations in each chain, but a chain in this file "
                "has fewer. Run that chain for longer, or leave it out."
            )
        raise ValueError(
            f"{where} has fewer than 2 observations, which is too few for an interval. Record more "
            "rows."
        )
    question = next((chain.question for chain in chains if chain.question), None)
    # If the column of runs is not named like a sampler's "chain", the runs come from a simulation
    # model. A constant column is then one of the model's settings, and not a stuck parameter.
    of_sampler = None if options.chain is None or names_chains(options.chain) else False
    details = _weights(chains, options), question, first.group, of_sampler
    return Output(first.column, _name(first), Chains.of(runs), *details)


def _replication_means(chains: list[Series], options: argparse.Namespace) -> Output:
    """Return an `Output` with one observation for each replication: the mean of its rows.

    The --warmup is deleted from each replication first. The mean is weighted if --time or --weights
    was given.
    """
    first, lengths = chains[0], np.array([len(chain.values) for chain in chains])
    if len(chains) < 2:
        raise ValueError(
            f"{first.path}: Column {_name(first)!r} has only one replication, but an interval from "
            "replications needs at least 2. Add more, or analyse it as one long run by leaving out "
            "--replication and --independent."
        )
    shortest = chains[lengths.argmin()]
    if (
        shortest.run_label is not None
        and lengths.min() <= 2
        and np.quantile(lengths, 0.25) >= _USUAL_RUN
    ):
        raise ValueError(
            f"{shortest.path}: The replication {shortest.run_label!r} has {lengths.min()} row(s), "
            f"while most have about {np.median(lengths):,.0f}, so its label is probably mistyped. "
            "Its mean would count as much as that of a whole replication. Correct the label, or "
            "delete those rows."
        )
    means, weights, ends = np.zeros(len(chains)), _weights(chains, options), lengths.cumsum()
    for place, run in enumerate(_observations(chains, options)):
        run = after_warmup(run, options.warmup)
        sizes = run.durations if weights is None else weights[ends[place] - len(run) : ends[place]]
        means[place] = (
            np.average(run.values[:, 0], weights=sizes) if sizes is None or sizes.any() else np.nan
        )
    question = next((chain.question for chain in chains if chain.question), None)
    found = Chains(means, np.array([len(means)]))
    return Output(first.column, _name(first), found, None, question, first.group)


def execute(options: argparse.Namespace) -> int:
    """Run `jaxstop analyze`, and return the exit code, which is 0 even after a warning."""
    common.check_output(options, *options.files)
    split = options.split or options.split_on is not None
    replicated = options.replication is not None or (split and options.independent)
    if replicated and (options.quantile is not None or set(options.target) - {"Mean()", "Mean"}):
        flag = "--target" if options.quantile is None else "--quantile"
        if options.replication is None:
            raise ValueError(
                f"{flag} needs the individual values, but with --independent each of the split "
                "runs is reduced to its mean. To pool the values of all the runs, leave out "
                "--independent."
            )
        raise ValueError(
            f"{flag} needs the individual values, but --replication reduces each run to its mean. "
            "To pool the values of all the runs, pass --chain in place of --replication."
        )
    checks.warmup(options.warmup)
    listed = [expressions.parse("--target", text) for text in options.target]
    listed += [] if options.quantile is None else [Quantile(options.quantile)]
    shared = None if replicated else options.warmup, replicated or options.independent
    request = Request(listed if options.target else (*listed, Mean())[0], options.relative)
    settings = Settings(options.relative, options.confidence, MEAN, *shared)
    eps = settings.checked_eps(options.eps)
    found = _read_chains(options, of_spread=request.is_of_spread)
    outputs = [
        (_replication_means if replicated else _pooled_chains)(chains, options) for chains in found
    ]
    notes = ["The mean of each replication counts as one observation."] * replicated
    by_file = {series.path: series.divergences for chains in found for series in chains}
    notes += (divergences := note_on_divergences(*map(sum, zip(*by_file.values(), strict=True))))
    for note in divergences * common.is_data_format(options):
        print(f"jaxstop: note: {note}", file=sys.stderr)
    table = summarised(outputs, "column", eps, request, settings, notes)
    common.emit(options, [table._sheet()], table._records())
    return 0
