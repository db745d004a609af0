"""The models as plain Numba loops.

A twin `(rng, totals, length, *arguments)` runs one replication. It puts the sum of each batch of
`length` steps in `totals`.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from bench.baselines.tuned_numba.common import kernel
from bench.machine import usable_cores
from bench.speed.models.settings import BATCHES, REPLICATIONS

_CHUNKS_A_CORE = 16


def on_all_cores(twin: Any, *arguments: Any) -> Callable[[int, int], np.ndarray]:
    """Return a function that runs a Numba model on all cores, and gives the batch means.

    The function takes the batch length and a seed.
    """

    @kernel
    def fill(rng, totals, length, arguments):
        for replication in range(len(totals)):
            twin(rng, totals[replication], length, *arguments)

    def batch_means(length: int, seed: int) -> np.ndarray:
        totals, cores = np.empty((REPLICATIONS, BATCHES)), usable_cores()
        chunks = np.array_split(totals, _CHUNKS_A_CORE * cores)

        def run(chunk: int) -> None:
            rng = np.random.Generator(np.random.SFC64([seed, chunk]))
            fill(rng, chunks[chunk], length, arguments)

        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(run, range(len(chunks))))
        return totals / length

    return batch_means
