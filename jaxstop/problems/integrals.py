"""Test problems that are Monte Carlo integrals, and so have independent observations."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ..inputs import checks
from ..models.iid import IID
from .common import call_text, problem
from .marginals import IIDWithMarginal, from_upper_quantile, invert_survival

# The starts of the first five periods of the cosine. In up to 360 dimensions, the radius in
# Keister's integral lies beyond these periods with a probability below 1e-100.
_TURNS = 2 * math.pi * np.arange(5)


def _keister_draw(d: int, key: Array) -> Array:
    # Half the sum of two squared standard normals is a standard exponential, and drawing that
    # directly takes a quarter of the work.
    pairs, last = jax.random.split(key)
    square = jax.random.exponential(pairs, (d // 2,)).sum() if d > 1 else 0.0
    if d % 2:
        square += jax.random.normal(last) ** 2 / 2
    return math.pi ** (d / 2) * jnp.cos(jnp.sqrt(square))


def _radius_density(d: int, radius: np.ndarray) -> np.ndarray:
    """Return the density of the radius |Z|/√2, where Z is standard normal in d dimensions."""
    return 2 * np.exp(special.xlogy(d - 1, radius) - radius**2 - special.gammaln(d / 2))


def _keister_radii(d: int, x: Any) -> np.ndarray:
    """Return the radii at which Keister's integrand, π^(d/2)·cos(radius), equals x.

    The result has shape [2, *x.shape, 5]. For each of five periods of the cosine, index 0 has the
    radius where the integrand falls below x, and index 1 the radius where it rises above x again.
    """
    angle = np.arccos(np.clip(x / math.pi ** (d / 2), -1, 1))[..., None]
    return np.stack([_TURNS + angle, _TURNS + 2 * math.pi - angle])


def _keister_survival(d: int, x: Any) -> Any:
    """Return the probability that one draw of Keister's integrand in d dimensions exceeds x."""
    falls, rises = special.gammainc(d / 2, _keister_radii(d, x) ** 2)
    return 1 - (rises - falls).sum(-1)


def _keister_density(d: int, x: float) -> float:
    radii = _keister_radii(d, x)
    return float(_radius_density(d, radii).sum() / (math.pi ** (d / 2) * np.sin(radii[0, 0])))


@problem
@checks.plain_arguments
def keister(d: int = 3, *, name: str | None = None) -> IID:
    """Return a model whose mean is Keister's integral, of cos(|x|)·exp(−|x|²) over d dimensions.

    Each observation is π^(d/2)·cos(|Z|/√2) for an independent standard normal vector Z. The true
    mean and variance are computed by quadrature over the distribution of |Z|. The model also knows
    its true quantiles.

    Args:
        d: The number of dimensions, at most 360.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.keister(3)
        >>> round(model.truth, 6), round(model.variance, 4)
        (2.168309, 5.0983)
    """
    d = checks.whole("d", d, 1, 360)
    scale = math.pi ** (d / 2)
    # The closed forms need Kummer's function, which SciPy gets wrong in high dimensions.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    radii = (_TURNS[:, None] + math.pi * (1 + nodes)).ravel()
    masses = math.pi * np.tile(weights, len(_TURNS)) * _radius_density(d, radii)
    cosine = float(masses @ np.cos(radii))
    upper_quantile = partial(invert_survival, partial(_keister_survival, d), -scale, scale)
    return IIDWithMarginal(
        partial(_keister_draw, d),
        truth=scale * cosine,
        variance=scale**2 * float(masses @ (np.cos(radii) - cosine) ** 2),
        marginal=from_upper_quantile(upper_quantile, partial(_keister_density, d), (-scale, scale)),
        name=call_text(keister, d, name=name),
    )


def _payoff(parameters: np.ndarray, z: Any, xp: Any = jnp) -> Any:
    """Return the Asian option's discounted payoff, given the standardised log average price z."""
    log_median, sd, strike = xp.asarray(parameters)
    return xp.maximum(xp.exp(log_median + sd * z) - strike, 0)


def _asian_draw(parameters: np.ndarray, key: Array) -> Array:
    return _payoff(parameters, jax.random.normal(key))


def _asian_upper_quantile(parameters: np.ndarray, probability: Any) -> Any:
    return _payoff(parameters, -special.ndtri(probability), np)


@problem
@checks.plain_arguments
def asian_option(
    *,
    strike: float = 100,
    spot: float = 100,
    rate: float = 0.05,
    volatility: float = 0.2,
    maturity: float = 1,
    dates: int = 12,
    name: str | None = None,
) -> IID:
    """Return a model whose mean is the price of an Asian call option with geometric averaging.

    Each observation is one discounted payoff. The stock follows the Black-Scholes model, so the
    geometric average of its prices is lognormal, and is drawn directly. A higher strike makes more
    payoffs 0 and the distribution more skewed. The model also knows its true quantiles.

    Args:
        strike: The strike price. The option pays the amount by which the average exceeds it.
        spot: The stock's price at time 0.
        rate: The interest rate, continuously compounded.
        volatility: The standard deviation of the stock's log return over one unit of time.
        maturity: The time of the last price, and of the payment.
        dates: The number of equally spaced prices in the average. Time 0 is not among them.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.asian_option()
        >>> round(model.truth, 4), round(model.variance, 2)
        (5.9402, 68.1)
    """
    strike = checks.number("strike", strike, 0, 1e100)
    spot = checks.number("spot", spot, 0, 1e100)
    rate = checks.number("rate", rate, -1, 1, "For an interest rate of 5%, write rate=0.05.")
    volatility = checks.number(
        "volatility", volatility, 1e-4, 2, "For a volatility of 20%, write volatility=0.2."
    )
    maturity = checks.number("maturity", maturity, 1e-4, 100)
    dates = checks.whole("dates", dates, 1, 10**9)
    mean_time = maturity * (dates + 1) / (2 * dates)
    sd = volatility * math.sqrt(mean_time * (2 * dates + 1) / (3 * dates))
    # The average and the strike are both discounted to time 0.
    log_median = math.log(spot) + (rate - volatility**2 / 2) * mean_time - rate * maturity
    cost = strike * math.exp(-rate * maturity)
    # These are E[Aᵏ; A > strike] for k = 0, 1 and 2, where A is the discounted average.
    probability, first, second = (
        math.exp(k * log_median + (k * sd) ** 2 / 2)
        * float(special.ndtr((log_median - math.log(cost)) / sd + k * sd))
        for k in range(3)
    )
    price, parameters = first - cost * probability, np.array([log_median, sd, cost])
    return IIDWithMarginal(
        partial(_asian_draw, parameters),
        truth=price,
        variance=max(second - 2 * cost * first + cost**2 * probability - price**2, 0),
        # The payoff is exactly 0 with positive probability, so it has no density.
        marginal=from_upper_quantile(
            partial(_asian_upper_quantile, parameters), None, (0, math.inf)
        ),
        name=call_text(asian_option, strike, spot, rate, volatility, maturity, dates, name=name),
    )


def _longest_path(key: Array) -> Array:
    a1, a2, a3, a4, a5 = jax.random.exponential(key, (5,))
    return jnp.maximum(a1 + a2, jnp.maximum(a1 + a3, a4) + a5)


def _network_survival(x: Any) -> Any:
    decay = np.exp(-x)
    return (x**2 / 2 + 3 * x - 3) * decay + (3 + 3 * x - x**2 / 2) * decay**2 + decay**3


def _network_density(x: float) -> float:
    decay = math.exp(-x)
    return (x**2 / 2 + 2 * x - 6) * decay + (3 + 7 * x - x**2) * decay**2 + 3 * decay**3


@problem
@checks.plain_arguments
def activity_network(*, name: str | None = None) -> IID:
    """Return a model of the time to complete a project that consists of five activities.

    The activities' durations are independent and exponential with mean 1. Each observation is the
    length of the longest of the paths (1, 2), (1, 3, 5) and (4, 5). Its distribution function is

      1 + (3 − 3x − x²/2)e⁻ˣ + (−3 − 3x + x²/2)e⁻²ˣ − e⁻³ˣ,

    so the model also knows its true quantiles, and the asymptotic variances of their estimates.

    Args:
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.activity_network()
        >>> round(model.truth, 4), round(model.variance, 4)
        (3.4583, 2.8872)
    """
    upper_quantile = partial(invert_survival, _network_survival, 0.0, 128.0)
    return IIDWithMarginal(
        _longest_path,
        truth=83 / 24,
        variance=1663 / 576,
        marginal=from_upper_quantile(upper_quantile, _network_density, (0, math.inf)),
        name=call_text(activity_network, name=name),
    )
