"""What the targets that read the law of single observations share."""

import math

import numpy as np

from jaxstop_kernels.accumulators.dense_window import DenseWindow
from jaxstop_kernels.accumulators.lookahead_window import LookaheadWindow
from jaxstop_kernels.accumulators.window import Window, WindowBase
from jaxstop_kernels.paths.independent import Independent
from jaxstop_kernels.protocols import Estimator
from jaxstop_kernels.structs import PyTree

from ..components.binding import Context, Estimand, Limit
from ..components.traits import Marginal, known


def need_observations(who: object, context: Context) -> None:
    if context.traits.width != 1:
        raise ValueError(
            f"{who!r} needs scalar output, but the model has {context.traits.width} outputs. "
            "Return the one that you want."
        )
    if context.traits.jumps:
        raise ValueError(
            f"{who!r} needs observations with a steady-state law, which BrownianMotion lacks. "
            "Use IID(stats.norm()), or the target Mean()."
        )


def contrast(
    context: Context, estimator: Estimator, levels: list[float], signs: list[float]
) -> Estimand:
    """A signed sum of quantiles: its truth, and its σ² for independent draws with a density."""
    marginal, variance = context.traits.marginal, None
    if marginal is None:
        return Estimand(estimator)
    with np.errstate(all="ignore"):
        points = [marginal.quantile(level) for level in levels]
        truth = known(sum(s * x for s, x in zip(signs, points, strict=True)), 1)
        if context.traits.independent and marginal.density is not None:
            slopes = np.divide(signs, [marginal.density(np.float64(x)) for x in points])
            bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
            variance = known(slopes @ bridge @ slopes, 2)
    return Estimand(estimator, 1, truth, Limit(variance))


def window(
    context: Context, role: str, level: float, *, upper_tail: bool = False
) -> WindowBase[PyTree]:
    path, marginal, capacity = context.traits.path, context.traits.marginal, context.capacity
    replays = isinstance(path, Independent)
    source = (
        path.sampler if isinstance(path, Independent) else context.history(upper_tail=upper_tail)
    )
    # A rank wanders like √n, so this keeps rebuilds to a few a path at every tier. Hill's rank also
    # drifts, since it grows more slowly than n.
    size = 16 * math.ceil(math.sqrt(capacity) / 64) * (4 if upper_tail else 1)
    few_ties, bounds = False, np.array([-np.inf, np.inf])
    if replays and marginal and marginal.density and not upper_tail:
        few_ties, bounds = True, _likely_range(marginal, level)
    shared = float(level), source, float(capacity), bounds
    if not context.accelerated:
        return Window(*shared, size, role, upper_tail, few_ties)
    # A path that defeats this window is run again in the next tier, and at last in the general one.
    if few_ties and role != "shortfall" and context.tier < 2:
        return LookaheadWindow(*shared, 128 * round(size / 32), role, False, True, capacity)
    # A rebuild holds up every path here, and sorts as many values as several blocks do.
    return DenseWindow(*shared, 6 * size, role, upper_tail, few_ties, min(capacity, 2**14))


def _likely_range(marginal: Marginal, level: float) -> np.ndarray:
    """Where the sample quantile lies after some hundreds of draws, give or take four errors.

    A window that starts here has a third fewer insertions. If it misses, it is rebuilt.
    """
    reach = 4 * math.sqrt(level * (1 - level) / 512)
    low = marginal.quantile(level - reach) if level > reach else -np.inf
    high = marginal.quantile(level + reach) if level + reach < 1 else np.inf
    return np.array([low, high] if low < high else [-np.inf, np.inf], float)
