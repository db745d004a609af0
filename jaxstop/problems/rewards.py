"""The exact long-run mean and asymptotic variance of rewards on a finite Markov chain."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class LongRun(NamedTuple):
    mean: float
    variance: float
    stationary: np.ndarray


def long_run(
    targets: ArrayLike, probabilities: ArrayLike, rewards: ArrayLike, home: int = 0
) -> LongRun:
    """Return a finite Markov chain's mean reward, asymptotic variance and stationary distribution.

    The first three arguments broadcast to the shape [states, moves]. Move j from state i leads to
    the state `targets[i, j]`, has the probability `probabilities[i, j]`, and earns `rewards[i, j]`.

    With transition matrix P and expected rewards r, the potential h solves Poisson's equation (I −
    P)h = r − mean. The asymptotic variance is the stationary expectation of

      (reward − mean + h[next state] − h[state])².

    The equations are made unique by fixing their solutions at the state `home`. For accuracy, that
    should be a state of high probability.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    to, probability, reward = np.broadcast_arrays(targets, probabilities, rewards)
    origin, count = np.indices(to.shape)[0], len(to)
    # Build I − P from the moves that change the state. Computing 1 − P(stay) instead would lose the
    # digits of a small probability of leaving.
    leaving = np.where(to == origin, 0, probability)
    moves = sparse.csr_array((leaving.ravel(), (origin.ravel(), to.ravel())), (count, count))
    others = np.flatnonzero(np.arange(count) != home)
    solve = splu((sparse.diags_array(leaving.sum(1)) - moves)[others][:, others].tocsc()).solve

    stationary = np.insert(solve(moves[[home]].toarray()[0, others], "T"), home, 1)
    stationary /= stationary.sum()
    expected = (probability * reward).sum(1)
    mean = stationary @ expected
    potential = np.insert(solve(expected[others] - mean), home, 0)
    # These terms are martingale differences, so they are uncorrelated and their variances add.
    increment = reward - mean + potential[to] - potential[origin]
    return LongRun(float(mean), float(stationary @ (probability * increment**2).sum(1)), stationary)
