"""A quantile of exponential observations under sectioning, with two heaps a section.

Three exact shortcuts. The heaps hold only a window of values around the quantile, and the rest are
just counted; if the quantile leaves the window, the heaps are rebuilt from the saved draws. They
are rebalanced only at checks. And order statistics commute with the inverse distribution function,
so the draws stay uniform and a check takes one logarithm. The window alone is worth about 4×.
"""

import math

import numpy as np

from bench.baselines.critical import spread_limit
from bench.baselines.threads import run_chunks
from bench.baselines.tuned_numba.common import inline, kernel, spread
from bench.outcome import Outcome
from bench.workloads import QUANTILE, Workload

DRAW = np.float32  # Two draws a generator step, and half the memory: 15% faster than 64-bit.
WINDOW = 3.0  # Standard errors of the sample quantile, on either side.

_SECTION = np.dtype(
    [("low", DRAW), ("high", DRAW), ("below", "i8"), ("lower", "i8"), ("upper", "i8")], align=True
)


@inline
def _push(heaps, h, size, x):
    """Add to min-heap `h`, which holds `size` values."""
    while size > 0 and heaps[h, (size - 1) >> 1] > x:
        heaps[h, size] = heaps[h, (size - 1) >> 1]
        size = (size - 1) >> 1
    heaps[h, size] = x


@inline
def _pop(heaps, h, size):
    top, x = heaps[h, 0], heaps[h, size - 1]
    hole, child = 0, 1
    while child < size - 1:
        child += heaps[h, child + 1] < heaps[h, child]  # At worst this reads x, which ends it.
        if heaps[h, child] >= x:
            break
        heaps[h, hole] = heaps[h, child]
        hole, child = child, 2 * child + 1
    heaps[h, hole] = x
    return top


@kernel
def _add(section, heaps, h, values, scratch):
    """Add values to the two heaps: `h` has the lower ones, negated, and `h + 1` the upper ones."""
    low, high, below, inside = section.low, section.high, 0, np.uint64(0)
    for j in range(values.size):  # Branch-free: write each value, and keep it by moving on.
        x = values[j]
        below += x < low
        scratch[inside] = x
        inside += np.uint64((x >= low) & (x <= high))
    section.below += below
    for j in range(np.int64(inside)):
        x = scratch[j]
        if section.upper > 0 and x > heaps[h + 1, 0]:
            _push(heaps, h + 1, section.upper, x)
            section.upper += 1
        else:
            _push(heaps, h, section.lower, -x)
            section.lower += 1


@inline
def _select(section, heaps, h, rank):
    """Return the order statistic of this rank, which must lie inside the stored window."""
    while section.below + section.lower > rank:
        _push(heaps, h + 1, section.upper, -_pop(heaps, h, section.lower))
        section.lower -= 1
        section.upper += 1
    while section.below + section.lower < rank:
        _push(heaps, h, section.lower, -_pop(heaps, h + 1, section.upper))
        section.lower += 1
        section.upper -= 1
    return -heaps[h, 0]


@kernel
def _narrow(section, heaps, h, low, high):
    """Drop the values outside a smaller window."""
    section.low, section.high = max(section.low, low), min(section.high, high)
    lower = upper = 0
    # A heap can be refilled in place, as each push writes no further than the value just read.
    for j in range(section.lower):
        if -heaps[h, j] >= section.low:
            _push(heaps, h, lower, heaps[h, j])
            lower += 1
    for j in range(section.upper):
        if heaps[h + 1, j] <= section.high:
            _push(heaps, h + 1, upper, heaps[h + 1, j])
            upper += 1
    section.below += section.lower - lower
    section.lower, section.upper = lower, upper


@kernel
def _rebuild(section, heaps, h, values, scratch, rank, centre, width):
    """Refill the heaps from every draw so far, widening the window until it holds `rank`."""
    while True:
        section.low, section.high = centre - width, centre + width
        section.below = section.lower = section.upper = 0
        _add(section, heaps, h, values, scratch)
        if section.below < rank <= section.below + section.lower + section.upper:
            return
        width *= 2


@kernel
def _grown(rows, size):
    grown = np.empty((rows.shape[0], size), rows.dtype)
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            grown[i, j] = rows[i, j]
    return grown


@kernel
def _replicate(rng, times, estimates, _, m, first_check, check_every, limit, window):
    sections, quantiles, centres = np.zeros(m, _SECTION), np.empty(m), np.empty(m)
    size = max(first_check, 1 << 17)
    history, heaps, scratch = (
        np.empty((m, size), DRAW),
        np.empty((2 * m, size), DRAW),
        np.empty(size, DRAW),
    )
    for i in range(times.size):
        seen, n, narrow_at = 0, first_check, 2 * first_check
        centres[:] = QUANTILE
        while True:
            if n > size:
                size = 2 * n
                history, heaps = _grown(history, size), _grown(heaps, size)
                scratch = np.empty(size, DRAW)
            rank = math.ceil(n * QUANTILE - 1e-6)  # n·p can land a hair above an integer.
            width = window * np.sqrt(QUANTILE * (1 - QUANTILE) / n)
            draws = rng.random((m, n - seen), DRAW)
            for s in range(m):
                section, h = sections[s], 2 * s
                for j in range(n - seen):
                    history[s, np.uint64(seen + j)] = draws[s, j]
                if seen:
                    _add(section, heaps, h, draws[s], scratch)
                held = section.lower + section.upper
                if not seen or not section.below < rank <= section.below + held:
                    _rebuild(section, heaps, h, history[s, :n], scratch, rank, centres[s], width)
                centres[s] = _select(section, heaps, h, rank)
                if not seen or n >= narrow_at:
                    _narrow(section, heaps, h, centres[s] - width, centres[s] + width)
                quantiles[s] = -np.log(1 - centres[s])
            if spread(quantiles) < limit:
                break
            if n >= narrow_at:
                narrow_at = 2 * n
            seen, n = n, n + check_every
        times[i], estimates[i] = n, quantiles.mean()


def quantile(job: Workload, seed: int = 0) -> Outcome:
    grid = (int(job.first_check), job.check_every)
    return run_chunks(_replicate, job, seed, job.sections, *grid, spread_limit(job), WINDOW)
