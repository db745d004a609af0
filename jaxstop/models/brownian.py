"""Brownian motion, which is the limiting process in the asymptotic theory of stopping rules."""

import dataclasses

import numpy as np

from jaxstop_kernels.paths.independent import Brownian, Independent
from jaxstop_kernels.samplers import Gaussian

from ..components.estimation import WIDEST_OUTPUT
from ..components.names import Named
from ..components.traits import Traits
from ..inputs import checks
from ..jax_support.tracers import is_traced, numpy_for
from ..public import public
from .base import ArrayLike, Model, matrix_root


@public
@dataclasses.dataclass(frozen=True, repr=False)
class BrownianMotion(Model, Named):
    """Brownian motion with drift, X(t) = drift·t + sigma·B(t), where B is standard.

    The quantity to estimate is the drift, and its estimate at time t is X(t)/t. The path is drawn
    exactly at the times of the rule's checks, however far apart they are. A method that needs
    individual observations gets the increments over unit intervals of time.

    Args:
        drift: The mean change in a unit of time: a number, or a vector for k dimensions.
        sigma: The standard deviation over a unit of time: a number, or a vector for k dimensions.
        correlation: The correlation between the k dimensions: a k × k matrix, or one number for
            every pair. By default they are independent.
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
        """Validate the arguments, and return drift [k], sigma [k] and the correlation [k, k]."""
        drift, sigma = (
            checks.finite_array(name, getattr(self, name)) for name in ("drift", "sigma")
        )
        if not is_traced(sigma) and (sigma < 0).any():
            raise ValueError(
                f"sigma is a standard deviation, so it must be 0 or more, not {self.sigma!r}."
            )
        given = checks.finite_array(
            "correlation", 0 if self.correlation is None else self.correlation, 2
        )
        sizes = {len(array) for array in (drift, sigma, given) if array.ndim} or {1}
        width = max(sizes)
        if len(sizes) > 1:
            raise ValueError(
                "drift, sigma and correlation disagree on the number of dimensions: they have the "
                f"sizes {' and '.join(map(str, sorted(sizes)))}. For k dimensions, each must be "
                "one number or have the size k."
            )
        if width > WIDEST_OUTPUT:
            raise ValueError(
                f"This BrownianMotion has {width} dimensions, but a model can have at most "
                f"{WIDEST_OUTPUT} outputs. Keep only the dimensions that you want to estimate."
            )
        if self.correlation is not None and width == 1:
            raise ValueError(
                "A correlation needs at least two dimensions, but this BrownianMotion has one. "
                "Pass drift or sigma as a vector, such as drift=[0, 0], or leave correlation out."
            )
        xp = numpy_for(given)
        matrix = xp.where(np.eye(width), 1, given) if given.ndim == 0 else given
        unit_diagonal = xp.allclose(xp.diag(checks.covariance("correlation", matrix)), 1)
        if not (is_traced(unit_diagonal) or unit_diagonal):
            raise ValueError(
                "correlation must have ones on its diagonal. If you have a covariance matrix, "
                "pass its standard deviations as sigma and its correlation matrix as correlation."
            )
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
