"""Accumulators of the sums of squares and cubes of a path's individual values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..blocks import Block, centred, fold_centred
from ..loops import fold_rows
from ..numerics import outer
from ..protocols import Accumulator, Summary
from ..streams import Stream
from ..structs import kernel, static


@kernel
class Squares(Accumulator[Array]):
    """An accumulator of each path's sums of squares and cross-products of its outputs.

    The values are taken relative to the path's first value, and divided by `summary.unit`. In
    continuous time the sums are integrals.
    """

    needs_steps: bool = static(default=True)

    takes_long_blocks = True

    def start(self, width: int, stream: Stream) -> Array:
        return jnp.zeros((width, width, len(stream.origin)))

    def add(self, state: Array, block: Block, summary: Summary) -> Array:
        shrink = 1 / summary.unit
        return state + fold_centred(
            block, summary.total.origin, lambda x, w: outer(x * shrink, x * shrink) * w
        )

    def centred(self, summary: Summary) -> Array:
        """Return each path's sums of squares and cross-products about its mean.

        The shape is [outputs, outputs, paths], and the sums are divided by `summary.unit`².
        """
        total = summary.total.sum / summary.unit
        return summary.of(self) - outer(total, total) / summary.time

    def pooled(self, summary: Summary, sections: int) -> Array:
        """Return the covariance of each replication's values, pooled over its `sections` paths.

        It is the mean covariance within the paths plus the covariance of their means. The result is
        divided by `summary.unit`², a scale that keeps it within floating-point range. The shape is
        [outputs, outputs, replications].
        """
        within = self.centred(summary) / summary.time
        if sections == 1:
            return within
        means = summary.mean.reshape(len(within), sections, -1)
        apart = (means - means[:, :1]) / summary.unit
        apart = (apart - apart.mean(1, keepdims=True)).reshape(len(within), -1)
        return (within + outer(apart, apart)).reshape(*within.shape[:2], sections, -1).mean(2)

    def observations(self, summary: Summary) -> tuple[Array, Array]:
        """Return each discrete-time path's number of values, and their sums of squared deviations.

        The deviations are from the path's mean, and the sums include the cross-products of the
        outputs. They are divided by `summary.unit`², a scale that keeps them within floating-point
        range.
        """
        return summary.time, self.centred(summary)


@kernel
class Cubes(Accumulator[Array]):
    """An accumulator of the sum of cubes of a scalar output, relative to its first value."""

    takes_long_blocks = True

    def start(self, width: int, stream: Stream) -> Array:
        return jnp.zeros((1, len(stream.origin)))

    def add(self, state: Array, block: Block, summary: Summary) -> Array:
        shrink = 1 / summary.unit
        return state + fold_centred(block, summary.total.origin, lambda x, w: (x * shrink) ** 3 * w)

    def centred(self, summary: Summary, squares: Squares) -> Array:
        """Return each path's sum of cubed deviations from its mean.

        The deviations are measured in multiples of `summary.unit`, a scale that keeps their powers
        within floating-point range. `squares` is the accumulator of the same path's sum of squares.
        """
        shift = summary.total.sum[0] / summary.unit / summary.time
        about_origin = summary.of(self)[0] - 3 * shift * summary.of(squares)[0, 0]
        return about_origin + 2 * summary.time * shift**3


class StepSums(NamedTuple):
    """The running sums from which the variance of a duration-weighted average is estimated.

    Each step of a path has a value x that lasts for a duration d. Here x is taken relative to the
    path's first value, and divided by the scale `summary.unit` to keep its square within range.
    """

    held: Array  # how long the present step has lasted so far
    count: Array  # type: ignore[assignment]
    products: Array  # [k + 1, k + 1, P]: the sum of the outer products of the vectors (d·x, d)


@kernel
class Steps(Accumulator[StepSums]):
    """An accumulator for the variance of a time average of independent values with durations.

    The average is the ratio Σ d·x / Σ d, where the value x lasts for the duration d. Each step
    counts as one observation of the pair (d·x, d).
    """

    def start(self, width: int, stream: Stream) -> StepSums:
        zero = jnp.zeros((width + 1, len(stream.origin)))
        return StepSums(zero[0], zero[0], outer(zero, zero))

    def add(self, state: StepSums, block: Block, summary: Summary) -> StepSums:
        def step(old: StepSums, row: Block) -> StepSums:
            span = row.weights
            held = jnp.where(row.begins & (span > 0), 0, old.held)  # type: ignore[operator]
            x = centred(row.values, span, summary.total.origin) / summary.unit
            x = jnp.concatenate([x, jnp.ones_like(span)[None]])
            products = old.products + outer(x, x) * span * (2 * held + span)
            return StepSums(held + span, old.count + ((held == 0) & (span > 0)), products)

        return fold_rows(step, state, block.rows, unroll=False)

    def observations(self, summary: Summary) -> tuple[Array, Array]:
        """Return each path's number of steps, and its weighted sums of squares about the mean.

        Each step's deviation from the mean is multiplied by its duration over the mean duration,
        before it is squared. The sums are divided by `summary.unit`².
        """
        _, count, products = summary.of(self)
        residuals = ratio_residuals(products, summary.total.sum / summary.unit / summary.time)
        return count, residuals * (count / summary.time) ** 2


def ratio_residuals(products: Array, ratio: Array) -> Array:
    """Return Σ(y − ratio·τ)(y − ratio·τ)ᵀ, the residual sum of squares of a ratio estimator.

    `products` [k + 1, k + 1, paths] is the sum of the outer products of the vectors (y, τ), where y
    has k entries and τ is a scalar. `ratio` is [k, paths], and the result is [k, k, paths].
    """
    cross = products[-1, :-1]
    return (
        products[:-1, :-1]
        - outer(ratio, cross)
        - outer(cross, ratio)
        + outer(ratio, ratio) * products[-1, -1]
    )
