"""Kim and Nelson's procedure for choosing the system with the best mean."""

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
    """The compiled check of `KimNelson`, which drops systems that trail another by too much.

    At the first check it computes h²·S² for each pair of systems, where S² is the variance of the
    pair's differences in the pilot. It reuses those numbers at all later checks.
    """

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
    """A rule that chooses the best of several systems, by dropping those that fall behind.

    Use it with the target `Best`. After a pilot, all remaining systems are run once more between
    checks. After r runs, a system is dropped if its mean trails that of another by more than

        max(0, h²·S²/(2·eps·r) − eps/2).

    Here S² is the variance of the differences between the two systems in the pilot. With k systems
    and α = 1 − confidence, the constant is

        h² = (pilot − 1)·((2α/(k − 1))^(−2/(pilot − 1)) − 1).

    The rule stops when one system is left, and breaks a final tie at random. If the outputs are
    normal, and one system is at least eps ahead of all the others, that system is chosen with at
    least the stated confidence.

    Args:
        pilot: The number of runs of each system in the first stage.
        name: The name that tables and plots show for the rule.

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
