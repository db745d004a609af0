"""What the Numba kernels share."""

import numba

# The NumPy error model drops the test for zero before each division.
kernel = numba.njit(nogil=True, fastmath=True, error_model="numpy")
inline = numba.njit(nogil=True, fastmath=True, error_model="numpy", inline="always")

# Where a kernel draws a block at a time, this many stay in L1. Numba's 32-bit exponentials and
# normals were slower than its 64-bit ones.
BLOCK = 2048


@inline
def spread(values):
    """Return the sum of squared deviations from the mean."""
    total = squares = 0.0
    for i in range(values.size):
        total += values[i]
        squares += values[i] * values[i]
    return squares - total * total * (1.0 / values.size)
