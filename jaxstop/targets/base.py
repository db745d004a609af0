"""The base class `Target`, which users subclass to estimate a quantity of their own."""

from typing import TYPE_CHECKING

from jaxstop_kernels.structs import PyTree

from ..components.estimation import TargetBase
from ..components.subclassing import require_methods
from ..public import public

if TYPE_CHECKING:
    from jax import Array

    from ..components.binding import Context, Estimand

PERCENT_HINT = "For the 90th percentile, write 0.9."


@public
class Target(TargetBase):
    """The base class of targets, the quantities to estimate. Subclass it to add your own.

    Define `init` and `update` to keep statistics of the observations, and `estimate` to turn those
    statistics into an estimate. Write the methods for one path, with `jax.numpy`, because JAX
    traces and compiles them.

    Examples:
        >>> import jaxstop as js
        >>> class MeanSquare(js.Target):
        ...     def init(self, key):
        ...         return 0.0
        ...     def update(self, total, value, duration):
        ...         return total + duration * value**2
        ...     def estimate(self, total, time):
        ...         return total / time
        >>> estimate = js.run(js.AR1(0.5), js.Sectioning(), eps=0.02, target=MeanSquare())
        >>> round(estimate.value, 1)
        1.3
    """

    def init(self, key: "Array") -> PyTree:
        """Return the target's state before any observation, as any pytree of arrays.

        Args:
            key: A `jax.random` key, for a target that draws random numbers of its own.
        """
        return ()

    def update(self, state: PyTree, value: "Array", duration: "Array") -> PyTree:
        """Return the target's state, updated with one more observation.

        Args:
            state: The state that `init` or `update` last returned.
            value: The observation.
            duration: How long the output kept this value, which is 1 in discrete time.
        """
        return state

    def estimate(self, state: PyTree, time: "Array") -> "Array":
        """Return the estimate from the observations so far, as a number or a 1-D array.

        Args:
            state: The state that `init` or `update` last returned.
            time: The run length so far, which is the total duration of the observations in the
                state.
        """
        raise NotImplementedError

    def _bind(self, context: "Context") -> "Estimand":
        from .estimators.base import estimand

        require_methods(self, Target, "estimate")
        return estimand(self, context)
