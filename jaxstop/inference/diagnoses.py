"""What a look can find in the way of its interval."""

import enum


class Diagnosis(enum.IntEnum):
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
    # Of a function of means.
    UNDEFINED = 9
    NOT_SMOOTH = 10
    # Of control variates. A control's mean that is doubted may be chance, and a wrong one is not.
    COLLINEAR_CONTROLS = 11
    EXACT_FIT = 12
    DOUBTED_CONTROL = 13
    WRONG_CONTROL = 14
    # Of a pooled output.
    NO_VALUES = 15
