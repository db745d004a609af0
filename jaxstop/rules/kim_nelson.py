"""Kim and Nelson's procedure for choosing the best."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels.structs import PyTree, kernel

from ..components.binding import BoundRule, Context
from ..components.names import Named
from ..inference.selection import Sums, allowances, h_squared
from ..inputs import checks
from ..public import public
from .base import Rule
from .selecting import Selecting, Standing, selecting


@kernel
class KimNelsonKernel(Selecting):
    """It keeps h² times the first stage's variances."""

    def kept_at_first(self, lanes: int) -> Array:
        return jnp.zeros((self.systems, self.systems, lanes))

    def allowed(
        self, state: Standing, sums: Sums, n: Array, delta: Array, unit: Array
    ) -> tuple[Array, PyTree]:
        h2 = h_squared(self.grid.first(), self.systems, self.confidence)
        kept = jnp.where(state.time == 0, h2 * sums.variances(n), state.kept)
        return allowances(kept, n, delta), kept


@public
@dataclasses.dataclass(frozen=True, repr=False)
class KimNelson(Rule, Named):
    """Drops each system that trails another by more than max(0, h²S²/(2·eps·r) − eps/2) at run r.

    S² is the variance of the pair's differences in the pilot, and h² = (pilot − 1)·((2α/(k − 1))^
    (−2/(pilot − 1)) − 1) for k systems. It is for the target `Best`. With normal outputs, a system
    that is eps ahead of all others is chosen with the stated confidence. A last tie goes to chance.

    Args:
        pilot: The number of runs of each system in the first stage.
        name: What tables and plots call the rule.

    Examples:
        >>> import jax
        >>> import jaxstop as js
        >>> systems = js.IID(lambda key: jax.random.normal(key, (2,)).at[0].add(1), truth=[1, 0])
        >>> js.coverage(systems, js.KimNelson(10), eps=1, target=js.Best())[0].coverage > 0.9
        True

    References:
        Kim and Nelson (2001), "A Fully Sequential Procedure for Indifference-Zone Selection in
            Simulation".
    """

    pilot: int = 20

    _selects = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("pilot", self.pilot, 2)

    def _bind(self, context: Context) -> BoundRule:
        return selecting(self, context, KimNelsonKernel, self.pilot, 1)
