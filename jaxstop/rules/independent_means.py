"""Code that is shared by the published rules for the mean of independent observations."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxstop_kernels import status
from jaxstop_kernels.blocks import Block
from jaxstop_kernels.grid import Grid
from jaxstop_kernels.loops import fold_rows
from jaxstop_kernels.protocols import Accumulator, LaneDecision, Precision, RuleKernel, Summary
from jaxstop_kernels.streams import Stream
from jaxstop_kernels.structs import PyTree, kernel, static

from ..components.binding import BoundRule, Context
from ..components.names import Named
from ..variance.sample_variance import SampleVariance
from .base import Rule, need_counted_observations, need_scalar_mean


@dataclasses.dataclass(frozen=True, repr=False)
class IndependentMeanRule(Rule, Named):
    """The base of built-in rules for the mean of independent, scalar observations.

    Subclasses define `init` and `step`, as a user's rule would. This class refuses other targets,
    vector output, and values with durations.
    """

    variance = SampleVariance()

    def _bind(self, context: Context) -> BoundRule:
        need_scalar_mean(self, context)
        need_counted_observations(self, context)
        return dataclasses.replace(super()._bind(context), independent=self)


@kernel
class OutsideUnitInterval(Accumulator[Array]):
    """An accumulator that records whether each path has had a value outside [0, 1].

    If `binary` is true, it records instead whether the path has had a value other than 0 and 1.
    """

    binary: bool = static()

    def start(self, width: int, stream: Stream) -> Array:
        return jnp.zeros(len(stream.origin), bool)

    def add(self, state: Array, block: Block, summary: Summary) -> Array:
        def step(outside: Array, row: Block) -> Array:
            x = row.values[0]
            wrong = (x != 0) & (x != 1) if self.binary else (x < 0) | (x > 1)
            return outside | (wrong & (row.weights > 0))

        return fold_rows(step, state, block.rows)


@kernel
class WithinUnitInterval(RuleKernel[PyTree]):
    """A wrapper for a rule that needs values in [0, 1], or values that are all 0 or 1.

    Once any other value occurs, the wrapper ends the run with the status "out_of_bounds".
    """

    rule: RuleKernel[PyTree]
    outside: OutsideUnitInterval

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        return self.rule.grid

    @property
    def skips_checks(self) -> bool:  # type: ignore[override]
        return self.rule.skips_checks

    @property
    def fits_blocks_to_checks(self) -> bool:  # type: ignore[override]
        return self.rule.fits_blocks_to_checks

    def start(self, lanes: int) -> PyTree:
        return self.rule.start(lanes)

    def decide(
        self, state: PyTree, summary: Summary, precision: Precision
    ) -> tuple[PyTree, LaneDecision]:
        state, decision = self.rule.decide(state, summary, precision)
        outside = summary.of(self.outside)
        trouble = jnp.where(outside, status.OUT_OF_BOUNDS, decision.trouble)
        stop = decision.stop & ~outside
        return state, decision._replace(stop=stop, trouble=trouble, hopeless=outside)


def within_unit_interval(
    who: object, bound: BoundRule, context: Context, *, binary: bool
) -> BoundRule:
    """Return the rule `bound`, changed to end any run that has a value outside [0, 1].

    If `binary` is true, only the values 0 and 1 are allowed. If the model's distribution is known
    to have other values, an error is raised at once.
    """
    if marginal := context.traits.marginal:
        low, high = marginal.support
        if low < 0 or high > 1 or (binary and marginal.density is not None):
            needed = (
                f"{who!r} needs every observation to be exactly 0 or 1."
                if binary
                else f"{who!r} needs every observation to lie between 0 and 1."
            )
            raise ValueError(
                f"{needed} This model's output can take other values: it ranges from {low:g} to "
                f"{high:g}. If that range is finite, use Guaranteed(low, high) with its two ends. "
                "Otherwise use Auto()."
            )
    watched = WithinUnitInterval(bound.kernel, OutsideUnitInterval(binary))
    return bound.under(watched, needs_finite_variance=False, knows_bounds=True)  # type: ignore[arg-type]
