"""Test problems that are MCMC samplers: random-walk Metropolis, independence and Gibbs."""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs import checks
from ..models.markov import Markov
from .common import call_text, problem, start_at
from .marginals import MarkovWithMarginal, from_upper_quantile
from .rewards import long_run

_MODE, _DEGREES = 3.0, 5.0
# The smallest step size for which σ² is computed. Smaller steps would need too fine a grid.
_LEAST_SOLVED_SCALE = 0.1


def _normal(x: Any, xp: Any = jnp) -> Any:
    return -(x**2) / 2


def _bimodal(x: Any, xp: Any = jnp) -> Any:
    return xp.logaddexp(_normal(x - _MODE), _normal(x + _MODE))


def _student(x: Any, xp: Any = jnp) -> Any:
    return -(_DEGREES + 1) / 2 * xp.log1p(x**2 / _DEGREES)


class _Density(NamedTuple):
    log: Callable[..., Any]
    scale: float
    start_sd: float = 0.0
    # The model's output is the chain's state raised to this power.
    power: int = 1
    truth: float = 0.0


_DENSITIES = {
    "normal": _Density(_normal, 2.4),
    "bimodal": _Density(_bimodal, 0.8, start_sd=_MODE),
    "t": _Density(_student, 2.0, power=2, truth=_DEGREES / (_DEGREES - 2)),
}


def _scattered(sd: float, key: Array) -> Array:
    return sd * jax.random.normal(key)


def _metropolis_step(
    density: _Density, scale: np.ndarray, key: Array, x: Array
) -> tuple[Array, Array]:
    move, accept = jax.random.split(key)
    proposal = x + jnp.asarray(scale)[0] * jax.random.normal(move)
    ratio = density.log(proposal) - density.log(x)
    x = jnp.where(jnp.log(jax.random.uniform(accept)) < ratio, proposal, x)
    return x, x**density.power


@functools.lru_cache(64)
def _metropolis_variance(density: _Density, scale: float, fineness: int = 40) -> float:
    """Return the asymptotic variance σ² of the mean of a random-walk Metropolis chain.

    The sampler is restricted to a grid with spacing min(scale, 1)/fineness, and that finite chain
    is solved exactly. The error of this approximation is proportional to the square of the spacing.
    """
    spacing = min(scale, 1) / fineness
    half = math.ceil((_MODE + 7) / spacing)
    x = spacing * np.arange(-half, half + 1)
    height, here = density.log(x, np), np.arange(len(x))[:, None]
    longest_jump = min(math.ceil(8 * scale / spacing), 2 * half)
    jumps = np.arange(-longest_jump, longest_jump + 1)
    proposed = np.exp(_normal(jumps * spacing / scale)) * spacing / (scale * math.sqrt(2 * math.pi))
    targets = np.clip(here + jumps, 0, 2 * half)
    taken = np.exp(np.minimum(height[targets] - height[here], 0)) * (targets == here + jumps)
    probabilities = proposed * taken
    probabilities[:, longest_jump] += 1 - probabilities.sum(1)
    return long_run(targets, probabilities, x[here], home=int(height.argmax())).variance


@problem
@checks.plain_arguments
def metropolis(
    density: str = "normal", *, scale: float | None = None, name: str | None = None
) -> Markov:
    """Return a random-walk Metropolis sampler with normal proposals, for one of three densities.

    For "normal" and "bimodal", the output is the chain's state X. The asymptotic variance σ² is
    computed to about four digits, provided that `scale` is at least 0.1. For "t", the output is X².
    Its σ² is infinite, because the chain's excursions into the tails last too long.

    Args:
        density: The density to sample. "normal" is the standard normal, and the chain starts at 0.
            "bimodal" is an equal mixture of N(−3, 1) and N(3, 1), and the start is drawn from N(0,
            9). "t" is Student's t with 5 degrees of freedom, and the chain starts at 0.
        scale: The standard deviation of a proposed step. By default it is 2.4 for "normal", 0.8 for
            "bimodal" and 2 for "t".
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> js.problems.metropolis("bimodal").truth, round(js.problems.metropolis("t").truth, 3)
        (0.0, 1.667)
    """
    checks.choice("density", density, tuple(_DENSITIES))
    chosen = _DENSITIES[density]
    stride = chosen.scale if scale is None else checks.number("scale", scale, 0, 1e6)
    solved = density != "t" and stride >= _LEAST_SOLVED_SCALE
    return Markov(
        partial(_scattered, chosen.start_sd),
        partial(_metropolis_step, chosen, np.array([stride])),
        truth=chosen.truth,
        variance=_metropolis_variance(chosen, stride) if solved else None,
        name=call_text(metropolis, density, scale, name=name),
    )


def _independence_step(rate: np.ndarray, key: Array, x: Array) -> tuple[Array, Array]:
    theta, (draw, threshold) = jnp.asarray(rate)[0], jax.random.exponential(key, (2,))
    proposal = draw / theta
    x = jnp.where(threshold > (theta - 1) * (x - proposal), proposal, x)
    return x, x


def _independence_variance(rate: float) -> float | None:
    """Return the asymptotic variance σ² of `independence_sampler(rate)`, or None if it is infinite.

    The formula is σ² = 2·E[(X − m(X))²/a(X)] − 1, where X has the target distribution. a(x) is the
    probability that the chain leaves x, and m(x) is the target's mean over the states that have a
    smaller ratio of target density to proposal density than x has. The formula follows from the
    sampler's eigenvectors. See Liu (1996), "Metropolized Independent Sampling with Comparisons to
    Rejection Sampling and Importance Sampling".
    """
    from scipy.integrate import quad

    if rate >= 2:
        return None
    if rate <= 1:

        def term(x: float) -> float:
            return math.exp(-x) / (rate - (1 - rate) * math.expm1(-rate * x))

        return 2 * quad(term, 0, math.inf)[0] - 1
    decay = 2 - rate

    # Near a rate of 2 the integrand decays too slowly for quadrature. So integrate its asymptotic
    # form exactly, and only the difference from that form numerically.
    def excess(x: float) -> float:
        exact = (x / math.expm1(-x) + 1) ** 2 / (rate - (rate - 1) * math.exp(-x))
        return math.exp(-decay * x) * (exact - (x - 1) ** 2 / rate)

    limit = (2 / decay**3 - 2 / decay**2 + 1 / decay) / rate
    return 2 * (limit + quad(excess, 0, 60)[0]) - 1


def _exponential_upper_quantile(probability: Any) -> Any:
    return -np.log(probability)


def _exponential_density(x: float) -> float:
    return math.exp(-x)


_EXPONENTIAL = from_upper_quantile(
    _exponential_upper_quantile, _exponential_density, (0, math.inf), variance=1.0
)


@problem
@checks.plain_arguments
def independence_sampler(rate: float = 0.5, *, start: float = 1, name: str | None = None) -> Markov:
    """Return an independence Metropolis sampler for the exponential distribution with mean 1.

    The proposals are exponential with the given rate. At a rate of 1 or less, the chain is
    uniformly ergodic. Above 1, the proposals' tail is lighter than the target's, so the chain gets
    stuck at large values. At a rate of 2 or more, the asymptotic variance σ² is infinite, and the
    usual central limit theorem fails. The model also knows its true quantiles.

    Args:
        rate: The rate θ of the proposals, whose mean is 1/θ.
        start: The value before the first observation.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.independence_sampler()
        >>> model.truth, round(model.variance, 4)
        (1.0, 2.0904)
    """
    rate, start = checks.number("rate", rate, 1e-3, 1e3), checks.not_negative("start", start)
    return MarkovWithMarginal(
        partial(start_at, np.array([start])),
        partial(_independence_step, np.array([rate])),
        truth=1.0,
        variance=_independence_variance(rate),
        marginal=_EXPONENTIAL,
        name=call_text(independence_sampler, rate, start, name=name),
    )


def _bivariate_step(parameters: np.ndarray, key: Array, x: Array) -> tuple[Array, Array]:
    correlation, sd = jnp.asarray(parameters)
    first, second = jax.random.split(key)
    y = correlation * x + sd * jax.random.normal(first)
    x = correlation * y + sd * jax.random.normal(second)
    return x, x


@problem
@checks.plain_arguments
def bivariate_gibbs(correlation: float = 0.9, *, name: str | None = None) -> Markov:
    """Return a Gibbs sampler for a standard bivariate normal, whose output is one coordinate.

    The chain starts at 0. With correlation ρ, the output is an AR(1) process with coefficient ρ²,
    so its asymptotic variance is σ² = (1 + ρ²)/(1 − ρ²).

    Args:
        correlation: The correlation ρ of the two coordinates.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> round(js.problems.bivariate_gibbs(0.5).variance, 3)
        1.667
    """
    rho = checks.number("correlation", correlation, -1, 1)
    return Markov(
        partial(start_at, np.zeros(1)),
        partial(_bivariate_step, np.array([rho, math.sqrt(1 - rho**2)])),
        truth=0.0,
        variance=(1 + rho**2) / (1 - rho**2),
        name=call_text(bivariate_gibbs, rho, name=name),
    )


def _normal_step(parameters: np.ndarray, key: Array, mean: Array) -> tuple[Array, Array]:
    size, squares = jnp.asarray(parameters)
    first, second = jax.random.split(key)
    variance = (squares + size * mean**2) / (2 * jax.random.gamma(first, size / 2))
    return jnp.sqrt(variance / size) * jax.random.normal(second), variance


@problem
@checks.plain_arguments
def normal_gibbs(size: int = 11, *, squares: float = 14, name: str | None = None) -> Markov:
    """Return a Gibbs sampler for the mean and variance of normal data. It outputs the variance.

    The data are n values with sample mean 0, and the prior density of the variance v is
    proportional to 1/v. The true value is the posterior mean of v, which is m = squares/(n − 3).
    Given a draw v, the next draw has the expectation (squares + v)/(n − 2). It follows that the
    asymptotic variance is σ² = 2m²(n − 1)/((n − 3)(n − 5)).

    Args:
        size: The number n of data values.
        squares: The sum of the squared data values.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> js.problems.normal_gibbs().truth
        1.75
    """
    size = checks.whole(
        "size", size, 6, 10**9, "With a size below 6, the draws have infinite variance."
    )
    squares = checks.positive("squares", squares)
    mean = squares / (size - 3)
    return Markov(
        partial(start_at, np.zeros(1)),
        partial(_normal_step, np.array([size, squares])),
        truth=mean,
        variance=2 * mean**2 * (size - 1) / ((size - 3) * (size - 5)),
        name=call_text(normal_gibbs, size, squares, name=name),
    )
