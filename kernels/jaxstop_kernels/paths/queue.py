"""The number of customers in an M/M/1 queue, simulated event by event by uniformisation.

Events occur at the rate λ + μ. Each is an arrival with probability λ/(λ + μ), and otherwise a
departure, which changes nothing if the system is empty.

One event takes 32 random bits, read as an integer. It is an arrival if the integer is below a
threshold. The integer's position within its side of the threshold is again uniform, and gives the
exponential time until the event, called the *gap*. Gaps are therefore at most about 22 times their
mean, which a true exponential exceeds with probability 3e-10.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import variates
from ..loops import apart, staged
from ..streams import Stream
from ..structs import Traced, kernel
from .jumps import JumpProcess


class Odds(NamedTuple):
    """The constants that turn 32 random bits into an M/M/1 event and the time until it."""

    threshold: Array
    arrival_scale: Array
    departure_scale: Array

    def signed_gap(self, half: Array) -> Array:
        """Turn 32 random bits into an M/M/1 event, encoded as one float32.

        Its size is the time until the event, as a unit exponential variate. Its sign is positive
        for an arrival and negative for a departure.
        """
        arrival = half < self.threshold
        # Use 31 bits, because only signed integers convert to float in one instruction.
        place = (jnp.where(arrival, half, ~half) >> 1).astype(jnp.int32).astype(jnp.float32)
        scale = jnp.where(arrival, self.arrival_scale, -self.departure_scale)
        signed = staged((place + np.float32(0.5)) * scale)
        return jnp.copysign(variates.negative_log(jnp.abs(signed)), signed)


def halves_of(words: Array) -> tuple[Array, Array]:
    return words.astype(jnp.uint32), (words >> 32).astype(jnp.uint32)


def after_event(count: Array, signed_gap: Array) -> Array:
    """Return the number in the system after an arrival (positive gap) or a departure."""
    # `jnp.maximum` would take two more instructions, because it propagates NaN.
    return jnp.where(jnp.signbit(signed_gap), jnp.where(count > 0, count - 1, 0), count + 1)


@kernel
class Queue(JumpProcess[Array]):
    """The number of customers in an M/M/1 queue, with one step for each event.

    Each step that begins with the system empty starts a regenerative cycle.
    """

    arrival_rate: Traced
    service_rate: Traced
    stationary: Traced

    @property
    def rate(self) -> Array:
        return self.arrival_rate + self.service_rate

    def odds(self) -> Odds:
        threshold = jnp.round(self.arrival_rate / self.rate * 2**32)
        scales = (jnp.float32(2 / side) for side in (threshold, 2**32 - threshold))
        return Odds(threshold.astype(jnp.uint32), *scales)

    def initial(self, stream: Stream) -> tuple[Array, int]:
        rate = jnp.log(self.service_rate / self.arrival_rate)
        geometric = jnp.floor(variates.exponential(stream.first()) / rate)
        return jnp.where(self.stationary, geometric, 0.0), 1

    def step(
        self, state: Array, stream: Stream, count: Array, moving: Array
    ) -> tuple[Array, Array, Array, Array]:
        even, odd = halves_of(stream.skip(count >> 1).words(1)[0])
        gap = apart(Odds.signed_gap, self.odds(), jnp.where((count & 1) == 0, even, odd))
        following = jnp.where(moving, after_event(state, gap), state)
        return following, state[None], jnp.abs(gap) / self.rate, state == 0
