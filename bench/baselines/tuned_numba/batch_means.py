"""An AR(1) chain under the Glynn-Whitt rule with batch means.

With k = ⌊log₂ n⌋, checks come at the minimum time and then at multiples of 2^(k−7), and the batch
size is 2^⌊(k+1)/2⌋, the power of two nearest √n.
"""

import numpy as np

from bench.baselines.critical import Z
from bench.baselines.threads import run_chunks
from bench.baselines.tuned_numba.common import BLOCK, kernel
from bench.outcome import Outcome
from bench.workloads import BATCH_MEANS_MIN_TIME, PHI, Workload

_MAX_BATCHES = 1 << 21  # Enough for 2^41 observations. Pages never written cost nothing.


@kernel
def _advance(draws, x):
    """Advance the chain by a block of draws, and return its last state and the sum of states."""
    total = 0.0
    pairs = draws.size // 2
    for j in range(pairs):
        # Two steps at once halve the chain of dependent multiply-adds.
        a, b = draws[2 * j], draws[2 * j + 1]
        between = PHI * x + a
        x = PHI * PHI * x + (PHI * a + b)
        total += between + x
    if draws.size & 1:
        x = PHI * x + draws[-1]
        total += x
    return x, total


@kernel
def _replicate(rng, times, estimates, half_widths, eps, min_time):
    sums = np.empty(_MAX_BATCHES)
    for i in range(times.size):
        n, k, size, batches, check = 0, 0, 1, 0, min_time
        x = partial = total = squares = 0.0
        draws = rng.standard_normal(BLOCK)
        while True:
            used = n % BLOCK
            count = min(check - n, size - (n & (size - 1)), BLOCK - used)
            x, added = _advance(draws[used : used + count], x)
            partial += added
            n += count
            if n % BLOCK == 0:
                draws = rng.standard_normal(BLOCK)
            if n & (size - 1) == 0:
                sums[batches] = partial
                batches += 1
                total += partial
                squares += partial * partial
                partial = 0.0
            if n == 2 << k:
                k += 1
                if k & 1:
                    size, batches, squares = 2 * size, batches // 2, 0.0
                    for j in range(batches):
                        sums[j] = sums[2 * j] + sums[2 * j + 1]
                        squares += sums[j] * sums[j]
            if n == check:
                variance = (squares - total * total / batches) / (size * (batches - 1))
                half_width = Z * np.sqrt(variance / n)
                if half_width + 1 / n < eps:
                    break
                check = (n | ((1 << max(0, k - 7)) - 1)) + 1
        times[i], estimates[i], half_widths[i] = n, (total + partial) / n, half_width


def custom(job: Workload, seed: int = 0) -> Outcome:
    return run_chunks(_replicate, job, seed, job.eps, BATCH_MEANS_MIN_TIME)
