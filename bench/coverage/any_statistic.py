"""Coverage, under a sequential stop, of the statistics that are not a plain mean of one output.

Constants were chosen on the cases marked `tuned`, and on no others.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, signal, stats

import jaxstop as js
from bench import report

IN_THE_ENGINE, ON_THE_HOST = 4000, 1000
INDEPENDENT = js.Auto(independent=True)
normal, uniform, exponential = jax.random.normal, jax.random.uniform, jax.random.exponential


class Case(NamedTuple):
    name: str
    eps: float
    # From eps, it gives the share of intervals that were "ok" and covered, and the mean length.
    measure: Callable[[float], tuple[float, float]]
    tuned: bool = False
    # The length at which a normal interval with the true variance has half-width eps.
    variance: float | None = None


def _engine(model: Any, target: Any, truth: float, rule: Any = INDEPENDENT) -> Callable:
    def measure(eps: float) -> tuple[float, float]:
        settings = {"truth": truth, "replications": IN_THE_ENGINE, "progress": False}
        (row,) = js.coverage(model(), rule, eps=eps, target=target, **settings)
        return row.coverage, row.mean_cost

    return measure


def _host(study: Callable[[float, int], Any], truth: float) -> Callable:
    def measure(eps: float) -> tuple[float, float]:
        found = [study(eps, seed) for seed in range(ON_THE_HOST)]
        covered = [x.converged and x.interval[0] <= truth <= x.interval[1] for x in found]
        return np.mean(covered), np.mean([x.cost for x in found])

    return measure


def _iid(draw: Callable, outputs: Callable) -> Callable:
    return lambda: js.IID(lambda key: jnp.stack(outputs(draw(key))))


def _ar(phi: float, outputs: Callable) -> Callable:
    """Return an AR(1) model whose output is `outputs` applied to its last two values.

    The autoregression is stationary and standard normal.
    """

    def step(key: jax.Array, old: jax.Array) -> tuple:
        new = phi * old + (1 - phi**2) ** 0.5 * normal(key)
        return new, jnp.stack(outputs(new, old))

    return lambda: js.Markov(normal, step)


def _queue(load: float, outputs: Callable) -> Callable:
    """Return a queue model whose output is a function `outputs` of each customer's record.

    The function takes the customer's wait, and the service time and the gap that led to it.
    """

    def step(key: jax.Array, wait: jax.Array) -> tuple:
        service, gap = exponential(key, (2,)) * jnp.array([1, 1 / load])
        wait = jnp.maximum(wait + service - gap, 0)
        return wait, jnp.stack(outputs(wait, service, gap))

    return lambda: js.Markov(lambda key: 0.0, step)


def _some(draw: Callable, count: int) -> Callable:
    return lambda key: draw(key, (count,))


def _totals(key: jax.Array) -> jax.Array:
    first, second = jax.random.split(key)
    customers = (uniform(first, (40,)) < 0.2) * 1.0
    return jnp.stack([2 * (customers * exponential(second, (40,))).sum(), customers.sum()])


def _monitored(phi: float, outputs: Callable, function: Callable) -> Callable:
    def study(eps: float, seed: int) -> Any:
        rng, monitor = np.random.default_rng(seed), js.Monitor(eps=eps, derived={"g": function})
        state = phi * rng.normal(size=1)
        while not monitor.done:
            noise = (1 - phi**2) ** 0.5 * rng.normal(size=2000)
            x, state = signal.lfilter([1], [1, -phi], noise, zi=state)
            monitor.update(outputs(x))
        return monitor.estimate["g"]

    return study


def _of_means(model: Callable, g: Callable, truth: float, rule: Any = INDEPENDENT) -> Callable:
    return _engine(model, js.FunctionOfMeans(g), truth, rule)


def _ratio(m: Any) -> Any:
    return m[0] / m[1]


def _variance(m: Any) -> Any:
    return m[1] - m[0] ** 2


def _binder(m: Any) -> Any:
    return 1 - m[1] / (3 * m[0] ** 2)


def _correlation(m: Any) -> Any:
    return (m[4] - m[0] * m[1]) / ((m[2] - m[0] ** 2) * (m[3] - m[1] ** 2)) ** 0.5


def _pair(z: jax.Array) -> list:
    x, y = z[0], 0.6 * z[0] + 0.8 * z[1]
    return [x, y, x * x, y * y, x * y]


def _student(key: jax.Array) -> jax.Array:
    """Return a value of mean 0.5 and variance 1."""
    z = normal(key, (9,))
    return 0.5 + z[0] * (6 / (z[1:] ** 2).sum()) ** 0.5


def _signed(u: jax.Array) -> list:
    sign = jnp.where(u[0] < 0.65, 1.0, -1.0)
    return [sign * (u[1] + (sign > 0)), sign]


_NORMAL_BINDER = _of_means(_iid(normal, lambda x: [x**2, x**4]), _binder, 0)
FUNCTIONS = [
    Case("A ratio of totals", 0.15, _of_means(lambda: js.IID(_totals), _ratio, 2), tuned=True),
    Case("The Binder cumulant of a normal law †", 0.15, _NORMAL_BINDER, tuned=True),
    Case("The same", 0.05, _NORMAL_BINDER, tuned=True),
    Case(
        "A correlation of 0.6",
        0.1,
        _of_means(_iid(_some(normal, 2), _pair), _correlation, 0.6),
        tuned=True,
    ),
    Case(
        "A mean with signed weights, of mean 0.3",
        0.5,
        _of_means(_iid(_some(uniform, 2), _signed), _ratio, 0.8 / 0.3),
        tuned=True,
    ),
    Case(
        "The variance of an exponential law †",
        0.3,
        _of_means(_iid(exponential, lambda x: [x, x * x]), _variance, 1),
        tuned=True,
    ),
    Case(
        "The logarithm of a 5% chance",
        0.4,
        _of_means(_iid(uniform, lambda u: [1.0 * (u < 0.05)]), jnp.log, np.log(0.05)),
    ),
    Case(
        "The Binder cumulant of a Laplace law †",
        0.4,
        _of_means(_iid(jax.random.laplace, lambda x: [x**2, x**4]), _binder, -1),
        tuned=True,
    ),
    Case(
        "A ratio of two independent lognormal means",
        0.25,
        _of_means(_iid(_some(normal, 2), lambda z: list(jnp.exp(z))), _ratio, 1),
    ),
    Case(
        "A Sharpe ratio of 0.5, of Student's law with 8 degrees",
        0.15,
        _of_means(_iid(_student, lambda x: [x, x * x]), lambda m: m[0] / _variance(m) ** 0.5, 0.5),
    ),
    Case(
        "The odds of a 30% chance",
        0.15,
        _of_means(_iid(uniform, lambda u: [1.0 * (u < 0.3)]), lambda m: m[0] / (1 - m[0]), 3 / 7),
    ),
    Case(
        "The variance of a lognormal law, s = 0.5 †",
        0.12,
        _of_means(
            _iid(normal, lambda z: [jnp.exp(z / 2), jnp.exp(z)]),
            _variance,
            np.exp(0.5) - np.exp(0.25),
        ),
    ),
    Case(
        "The Binder cumulant of a logistic law †",
        0.25,
        _of_means(_iid(jax.random.logistic, lambda x: [x**2, x**4]), _binder, -0.4),
    ),
    Case(
        "Correlated: the Binder cumulant of AR(0.8) †",
        0.15,
        _of_means(_ar(0.8, lambda x, _: [x**2, x**4]), _binder, 0, js.Auto()),
        tuned=True,
    ),
    Case(
        "Correlated: the mean wait of those who wait, M/M/1, ρ = 0.8",
        0.5,
        _of_means(_queue(0.8, lambda w, *_: [w, 1.0 * (w > 0)]), _ratio, 5, js.Auto()),
    ),
    Case(
        "Correlated: the variance of those waits †",
        6,
        _of_means(_queue(0.8, lambda w, *_: [w, w * w]), _variance, 24, js.Auto()),
    ),
    Case(
        "Correlated: the variance of AR(0.95), by `derived=` in a `Monitor`",
        0.15,
        _host(_monitored(0.95, lambda x: {0: x + 5, 1: (x + 5) ** 2}, _variance), 1),
    ),
]


def _call(strike: float) -> tuple[Callable, float]:
    """Return a study of a call option with its stock as control, and the residual variance."""

    def outputs(z: Any) -> list:
        stock = 100 * jnp.exp(0.2 * z - 0.02)
        return [jnp.maximum(stock - strike, 0), stock]

    d = np.log(100 / strike) / 0.2 + 0.1
    price = 100 * stats.norm.cdf(d) - strike * stats.norm.cdf(d - 0.2)
    stock = 100 * np.exp(0.2 * stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6) - 0.02)
    left = 1 / np.linalg.inv(np.cov(np.maximum(stock - strike, 0), stock))[0, 0]
    return _engine(_iid(normal, outputs), js.Controlled([100.0]), price), left


def _controlled(model: Callable, means: list, truth: float, rule: Any = INDEPENDENT) -> Callable:
    return _engine(model, js.Controlled(means), truth, rule)


def _eight(x: jax.Array) -> list:
    return [x.sum() + 0.2 * x[0] * x[1] + 0.1 * (x**2).sum(), *x]


def _longest_path(x: jax.Array) -> list:
    paths = [x[0] + x[1], x[0] + x[2] + x[4], x[3] + x[4]]
    return [functools.reduce(jnp.maximum, paths), *paths]


def _network_survival(x: float) -> float:
    """Return the probability that the network's longest path exceeds a given length.

    The formula is from Hsu and Nelson, "Control Variates for Quantile Estimation".
    """
    return (
        -(3 - 3 * x - x * x / 2) * np.exp(-x)
        - (x * x / 2 - 3 * x - 3) * np.exp(-2 * x)
        + np.exp(-3 * x)
    )


_EXP = _controlled(_iid(uniform, lambda u: [jnp.exp(u), u]), [0.5], np.e - 1)
_EIGHT = _controlled(_iid(_some(exponential, 8), _eight), [1.0] * 8, 9.8)
_NETWORK_MEAN = integrate.quad(_network_survival, 0, 60)[0]
CONTROLS = [
    Case("exp(U), by U", 0.01, _EXP, tuned=True, variance=0.003940),
    Case("The same", 0.005, _EXP, tuned=True, variance=0.003940),
    Case("A call at the money, by its stock", 0.5, _call(100)[0], True, _call(100)[1]),
    Case("A call deep in the money, by its stock", 0.15, _call(75)[0], True, _call(75)[1]),
    Case("Eight exponential controls", 0.15, _EIGHT, tuned=True, variance=0.36),
    Case("The same", 0.05, _EIGHT, tuned=True, variance=0.36),
    Case("A call out of the money, by its stock", 0.4, _call(120)[0], False, _call(120)[1]),
    Case(
        "The longest path of a network, by its three paths",
        0.03,
        _controlled(_iid(_some(exponential, 5), _longest_path), [2.0, 3.0, 2.0], _NETWORK_MEAN),
    ),
    Case(
        "The chance that a normal value exceeds 1, by that value",
        0.02,
        _controlled(_iid(normal, lambda z: [1.0 * (z > 1), z]), [0.0], stats.norm.sf(1)),
        variance=stats.norm.sf(1) * stats.norm.cdf(1) - stats.norm.pdf(1) ** 2,
    ),
    Case(
        "A lognormal value, by its logarithm",
        0.1,
        _controlled(_iid(normal, lambda z: [jnp.exp(z), z]), [0.0], np.exp(0.5)),
        variance=np.e * (np.e - 2),
    ),
    Case(
        "Correlated: M/M/1 waits, ρ = 0.8, by service times and gaps",
        0.4,
        _controlled(_queue(0.8, lambda *x: list(x)), [1.0, 1.25], 4, js.Auto()),
        tuned=True,
    ),
    Case(
        "Correlated: the same, ρ = 0.5",
        0.05,
        _controlled(_queue(0.5, lambda *x: list(x)), [1.0, 2.0], 1, js.Auto()),
    ),
    Case(
        "Correlated: exp(X/2) of AR(0.9), by X",
        0.02,
        _controlled(_ar(0.9, lambda x, _: [jnp.exp(x / 2), x]), [0.0], np.exp(1 / 8), js.Auto()),
    ),
]


def _pooled(run: Callable, target: Any, truth: float) -> Callable:
    def model(seed: int) -> dict:
        return {"x": run(np.random.default_rng(seed))}

    def study(eps: float, seed: int) -> Any:
        return js.replicate(model, eps=eps, pooled=["x"], target=target, seed=seed)["x"]

    return _host(study, truth)


def _day(rng: np.random.Generator) -> np.ndarray:
    scale = 1 + 2 * (rng.random() < 0.5)
    return rng.exponential(scale, rng.poisson(20 * scale))


def _waits(rng: np.random.Generator) -> np.ndarray:
    """Return 200 waits of a stationary M/M/1 queue at load 0.8."""
    first = rng.exponential(5) * (rng.random() < 0.8)
    walk = np.append(first, rng.exponential(1, 199) - rng.exponential(1.25, 199)).cumsum()
    return walk - np.minimum(np.minimum.accumulate(walk), 0)


def _series(rng: np.random.Generator, count: int, phi: float) -> np.ndarray:
    noise = rng.normal(size=count)
    noise[1:] *= (1 - phi**2) ** 0.5
    return signal.lfilter([1], [1, -phi], noise)


def _sparse(rng: np.random.Generator) -> np.ndarray:
    return rng.lognormal(size=rng.poisson(0.7))


_DAY_90 = optimize.brentq(lambda x: 0.25 * np.exp(-x) + 0.75 * np.exp(-x / 3) - 0.1, 0, 50)
POOLED = [
    Case(
        "0.9-quantile; busy days have longer waits",
        0.5,
        _pooled(_day, js.Quantile(0.9), _DAY_90),
        tuned=True,
    ),
    Case("Their mean", 0.2, _pooled(_day, js.Mean(), 2.5)),
    Case("Median; half the runs have no value", 0.25, _pooled(_sparse, js.Quantile(0.5), 1)),
    Case(
        "0.95-shortfall of 50 exponential values a run",
        0.2,
        _pooled(lambda rng: rng.exponential(size=50), js.ExpectedShortfall(0.95), np.log(20) + 1),
    ),
    Case(
        "Correlated within runs: 0.9-quantile of M/M/1 waits, ρ = 0.8",
        2,
        _pooled(_waits, js.Quantile(0.9), 5 * np.log(8)),
    ),
    Case(
        "Correlated within runs: standard deviation of AR(0.9) †",
        0.08,
        _pooled(lambda rng: _series(rng, 50, 0.9), js.StandardDeviation(), 1),
    ),
]


def _growing(draw: Callable, target: Any, truth: float, *, independent: bool = True) -> Callable:
    """Study a user who calls `analyze` whenever the run has grown by a fifth."""

    def study(eps: float, seed: int) -> Any:
        (values, ratios), count = (
            draw(np.random.default_rng(seed), 30_000),
            50 if independent else 1000,
        )
        while True:
            settings = {"target": target, "independent": independent}
            found = js.analyze(values[:count], eps=eps, likelihood_ratio=ratios[:count], **settings)
            if found.converged or count >= len(values):
                return found
            count += count // 5

    return _host(study, truth)


def _shifted(shift: float, phi: float = 0, output: Callable = lambda x: x) -> Callable:
    def draw(rng: np.random.Generator, count: int) -> tuple:
        x = shift + _series(rng, count, phi)
        return output(x), np.exp(shift**2 / 2 - shift * x)

    return draw


def _stretched(rng: np.random.Generator, count: int) -> tuple:
    x = rng.exponential(8, count)
    return x, 8 * np.exp(-x * 7 / 8)


_Z = stats.norm.isf(0.001)
RATIOS = [
    Case(
        "0.999-quantile of a normal law",
        0.1,
        _growing(_shifted(3), js.Quantile(0.999), _Z),
        tuned=True,
    ),
    Case(
        "Its shortfall",
        0.05,
        _growing(_shifted(3), js.ExpectedShortfall(0.999), stats.norm.pdf(_Z) / 0.001),
    ),
    Case(
        "0.0001-quantile of a normal law, shifted too little",
        0.1,
        _growing(_shifted(-2.5), js.Quantile(0.0001), stats.norm.ppf(0.0001)),
    ),
    Case(
        "The chance of exceeding 4",
        6e-6,
        _growing(_shifted(4, output=lambda x: 1.0 * (x > 4)), js.Mean(), stats.norm.sf(4)),
    ),
    Case(
        "0.9999-quantile of an exponential law",
        0.3,
        _growing(_stretched, js.Quantile(0.9999), np.log(10_000)),
    ),
    Case(
        "Correlated: 0.999-quantile, from a shifted AR(0.8)",
        0.05,
        _growing(_shifted(3, 0.8), js.Quantile(0.999), _Z, independent=False),
    ),
    Case(
        "Correlated: the chance of exceeding 3, from a shifted AR(0.9)",
        2e-4,
        _growing(
            _shifted(3, 0.9, lambda x: 1.0 * (x > 3)),
            js.Mean(),
            stats.norm.sf(3),
            independent=False,
        ),
    ),
]


def _ends(model: Any, p: float, truth: float, rule: Any = INDEPENDENT) -> Callable:
    return _host(
        lambda eps, seed: js.run(model, rule, eps=eps, target=js.Quantile(p), seed=seed), truth
    )


def _ends_of(law: Any, p: float) -> Callable:
    return _ends(js.IID(law), p, law.ppf(p))


ENDS = [
    Case("Median of a normal law", 0.3, _ends_of(stats.norm(), 0.5), tuned=True),
    Case("0.9-quantile of an exponential law", 0.5, _ends_of(stats.expon(), 0.9), tuned=True),
    Case("0.99-quantile of a lognormal law", 2, _ends_of(stats.lognorm(1), 0.99)),
    Case("0.05-quantile of Student's law with 3 degrees", 0.3, _ends_of(stats.t(3), 0.05)),
    Case(
        "Correlated: 0.9-quantile of AR(0.9)",
        0.5,
        _ends(js.AR1(0.9), 0.9, stats.norm.ppf(0.9) / 0.19**0.5, js.Auto()),
        tuned=True,
    ),
    Case(
        "Correlated: 0.9-quantile of M/M/1 waits, ρ = 0.8",
        2,
        _ends(
            js.Markov(lambda key: 0.0, lambda key, w: (_next_wait(key, w),) * 2),
            0.9,
            5 * np.log(8),
            js.Auto(),
        ),
    ),
]


def _next_wait(key: jax.Array, wait: jax.Array) -> jax.Array:
    service, gap = exponential(key, (2,))
    return jnp.maximum(wait + service - 1.25 * gap, 0)


def line(case: Case) -> list[str]:
    coverage, length = case.measure(case.eps)
    ideal = case.variance and case.variance * (stats.norm.ppf(0.975) / case.eps) ** 2
    figures = f"{coverage:.3f}", f"{length:,.0f}", f"{ideal:,.0f}" if ideal else ""
    return [case.name, "yes" if case.tuned else "", f"{case.eps:g}", *figures]


def table(cases: list[Case]) -> str:
    header = ["Case", "Tuned on", "eps", "Coverage", "Mean length", "n\\*"]
    width = len(header) - (not any(case.variance for case in cases))
    return report.table(header[:width], [line(case)[:width] for case in cases])


def main() -> None:
    """Time `summary` with ten derived rows, beside ten further outputs."""
    for shape in (4, 1000), (4, 100_000):
        draws = {
            f"x{i}": x for i, x in enumerate(np.random.default_rng(0).normal(5, 1, (21, *shape)))
        }
        first = dict(list(draws.items())[:11])
        ratios = {f"r{i}": lambda m, i=i: m[f"x{i}"] / m[f"x{i + 1}"] for i in range(10)}
        seconds: list[list[float]] = [[], []]
        for _ in range(7):
            for times, arguments in zip(seconds, ((draws, None), (first, ratios)), strict=True):
                began = time.perf_counter()
                js.summary(arguments[0], derived=arguments[1])
                times.append(time.perf_counter() - began)
        plain, derived = map(min, seconds)
        print(f"{shape}: 21 outputs {plain:.3f} s; 11 outputs and 10 ratios {derived:.3f} s")


if __name__ == "__main__":
    main()
