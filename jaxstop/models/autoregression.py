"""The first-order autoregressive model, AR(1), with normal noise."""

import dataclasses
import math

import numpy as np
from scipy import special

from jaxstop_kernels.paths.recursions import Autoregression
from jaxstop_kernels.samplers import ClosedForm

from ..components.names import Named
from ..components.traits import Marginal, Traits, by_quadrature, known
from ..inputs import checks
from ..jax_support.tracers import any_traced, is_traced
from ..public import public
from .base import Model


@public
@dataclasses.dataclass(frozen=True, repr=False)
class AR1(Model, Named):
    """A first-order autoregressive process with normal noise.

    Each observation is Xₙ = mean + phi·(Xₙ₋₁ − mean) + sigma·Zₙ, where the Zₙ are independent
    standard normals. The asymptotic variance of the sample mean is σ² = sigma²/(1 − phi)².

    Args:
        phi: The correlation of successive values, strictly between −1 and 1.
        mean: The steady-state mean.
        sigma: The standard deviation of the innovations.
        start: The value of X₀, or "stationary" to draw it from the steady-state distribution. The
            output begins with X₁.
        name: What tables and plots call the model.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.AR1(0.5, mean=3), js.GlynnWhitt(min_time=100), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 3.0)
    """

    phi: float
    mean: float = 0
    sigma: float = 1
    _: dataclasses.KW_ONLY
    start: float | str = "stationary"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._parameters()

    def _parameters(self) -> tuple[float, float, float, float | None]:
        """Validate and return phi, mean, sigma and start, with None for a stationary start."""
        if stationary := isinstance(self.start, str):
            checks.choice("start, if not a number,", self.start, ("stationary",))
        return (
            checks.number(
                "phi", self.phi, -1, 1, hint=("Outside that range the process has no steady state.")
            ),
            checks.number("mean", self.mean),
            checks.not_negative("sigma", self.sigma),
            None if stationary else checks.number("start", self.start),
        )

    def _traits(self) -> Traits:
        phi, mean, sigma, first = parameters = self._parameters()
        sd, long_run = sigma / (1 - phi * phi) ** 0.5, sigma / (1 - phi)
        start = (0.0, sd) if first is None else (first - mean, 0.0)
        return Traits(
            Autoregression(phi, mean, ClosedForm("normal", 0.0, 0.0, sigma), *start),
            independent=not is_traced(phi) and phi == 0,
            mean=known(mean, 1),
            covariance=known(long_run * long_run, 2),
            marginal=_normal_marginal(mean, sd),
            parameters=parameters,
        )


def _normal_marginal(mean: float, sd: float) -> Marginal:
    """Return the normal distribution with this mean and standard deviation, as a `Marginal`."""

    def standard_density(z: float) -> float:
        return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)

    distribution = Marginal(
        lambda p: mean + sd * special.ndtri(p),
        variance=sd * sd,
        shortfall=lambda p: mean + sd * standard_density(special.ndtri(p)) / (1 - p),
    )
    if any_traced((mean, sd)):
        return distribution
    return dataclasses.replace(
        distribution,
        density=lambda x: standard_density((x - mean) / sd) / sd,
        above=lambda p: by_quadrature(lambda v: mean - sd * special.ndtri(v), p),
    )
