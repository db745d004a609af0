"""Intervals from recorded runs: ours beside ArviZ's, pymbar's and emcee's, on the same paths."""

import logging
import timeit
from collections.abc import Callable, Iterator

import numpy as np
from scipy import signal, stats

import jaxstop as js
from bench.coverage.slow_rows import slow_paths

Z = stats.norm.ppf(0.975)
# φ, the slow part's weight, and the run length.
RUNS = [(0.99, 0.2, 5000), (0.999, 0.1, 20_000), (0.999, 0.1, 50_000), (0.9, 1, 5000), (0, 0, 1000)]
WALKERS = 32


def peers() -> dict[str, Callable[[np.ndarray], float]]:
    """Return each other package's function for the standard error of a run's mean."""
    logging.disable(logging.WARNING)
    import arviz
    import emcee
    from pymbar import timeseries

    def from_time(x: np.ndarray, correlation_time: float) -> float:
        return x.std(ddof=1) * np.sqrt(correlation_time / len(x))

    return {
        "ArviZ": lambda x: np.asarray(arviz.mcse(x[None], method="mean")).item(),
        "pymbar": lambda x: from_time(x, timeseries.statistical_inefficiency(x)),
        "emcee": lambda x: from_time(x, emcee.autocorr.integrated_time(x, quiet=True)[0]),
    }


def one_row(
    phi: float, weight: float, length: int, runs: int, others: dict[str, Callable], seed: int = 1
) -> tuple[dict[str, tuple[float, float]], float]:
    """Return each method's coverage and relative width, and the share of runs that we trust.

    The relative width is the median half-width divided by the ideal one.
    """
    rng, lags = np.random.default_rng(seed), np.arange(1, length)
    variance = 1 + weight**2 * (1 + 2 * np.sum((1 - lags / length) * phi**lags))
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in ("`analyze`", *others)}
    trusted = 0
    for _ in range(runs):
        x = slow_paths(rng, phi, weight, length)
        ours = js.analyze(x)
        trusted += ours.converged
        found["`analyze`"].append((ours.value, ours.half_width))
        for name, error in others.items():
            found[name].append((x.mean(), Z * error(x)))
    ideal, results = Z * np.sqrt(variance / length), {}
    for name, pairs in found.items():
        values, half_widths = np.array(pairs).T
        results[name] = (np.mean(np.abs(values) <= half_widths), np.median(half_widths) / ideal)
    return results, trusted / runs


def stretch_moves(rng: np.random.Generator, ensembles: int, dimension: int) -> Iterator[np.ndarray]:
    """Goodman and Weare's sampler on a standard normal, for many ensembles at once.

    It yields the first coordinate, as [ensembles, walkers].
    """
    halves = rng.normal(size=(2, ensembles, WALKERS // 2, dimension))
    while True:
        for own, other in (halves, halves[::-1]):
            partners = rng.integers(WALKERS // 2, size=(*own.shape[:2], 1))
            partner = np.take_along_axis(other, partners, 1)
            stretch = (1 + rng.random(partners.shape)) ** 2 / 2
            proposal = partner + stretch * (own - partner)
            gain = (own**2 - proposal**2).sum(-1, keepdims=True) / 2
            accept = np.log(rng.random(partners.shape)) < (dimension - 1) * np.log(stretch) + gain
            own[:] = np.where(accept, proposal, own)
        yield np.concatenate(halves[..., 0], axis=1)


def _ensembles(rng: np.random.Generator, count: int, length: int) -> Iterator[np.ndarray]:
    for begin in range(0, count, 100):
        steps = stretch_moves(rng, min(100, count - begin), 5)
        yield from np.stack([next(steps) for _ in range(length)], axis=1)


def _sharing(phi: float, weight: float) -> Callable[..., Iterator[np.ndarray]]:
    def paths(rng: np.random.Generator, count: int, length: int) -> Iterator[np.ndarray]:
        for _ in range(count):
            shocks = rng.normal(size=length)
            shocks[1:] *= np.sqrt(1 - phi**2)
            common = weight * signal.lfilter([1], [1, -phi], shocks)
            yield rng.normal(size=(length, WALKERS)) + common[:, None]

    return paths


# Paths [steps, walkers], an eps, and more steps than a run needs.
ENSEMBLES = {
    "Stretch moves on a normal in 5 dimensions": (_ensembles, 0.06, 8000),
    "Noise, and a shared AR(0.9) a tenth its size": (_sharing(0.9, 0.1), 0.02, 12_000),
    "Noise, and a shared AR(0.99) a thirtieth its size": (_sharing(0.99, 1 / 30), 0.01, 60_000),
}


def monitored(name: str, runs: int, seed: int = 1) -> tuple[float, float]:
    """Return the coverage of `Monitor(chains=32)`, and its mean number of steps."""
    paths, eps, length = ENSEMBLES[name]
    ends = []
    for path in paths(np.random.default_rng(seed), runs, length):
        monitor = js.Monitor(eps=eps, chains=WALKERS)
        for chunk in np.split(path, length // 2000):
            if not monitor.done:
                monitor.update(chunk)
        ends.append(monitor.estimate)
    covered = [end.converged and abs(end.value) <= end.half_width for end in ends]
    return np.mean(covered), np.mean([end.cost / WALKERS for end in ends])


def main() -> None:
    """Time `summary` on 4 chains × 1,000 draws × 500 outputs."""
    draws = np.random.default_rng(0).normal(size=(4, 1000, 500))
    seconds = timeit.repeat(lambda: js.summary(draws, eps=0.05, relative="sd"), number=1, repeat=6)
    print(f"First call {seconds[0]:.2f} s; median of five more {np.median(seconds[1:]):.2f} s")


if __name__ == "__main__":
    main()
