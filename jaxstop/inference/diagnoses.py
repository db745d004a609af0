"""The reasons that the calculation of an interval can find for not relying on that interval."""

import enum


class Diagnosis(enum.IntEnum):
    """A code for why `Auto` does not trust an interval, or may not yet stop on it.

    NONE means that nothing is wrong.
    """

    NONE = 0
    # The interval is trusted, but a rule may not yet choose to stop on it.
    TOO_EARLY_TO_STOP = 1
    CONSTANT = 2
    CHAINS_DISAGREE = 3
    TRANSIENT = 4
    CORRELATED = 5
    SHARED_DRIFT = 6
    SKEWED = 7
    FEW_BEYOND_QUANTILE = 8
    # These two apply to a function of means.
    UNDEFINED = 9
    NOT_SMOOTH = 10
    # These four apply to control variates. A control's average may be far enough from its stated
    # mean to raise a doubt, which could be an accident, or so far that the stated mean must be
    # wrong.
    COLLINEAR_CONTROLS = 11
    EXACT_FIT = 12
    DOUBTED_CONTROL = 13
    WRONG_CONTROL = 14
    # This applies to an output whose values are pooled over the runs.
    NO_VALUES = 15
