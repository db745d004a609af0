"""Definitions that the JAX engine and the NumPy code must share. No JAX is imported here."""

from .structs import Traced

# By default, a rule is checked this many times during each doubling of the run's length.
STEPS_PER_DOUBLING = 128


def quantile_rank(p: Traced, time: Traced) -> Traced:
    """Return p·time, the rank of the p-quantile, lowered very slightly to allow for rounding.

    In floating point 0.07 × 100 exceeds 7, which would select the 8th value instead of the 7th.
    """
    return p * time * (1 - 2.0**-50)
