"""The constraints of `select`, and the sequential test of whether a scenario meets one."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ...components.estimation import Relative
from ...inference.intervals import CHECKS_A_DOUBLING
from ...inputs import checks
from ...results.export.formats import number
from .goal import Goal
from .outputs import LONE
from .rows import ReplicationRows

_RELATIONS = (">=", ">", "<=", "<")


class Constraint(NamedTuple):
    """A limit on the mean of one output, such as service >= 0.8."""

    output: str
    relation: str
    limit: float

    def __str__(self) -> str:
        return f"{self.output} {self.relation} {number(self.limit, 12)}"

    @property
    def is_of_a_share(self) -> bool:
        """Return whether the limit is between 0 and 1, so that the output may be a proportion."""
        return 0 < self.limit < 1

    def holds_at(self, value: float) -> bool:
        """Return whether a mean of `value` meets the constraint, ignoring rounding error."""
        if math.isclose(value, self.limit, rel_tol=1e-12):
            return self.relation.endswith("=")
        return (value > self.limit) == self.relation.startswith(">")


def _constraint(name: str, pair: Any) -> Constraint:
    is_pair = isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str)
    if not is_pair or pair[0] not in _RELATIONS:
        raise ValueError(
            f"subject_to[{name!r}] must be a relation and a limit, such as ('>=', 0.8) or "
            f"('<=', 5), not {pair!r:.80}. For a range, give a list of two such pairs."
        )
    return Constraint(name, pair[0], checks.number(f"The limit in subject_to[{name!r}]", pair[1]))


def checked_constraints(subject_to: Any, eps: Any) -> list[Constraint]:
    """Convert the argument `subject_to` to a list of constraints, each of which needs an eps."""
    if not isinstance(subject_to, Mapping):
        raise TypeError(
            "subject_to must be a dict with a relation and a limit for each constrained output, "
            f"such as {{'service': ('>=', 0.8)}}, not {subject_to!r:.80}."
        )
    found = []
    for name, given in subject_to.items():
        is_several = isinstance(given, list | tuple) and given and not isinstance(given[0], str)
        is_several = is_several and isinstance(given[0], list | tuple)
        found += (own := [_constraint(str(name), x) for x in (given if is_several else [given])])
        lows, highs = ([x.limit for x in own if x.relation[0] == side] for side in "><")
        if max(lows, default=-math.inf) > min(highs, default=math.inf):
            raise ValueError(
                f"No value has {' and '.join(map(str, own))}, so no scenario could meet this "
                "constraint. Give the lower limit with '>=' and the upper limit with '<='."
            )
        if not isinstance(eps, Mapping) or str(name) not in map(str, eps):
            raise ValueError(
                f"The constraint on {name!r} has no eps. Without one, select could run for ever on "
                "a scenario whose mean is exactly at the limit. Pass eps as a dict, with an entry "
                f"for the output to choose by and an entry for {name!r}. The second entry is how "
                "far beyond the limit you allow the chosen scenario's mean to be."
            )
    return found


class Check:
    """A sequential test of whether one scenario meets one constraint.

    It takes runs until the confidence interval for the mean excludes the limit, or its half-width
    is within eps. The estimate then decides whether the constraint holds.
    """

    def __init__(
        self, constraint: Constraint, eps: float, relative: Relative, confidence: float
    ) -> None:
        self.constraint = constraint
        goal = Goal({LONE: eps}, relative, confidence, threshold=constraint.limit)
        self._rows = ReplicationRows([None], goal)
        # Whether the constraint holds, or None while that is undecided.
        self.holds: bool | None = None

    def add(self, value: Any) -> None:
        """Add one run's value of the constrained output, and decide the test if possible."""
        # A proportion that has always been 0, or always 1, is treated as an event that has not
        # occurred, whose probability has an exact bound.
        is_event = value in (0, 1) and self.constraint.is_of_a_share
        self._rows.add([{LONE: bool(value) if is_event else value}])
        count = len(self._rows)
        # A check takes as long as a run of a fast model, so checks become rarer as runs add up.
        is_due = count % max(2 ** (count.bit_length() - 1) // CHECKS_A_DOUBLING, 1) == 0
        if is_due and self._rows.undefined.item() < count and self._rows.done():
            self.holds = self.constraint.holds_at(self._rows.estimate())

    def forecast(self) -> float:
        return self._rows.forecast()
