"""Rules whose run length is set in advance, or after a pilot."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..gauges.base import Gauge, interval
from ..structs import Traced, kernel
from ..tallies.base import Seen
from .base import Decider, Goal, Verdict, fixed_width


@kernel
class Fixed(Decider):
    time: Traced
    gauge: Gauge | None

    def first_check(self) -> Array:
        return self.time

    def decide(self, state: Any, seen: Seen, target: Any, goal: Goal) -> tuple[Any, Verdict]:
        if self.gauge is None:
            region = interval(target.estimate(seen), jnp.zeros_like(seen.time), 0.0)
        else:
            region = self.gauge.region(seen, target)
        return state, Verdict(jnp.ones_like(region.offset, bool), region, region.offset + jnp.inf)


@kernel
class TwoStage(Decider):
    pilot: Traced
    gauge: Gauge

    def first_check(self) -> Array:
        return self.pilot

    def start(self, lanes: int) -> Any:
        """The run length; 0 until the pilot has set it."""
        return jnp.zeros(lanes)

    def decide(self, state: Any, seen: Seen, target: Any, goal: Goal) -> tuple[Any, Verdict]:
        region = self.gauge.region(seen, target)
        tolerance = goal.tolerance(region.estimate)
        planned = jnp.ceil(self.pilot * (region.half_width / tolerance) ** 2)
        planned = jnp.where(jnp.isnan(planned), jnp.inf, jnp.maximum(planned, self.pilot))
        needed = jnp.where(state > 0, state, planned)
        stop = seen.time >= needed
        return needed, Verdict(stop, fixed_width(region, stop, tolerance), needed)
