"""The standard error of a quantile that is estimated from one path.

Let q be the estimated quantile. Its standard error is the standard error of the share of values at
or below q, divided by the density at q. Because q changes as the run grows, the variance of that
share is estimated again at each check, from the whole path.

See Doss, Flegal, Jones and Neath (2014), "Markov Chain Monte Carlo Estimation of Quantiles".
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
# A sequential run cannot stop until the density's bandwidth is this many ranks. With a bandwidth of
# 1, a sixth of the runs for the 0.9-quantile of M/M/1 waits stopped at once, on a few values that
# happened to lie close together.
_FEWEST_RANKS = 5.0


@kernel
class Bandwidth:
    """The bandwidth for estimating the density at a quantile, as a function of the run length.

    The density is estimated from the two order statistics that lie this many ranks below and above
    the quantile. After n steps the bandwidth is ⌊min(factor·n^0.8, most·n)⌋ steps.
    """

    factor: Traced
    most: Traced  # as a share of the run
    step: Traced

    def __call__(self, time: Array) -> Array:
        steps = jnp.maximum(time / self.step, 1)
        ranks = jnp.minimum(self.factor * steps**0.8, self.most * steps)
        return jnp.floor(ranks * (1 + 1e-14)) * self.step


def _bofinger(p: float, step: float) -> Bandwidth:
    """Return Bofinger's bandwidth for the density at the p-quantile.

    With z = Φ⁻¹(p) and φ the normal density, it is n^(4/5)·(4.5·φ(z)⁴/(2z² + 1)²)^(1/5) ranks, but
    at most half of the values in the smaller tail. See Bofinger (1975), "Estimation of a Density
    Function Using Order Statistics".
    """
    z = float(special.ndtri(p))
    density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return Bandwidth(4.5**0.2 * density**0.8 / (2 * z * z + 1) ** 0.4, min(p, 1 - p) / 2, step)


@kernel
class _Shifted(WindowBase[PyTree]):
    """An accumulator for an order statistic near a quantile, for estimating the density there.

    The order statistic lies `bandwidth` ranks away from the quantile. `side` is −1 for the one
    below the quantile, and 1 for the one above.
    """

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
    """The share of values at or below `limit`, from whose error a quantile's error is found.

    Usually `limit` is the sample p-quantile itself. If the quantile is a repeated value (an atom),
    the empirical distribution function jumps there. `limit` is then the quantile or the next lower
    value, whichever makes the share nearer to p. The quantile would move to a neighbouring value if
    that share crossed p.
    """

    limit: Array  # the indicator is 1(x ≤ limit)
    share: Array  # the indicator's mean
    jump: Array  # how far the quantile would move; 0 unless it is a repeated value


@kernel
class QuantileErrors(VarianceKernel):
    """The compiled confidence interval for the p-quantile q of one path.

    Let s be the standard error of the share of values at or below q, and z the critical value. The
    half-width is z·s/f, where f is the density at q. For n values and a bandwidth of m ranks, f is
    estimated by 2m/n divided by the distance between the order statistics m ranks below and above
    q.

    If q is a repeated value (an atom), that distance may be 0. Yet q would jump to the neighbouring
    value if the share crossed p. So the half-width then has a second term, jump × min(1, z·s/|share
    − p|). This term keeps the neighbouring value in the interval while that value is plausible.
    After that it shrinks, but never to 0.
    """

    estimator: QuantileEstimator
    critical: Traced
    lower: _Shifted
    upper: _Shifted
    history: History
    batching: Batching | None  # None for independent values
    fewest_ranks: Traced

    def _edge(self, history: StoredPath, path: Array, q: Array, time: Array) -> _Edge:
        """Return the share of one path's values that lie at or below its sample p-quantile `q`.

        The error of `q` is found from the error of this share. If `q` is a repeated value, the
        share strictly below `q` is used instead when that is nearer to p. The result then also
        holds the distance to the neighbouring value, to which `q` would jump if the share crossed
        p.
        """
        p, step = self.lower.level, self.lower.bandwidth.step
        tied = weight_where(history, path, q, q)
        share = weight_where(history, path, jnp.float64(-jnp.inf), q) / time

        def of_atom() -> _Edge:
            (below, above), under = neighbours(history, path, q), share - tied / time
            # The distribution function jumps at the atom. Take the end of the jump that is nearer
            # p, provided that some values lie beyond that end.
            is_lower = jnp.isfinite(below) & (jnp.isinf(above) | (p - under < share - p - 1e-12))
            return _Edge(
                jnp.where(is_lower, below, q),
                jnp.where(is_lower, under, share),
                jnp.where(is_lower, q - below, above - q),
            )

        return lax.cond(tied > step, of_atom, lambda: _Edge(q, share, jnp.float64(0)))

    def _variance(self, history: StoredPath, path: Array, edge: _Edge, time: Array) -> Array:
        """Estimate time × the variance of the share of one path's values that are ≤ `edge.limit`.

        The estimate is the sample variance of the indicators for independent values, and otherwise
        comes from their batch means.
        """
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
        # If q is not a repeated value, count only the values strictly between the two order
        # statistics. Otherwise an atom at either of them would inflate the density.
        span = jnp.minimum(
            2 * ranks, jnp.where(edge.jump > 0, jnp.inf, between + 2 * bandwidth.step)
        )
        doubt = jnp.minimum(share_error / jnp.abs(edge.share - self.lower.level), 1 / self.critical)
        error = share_error * (high - low) * time / span + edge.jump * doubt
        # If all batches have the same share, the error is unknown rather than 0. Only after a long
        # run is the output taken to be constant.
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
    """Build the compiled interval for a `Quantile` that is estimated from one path.

    `time` is the run length if that is fixed in advance, and otherwise None. `batching` is None for
    independent values.
    """
    estimator, step = context.estimand.estimator, context.traits.time_scale
    assert isinstance(estimator, QuantileEstimator)
    bandwidth = _bofinger(estimator.window.level, step)
    least = max(1 / bandwidth.most, bandwidth.factor**-1.25) * step * (1 - 1e-14)
    if time is not None and time < least:
        raise ValueError(
            f"The standard error of {context.target!r} needs the density at the quantile, which "
            f"is estimated from the values on both sides of it. A run of length {time:g} has too "
            f"few such values. Raise time to {math.ceil(least)} or more."
        )
    lower, upper = (_shifted(estimator.window, side, bandwidth) for side in (-1.0, 1.0))
    fewest = _FEWEST_RANKS if time is None else 1.0
    return QuantileErrors(estimator, critical, lower, upper, context.history(), batching, fewest)
