"""The standard error of one path's quantile q: that of the share at or below q, over the density.

The share's variance is estimated afresh at each check, from the whole path, because q moves. See
Doss, Flegal, Jones and Neath (2014), "Markov Chain Monte Carlo Estimation of Quantiles".
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxstop_kernels.accumulators.dense_window import DenseWindow
from jaxstop_kernels.accumulators.history import History, StoredPath
from jaxstop_kernels.accumulators.indicators import indicator_moments, neighbours, weight_where
from jaxstop_kernels.accumulators.lookahead_window import LookaheadWindow
from jaxstop_kernels.accumulators.window import Window, WindowBase, quantile_rank
from jaxstop_kernels.loops import at, map_where
from jaxstop_kernels.protocols import Summary, VarianceKernel
from jaxstop_kernels.regions import Region, interval
from jaxstop_kernels.structs import PyTree, Traced, kernel

from ..components.binding import Context
from ..targets.estimators.quantile import QuantileEstimator
from .batching import Batching

# Output that has not varied after this many steps is taken to be constant.
CONSTANT_AFTER = 100_000
# A sequential run waits for this bandwidth. With a bandwidth of 1, a sixth of the runs for the
# 0.9-quantile of M/M/1 waits stopped at once, on a few values that happened to lie close together.
_FEWEST_RANKS = 5.0


@kernel
class Bandwidth:
    """The distance in rank from the quantile to the order statistics that give its density."""

    factor: Traced
    most: Traced  # as a share of the run
    step: Traced

    def __call__(self, time: Array) -> Array:
        steps = jnp.maximum(time / self.step, 1)
        ranks = jnp.minimum(self.factor * steps**0.8, self.most * steps)
        return jnp.floor(ranks * (1 + 1e-14)) * self.step


def _bofinger(p: float, step: float) -> Bandwidth:
    """Return Bofinger's (1975) bandwidth, limited to half of the nearer tail."""
    z = float(special.ndtri(p))
    density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return Bandwidth(4.5**0.2 * density**0.8 / (2 * z * z + 1) ** 0.4, min(p, 1 - p) / 2, step)


@kernel
class _Shifted(WindowBase[PyTree]):
    """The order statistic one bandwidth below the quantile (`side` −1) or above it (1)."""

    side: Traced = None
    bandwidth: Traced = None

    def rank(self, time: Array) -> Array:
        return quantile_rank(self.level, time) + self.side * self.bandwidth(time)


@kernel
class ShiftedWindow(_Shifted, Window):
    pass


@kernel
class ShiftedDenseWindow(_Shifted, DenseWindow):
    pass


@kernel
class ShiftedLookaheadWindow(_Shifted, LookaheadWindow):
    pass


_SHIFTED: dict[type, type[_Shifted]] = {
    Window: ShiftedWindow,
    DenseWindow: ShiftedDenseWindow,
    LookaheadWindow: ShiftedLookaheadWindow,
}


def _shifted(window: WindowBase[PyTree], side: float, bandwidth: Bandwidth) -> _Shifted:
    return dataclasses.replace(
        _SHIFTED[type(window)](**vars(window), side=side, bandwidth=bandwidth),
        role="above" if side > 0 else "below",
        first_bounds=np.array([-np.inf, np.inf]),
    )


class _Edge(NamedTuple):
    """The step of the empirical distribution function that the quantile might cross."""

    limit: Array  # the indicator is 1(x ≤ limit)
    share: Array  # the indicator's mean
    jump: Array  # how far the quantile would move; 0 unless it is a repeated value


@kernel
class QuantileErrors(VarianceKernel):
    """With s the share's standard error, the half-width is z·s times the slope of the quantiles.

    The slope, 1/density, is the difference of the order statistics m ranks to each side, over 2m/n.

    At an atom that slope may be 0, although the quantile would jump to the next value if the share
    crossed p. So the half-width of a repeated value also has the term jump × min(1, z·s/|share −
    p|). It holds the next value while that is plausible, and then shrinks without reaching 0.
    """

    estimator: QuantileEstimator
    critical: Traced
    lower: _Shifted
    upper: _Shifted
    history: History
    batching: Batching | None  # None for independent values
    fewest_ranks: Traced

    def _edge(self, history: StoredPath, path: Array, q: Array, time: Array) -> _Edge:
        p, step = self.lower.level, self.lower.bandwidth.step
        tied = weight_where(history, path, q, q)
        share = weight_where(history, path, jnp.float64(-jnp.inf), q) / time

        def of_atom() -> _Edge:
            (below, above), under = neighbours(history, path, q), share - tied / time
            # Of the atom's two edges, take the one nearer p that has values beyond it.
            is_lower = jnp.isfinite(below) & (jnp.isinf(above) | (p - under < share - p - 1e-12))
            return _Edge(
                jnp.where(is_lower, below, q),
                jnp.where(is_lower, under, share),
                jnp.where(is_lower, q - below, above - q),
            )

        return lax.cond(tied > step, of_atom, lambda: _Edge(q, share, jnp.float64(0)))

    def _variance(self, history: StoredPath, path: Array, edge: _Edge, time: Array) -> Array:
        """Return σ² of the indicator."""
        if (batching := self.batching) is None:
            return edge.share * (1 - edge.share) * time / (time - 1)

        def moments(size: Array, count: Array) -> tuple[Array, Array]:
            length = size * batching.step
            sums, squares = indicator_moments(history, path, edge.limit, length, count, edge.share)
            return sums[None], squares[None, None]

        return batching.covariance(time, moments)[0, 0]

    def region(self, summary: Summary) -> Region:
        history, estimate = summary.of(self.history), self.estimator.estimate(summary)
        time, bandwidth = summary.time, self.lower.bandwidth

        low, high = (window.statistic(summary)[0] for window in (self.lower, self.upper))
        inner = low + (high - low) * 1e-12, high - (high - low) * 1e-12

        def of_path(path: Array) -> tuple[_Edge, Array, Array]:
            edge = self._edge(history, path, at(estimate[0], path), at(time, path))
            between = weight_where(history, path, *(at(end, path) for end in inner))
            return edge, self._variance(history, path, edge, at(time, path)), between

        edge, variance, between = map_where(summary.due, of_path)
        share_error, ranks = jnp.sqrt(variance / time), bandwidth(time)
        # A nearby atom's weight is no part of the density at a quantile that lies beside it.
        span = jnp.minimum(
            2 * ranks, jnp.where(edge.jump > 0, jnp.inf, between + 2 * bandwidth.step)
        )
        doubt = jnp.minimum(share_error / jnp.abs(edge.share - self.lower.level), 1 / self.critical)
        error = share_error * (high - low) * time / span + edge.jump * doubt
        # Batches that all agree are no evidence of a small error, until the run is long.
        varies = variance > 1e-12 * bandwidth.step**2 / time
        settled = time >= CONSTANT_AFTER * bandwidth.step
        error = jnp.where(varies, error, jnp.where(settled, 0, jnp.inf))
        enough = ranks >= self.fewest_ranks * bandwidth.step
        return interval(estimate, jnp.where(enough, error, jnp.inf), self.critical)


def is_quantile(context: Context) -> bool:
    return isinstance(context.estimand.estimator, QuantileEstimator)


def quantile_errors(
    context: Context, time: float | None, critical: float, batching: Batching | None
) -> QuantileErrors:
    """Build the kernel for a `Quantile` target. `time` is the run length, if that is fixed."""
    estimator, step = context.estimand.estimator, context.traits.time_scale
    assert isinstance(estimator, QuantileEstimator)
    bandwidth = _bofinger(estimator.window.level, step)
    least = max(1 / bandwidth.most, bandwidth.factor**-1.25) * step * (1 - 1e-14)
    if time is not None and time < least:
        raise ValueError(
            f"The density at {context.target!r} needs values on both sides of it, and a run of "
            f"{time:g} has too few. Raise time to {math.ceil(least)} or more."
        )
    lower, upper = (_shifted(estimator.window, side, bandwidth) for side in (-1.0, 1.0))
    fewest = _FEWEST_RANKS if time is None else 1.0
    return QuantileErrors(estimator, critical, lower, upper, context.history(), batching, fewest)
