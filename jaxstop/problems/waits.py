"""The exact mean and asymptotic variance σ² of successive customers' waits in several queues.

The waits of the first n customers add up to the area under the graph of the queue's length. So if
the mean wait is w, σ² is the long-run variance, per arrival, of that area minus w × the number of
arrivals.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .rewards import long_run

# Above this load the tandem's chain has too many states to solve in a few seconds.
_HEAVIEST_TANDEM = 0.95


def single_server(moments: Sequence[float]) -> tuple[float, float]:
    """Return the mean wait and its asymptotic variance σ² in an M/G/1 queue with arrival rate 1.

    `moments` has the first four moments of the service time. A recursion turns them into the first
    three moments w₁, w₂ and w₃ of the wait. With load ρ and v = w₂ − w₁²,

      σ² = (w₃ − w₁w₂ + 2v)/(1 − ρ) − v.
    """
    idle, w = 1 - moments[0], [1.0]
    for k in (1, 2, 3):
        terms = (math.comb(k, j) * moments[j] / (j + 1) * w[k - j] for j in range(1, k + 1))
        w.append(sum(terms) / idle)
    variance = w[2] - w[1] ** 2
    return w[1], (w[3] - w[1] * w[2] + 2 * variance) / idle - variance


def many_servers(load: float, servers: int) -> tuple[float, float]:
    """Return the mean wait and its asymptotic variance σ² in an M/M/c queue with service rate 1.

    σ² comes from the solution of Poisson's equation for the number of customers in the system.
    """
    rate, odds = load * servers, load / (1 - load)
    # Erlang's loss formula: loss[n] is the probability of n customers, given at most n.
    loss = [1.0]
    for n in range(1, servers + 1):
        loss.append(rate * loss[-1] / (n + rate * loss[-1]))
    delayed = loss[-1] / (1 - load * (1 - loss[-1]))
    mean = delayed * odds / rate

    # Let d be the increase from n to n + 1 customers in the solution of Poisson's equation. Then σ²
    # is the stationary mean of d² + (d − mean)². Where all c servers are busy, d is linear in n and
    # n is geometric, so that part has a closed form. The loop adds the terms for n < c.
    slope = odds / rate
    centre = slope * (odds + 1 / (1 - load) - rate * mean)
    variance = delayed * (2 * slope**2 * odds / (1 - load) + centre**2 + (centre - mean) ** 2)
    at_most = 1 - delayed
    for probability in filter(None, reversed(loss[:-1])):
        rise = mean / probability
        variance += at_most * probability * (rise**2 + (rise - mean) ** 2)
        at_most *= 1 - probability
    return mean, variance


@functools.lru_cache(64)
def two_stations(load: float) -> tuple[float, float | None]:
    """Return the mean total wait and its asymptotic variance σ² for two M/M/1 queues in series.

    Arrivals have rate 1, and both stations have the mean service time `load`. σ² comes from
    Poisson's equation for the two queue lengths, and is None if the load is above 0.95.
    """
    mean = 2 * load**2 / (1 - load)
    if load > _HEAVIEST_TANDEM:
        return mean, None
    # To make the chain finite, turn arrivals away when `most` customers are present. That is too
    # rare to change the eighth digit of σ².
    most = 4 + math.ceil(-34 / math.log(load))
    total, second = np.tril_indices(most + 1)
    first, here = total - second, np.arange(len(total))
    arrival = np.where(total < most, here + total + 1, here)
    transfer = np.where(first > 0, here + 1, here)
    departure = np.where(second > 0, here - total - 1, here)
    waiting = np.maximum(first - 1, 0) + np.maximum(second - 1, 0)

    # Uniformise the chain: add events that change nothing, so that every state has the same total
    # rate of events.
    rates = np.array([1, 1 / load, 1 / load])
    area = waiting / rates.sum()
    chain = long_run(
        np.stack([arrival, transfer, departure], 1),
        rates / rates.sum(),
        area[:, None] - [mean, 0, 0],
    )
    # The times between events are exponential and not constant, which adds to the variance.
    return mean, float((chain.variance + chain.stationary @ area**2) * rates.sum())
