"""The statuses with which a run can end, each with its numeric code and its warning."""

import enum
from typing import Self

from jaxstop_kernels import status as engine


class Status(enum.StrEnum):
    """How a run ended. Users see a status as a string, and stored files hold its numeric code.

    `advice` is the warning for a run that ended in this way, with `{subject}` in place of the
    run's name. If the status means that the run hit a cap, `limit` is a sentence that says how to
    raise the cap. It follows the warning of a check that the run had not yet passed.
    """

    code: int | None
    advice: str | None
    limit: str | None

    def __new__(
        cls, text: str, code: int | None = None, advice: str | None = None, limit: str | None = None
    ) -> Self:
        member = str.__new__(cls, text)
        member._value_, member.code, member.advice, member.limit = text, code, advice, limit
        return member

    CONVERGED = "converged", engine.CONVERGED
    MAX_TIME = (
        "max_time",
        engine.MAX_TIME,
        "{subject} reached max_time before the stopping rule was satisfied, so the precision that "
        "you asked for is not assured. Pass a larger max_time, or a larger eps.",
        "The run was cut off at max_time, so pass a larger max_time.",
    )
    NOT_FINITE = (
        "not_finite",
        engine.NOT_FINITE,
        "{subject} produced a NaN or an infinity, in the output, a duration, the estimate or the "
        "interval, so there is no usable interval. Check that the model and the target return "
        "finite numbers. If you wrote the rule, check that its half-width is not negative and "
        "that its low end is not above its high end.",
    )
    ZERO_VARIANCE = (
        "zero_variance",
        engine.ZERO_VARIANCE,
        "{subject} reached max_time with constant output, and output with zero variance gives no "
        "estimate of the error. If the output records a rare event, pass a larger max_time so "
        "that the event can occur.",
    )
    SINGULAR = (
        "singular",
        engine.SINGULAR,
        "{subject} had a singular covariance matrix, so there is no confidence region. At least "
        "one output is constant, or is a linear combination of the others. Remove that output "
        "from the model.",
    )
    OUT_OF_BOUNDS = (
        "out_of_bounds",
        engine.OUT_OF_BOUNDS,
        "{subject} produced a value outside the range that the rule assumes, so the rule's "
        "interval is not valid. Guaranteed needs values between its low and high, InverseSampling "
        "needs values between 0 and 1, and Wilson needs values that are exactly 0 or 1. Use the "
        "rule Auto(), or give Guaranteed a low and a high that contain every value.",
    )
    MEMORY_LIMIT = (
        "memory_limit",
        engine.MEMORY_LIMIT,
        "{subject} stopped early, because this method stores every observation and the stored "
        "values reached the memory limit. Pass a larger eps, which needs a shorter run.",
    )
    EXHAUSTED = (
        "exhausted",
        7,
        "{subject} ended before the stopping rule was satisfied, because the stream from "
        "make_stream ran out. Make the stream yield more values, or pass a larger eps.",
        "The stream from make_stream ended first, so make it yield more values.",
    )
    TOO_SHORT = "too_short", 8
    HEAVY_TAILS = "heavy_tails", 9
    NOT_INDEPENDENT = "not_independent", 10
    CHAINS_DISAGREE = (
        "chains_disagree",
        engine.CHAINS_DISAGREE,
        "{subject} reached max_time with chains that still differed in their means or their "
        "variances, so the interval cannot be trusted. If the chains only mix slowly, pass a "
        "larger max_time. Otherwise check whether some chains are stuck, or have different "
        "steady states.",
    )
    AMBIGUOUS = "ambiguous", 12
    WRONG_CONTROL = (
        "wrong_control",
        engine.WRONG_CONTROL,
        "{subject} had a control variate whose average was far from the mean that you gave to "
        "Controlled, and a wrong mean biases the estimate. Check those means, and that they are "
        "in the same order as the model's outputs.",
    )
    # The replications of a coverage study never have these statuses, so they need no code.
    RUNNING = "running"
    MAX_SECONDS = (
        "max_seconds",
        None,
        "{subject} had not reached the precision eps when max_seconds ran out. Pass a larger "
        "max_seconds, or a larger eps. If you also pass checkpoint=, a later call can continue "
        "from the replications that are finished.",
        "The study was cut off at max_seconds, so pass a larger max_seconds. If you also pass "
        "checkpoint=, a later call can continue from the replications that are finished.",
    )
    MAX_REPLICATIONS = (
        "max_replications",
        None,
        "{subject} had not reached the precision eps when the study reached max_replications. Pass "
        "a larger eps, or a larger max_replications, which can be up to a million. If you also "
        "pass checkpoint=, a later call can continue from the replications that are finished.",
        "The study was cut off at max_replications, so pass a larger max_replications. If you also "
        "pass checkpoint=, a later call can continue from the replications that are finished.",
    )


_BY_CODE = {status.code: str(status) for status in Status if status.code is not None}
STATUSES = tuple(_BY_CODE[code] for code in range(len(_BY_CODE)))
