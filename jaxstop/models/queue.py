"""The M/M/1 queue."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from jaxstop_kernels.paths.queue import Queue
from jaxstop_kernels.paths.queue_averages import QueueAverages
from jaxstop_kernels.paths.recursions import Lindley
from jaxstop_kernels.structs import Traced

from ..components.names import Named
from ..components.traits import Marginal, Traits, by_quadrature, known
from ..inputs import checks
from ..jax_support.tracers import is_traced, numpy_for
from ..public import public
from .base import Model, time_scale_of

# Events are drawn from 32 bits, so the arrival probability is a multiple of 2⁻³².
_LIGHTEST_LOAD = 1e-6


@public
@dataclasses.dataclass(frozen=True, repr=False)
class MM1(Model, Named):
    """The M/M/1 queue: one server, Poisson arrivals and exponential service times.

    The load ρ = λ/μ must be below 1. The model knows the steady-state mean and the asymptotic
    variance σ² of both of its outputs:

    - "number_in_system" is the number of customers present, in continuous time. Its mean is ρ/(1 −
      ρ), and σ² = 2ρ(1 + ρ)/(μ(1 − ρ)⁴).
    - "waiting_time" is each customer's wait before service, so time counts customers. Its mean is
      ρ/(μ(1 − ρ)), and σ² = ρ(2 + 5ρ − 4ρ² + ρ³)/(μ²(1 − ρ)⁴).

    Args:
        arrival_rate: The rate λ of arrivals.
        service_rate: The rate μ of service.
        output: What is observed: "number_in_system" or "waiting_time".
        start: "empty" to start with no customers, or "stationary" to start in the steady state.
        name: What tables and plots call the model.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.MM1(0.5), js.Sectioning(), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 1.0)
    """

    arrival_rate: float
    service_rate: float = 1
    _: dataclasses.KW_ONLY
    output: str = "number_in_system"
    start: str = "empty"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._rates()
        checks.choice("output", self.output, ("number_in_system", "waiting_time"))
        checks.choice("start", self.start, ("empty", "stationary"))

    def _rates(self) -> tuple[float, float, float]:
        """Validate and return the arrival rate λ, the service rate μ and the load ρ = λ/μ."""
        arrival = checks.positive("arrival_rate", self.arrival_rate)
        service = checks.positive("service_rate", self.service_rate)
        load = arrival / service
        if not is_traced(load) and load >= 1:
            raise ValueError(
                f"arrival_rate ({arrival:g}) must be below service_rate ({service:g}). With a "
                f"load of {load:g}, the queue is unstable and has no steady state to estimate."
            )
        load = checks.number("arrival_rate / service_rate", load, above=_LIGHTEST_LOAD)
        return arrival, service, checks.nan_unless(arrival < service, load)

    def _traits(self) -> Traits:
        arrival, service, rho = self._rates()
        settings = arrival, service, self.start == "stationary"
        if self.output == "waiting_time":
            variance = rho * (2 + 5 * rho - 4 * rho**2 + rho**3) / (service**2 * (1 - rho) ** 4)
            return Traits(
                Lindley(*settings),
                mean=known(rho / (service - arrival), 1),
                covariance=known(variance, 2),
                marginal=_marginal_of_waits(rho, service - arrival),
                regenerative=True,
                parameters=rho,
            )
        return Traits(
            Queue(*settings),
            continuous=True,
            time_scale=time_scale_of(1 / service),
            mean=known(rho / (1 - rho), 1),
            covariance=known(2 * rho * (1 + rho) / (service * (1 - rho) ** 4), 2),
            marginal=_marginal_of_counts(rho),
            regenerative=True,
            averaged_path=QueueAverages(Queue(*settings)),
            steps_per_time=1.0 if is_traced(rho) else arrival + service,
            parameters=rho,
        )


def _marginal_of_waits(rho: float, rate: float) -> Marginal:
    """Return the steady-state distribution of a customer's wait in an M/M/1 queue.

    The wait is 0 with probability 1 − ρ. Otherwise it is exponential, with `rate` = μ − λ.
    """
    log, maximum = (jnp.log, jnp.maximum) if is_traced(rho) else (math.log, max)

    def quantile(p: float) -> Traced:
        return maximum(log(rho / (1 - p)), 0) / rate

    def above(p: float) -> tuple[np.ndarray, np.ndarray]:
        return by_quadrature(lambda v: np.log(rho / v) / rate, max(p, 1 - rho))

    return Marginal(
        quantile,
        support=(0, math.inf),
        variance=rho * (2 - rho) / rate**2,
        above=None if is_traced(rho) else above,
        shortfall=lambda p: quantile(p) + numpy_for(rho).minimum(rho / (1 - p), 1) / rate,
    )


def _marginal_of_counts(rho: float) -> Marginal:
    """Return the steady-state distribution of the number of customers in an M/M/1 queue.

    The distribution is geometric: the number exceeds n with probability ρⁿ⁺¹.
    """
    xp = jnp if is_traced(rho) else math

    def quantile(p: float) -> float:
        return xp.ceil(math.log1p(-p) / xp.log(rho) * (1 - 1e-12)) - 1

    def above(_: float) -> tuple[np.ndarray, np.ndarray]:
        counts = np.arange(min(math.ceil(-60 / math.log(rho)), 2**24) + 2.0)
        return counts, (1 - rho) * rho**counts

    return Marginal(
        quantile,
        support=(0, math.inf),
        variance=rho / (1 - rho) ** 2,
        above=None if is_traced(rho) else above,
        shortfall=lambda p: quantile(p) + rho ** (quantile(p) + 1) / (1 - rho) / (1 - p),
    )
