"""Brownian motion: the limit that every asymptotic argument appeals to."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from jaxstop_kernels.paths.independent import Brownian, Independent
from jaxstop_kernels.samplers import Gaussian

from ..components.estimation import WIDEST_OUTPUT
from ..components.names import Named
from ..components.traits import Traits
from ..inputs import checks
from ..jax_support.tracers import is_traced, numpy_for
from ..public import public
from .base import Model, matrix_root


@public
@dataclasses.dataclass(frozen=True, repr=False)
class BrownianMotion(Model, Named):
    """X(t) = drift·t + sigma·B(t). The estimate of the drift is X(t)/t.

    The path is drawn exactly at the times when the rule looks, however far apart. Methods that need
    single observations get the increments over unit times.

    Args:
        drift: A number, or a vector for k dimensions.
        sigma: The standard deviation over a unit of time: a number, or a vector for k dimensions.
        correlation: A k × k matrix, or one number for every pair.
        name: What tables and plots call the model.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.BrownianMotion(drift=2), js.Sectioning(), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 2.0)
    """

    drift: ArrayLike = 0
    sigma: ArrayLike = 1
    _: dataclasses.KW_ONLY
    correlation: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._moments()

    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        drift, sigma = (
            checks.finite_array(name, getattr(self, name)) for name in ("drift", "sigma")
        )
        if not is_traced(sigma) and (sigma < 0).any():
            raise ValueError(f"sigma must be 0 or more, not {self.sigma!r}.")
        given = checks.finite_array(
            "correlation", 0 if self.correlation is None else self.correlation, 2
        )
        sizes = {len(array) for array in (drift, sigma, given) if array.ndim} or {1}
        width = max(sizes)
        if len(sizes) > 1 or width > WIDEST_OUTPUT or (self.correlation is not None and width == 1):
            raise ValueError(
                f"drift, sigma and correlation must agree on one size, at most {WIDEST_OUTPUT}; "
                "with a correlation, give drift or sigma as a vector."
            )
        xp = numpy_for(given)
        matrix = xp.where(np.eye(width), 1, given) if given.ndim == 0 else given
        unit_diagonal = xp.allclose(xp.diag(checks.covariance("correlation", matrix)), 1)
        if not (is_traced(unit_diagonal) or unit_diagonal):
            raise ValueError("correlation must have ones on its diagonal; sigma gives the scales.")
        sigma, ones = checks.nan_unless(sigma >= 0, sigma), np.ones(width)
        return drift * ones, sigma * ones, checks.nan_unless(unit_diagonal, matrix)

    def _traits(self) -> Traits:
        drift, sigma, correlation = self._moments()
        factor = sigma[:, None] * matrix_root(correlation)
        return Traits(
            Independent(Gaussian(drift, factor)),
            width=len(drift),
            continuous=True,
            independent=True,
            mean=drift,
            covariance=sigma[:, None] * sigma * correlation,
            averaged_path=Brownian(drift, Gaussian(np.zeros(len(drift)), factor)),
            parameters=(drift, sigma, correlation),
        )
