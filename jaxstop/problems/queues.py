"""Test problems that are queues. The output is each customer's wait before service."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs import checks
from ..models.markov import Markov
from . import waits
from .common import call_text, problem
from .services import service_time


def _load(value: float) -> float:
    hint = (
        "The load is the fraction of time that a server is busy. At 1 or more, the queue has no "
        "steady state."
    )
    return checks.number("load", value, 0, 1, hint)


def _idle(shape: tuple[int, ...], key: Array) -> Array:
    return jnp.zeros(shape)


def _is_empty(work: Array) -> Array:
    return jnp.all(work == 0)


def _mg1_step(service: Callable[[Array], Array], key: Array, wait: Array) -> tuple[Array, Array]:
    serve, arrive = jax.random.split(key)
    return jnp.maximum(wait + service(serve) - jax.random.exponential(arrive), 0), wait


@problem
@checks.plain_arguments
def mg1(
    load: float = 0.8,
    *,
    service: str = "exponential",
    scv: float | None = None,
    name: str | None = None,
) -> Markov:
    """Return an M/G/1 queue that starts empty, whose output is each customer's wait for service.

    Arrivals are Poisson with rate 1, so the mean service time equals `load`. `mg1(0.8,
    service="h2")` is the standard M/H₂/1 test problem.

    Args:
        load: The share ρ of time that the server is busy.
        service: The distribution of service times: "exponential", "deterministic", "erlang",
            "lognormal", or "h2" for a mixture of two exponentials with balanced means.
        scv: The squared coefficient of variation of the service time, which is its variance over
            its squared mean. By default it is 1/2 for "erlang" (1/k gives k phases), 1 for
            "lognormal" and 4 for "h2".
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.mg1(0.8, service="h2")
        >>> model, round(model.truth, 6), round(model.variance, 1)
        (mg1(0.8, service='h2'), 8.0, 24204.8)
    """
    load = _load(load)
    draw, moments = service_time(service, load, scv)
    mean, variance = waits.single_server(moments)
    return Markov(
        partial(_idle, ()),
        partial(_mg1_step, draw),
        truth=mean,
        variance=variance,
        regeneration=_is_empty,
        name=call_text(mg1, load, service, scv, name=name),
    )


def _admit(work: Array, service: Array, gap: Array | float) -> Array:
    """Give a customer to the first free server, and return the workloads after a further `gap`.

    `work` has the time until each server is free, in ascending order, and so does the result.
    `service` is the customer's service time.
    """
    return jnp.sort(jnp.maximum(work.at[0].add(service) - gap, 0))


def _mmc_step(rate: np.ndarray, key: Array, work: Array) -> tuple[Array, Array]:
    serve, arrive = jax.random.split(key)
    gap = jax.random.exponential(arrive) / jnp.asarray(rate)[0]
    return _admit(work, jax.random.exponential(serve), gap), work[0]


def _crowded(rate: np.ndarray, servers: int, customers: int, key: Array) -> Array:
    """Return each server's workload at the first arrival, if `customers` are present at time 0."""
    serve, arrive = jax.random.split(key)
    services = jax.random.exponential(serve, (customers,))
    work, _ = jax.lax.scan(lambda w, s: (_admit(w, s, 0.0), None), jnp.zeros(servers), services)
    return jnp.maximum(work - jax.random.exponential(arrive) / jnp.asarray(rate)[0], 0)


@problem
@checks.plain_arguments
def mmc(
    load: float = 0.9, *, servers: int = 1, customers: int = 0, name: str | None = None
) -> Markov:
    """Return an M/M/c queue, whose output is each customer's wait for service.

    Each server has rate 1, and arrivals have rate `load` × `servers`. `mmc()` and
    `mmc(customers=113)` are the standard M/M/1 test problems, with an empty and a crowded start.

    Args:
        load: The share ρ of time that each server is busy.
        servers: The number c of servers.
        customers: The number of customers in the system at the start. Their waits are not part of
            the output.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.mmc(customers=113)
        >>> round(model.truth, 6), round(model.variance)
        (9.0, 35901)
    """
    load = _load(load)
    servers = checks.whole("servers", servers, 1, 1000)
    customers = checks.whole("customers", customers, 0, 10_000)
    rate = np.array([load * servers])
    mean, variance = waits.many_servers(load, servers)
    return Markov(
        partial(_crowded, rate, servers, customers) if customers else partial(_idle, (servers,)),
        partial(_mmc_step, rate),
        truth=mean,
        variance=variance,
        regeneration=_is_empty,
        name=call_text(mmc, load, servers, customers, name=name),
    )


def _tandem_step(means: np.ndarray, key: Array, work: Array) -> tuple[Array, Array]:
    """Pass one customer through both stations, and return the next state and the total wait.

    The state `work` has, for each station, the time from this customer's arrival until the station
    has served all earlier customers.
    """
    first, second, gap = means * jax.random.exponential(key, (3,))
    moves_on = work[0] + first
    second_wait = jnp.maximum(work[1] - moves_on, 0)
    leaves = moves_on + second_wait + second
    return jnp.maximum(jnp.array([moves_on, leaves]) - gap, 0), work[0] + second_wait


@problem
@checks.plain_arguments
def tandem(load: float = 0.8, *, name: str | None = None) -> Markov:
    """Return two M/M/1 queues in series, whose output is each customer's total wait at both.

    Both stations start empty, and arrivals have rate 1. The asymptotic variance σ² is computed for
    loads up to 0.95, and is None for higher loads.

    Args:
        load: The mean service time at each station.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.tandem()
        >>> round(model.truth, 6), round(model.variance, 2)
        (6.4, 3280.57)
    """
    load = _load(load)
    mean, variance = waits.two_stations(load)
    return Markov(
        partial(_idle, (2,)),
        partial(_tandem_step, np.array([load, load, 1])),
        truth=mean,
        variance=variance,
        regeneration=_is_empty,
        name=call_text(tandem, load, name=name),
    )
