"""What a check reports, and the findings of the interval's own calculation."""

from typing import NamedTuple

from .diagnoses import Diagnosis
from .intervals import FEWEST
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
    "Check the model and the target, and any interval that a rule of your own gives",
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
HEAVY_TAILS = Finding(
    Status.HEAVY_TAILS,
    "the tail is too heavy for a variance",
    "has a tail too heavy for a finite variance, as far as its values show, so its mean has no "
    "normal interval",
    "Estimate a Quantile, or use StableScale() if the mean exists",
)

_WRONG_CONTROL = Finding(
    Status.WRONG_CONTROL,
    "a control's average is far from its stated mean",
    "has a control whose average is further from its stated mean than chance allows. A wrong mean "
    "biases the estimate, and the interval does not allow for that",
    "Check the means that you gave to Controlled, and their order. If they are right, a control "
    "has rare large values that have not yet come: leave it out",
)
# A statistic cannot be used in these cases, whatever its terms look like.
FOR_UNUSABLE_STATISTIC = {
    Diagnosis.UNDEFINED: Finding(
        Status.NOT_FINITE,
        "the function is undefined at the means",
        "is undefined at or near the means so far: its function gives NaN or infinity there, as "
        "when a denominator is 0",
        "Check the function. If it divides by the count of a rare event, run until some have come",
    ),
    Diagnosis.NOT_SMOOTH: Finding(
        Status.TOO_SHORT,
        "a denominator may be 0, or the function is not smooth near the means",
        "has a function that is far from smooth within the error of the means, as when the "
        "interval of a denominator holds 0",
        "Run it for longer. If that denominator's true mean is 0, there is no value to estimate",
    ),
    Diagnosis.COLLINEAR_CONTROLS: Finding(
        Status.SINGULAR,
        "the controls are constant or collinear",
        "has controls that are constant or collinear so far: one does not vary, or is a linear "
        "combination of the others",
        "Leave that control out. If it records a rare event, run until several have come",
    ),
    Diagnosis.EXACT_FIT: Finding(
        Status.SINGULAR,
        "the controls fit the output exactly so far",
        "is an exact linear function of its controls so far, which says nothing of its error",
        "If it always is, its mean follows from theirs. If not, run until several values that "
        "break the fit have come",
    ),
    Diagnosis.NO_VALUES: Finding(
        Status.TOO_SHORT,
        "no run has given any value",
        "is pooled, but its list of values was empty in every run",
        "Check that the model fills that list",
    ),
    Diagnosis.DOUBTED_CONTROL: _WRONG_CONTROL,
    Diagnosis.WRONG_CONTROL: _WRONG_CONTROL,
}
FOR_DIAGNOSIS = {
    Diagnosis.TOO_EARLY_TO_STOP: Finding(
        Status.TOO_SHORT,
        "too early to stop",
        f"is too short to stop on: that needs {FEWEST} independent runs, or a long run that has "
        "far outlasted its warm-up and its correlation",
    ),
    Diagnosis.CONSTANT: CONSTANT,
    Diagnosis.CHAINS_DISAGREE: CHAINS_DISAGREE,
    Diagnosis.TRANSIENT: too_short(
        "the warm-up has not ended", "it is still moving away from its start"
    ),
    Diagnosis.CORRELATED: too_short(
        "too little independent data",
        "it has too little effectively independent data, or it drifts",
    ),
    Diagnosis.SHARED_DRIFT: too_short(
        "the chains drift together",
        "its chains drift or cycle together, and more chains do not average that away",
    ),
    Diagnosis.SKEWED: too_short(
        "the mean rests on a few extreme values",
        "its mean rests on a few large values or rare events, and is too skewed for an interval",
    ),
    Diagnosis.FEW_BEYOND_QUANTILE: too_short(
        "too few values beyond the quantile", "too few independent values lie beyond its quantile"
    ),
}
