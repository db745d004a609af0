"""The distributions of service times for `mg1`: a sampler and the exact moments of each."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs import checks

_DEFAULT_SCV = {
    "exponential": 1.0,
    "deterministic": 0.0,
    "erlang": 0.5,
    "lognormal": 1.0,
    "h2": 4.0,
}
_ORDERS = (1, 2, 3, 4)


def _exponential(parameters: np.ndarray, key: Array) -> Array:
    (mean,) = jnp.asarray(parameters)
    return mean * jax.random.exponential(key)


def _deterministic(parameters: np.ndarray, key: Array) -> Array:
    return jnp.asarray(parameters)[0]


def _erlang(few: int | None, parameters: np.ndarray, key: Array) -> Array:
    phases, scale = jnp.asarray(parameters)
    if few:
        return scale * jax.random.exponential(key, (few,)).sum()
    return scale * jax.random.gamma(key, phases)


def _lognormal(parameters: np.ndarray, key: Array) -> Array:
    location, sd = jnp.asarray(parameters)
    return jnp.exp(location + sd * jax.random.normal(key))


def _h2(parameters: np.ndarray, key: Array) -> Array:
    probability, short, long = jnp.asarray(parameters)
    pick, serve = jax.random.split(key)
    return jnp.where(jax.random.bernoulli(pick, probability), short, long) * jax.random.exponential(
        serve
    )


def _checked_scv(service: str, scv: float | None) -> float:
    if scv is None:
        return _DEFAULT_SCV[service]
    if service in ("exponential", "deterministic"):
        raise ValueError(
            f"scv cannot be set for service={service!r}, whose squared coefficient of variation "
            f"is always {_DEFAULT_SCV[service]:g}. Leave scv out, or pass service='lognormal', "
            "for which you can choose it."
        )
    scv = checks.number("scv", scv, 1e-6, 1e6)
    if service == "h2" and scv < 1:
        raise ValueError(
            f"scv must be 1 or more for service='h2', not {scv:g}, because a mixture of "
            "exponentials is at least as variable as one exponential. For a smaller scv, pass "
            "service='lognormal'."
        )
    if service == "erlang" and not math.isclose(1 / scv, round(1 / scv)):
        raise ValueError(
            "scv must be 1/k for service='erlang', where k is the whole number of phases, but it "
            f"is {scv:g}. Pass a value such as scv=1/3, or pass service='lognormal', for which "
            "scv need not be 1/k."
        )
    return scv


def service_time(
    service: str, mean: float, scv: float | None
) -> tuple[Callable[[Array], Array], list[float]]:
    """Return a JAX function of a key that draws a service time, and the first four moments.

    `service` names the distribution, and `scv` is its variance divided by its squared mean.
    """
    checks.choice("service", service, tuple(_DEFAULT_SCV))
    scv = _checked_scv(service, scv)
    if service == "lognormal":
        sd = math.sqrt(math.log1p(scv))
        draw = partial(_lognormal, np.array([math.log(mean) - sd**2 / 2, sd]))
        return draw, [mean**k * (1 + scv) ** math.comb(k, 2) for k in _ORDERS]
    if service == "h2":
        p = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
        short, long = mean / (2 * p), mean / (2 * (1 - p))
        draw = partial(_h2, np.array([p, short, long]))
        return draw, [math.factorial(k) * (p * short**k + (1 - p) * long**k) for k in _ORDERS]
    # The remaining kinds are gamma distributions. A constant is their limit as scv tends to 0.
    if service == "erlang":
        # Adding up a few exponentials is quicker than drawing a gamma variate.
        phases = round(1 / scv)
        draw = partial(_erlang, phases if phases <= 4 else None, np.array([phases, mean * scv]))
    else:
        draw = partial(_exponential if scv else _deterministic, np.array([mean]))
    return draw, [mean**k * math.prod(1 + j * scv for j in range(k)) for k in _ORDERS]
