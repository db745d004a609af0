"""The record of a problem that a check has found, and the wording for each `Diagnosis`."""

from typing import NamedTuple

from .diagnoses import Diagnosis
from .intervals import FEWEST
from .statuses import Status


class Finding(NamedTuple):
    """One reason not to trust an interval, with the status and the words that users see for it."""

    status: Status
    # A few words, which are printed with an estimate or under a table.
    note: str
    # Sentences that say what was seen and why it matters. `{subject}` stands for the output's name.
    seen: str
    # Sentences that say what to do.
    remedy: str = "Run the simulation for longer."
    # A standard error and its degrees of freedom. The reported interval is at least as wide as
    # Student's interval for these.
    least_error: tuple[float, int] | None = None
    # The remedy for users of `replicate` and `select`, if theirs is different.
    remedy_for_replications: str | None = None

    @property
    def may_pass(self) -> bool:
        """Return whether running for longer may be enough to remove this problem."""
        return self.status in (Status.TOO_SHORT, Status.CHAINS_DISAGREE)


_MORE_REPLICATIONS = (
    "Make more replications. replicate makes as many as an output needs if you give that output "
    "an eps and do not pass replications=."
)

NOT_FINITE = Finding(
    Status.NOT_FINITE,
    "a value is not finite",
    "{subject} has no usable interval, because a value, a duration or the estimate is not finite: "
    "it is a NaN or an infinity.",
    "Check that the model and the target return finite numbers. If you wrote the rule, check that "
    "the interval that it reports is finite too.",
    remedy_for_replications="Check that the model returns a finite number for this output in "
    "every replication. Return None where the output is undefined, and that replication is left "
    "out of its estimate.",
)
CONSTANT = Finding(
    Status.ZERO_VARIANCE,
    "the output is constant",
    "{subject} is constant: it has the same value throughout, to 14 digits. Output with zero "
    "variance gives no estimate of the error.",
    "If it records a rare event, simulate until the event has occurred several times. Otherwise "
    "check that it depends on the model's random numbers.",
)
NO_EVENT = CONSTANT._replace(
    remedy="If it records whether a rare event occurred, the interval is still a valid bound on "
    "the event's probability. If it records the size of a rare event, simulate until the event "
    "has occurred several times.",
    remedy_for_replications="If it records whether a rare event occurred, make the model return "
    "True or False, and a bound on the event's probability is then accepted as the answer. If it "
    "records the size of a rare event, make more replications, until the event has occurred "
    "several times.",
)
# A constant 0 may be an event that has not yet occurred, but many digits do not repeat by chance.
CONSTANT_DRAW = CONSTANT._replace(
    remedy="The value has many digits, like a random draw, so the model may be ignoring its seed. "
    "Create every random generator from the seed that the model is given, and fix no other seed."
)
CHAINS_DISAGREE = Finding(
    Status.CHAINS_DISAGREE,
    "the chains disagree",
    "{subject} has chains that disagree: their means or their variances differ by more than the "
    "variation within each chain can explain. The interval therefore cannot be trusted.",
    "Run the chains for longer, in case they only mix slowly. If they still disagree, check "
    "whether some are stuck, or have different steady states. If the chains are really "
    "independent replications of a model, pass one number for each, such as its mean, with "
    "independent=True.",
)
HEAVY_TAILS = Finding(
    Status.HEAVY_TAILS,
    "the tail is too heavy for a finite variance",
    "{subject} has a tail that appears to be too heavy for a finite variance. The confidence "
    "interval for a mean assumes a finite variance, so it cannot be trusted.",
    "Estimate a quantile instead, such as the median with target=js.Quantile(0.5). If you need "
    "the mean and know that it exists, use js.run or js.Monitor with the rule "
    "js.GlynnWhitt(js.StableScale()).",
    remedy_for_replications="Estimate a quantile instead, such as the median with "
    "target=js.Quantile(0.5) in replicate.",
)

_WRONG_CONTROL = Finding(
    Status.WRONG_CONTROL,
    "a control's average is far from its stated mean",
    "{subject} has a control variate whose average is further from its stated mean than chance "
    "can explain. A wrong mean biases the estimate, and the interval does not allow for that bias.",
    "Check the means that you gave to Controlled, and their order. If they are right, the control "
    "has rare large values that have not yet occurred, so leave it out.",
)
# With these diagnoses the statistic itself cannot be used, so no other check is made.
FOR_UNUSABLE_STATISTIC = {
    Diagnosis.UNDEFINED: Finding(
        Status.NOT_FINITE,
        "the function is undefined at the means",
        "{subject} has no estimate, because its function of the means returns NaN or infinity at "
        "or near the sample means. This happens, for example, when a denominator is 0.",
        "Check the function. If it divides by the count of a rare event, simulate until the event "
        "has occurred several times.",
    ),
    Diagnosis.NOT_SMOOTH: Finding(
        Status.TOO_SHORT,
        "a denominator may be 0, or the function is not smooth near the means",
        "{subject} has no reliable interval, because its function of the means changes abruptly "
        "within the uncertainty of those means. This happens, for example, when the confidence "
        "interval of a denominator contains 0.",
        "Collect more data, which makes the means more precise. If a denominator's true mean is "
        "0, the quantity is undefined, and no amount of data will help.",
    ),
    Diagnosis.COLLINEAR_CONTROLS: Finding(
        Status.SINGULAR,
        "the controls are constant or collinear",
        "{subject} has control variates that are constant or collinear: one of them has not "
        "varied, or is a linear combination of the others. The regression on the controls "
        "therefore cannot be fitted.",
        "Remove that control from Controlled. If it records a rare event, you can instead simulate "
        "until the event has occurred several times.",
    ),
    Diagnosis.EXACT_FIT: Finding(
        Status.SINGULAR,
        "the controls fit the output exactly so far",
        "{subject} is an exact linear function of its control variates in the data so far, so "
        "there are no residuals from which to estimate the error.",
        "If that relation always holds, the mean follows from the controls' known means, and you "
        "need no simulation. Otherwise simulate until several values have departed from it.",
    ),
    Diagnosis.NO_VALUES: Finding(
        Status.TOO_SHORT,
        "no replication has returned any value",
        "{subject} is named in pooled=, but every replication returned an empty list for it, so "
        "there is nothing to estimate.",
        "Check that the model adds values to that list.",
    ),
    Diagnosis.DOUBTED_CONTROL: _WRONG_CONTROL,
    Diagnosis.WRONG_CONTROL: _WRONG_CONTROL,
}
FOR_DIAGNOSIS = {
    Diagnosis.TOO_EARLY_TO_STOP: Finding(
        Status.TOO_SHORT,
        "too early to stop",
        "{subject} has too few values for the rule to stop safely. The rule needs at least "
        f"{FEWEST} independent values, or a correlated run that is many times longer than both "
        "its warm-up and its correlation time.",
        remedy_for_replications=_MORE_REPLICATIONS,
    ),
    Diagnosis.CONSTANT: CONSTANT,
    Diagnosis.CHAINS_DISAGREE: CHAINS_DISAGREE,
    Diagnosis.TRANSIENT: Finding(
        Status.TOO_SHORT,
        "the warm-up has not ended",
        "{subject} is too short to trust. Its values are still moving away from their starting "
        "level, so the estimate of the steady state is biased.",
    ),
    Diagnosis.CORRELATED: Finding(
        Status.TOO_SHORT,
        "too little independent data",
        "{subject} is too short to trust. Its values are so few, so strongly autocorrelated or so "
        "affected by a drift that they amount to too little independent data to estimate the "
        "standard error.",
        "Run the simulation for longer. If you know that the values are independent, as "
        "replications are, set independent=True instead (on the command line, --independent), "
        "which needs far fewer values.",
        remedy_for_replications=_MORE_REPLICATIONS,
    ),
    Diagnosis.SHARED_DRIFT: Finding(
        Status.TOO_SHORT,
        "the chains drift together",
        "{subject} is too short to trust. Its chains drift or cycle together, and averaging over "
        "the chains does not remove an error that they all share.",
        "Run each chain for longer. Adding more chains will not help.",
    ),
    Diagnosis.SKEWED: Finding(
        Status.TOO_SHORT,
        "the mean rests on a few extreme values",
        "{subject} has too few values for a reliable interval. Its mean rests on a few large "
        "values or rare events, which makes the error too skewed for the normal approximation.",
        remedy_for_replications=_MORE_REPLICATIONS,
    ),
    Diagnosis.FEW_BEYOND_QUANTILE: Finding(
        Status.TOO_SHORT,
        "too few values beyond the quantile",
        "{subject} has too few independent values beyond the quantile, so the interval for the "
        "quantile is not reliable.",
        "Run the simulation for longer, or estimate a less extreme quantile.",
        remedy_for_replications=_MORE_REPLICATIONS,
    ),
}
