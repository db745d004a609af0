"""Each rule's definition in plain NumPy. A stop is (time, estimate, half-width)."""

import itertools
import math

import numpy as np
from scipy import stats

Z = stats.norm.ppf(0.975)


def t(dof):
    return stats.t.ppf(0.975, dof)


def even_grid(first, every):
    return (first + every * i for i in itertools.count())


def growing_grid(first, whole=True):
    while True:
        yield first
        step = 2.0 ** (math.floor(math.log2(first)) - 7)
        step = max(int(step), 1) if whole else step
        first = (first // step + 1) * step


def sectioning(estimates_at, grid, eps, relative=False, naive=False):
    for time in grid:
        estimates = np.array(estimates_at(time))
        m, mean = len(estimates), estimates.mean()
        r = t(m - 1) if naive else math.sqrt((m - 1) / (m - 3)) * t(m - 3)
        tolerance = eps * abs(mean) if relative else eps
        if r * estimates.std(ddof=1) / math.sqrt(m) < tolerance:
            return time, mean, tolerance


def chow_robbins(x, eps, relative=False):
    n = np.arange(1, len(x) + 1)
    mean = np.cumsum(x) / n
    squares = np.cumsum(x * x) - n * mean**2
    tolerance = eps * np.abs(mean) if relative else np.full(len(x), eps)
    (stops,) = np.nonzero(t(n[1:] - 1) ** 2 * (squares[1:] + 1) / n[1:] ** 2 <= tolerance[1:] ** 2)
    return n[stops[0] + 1], mean[stops[0] + 1], tolerance[stops[0] + 1]


def glynn_whitt(estimate_and_variance, grid, eps, relative=False, guard=lambda time: 1 / time):
    for time in grid:
        estimate, variance = estimate_and_variance(time)
        half_width = Z * math.sqrt(variance / time)
        if half_width + guard(time) < (eps * abs(estimate) if relative else eps):
            return time, estimate, half_width


def two_stage(x, pilot, eps, relative=False):
    tolerance = eps * abs(x[:pilot].mean()) if relative else eps
    n = max(pilot, math.ceil((t(pilot - 1) * x[:pilot].std(ddof=1) / tolerance) ** 2))
    return n, x[:n].mean(), eps * abs(x[:n].mean()) if relative else eps


def risk_efficient(x, variance, grid, cost, weight, beta):
    return next(
        n for n in grid if n >= math.sqrt(weight / cost) * (variance(x[:n]) ** 0.5 + n**-beta)
    )


def bernstein(x, grid, eps):
    """For x in [0, 1], at 95%, with bets and guesses renewed at each check."""
    last = bets = weighted = penalty = 0
    for n in grid:
        past, new = np.append(x[:last], 0.5), x[last:n]
        bet = min(eps / (eps + past.var() + 0.25 / len(past)), 0.75)
        bets, weighted = bets + bet * len(new), weighted + bet * new.sum()
        penalty += (-math.log(1 - bet) - bet) * ((new - past.mean()) ** 2).sum()
        half_width = (math.log(40) + penalty) / bets + abs(weighted / bets - x[:n].mean())
        if half_width <= eps:
            return n, x[:n].mean(), half_width
        last = n


def assert_stops(row, stops, rtol=1e-9):
    times, estimates, half_widths = zip(*stops, strict=True)
    np.testing.assert_allclose(row.times, times, rtol=1e-13)
    np.testing.assert_allclose(row.estimates, estimates, rtol=rtol)
    np.testing.assert_allclose(row.half_widths, half_widths, rtol=rtol)
    assert (row.status == "converged").all()


def assert_covers(row, wanted):
    """Within four Monte Carlo standard errors."""
    assert abs(row.coverage - wanted) < 4 * math.sqrt(wanted * (1 - wanted) / row.replications)
