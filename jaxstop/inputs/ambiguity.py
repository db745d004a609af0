"""Signs that a column groups or weighs a table's rows, although the user has not said so.

The outputs that it bears on get a question, and are not "ok".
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

_MOST_SETTINGS, _SHORTEST_BLOCK = 50, 3
_BATCHES, _SIZE = 8, 0.002
# Each stretch between a counter's restarts is cut into this many parts.
_PARTS = 24


def _is_balanced(x: np.ndarray, turns: int | None) -> bool:
    """Whether every stretch of so many turns holds the levels more evenly than chance would."""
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
    # The half row allows for counts being whole.
    squares = (((found - expected) ** 2).sum() + 0.5) / expected
    return bool(squares < dof / 4 and special.chdtr(dof, squares) < 5 * _SIZE)


def _pattern(column: Column, rows: Rows) -> str | None:
    """Whether its levels were laid out: in "blocks", by "turns", or "anyhow" if only named so."""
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
    # In the plural it is a count.
    counts = names_an_index(column.name) and not bare.endswith("s")
    named = KEY.fullmatch(bare) or counts or column.name.lower().endswith("_id")
    return "anyhow" if column.is_label or named else None


def _differ(x: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the levels differ, judged by means of stretches, since values may be correlated."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    places = np.arange(len(x)) - np.repeat(sizes.cumsum() - sizes, sizes)
    batches = codes[order] * _BATCHES + places * _BATCHES // sizes[codes[order]]
    counts = np.bincount(batches)
    means = np.bincount(batches, x[order] - x[0])[counts > 0] / counts[counts > 0]
    return groups_differ(means, np.flatnonzero(counts) // _BATCHES, _SIZE)


def _side_by_side(x: np.ndarray, codes: np.ndarray) -> bool:
    apart = neighbour_correlation(x[np.argsort(codes, kind="stable")])
    return apart - max(neighbour_correlation(x), 0) > 0.1 + 4 / math.sqrt(len(x))


def _grouping(
    output: Column, column: Column, pattern: str, rows: Rows, arguments: Arguments
) -> Question | None:
    x, labels = output.values[rows], column.values[rows]
    x, labels = x[usable := np.isfinite(x)], labels[usable]
    codes = np.unique(labels, return_inverse=True)[1]
    by, chain, _, _, ignore, *_ = (argument.format(column.key) for argument in arguments)
    if len(x) < 4:
        return None
    if _differ(x, codes):
        cause = f"differs from one value of the column {column.name!r} to the next"
    elif column.is_text and VARIABLE.fullmatch(bare_name(column.name)):
        cause = f"holds each of the variables that the column {column.name!r} names"
    elif pattern == "turns" and _side_by_side(x, codes):
        cause = f"has a series for each value of the column {column.name!r}, by turns"
    else:
        return None
    remedy = f"For a row each, pass {by}. If they are chains, pass {chain}. To pool them, {ignore}"
    return Question(f"{column.name} groups the rows", cause, remedy)


def weighing(column: Column, rows: Rows, arguments: Arguments) -> Question | None:
    logarithms = names_log_weights(column.name)
    if column.is_text or not (logarithms or names_weights(column.name)):
        return None
    x = column.values[rows]
    if not np.ptp(x) > 0 or (x.min() < 0 and not logarithms):
        return None
    use = arguments.weights.format(repr(f"exp({column.name})") if logarithms else column.key)
    return Question(
        f"{column.name} may weigh the rows",
        f"stands beside a column {column.name!r}, which may weigh its rows",
        f"If it does, pass {use}. If not, {arguments.no_weights.format(column.key)}",
    )


def _multiplicity(
    output: Column, column: Column, rows: Rows, arguments: Arguments, of_spread: bool
) -> Question | None:
    """Cobaya and GetDist write first, and with no header, how long the chain stayed at each row."""
    counts, x = column.values[rows], centred(output.values[rows])
    small = counts.min() == 1 < counts.max() and np.median(counts) <= _MOST_SETTINGS
    if len(x) < 8 * _BATCHES or not small or (counts % 1).any():
        return None
    for terms in (x, x * x - x.var())[: 1 + of_spread]:
        # What weighting adds to the mean, in stretches, since the rows may be correlated.
        shifts, means = (
            np.array([part.mean() for part in np.array_split(series, 4 * _BATCHES)])
            for series in ((counts / counts.mean() - 1) * terms, terms)
        )
        chance = special.stdtrit(len(shifts) - 1, 1 - _SIZE / 2) * shifts.std(ddof=1)
        if abs(shifts.mean()) * math.sqrt(len(shifts)) > max(chance, means.std() / 2):
            use, ignore = (x.format(column.key) for x in (arguments.weights, arguments.no_weights))
            return Question(
                "the first column may weigh the rows",
                "has another mean if the first column, which holds small counts, weighs the rows",
                f"If those say how often each row came, pass {use}. If not, {ignore}",
            )
    return None


def _restarts(column: Column, rows: Rows) -> np.ndarray | None:
    """Return where a counter begins each of its stretches, if it starts again at one value."""
    x = column.values[rows]
    starts = np.append(0, np.flatnonzero(x[1:] < x[:-1]) + 1)
    if (
        column.is_text
        or len(starts) < 2
        or np.diff(starts, append=len(x))[:-1].min() < FEWEST_TO_SORT
    ):
        return None
    # The times of a run's events begin near one value, if not at it.
    rises = np.count_nonzero(x[1:] > x[:-1]) >= FEWEST_TO_SORT // 2 * len(starts)
    return starts if rises and np.ptp(x[starts]) <= np.ptp(x) / 4 else None


def _begins_afresh(x: np.ndarray, starts: np.ndarray) -> bool:
    """Whether every stretch begins with the same transient.

    In one long run with a cycle, the step from the end of one cycle to the start of the next is
    like the steps within a cycle. Separate runs jump back to their start there, and then settle.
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
    chance = special.stdtrit(3 * (count - 1), 1 - _SIZE) * error
    return bool(jump > max(chance, 3 * usual, 4 * (abs(middle - late) - error / 2), 1e-9))


def _separate_runs(
    counter: Column, starts: np.ndarray, columns: Sequence[Column], rows: Rows, arguments: Arguments
) -> Question:
    changes = ((c, np.flatnonzero(np.diff(c.values[rows])) + 1) for c in columns)
    runs = next((c for c, places in changes if np.array_equal(places, starts[1:])), None)
    use = arguments.chain.format(runs.key) if runs else arguments.split.format(counter.key)
    return Question(
        "the rows may be several runs",
        f"begins with the same transient each time that the column {counter.name!r} starts again, "
        "as separate runs would. Read as one run, it keeps every warm-up but the first",
        f"If they are separate runs, pass {use}. If it is one run with a cycle, "
        f"{arguments.ignore.format(counter.key)}",
    )


def spans_of(column: Column, rows: Rows) -> np.ndarray | None:
    """How long each row lasts, if the column may tell that and they differ."""
    values = column.values[rows]
    spans = values if DURATION.fullmatch(bare_name(column.name)) else gaps_of(values)
    if spans is None or len(spans) < 2 * FEWEST_TO_SORT or not spans.min() >= 0:
        return None
    # Whole steps are those of a counter.
    uneven = np.mean(np.isclose(spans, np.median(spans))) < 0.9
    return spans if uneven and np.ptp(spans[:-1]) > spans.mean() / 2 else None


def moves_like_a_queue(x: np.ndarray) -> bool:
    """Whether it is a state that is written when it changes: at every row, or by single steps."""
    steps, levels = np.abs(np.diff(x[:10_000])), len(np.unique(x[:10_000]))
    changing = np.mean(steps == 0) < 0.02 or (levels > 2 and np.mean(steps > 1) < 0.02)
    return bool(changing and levels <= len(steps) / 4)


def _holding(
    output: Column, column: Column, spans: np.ndarray, rows: Rows, arguments: Arguments
) -> Question | None:
    """Ask whether to weight by time, if the output stays longer at some levels than at others."""
    x, is_clock = output.values[rows], not DURATION.fullmatch(bare_name(column.name))
    levels, codes = np.unique(x[: 10**5], return_inverse=True)
    # Replications have counts and durations too, but are no path.
    is_path = is_clock or abs(neighbour_correlation(x)) > 0.1 + 4 / math.sqrt(len(x))
    if len(levels) > len(codes) / 4 or not is_path:
        return None
    if not groups_differ(spans[: len(codes)], codes, _SIZE):
        return None
    use = (arguments.time if is_clock else arguments.weights).format(column.key)
    return Question(
        f"{column.name} may weigh the rows",
        f"stays longer at some values than at others, by the column {column.name!r}",
        f"For its average over time, as of a queue's length, pass {use}. For that over the rows, "
        f"{arguments.no_weights.format(column.key)}",
    )


def questions(
    outputs: Sequence[Column],
    others: Sequence[Column],
    runs: list[Rows],
    arguments: Arguments,
    *,
    weighers: Sequence[Column],
    clocks: Sequence[tuple[Column, np.ndarray]],
    of_spread: bool,
) -> Iterator[Question | None]:
    """Yield a question, or None, for each output of one group.

    `runs` has the rows of each chain. `weighers` are the columns that might be weights, and
    `clocks` those that may say how long each row of the longest run lasts. `of_spread` says that
    more than the mean is estimated.
    """
    columns, count = [*others, *outputs], len(outputs[0].values)
    longest = max(runs, key=lambda rows: len(outputs[0].values[rows]))
    # Where one column counts the replications and another names the settings, ask of that one.
    laid_out = [(c, pattern) for c in columns if (pattern := _pattern(c, longest))]
    laid_out.sort(key=lambda found: names_an_index(found[0].name))
    weights = [(c, question) for c in weighers if (question := weighing(c, longest, arguments))]
    counters = ((c, _restarts(c, longest)) for c in columns[: 4 * _MOST_SETTINGS])
    restarts = [(c, starts) for c, starts in counters if starts is not None][:_BATCHES]
    everywhere: Rows = longest
    if laid_out and len(runs) > 1:
        everywhere = np.concatenate([np.arange(count)[rows] for rows in runs])
    for x in outputs:
        designs = [] if any(x is design for design, _ in laid_out) else laid_out[:_BATCHES]
        found = itertools.chain(
            (
                _separate_runs(counter, starts, columns, longest, arguments)
                for counter, starts in restarts
                if counter is not x and _begins_afresh(x.values[longest], starts)
            ),
            (_grouping(x, column, pattern, everywhere, arguments) for column, pattern in designs),
            (question for column, question in weights if column is not x),
            (_holding(x, *clock, longest, arguments) for clock in clocks if clock[0] is not x),
            (
                _multiplicity(x, c, longest, arguments, of_spread)
                for c in weighers
                if c.leads_unnamed and c is not x
            ),
        )
        yield next(filter(None, found), None)
