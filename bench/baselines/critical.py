"""The rules' critical values, worked out apart from jaxstop so that agreement means something."""

import functools

import numpy as np
from scipy import special

from bench.workloads import CONFIDENCE, Workload

_LEVEL = (1 + CONFIDENCE) / 2
Z = float(special.ndtri(_LEVEL))
TABLE_SIZE = 4096


def spread_limit(job: Workload) -> float:
    """Return the limit on the sections' centred sum of squares, below which sectioning stops.

    The stopping condition is r·S/√m < eps with r = √((m−1)/(m−3))·t_{m−3}, squared and rearranged.
    """
    m = job.sections
    return float(job.eps**2 * m * (m - 3) / special.stdtrit(m - 3, _LEVEL) ** 2)


@functools.cache
def t_squared_table() -> np.ndarray:
    """Return a table whose entry n is the square of Student's quantile with n − 1 degrees.

    For n < 2 the entry is too large to stop on, but finite, as Numba's fastmath requires.
    """
    table = np.full(TABLE_SIZE, 1e100)
    table[2:] = special.stdtrit(np.arange(1, TABLE_SIZE - 1), _LEVEL) ** 2
    return table


def t_squared_tail(n):  # Untyped: it takes floats in Numba, and NumPy or JAX arrays.
    """Return the square of Student's quantile for an n beyond the end of the table.

    It uses the expansion in 1/(n − 1), whose relative error is under 1e-10.
    """
    x = 1.0 / (n - 1.0)
    return (Z + x * ((Z**3 + Z) / 4 + x * (5 * Z**5 + 16 * Z**3 + 3 * Z) / 96)) ** 2
