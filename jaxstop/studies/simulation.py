"""The type of the result that `simulate` returns."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

Array = jax.Array | np.ndarray


class _Columns(NamedTuple):
    times: Array
    estimates: Array
    half_widths: Array
    covered: Array
    status: Array
    warmups: Array


class Simulation(_Columns):
    """The result of `simulate`, which consists of arrays with an entry for each replication.

    It unpacks as a named tuple of the first six attributes. `intervals` can be read only by name,
    but JAX treats it as a leaf of the pytree like the others.

    Attributes:
        times: the stopping times, after any warm-up.
        estimates: the estimates at the stop.
        half_widths: the half-widths at the stop.
        covered: whether the run converged and its interval contains the true value.
        status: indices into `jaxstop.STATUSES`; 0 is "converged".
        warmups: the lengths of the warm-ups that were deleted.
        intervals: the lower and upper ends, with shape (replications, 2). For an estimate with d
            components, the box around its ellipsoid, with shape (replications, 2, d).
    """

    # This stays None in a result that was built from six values, or pickled by an earlier release.
    intervals: Array = None  # type: ignore[assignment]

    def __new__(
        cls,
        times: Array,
        estimates: Array,
        half_widths: Array,
        covered: Array,
        status: Array,
        warmups: Array,
        intervals: Any = None,
    ) -> Self:
        result = super().__new__(cls, times, estimates, half_widths, covered, status, warmups)
        result.intervals = intervals
        return result

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), "intervals": self.intervals, **changes})

    __replace__ = _replace

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, intervals={self.intervals!r})"


_LEAVES = (*Simulation._fields, "intervals")

jax.tree_util.register_pytree_with_keys(
    Simulation,
    lambda result: ([(jax.tree_util.GetAttrKey(n), getattr(result, n)) for n in _LEAVES], None),
    lambda _, leaves: Simulation(*leaves),
)
jax.export.register_pytree_node_serialization(
    Simulation,
    serialized_name="jaxstop.Simulation",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)
