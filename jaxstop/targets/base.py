"""The base of targets, through which users add their own."""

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
    """Subclass this to estimate something new. The methods are traced by JAX, for one path.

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
        """The state before any observation: any pytree of arrays.

        Args:
            key: A random key, for a target that makes draws of its own.
        """
        return ()

    def update(self, state: PyTree, value: "Array", duration: "Array") -> PyTree:
        """The state after one more observation.

        Args:
            state: The state so far.
            value: The observation.
            duration: How long it held. In discrete time this is 1.
        """
        return state

    def estimate(self, state: PyTree, time: "Array") -> "Array":
        """The estimate at this time: a number or a 1-D array.

        Args:
            state: The state so far.
            time: The time that the state covers.
        """
        raise NotImplementedError

    def _bind(self, context: "Context") -> "Estimand":
        from .estimators.base import estimand

        require_methods(self, Target, "estimate")
        return estimand(self, context)
