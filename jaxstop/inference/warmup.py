"""Choosing the length of the warm-up by MSER, the marginal standard error rule."""

import math
from typing import NamedTuple

import numpy as np

from jaxstop_kernels.structs import Traced

from ..inputs.observations import Observations
from .arrays import first_where, namespace, normalised, stored, sums_to_the_end

BATCH = 5


class Truncation(NamedTuple):
    """The number of leading values that MSER deletes, and the mean and variance of the rest."""

    first: Traced
    # All the values, centred and rescaled. `level` and `variance` are on the same scale.
    values: Traced
    level: Traced
    variance: Traced


def truncation(means: Traced, count: Traced, crossings: float = math.inf) -> Truncation:
    """Choose how many of `count` batch means to delete, by the marginal standard error rule.

    The rule (MSER) picks the d ≤ count/2 that minimises Σ_{i ≥ d}(xᵢ − m)²/(count − d)², where m is
    the mean of the kept values. A tie goes to the smallest d. We add the condition that the deleted
    values cross the mean of the second half fewer than `crossings` times.

    The source is White, "An Effective Truncation Heuristic for Bias Reduction in Simulation
    Output".
    """
    xp = namespace(means)
    index, half = xp.arange(len(means)), xp.asarray(count) // 2
    inside = index < count
    x = xp.clip(normalised(means, inside & (index >= half), inside)[0], -1e100, 1e100)
    above = x > 0
    crossed = (above != xp.roll(above, 1)) & (index > 0)
    # The sums run from the end, so that a huge early value causes no rounding error in the later
    # ones.
    total, squares, crossings_left = sums_to_the_end(xp.stack([x, x * x, crossed.astype(x.dtype)]))
    allowed = (index <= half) & (crossings_left[0] - crossings_left < crossings)
    kept = xp.maximum(count - index, 1)
    level = total / kept
    variance = squares / kept - level * level
    errors = stored(xp.where(allowed, variance / kept, xp.inf))
    first = first_where(~(errors > errors.min()))
    return Truncation(first, x, level[first], variance[first])


def recorded_warmup(run: Observations) -> float:
    """Return the warm-up time that MSER-5 chooses for a recorded run.

    MSER-5 applies the marginal standard error rule to the means of batches of five observations.
    """
    size = BATCH * (run.time_scale or 1.0)
    size *= 2 ** max(math.ceil(math.log2(run.time / size / len(run))), 0)
    count = int(run.time // size)
    if count < 2:
        return 0.0
    values = run.values[:, 0] - run.values[-1, 0]
    if run.durations is None:
        means = values[: count * BATCH].reshape(count, BATCH).mean(1)
    else:
        # Integrate from the end, so that huge early values cause no rounding error in later
        # batches.
        edges = np.concatenate([[0], np.cumsum(run.durations)])
        left = np.concatenate([np.cumsum((values * run.durations)[::-1])[::-1], [0]])
        means = -np.diff(np.interp(size * np.arange(count + 1), edges, left)) / size
    with np.errstate(all="ignore"):
        return size * int(truncation(means, count).first)
