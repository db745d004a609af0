"""The interface of a point estimator."""

import jax.numpy as jnp
from jax import Array

from ..functions import Function
from ..structs import kernel
from ..tallies.base import Seen


class Estimator:
    def estimate(self, seen: Seen) -> Array:
        """[d, P], meaningful where `seen.due`."""
        raise NotImplementedError

    def rate(self, time: Array) -> Array:
        """φ(t), such that φ(t) times the error has a limit law."""
        return jnp.sqrt(time)

    def with_scale(self, seen: Seen) -> tuple[Array, Array]:
        """The estimate and the scale Γ [P] of its limit law, for estimators that know their own."""
        raise NotImplementedError


@kernel
class UserEstimator(Estimator):
    read: Function  # state, time -> [d]

    def estimate(self, seen: Seen) -> Array:
        return self.read.mapped(seen.tallies["target"], seen.time)
