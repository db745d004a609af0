"""Helpers for targets that depend on the distribution of single observations, like quantiles."""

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
    """Raise an error that names `who`, unless the model gives a series of scalar observations."""
    if context.traits.width != 1:
        raise ValueError(
            f"{who!r} needs scalar output, but the model has {context.traits.width} outputs. "
            "Return only the output that you want from the model."
        )
    if context.traits.jumps:
        raise ValueError(
            f"{who!r} needs observations that have a steady-state distribution, which "
            "BrownianMotion lacks. Use the target Mean(), or for normal observations the model "
            "IID(scipy.stats.norm())."
        )


def contrast(
    context: Context, estimator: Estimator, levels: list[float], signs: list[float]
) -> Estimand:
    """Return the `Estimand` for Σ signs[i] × quantile(levels[i]), with its truth and σ² if known.

    The true value needs the model's marginal distribution. σ² also needs independent observations
    with a density f. It is then Σᵢⱼ aᵢ·aⱼ·(min(pᵢ, pⱼ) − pᵢ·pⱼ), where pᵢ are the levels, qᵢ are
    their quantiles, and aᵢ = signs[i]/f(qᵢ).
    """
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
    """Return an accumulator that tracks the `level`-quantile of a path exactly as the path grows.

    The accumulator keeps a sorted window of the values near the quantile. When the quantile leaves
    the window, the window is rebuilt from the whole path. With `upper_tail`, it tracks instead the
    (⌊n^level⌋ + 1)-th largest value, for Hill's estimator. `role` names the accumulator's state.
    """
    path, marginal, capacity = context.traits.path, context.traits.marginal, context.capacity
    replays = isinstance(path, Independent)
    source = (
        path.sampler if isinstance(path, Independent) else context.history(upper_tail=upper_tail)
    )
    # The quantile's position in the window wanders like √n. A window of this size is therefore
    # rebuilt only a few times a path, at any capacity. For Hill's estimator the position also
    # drifts, because ⌊n^level⌋ grows more slowly than n, so the window is larger.
    size = 16 * math.ceil(math.sqrt(capacity) / 64) * (4 if upper_tail else 1)
    few_ties, bounds = False, np.array([-np.inf, np.inf])
    if replays and marginal and marginal.density and not upper_tail:
        few_ties, bounds = True, _likely_range(marginal, level)
    shared = float(level), source, float(capacity), bounds
    if not context.accelerated:
        return Window(*shared, size, role, upper_tail, few_ties)
    # A `LookaheadWindow` can fail on a path. The path is then run again with larger stores (the
    # next tier), and from the third tier on with the general `DenseWindow`.
    if few_ties and role != "shortfall" and context.tier < 2:
        return LookaheadWindow(*shared, 128 * round(size / 32), role, False, True, capacity)
    # On an accelerator, one path's rebuild stalls all paths, and sorts several blocks' worth of
    # values. A larger window makes rebuilds rarer.
    return DenseWindow(*shared, 6 * size, role, upper_tail, few_ties, min(capacity, 2**14))


def _likely_range(marginal: Marginal, level: float) -> np.ndarray:
    """Return a range that very probably holds the sample quantile after a few hundred draws.

    The range is the true quantile ± 4 standard errors at 512 draws. A sorted window that starts
    with this range needs a third fewer insertions. If the range misses, the window is rebuilt.
    """
    margin = 4 * math.sqrt(level * (1 - level) / 512)
    low = marginal.quantile(level - margin) if level > margin else -np.inf
    high = marginal.quantile(level + margin) if level + margin < 1 else np.inf
    return np.array([low, high] if low < high else [-np.inf, np.inf], float)
