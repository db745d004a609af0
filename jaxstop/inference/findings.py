"""What a check reports, and the findings of the interval's own calculation."""

from typing import NamedTuple

from .look import FEWEST
from .obstacles import Obstacle
from .statuses import Status


class Finding(NamedTuple):
    status: Status
    # A few words, for an estimate or a table.
    note: str
    # What was seen. In a warning it follows the output's name.
    seen: str
    remedy: str = "Run it for longer"
    # The interval is at least Student's on this standard error, with these degrees of freedom.
    least_error: tuple[float, int] | None = None

    @property
    def may_pass(self) -> bool:
        """Whether a longer run of the same kind may well be free of it."""
        return self.status in (Status.TOO_SHORT, Status.CHAINS_DISAGREE)


def too_short(note: str, reason: str) -> Finding:
    return Finding(Status.TOO_SHORT, note, f"is too short to trust: {reason}")


NOT_FINITE = Finding(
    Status.NOT_FINITE,
    "a value is not finite",
    "was missing or not finite: it met a NaN or an infinity, in a value, duration or estimate",
    "Check the model and the target",
)
CONSTANT = Finding(
    Status.ZERO_VARIANCE,
    "the output is constant",
    "had the same value throughout, to 14 digits. Output that is constant has zero variance, and "
    "with no variation it says nothing about its own error",
    "If it records a rare event, run until several have come; if not, nothing random reaches it",
)
NO_EVENT = CONSTANT._replace(
    remedy="If it says whether a rare event came, the interval bounds its chance, and is enough "
    "for replicate if you give True or False. If it is the size of one, run until several have come"
)
# Many digits repeat by no accident, where a 0 may be an event that has not yet come.
CONSTANT_DRAW = CONSTANT._replace(
    remedy="Unless it records a rare event, the model may ignore its seed: make every generator "
    "from the seed, and fix no other"
)
CHAINS_DISAGREE = Finding(
    Status.CHAINS_DISAGREE,
    "the chains disagree",
    "has chains that disagree: they still differ in level or in spread by more than their own "
    "errors allow",
    "Some are stuck, or they do not share a steady state, or each is too short to move far: mend "
    "the sampler, or run for longer. If they are independent runs of a model, you can instead pass "
    "one number for each run, with independent=True",
)

OF_OBSTACLE = {
    Obstacle.YOUNG: Finding(
        Status.TOO_SHORT,
        "too early to stop",
        f"is too short to stop on: that needs {FEWEST} independent runs, or a long run that has "
        "far outlasted its warm-up and its correlation",
    ),
    Obstacle.CONSTANT: CONSTANT,
    Obstacle.CHAINS_DISAGREE: CHAINS_DISAGREE,
    Obstacle.TRANSIENT: too_short(
        "the warm-up has not ended", "it is still moving away from its start"
    ),
    Obstacle.CORRELATED: too_short(
        "too little independent data",
        "it has too little effectively independent data, or it drifts",
    ),
    Obstacle.SHARED_DRIFT: too_short(
        "the chains drift together",
        "its chains drift or cycle together, and more chains do not average that away",
    ),
    Obstacle.SKEWED: too_short(
        "the mean rests on a few extreme values",
        "its mean rests on a few large values or rare events, and is too skewed for an interval",
    ),
    Obstacle.FEW_BEYOND_QUANTILE: too_short(
        "too few values beyond the quantile", "too few independent values lie beyond its quantile"
    ),
}
