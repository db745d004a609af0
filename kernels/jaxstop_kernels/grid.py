"""The schedule of times at which a stopping rule is checked."""

import jax.numpy as jnp
from jax import Array

from .conventions import STEPS_PER_DOUBLING
from .numerics import power_of_two_below
from .structs import Traced, kernel, static


@kernel
class Grid:
    """The times of a stopping rule's checks, either evenly spaced or ever further apart.

    If `every` is given, the checks are at `start + i·every`. Otherwise the checks near time t are
    at the multiples of 2^⌊log₂ t⌋/128, so that each is 0.4% to 0.8% later than the one before.
    Those times are exact in floating point, and fall on the boundaries of blocks and batches.
    """

    start: Traced
    every: Traced  # or None
    whole: bool = static()  # True in discrete time, where checks fall on whole numbers
    checks_at_start: bool = static()

    def _origin(self) -> Array:
        return jnp.ceil(self.start * (1 - 1e-14)) if self.whole else self.start

    def _step(self, time: Array) -> Array:
        step = power_of_two_below(time) / STEPS_PER_DOUBLING
        return jnp.maximum(step, 1) if self.whole else step

    def first(self) -> Array:
        return self._origin() if self.checks_at_start else self.after(self._origin())

    def after(self, check: Array, soonest: Array | None = None) -> Array:
        """Return the time of the first check after `check`, skipping any before `soonest`."""
        if self.every is None:
            following = (jnp.floor(check / self._step(check)) + 1) * self._step(check)
            if soonest is None:
                return following
            soonest = _safely_before(soonest, following)
            return jnp.ceil(soonest / self._step(soonest)) * self._step(soonest)
        index = jnp.round((check - self._origin()) / self.every) + 1
        if soonest is not None:
            index = jnp.ceil(_safely_before((soonest - self._origin()) / self.every, index))
        return self._origin() + index * self.every

    def requested(self, check: Array, wanted: Array, least_step: Array) -> Array:
        """Return the time of the next check, when the rule has asked for it to be at `wanted`.

        `check` is the time of the present check. `wanted` is rounded up in discrete time, and is
        put at least `least_step` ahead in continuous time. If `wanted` is not later than `check`,
        the result is the next time in the regular schedule.
        """
        time = jnp.ceil(wanted) if self.whole else jnp.maximum(wanted, check + least_step)
        return jnp.where(wanted > check, time, self.after(check))


def _safely_before(bound: Array, least: Array) -> Array:
    """Return `bound`, reduced very slightly so that it is a lower bound despite rounding.

    Return `least` instead if the bound is below `least` or is not finite.
    """
    bound = bound * (1 - 1e-9)
    return jnp.where((bound > least) & (bound < jnp.inf), bound, least)
