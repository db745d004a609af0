"""Tests for a column that groups or weights a table's rows although the user has not said so.

Averaging over all the rows of such a table would give a wrong answer. Each output that is affected
therefore gets a `Question`: a warning that names the argument to pass, with the status "ambiguous".
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from .axes import centred, groups_differ, neighbour_correlation
from .clocks import bare_name, names_a_clock, names_an_index
from .columns import (
    DRAW,
    DURATION,
    FEWEST_TO_SORT,
    KEY,
    SEASON,
    VARIABLE,
    Arguments,
    Column,
    Rows,
    gaps_of,
    has_a_role,
    names_log_weights,
    names_weights,
)
from .questions import Question

# A numeric column is taken for an experiment's factor only if it has at most this many levels. If
# the levels come in blocks, each block must have at least this many rows.
_MOST_SETTINGS, _SHORTEST_BLOCK = 50, 3
# The number of batch means for each group, and the significance level of the tests.
_BATCHES, _SIGNIFICANCE = 8, 0.002
# The rows between two restarts of a counter are cut into this many batches.
_PARTS = 24


def _is_balanced(x: np.ndarray, turns: int | None) -> bool:
    """Return whether the distinct values of `x` occur more evenly than random draws would.

    Such balance is the mark of a designed experiment. The rows are cut into blocks that have room
    for each level `turns` times, or are left as one block if `turns` is None. Pearson's chi-square
    statistic of the levels' counts in the blocks must then be improbably small.
    """
    levels = np.unique(x[: 100 * _MOST_SETTINGS])
    if len(levels) > _MOST_SETTINGS or not np.isin(x, levels).all():
        return False
    size = len(x) if turns is None else turns * len(levels)
    if not (count := len(x) // size):
        return False
    codes = np.searchsorted(levels, x[: count * size])
    cells = np.arange(len(codes)) // size * len(levels) + codes
    expected, dof = size / len(levels), count * (len(levels) - 1)
    found = np.bincount(cells, minlength=count * len(levels))
    # Adding 0.5 is a continuity correction, since the counts are whole numbers.
    squares = (((found - expected) ** 2).sum() + 0.5) / expected
    return bool(squares < dof / 4 and special.chdtr(dof, squares) < 5 * _SIGNIFICANCE)


def _pattern_of_levels(column: Column, rows: Rows) -> str | None:
    """Return how a column's distinct values (its levels) are arranged, if it may label groups.

    The result is "blocks" if each level fills one block of consecutive rows, and "turns" if the
    levels recur in rotation or in equal numbers. It is "anyhow" if there is no such pattern, but
    the column is an index level or has a name such as "scenario". It is None if the column does not
    look like a label.
    """
    x, bare = column.values[rows], bare_name(column.name)
    if names_a_clock(column.name) or SEASON.fullmatch(bare) or DRAW.fullmatch(bare):
        return None
    plain = column.is_label or float(f"{x[0]:.6g}") == x[0]
    if not plain or np.count_nonzero(x == x[0]) < 2:
        return None
    starts = np.flatnonzero(np.diff(x, prepend=np.nan) != 0)
    if len(starts) == 1:
        return None
    labelled = column.is_text or column.is_label or has_a_role(column.name)
    if not len(again := starts[1:][x[starts[1:]] == x[0]]):
        ample = (
            len(starts) <= _MOST_SETTINGS
            and np.diff(starts, append=len(x)).min() >= _SHORTEST_BLOCK
        )
        if len(np.unique(x[starts])) == len(starts) and (labelled or ample):
            return "blocks"
    elif (
        (2 * again[0] <= len(x) and (x[again[0] :] == x[: -again[0]]).all() and len(starts) > 3)
        or _is_balanced(x, 8)
        or _is_balanced(x, None)
    ):
        return "turns"
    # A plural name such as "runs" suggests a count, whereas "run" suggests a label.
    counts = names_an_index(column.name) and not bare.endswith("s")
    named = KEY.fullmatch(bare) or counts or column.name.lower().endswith("_id")
    return "anyhow" if column.is_label or named else None


def _means_differ(x: np.ndarray, codes: np.ndarray) -> bool:
    """Return whether the mean of `x` differs significantly between the groups given by `codes`.

    Successive values may be correlated, so the analysis of variance uses 8 batch means from each
    group instead of the values themselves.
    """
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    places = np.arange(len(x)) - np.repeat(sizes.cumsum() - sizes, sizes)
    batches = codes[order] * _BATCHES + places * _BATCHES // sizes[codes[order]]
    counts = np.bincount(batches)
    means = np.bincount(batches, x[order] - x[0])[counts > 0] / counts[counts > 0]
    return groups_differ(means, np.flatnonzero(counts) // _BATCHES, _SIGNIFICANCE)


def _has_interleaved_series(x: np.ndarray, codes: np.ndarray) -> bool:
    """Return whether `x` looks like several interleaved series, one for each value of `codes`.

    The sign of this is that the lag-1 autocorrelation rises clearly when the rows are sorted by
    code.
    """
    apart = neighbour_correlation(x[np.argsort(codes, kind="stable")])
    return apart - max(neighbour_correlation(x), 0) > 0.1 + 4 / math.sqrt(len(x))


def _question_about_groups(
    output: Column, column: Column, pattern: str, rows: Rows, arguments: Arguments
) -> Question | None:
    """Return a warning if `column` seems to split the output into groups that must not be pooled.

    The signs are that the groups' means differ, that the column holds the names of variables, or
    that the groups are interleaved series. Without such a sign, return None.
    """
    x, labels = output.values[rows], column.values[rows]
    x, labels = x[usable := np.isfinite(x)], labels[usable]
    codes = np.unique(labels, return_inverse=True)[1]
    by, chain, _, _, ignore, *_ = (argument.format(column.key) for argument in arguments)
    if len(x) < 4:
        return None
    if _means_differ(x, codes):
        cause = (
            f"{{subject}} has a mean that differs between the values of the column "
            f"{column.name!r}. Its estimate pools all the rows, and so mixes groups that are not "
            "alike."
        )
    elif column.is_text and VARIABLE.fullmatch(bare_name(column.name)):
        cause = (
            f"{{subject}} seems to hold the values of several variables, whose names are in the "
            f"column {column.name!r}. Its estimate pools all the rows, and so mixes those "
            "variables."
        )
    elif pattern == "turns" and _has_interleaved_series(x, codes):
        cause = (
            f"{{subject}} looks like several interleaved series, one for each value of the column "
            f"{column.name!r}. Reading them as one series hides their autocorrelation, so the "
            "interval may be too narrow."
        )
    else:
        return None
    if column.is_label:
        cause += " (A level of the frame's index counts as a column.)"
    return Question(
        f"the column {column.name!r} may split the rows into groups",
        cause,
        f"To estimate each group separately, pass {by}. If the groups are chains or runs of one "
        f"model, pass {chain}. If you do mean to pool all the rows, {ignore}.",
    )


def question_about_weights(column: Column, rows: Rows, arguments: Arguments) -> Question | None:
    """Return a warning if a column is named like weights and could hold them, or else None.

    To hold weights, the column must vary. It must also have no negative value, unless it is named
    like the logarithms of weights.
    """
    logarithms = names_log_weights(column.name)
    if column.is_text or not (logarithms or names_weights(column.name)):
        return None
    x = column.values[rows]
    if not np.ptp(x) > 0 or (x.min() < 0 and not logarithms):
        return None
    use = arguments.weights.format(repr(f"exp({column.name})") if logarithms else column.key)
    return Question(
        f"the column {column.name!r} may hold weights",
        f"{{subject}} was estimated with every row counting equally, but the column "
        f"{column.name!r} is named like weights. If the rows should be weighted, the estimate is "
        "wrong.",
        f"To weight the rows by that column, pass {use}. If the column does not hold weights, "
        f"{arguments.no_weights.format(column.key)}.",
    )


def _question_about_multiplicities(
    output: Column, column: Column, rows: Rows, arguments: Arguments, of_spread: bool
) -> Question | None:
    """Return a warning if an unnamed first column may say how many times each row occurred.

    The samplers' files of Cobaya and GetDist have no header, and their first column is the number
    of steps for which the chain stayed at each row. The warning is given only if the column holds
    small positive counts, and weighting by them would significantly change the output's mean. If
    `of_spread` is true, a change in the variance counts too.
    """
    counts, x = column.values[rows], centred(output.values[rows])
    small = counts.min() == 1 < counts.max() and np.median(counts) <= _MOST_SETTINGS
    if len(x) < 8 * _BATCHES or not small or (counts % 1).any():
        return None
    for terms in (x, x * x - x.var())[: 1 + of_spread]:
        # Find how much weighting would shift the mean. The shift is tested on batch means, since
        # the rows may be correlated.
        shifts, means = (
            np.array([part.mean() for part in np.array_split(series, 4 * _BATCHES)])
            for series in ((counts / counts.mean() - 1) * terms, terms)
        )
        critical = special.stdtrit(len(shifts) - 1, 1 - _SIGNIFICANCE / 2) * shifts.std(ddof=1)
        if abs(shifts.mean()) * math.sqrt(len(shifts)) > max(critical, means.std() / 2):
            use, ignore = (x.format(column.key) for x in (arguments.weights, arguments.no_weights))
            return Question(
                "the first column may hold weights",
                "{subject} would have a different mean or spread if the rows were weighted by the "
                "first column, which has no name and holds small counts. Some samplers write "
                "there how many times each row occurred. Ignoring such counts gives a wrong "
                "estimate.",
                f"If the first column holds such counts, pass {use}. If it does not, {ignore}.",
            )
    return None


def _restarts(column: Column, rows: Rows) -> np.ndarray | None:
    """Return the row at which each pass of a repeatedly restarting counter begins.

    An example is a column of step numbers that goes back to 0 for each run. Return None if the
    column does not behave like that.
    """
    x = column.values[rows]
    starts = np.append(0, np.flatnonzero(x[1:] < x[:-1]) + 1)
    if (
        column.is_text
        or len(starts) < 2
        or np.diff(starts, append=len(x))[:-1].min() < FEWEST_TO_SORT
    ):
        return None
    # A column of event times restarts near the same value each time, but not exactly at it.
    rises = np.count_nonzero(x[1:] > x[:-1]) >= FEWEST_TO_SORT // 2 * len(starts)
    return starts if rises and np.ptp(x[starts]) <= np.ptp(x) / 4 else None


def _repeats_a_transient(x: np.ndarray, starts: np.ndarray) -> bool:
    """Return whether `x` shows the same initial transient after each row number in `starts`.

    This tells separate runs from one long run with a cycle. In a cycle, the step from the end of
    one cycle to the start of the next is like the steps within a cycle. Separate runs jump back to
    their starting level there, and then settle.

    Each segment is cut into up to 24 batches, whose means are averaged over the segments. The gap
    between the first batch and the last few must be statistically significant. It must also be
    several times the largest later step, and several times the drift over the second half.
    """
    stretches = [part for part in np.split(centred(x), starts[1:]) if len(part) >= FEWEST_TO_SORT]
    parts, count = min(_PARTS, *map(len, stretches)), len(stretches)
    if count < 2:
        return False
    edges = [np.arange(parts + 1) * len(stretch) // parts for stretch in stretches]
    means = np.array(
        [np.add.reduceat(s, e[:-1]) / np.diff(e) for s, e in zip(stretches, edges, strict=True)]
    )
    profile, steps = means.mean(0), np.diff(means)[:, 2:]
    late, middle = profile[-max(parts // 8, 1) :].mean(), profile[parts // 2 - 1 :][:3].mean()
    jump, error = abs(profile[0] - late), math.sqrt(2 * means.var(0, ddof=1).mean() / count)
    usual = np.abs(steps.mean(0)).max() - 2.5 * math.sqrt(steps.var(0, ddof=1).mean() / count)
    critical = special.stdtrit(3 * (count - 1), 1 - _SIGNIFICANCE) * error
    return bool(jump > max(critical, 3 * usual, 4 * (abs(middle - late) - error / 2), 1e-9))


def _question_about_separate_runs(
    counter: Column, starts: np.ndarray, columns: Sequence[Column], rows: Rows, arguments: Arguments
) -> Question:
    """Return the warning that a table seems to hold several runs, one after another.

    `counter` is the column that restarts with each run, at the rows `starts`. If another column
    changes at exactly those rows, the warning suggests it as the column that names the chains.
    """
    changes = ((c, np.flatnonzero(np.diff(c.values[rows])) + 1) for c in columns)
    runs = next((c for c, places in changes if np.array_equal(places, starts[1:])), None)
    use = arguments.chain.format(runs.key) if runs else arguments.split.format(counter.key)
    return Question(
        "the rows may be several runs",
        f"{{subject}} goes through the same initial transient each time that the column "
        f"{counter.name!r} starts again, as separate runs would. The rows were read as one run, "
        "so the warm-ups of all the later runs stay in the estimate and bias it.",
        f"If the rows are separate runs, pass {use}. If they are one run with a cycle, "
        f"{arguments.ignore.format(counter.key)}.",
    )


def row_durations(column: Column, rows: Rows) -> np.ndarray | None:
    """Return how long each row lasts, if the column is an uneven clock or holds uneven durations.

    For any other column, return None.
    """
    values = column.values[rows]
    spans = values if DURATION.fullmatch(bare_name(column.name)) else gaps_of(values)
    if spans is None or len(spans) < 2 * FEWEST_TO_SORT or not spans.min() >= 0:
        return None
    # If nine gaps in ten are equal, the column is a step counter and not a clock of events.
    uneven = np.mean(np.isclose(spans, np.median(spans))) < 0.9
    return spans if uneven and np.ptp(spans[:-1]) > spans.mean() / 2 else None


def moves_like_a_queue(x: np.ndarray) -> bool:
    """Return whether `x` looks like a discrete state, such as a queue's length, logged at events.

    Such a series has few distinct values. It either changes at almost every row, or almost never
    moves by more than 1.
    """
    steps, levels = np.abs(np.diff(x[:10_000])), len(np.unique(x[:10_000]))
    changing = np.mean(steps == 0) < 0.02 or (levels > 2 and np.mean(steps > 1) < 0.02)
    return bool(changing and levels <= len(steps) / 4)


def _question_about_time_weights(
    output: Column, column: Column, spans: np.ndarray, rows: Rows, arguments: Arguments
) -> Question | None:
    """Return a warning if the output stays longer at some of its values than at others.

    Its average over time then differs from its average over the rows, and the user must choose
    between them. `spans` holds each row's duration, as found from `column`.
    """
    x, is_clock = output.values[rows], not DURATION.fullmatch(bare_name(column.name))
    levels, codes = np.unique(x[: 10**5], return_inverse=True)
    # Independent replications may have counts and durations too, but no average over time. So
    # without a clock, the output must be autocorrelated.
    is_path = is_clock or abs(neighbour_correlation(x)) > 0.1 + 4 / math.sqrt(len(x))
    if len(levels) > len(codes) / 4 or not is_path:
        return None
    if not groups_differ(spans[: len(codes)], codes, _SIGNIFICANCE):
        return None
    use = (arguments.time if is_clock else arguments.weights).format(column.key)
    return Question(
        f"the rows may need weighting by time, from the column {column.name!r}",
        f"{{subject}} stays longer at some of its values than at others, according to the column "
        f"{column.name!r}. Its average over time therefore differs from the average over the "
        "rows, which is what was estimated.",
        f"For the average over time, which is usual for a queue's length, pass {use}. For the "
        f"average over the rows, {arguments.no_weights.format(column.key)}.",
    )


def questions(
    outputs: Sequence[Column],
    others: Sequence[Column],
    runs: list[Rows],
    arguments: Arguments,
    *,
    possible_weights: Sequence[Column],
    clocks: Sequence[tuple[Column, np.ndarray]],
    of_spread: bool,
) -> Iterator[Question | None]:
    """Yield, for each output, a warning that the table may have been misread, or else None.

    The tests look for separate runs, for groups, for a column named like weights, for uneven times
    and for a column that seems to count how often each row occurred, in that order. The first test
    that finds something gives the output's `Question`.

    Args:
        outputs: The columns whose statistics are estimated.
        others: The table's other unused columns.
        runs: The rows of each chain, within one group of the table.
        arguments: How the warnings spell each argument, in Python or on the command line.
        possible_weights: The columns that might hold weights.
        clocks: The columns that may hold the time of each row. Each is paired with how long the
            rows of the longest chain would have lasted, if it does.
        of_spread: Whether a statistic other than the mean is being estimated.
    """
    columns, count = [*others, *outputs], len(outputs[0].values)
    longest = max(runs, key=lambda rows: len(outputs[0].values[rows]))
    # If one column numbers the replications and another names the settings, the question should be
    # about the settings, so index-like columns go last.
    laid_out = [(c, pattern) for c in columns if (pattern := _pattern_of_levels(c, longest))]
    laid_out.sort(key=lambda found: names_an_index(found[0].name))
    weights = [
        (c, question)
        for c in possible_weights
        if (question := question_about_weights(c, longest, arguments))
    ]
    counters = ((c, _restarts(c, longest)) for c in columns[: 4 * _MOST_SETTINGS])
    restarts = [(c, starts) for c, starts in counters if starts is not None][:_BATCHES]
    everywhere: Rows = longest
    if laid_out and len(runs) > 1:
        everywhere = np.concatenate([np.arange(count)[rows] for rows in runs])
    for x in outputs:
        designs = [] if any(x is design for design, _ in laid_out) else laid_out[:_BATCHES]
        found = itertools.chain(
            (
                _question_about_separate_runs(counter, starts, columns, longest, arguments)
                for counter, starts in restarts
                if counter is not x and _repeats_a_transient(x.values[longest], starts)
            ),
            (
                _question_about_groups(x, column, pattern, everywhere, arguments)
                for column, pattern in designs
            ),
            (question for column, question in weights if column is not x),
            (
                _question_about_time_weights(x, *clock, longest, arguments)
                for clock in clocks
                if clock[0] is not x
            ),
            (
                _question_about_multiplicities(x, c, longest, arguments, of_spread)
                for c in possible_weights
                if c.leads_unnamed and c is not x
            ),
        )
        yield next(filter(None, found), None)
