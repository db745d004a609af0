"""The pilot run behind `warmup="auto"`, which estimates each replication's warm-up period."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxstop_kernels.accumulators.micro_batches import MicroBatches
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.loops import at, map_where
from jaxstop_kernels.numerics import add_up
from jaxstop_kernels.protocols import LaneDecision, Precision, StatelessRule, Summary
from jaxstop_kernels.regions import interval
from jaxstop_kernels.structs import kernel, static

from ..components.binding import Bound, BoundRule, Context, RuleBase
from ..inference.warmup import BATCH, truncation

FIRST_PILOT = 1000
_MOST_BATCHES = 2048


# MSER can delete up to half of the run. A choice near that limit means that the initial transient
# is not over, so the choice is accepted only up to this fraction.
ACCEPTED_SHARE = 0.4


@kernel
class Mser(StatelessRule):
    """A rule that doubles the run until MSER deletes at most 40% of it as warm-up.

    MSER chooses the truncation point that minimises the estimated squared standard error of the
    mean of the remaining batches. It is applied to the average of the replication's independent
    paths (sections). For vector output, the component with the longest warm-up decides.

    The source is White (1997), "An Effective Truncation Heuristic for Bias Reduction in Simulation
    Output".
    """

    grid: Grid
    batches: MicroBatches
    sections: int = static()

    def check(self, summary: Summary, precision: Precision) -> LaneDecision:
        batches, lanes = summary.of(self.batches), len(summary.time) // self.sections

        def one(lane: Array) -> Array:
            pooled = add_up(
                at(batches.values.reshape(-1, lanes, *batches.values.shape[1:]), lane, 1)
            )
            count = jnp.maximum(at(batches.count, lane), 1)
            return lax.map(lambda column: truncation(column, count).first, pooled.T).max()

        time, deleted = (
            summary.time[:lanes],
            map_where(summary.due[:lanes], one) * batches.size[:lanes],
        )
        region = interval(deleted[None], jnp.zeros(lanes), 0.0)
        return LaneDecision(deleted <= ACCEPTED_SHARE * time, region, 2 * time, deleted=deleted)


@dataclasses.dataclass(frozen=True, repr=False)
class Pilot(RuleBase):
    """The rule of the pilot run, which finds the warm-up period by MSER-5 on a run that doubles.

    MSER-5 works on means of batches of 5 observations. Beyond 10,240 observations, adjacent batches
    are merged in pairs, so that memory stays bounded.
    """

    sections: int

    def _bind(self, context: Context) -> BoundRule:
        scale = context.traits.time_scale
        batches = MicroBatches(_MOST_BATCHES, BATCH * scale, float(_MOST_BATCHES))
        return Bound(Mser(context.grid(FIRST_PILOT * scale), batches, self.sections), self.sections)
