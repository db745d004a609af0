"""Accumulators of a path's cumulative sums, from which any batch's sum is one subtraction.

Like `Summary.total`, they sum the values minus the path's first value.
"""

import jax.numpy as jnp
from jax import Array

from ..blocks import Block, Total, centred
from ..loops import running_totals
from ..protocols import Summary
from ..structs import kernel
from .history import History, StoredPath
from .micro_batches import MicroBatches, MicroMeans


@kernel
class StepTotals(History):
    """An accumulator that stores the cumulative sum after each observation, in discrete time."""

    def add(self, state: StoredPath, block: Block, summary: Summary) -> StoredPath:
        total = summary.total
        within = running_totals(centred(block.values, block.weights[:, None], total.origin))
        # The summary's total already includes this block.
        totals = total.sum - within[-1] + within
        return super().add(state, block._replace(values=totals), summary)


@kernel
class TimedTotals(MicroBatches):
    """An accumulator of a continuous-time path's cumulative integral, at evenly spaced times.

    The times are the multiples of `first_size`. Unlike its base class, it never merges neighbouring
    intervals to save memory.
    """

    def add(self, state: MicroMeans, block: Block, summary: Summary) -> MicroMeans:
        return state

    def entry(self, total: Total, length: Array, unit: Array) -> Array:
        return jnp.asarray(total.sum)

    def at_cut(self, state: MicroMeans, summary: Summary, reached: Array) -> MicroMeans:
        return super().at_cut(state._replace(open=summary.total), summary, reached)

    def close(self, state: MicroMeans, summary: Summary, paused: Array) -> MicroMeans:
        return state
