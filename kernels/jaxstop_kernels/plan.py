"""The plan, which holds everything that the engine needs to run one set of replications."""

from .protocols import Accumulator, Path, Precision, RuleKernel
from .structs import PyTree, Traced, kernel, nodes_in, static


def accumulators_in(rule: PyTree) -> dict[str, Accumulator[PyTree]]:
    """Return all the accumulators (running summaries of a path) inside a rule, by name."""
    return {found.name: found for found in nodes_in(rule, Accumulator)}


@kernel
class Plan:
    """A model, a stopping rule, a precision and a seed, with the sizes of the engine's loop.

    The static fields determine the compiled program. The numbers in the other fields are its
    inputs, so they can change without a new compilation.
    """

    path: Path[PyTree]
    rule: RuleKernel[PyTree]
    precision: Precision
    seed: Traced
    width: int = static()  # the number of outputs of the model
    sections: int = static()  # the number of paths in one replication
    lanes: int = static()  # the number of replications that run side by side
    steps: int = static()  # the number of steps in a block
    warms_up: bool = static()
    # Lanes that have paused wait for the others, until the waiting averages this many blocks a
    # lane.
    waiting: float = static(default=0.0)
    # On an accelerator (see `loops.accelerated`) the loops have fixed lengths. A tick runs `blocks`
    # blocks, and `ticks` ticks run between two round trips to the CPU.
    accelerated: bool = static(default=False)
    blocks: int = static(default=1)
    ticks: int = static(default=1)
    # How many of an accumulator's cuts one block can pass, if the path `advances_in_parts`.
    parts: int = static(default=1)
    # An extra accumulator that keeps the latest values for Python to read, whatever the rule needs.
    tap: Accumulator[PyTree] | None = None

    @property
    def accumulators(self) -> dict[str, Accumulator[PyTree]]:
        return accumulators_in((self.rule, self.tap))
