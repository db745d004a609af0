"""What the rest of the package knows about a model."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jax.typing import ArrayLike

from jaxstop_kernels.protocols import Path
from jaxstop_kernels.structs import PyTree, Traced

from ..jax_support.tracers import any_traced, numpy_for
from .names import Component

_FAR_OUT = 1e-11


@dataclasses.dataclass(frozen=True)
class Marginal:
    """The steady-state law of one scalar observation."""

    quantile: Callable[[float], float]
    density: Callable[[float], float] | None = None
    support: tuple[float, float] = (-math.inf, math.inf)
    tail_index: float | None = None
    variance: float | None = None
    # Rising points and their masses, which stand for the law in an integral over what lies above
    # the quantile at this level.
    above: Callable[[float], tuple[np.ndarray, np.ndarray]] | None = None
    # The expected shortfall at a level in closed form, which also serves traced parameters.
    shortfall: Callable[[float], Traced] | None = None

    def expectation(self, term: Callable[[np.ndarray], np.ndarray], level: float) -> float:
        """Of a term that is 0 up to that quantile; NaN if it is unknown, or may be infinite."""
        if self.above is None:
            return math.nan
        with np.errstate(all="ignore"):
            points, masses = self.above(level)
            terms = masses * term(points)
        far = (masses[::-1].cumsum()[::-1] < _FAR_OUT) | (
            masses.cumsum() < _FAR_OUT * (level < 0.1)
        )
        return float(terms.sum()) if terms[far].sum() <= 1e-3 * terms.sum() else math.nan


def by_quadrature(
    from_top: Callable[[np.ndarray], np.ndarray], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """For a smooth law. `from_top(v)` is the value that is exceeded with probability v."""
    # Gauss's rule in the log odds, on panels that reach a probability of 1e-26.
    edges = np.linspace(math.log(max(level, 1e-15) / (1 - level)), 60, 61)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = (edges[1] - edges[0]) / 2
    beyond = 1 / (1 + np.exp((edges[:-1, None] + half * (1 + nodes)).ravel()))
    return from_top(beyond), half * np.tile(weights, 60) * beyond * (1 - beyond)


@dataclasses.dataclass(frozen=True)
class Traits:
    """Under the user's own transformations, the time scale and the closed forms may be traced."""

    path: Path[PyTree]
    width: int = 1
    continuous: bool = False
    # None where only the user can know.
    independent: bool | None = False
    # A power of two near the duration of one step.
    time_scale: float = 1.0
    mean: np.ndarray | None = None  # [k]
    covariance: np.ndarray | None = None  # [k, k]: time-average
    marginal: Marginal | None = None
    regenerative: bool = False
    # A faster path for callers that need only integrals.
    averaged_path: Path[PyTree] | None = None
    steps_per_time: float = 1.0
    # The output is made in Python and fed to the engine.
    on_host: bool = False
    # For models whose output is not to be averaged: the target that takes the place of the mean.
    own_target: Component | None = None
    # The model's numbers as `checks` returned them: NaN where a traced one is out of range.
    parameters: PyTree = ()

    @property
    def jumps(self) -> bool:
        """The path can be drawn at any time in one step, and has no observations of its own."""
        return self.averaged_path is not None and self.averaged_path.jumps


def known(value: ArrayLike, dimensions: int) -> np.ndarray | None:
    """Return a vector or matrix of closed-form values, or None if plain ones are not finite."""
    array = numpy_for(value).array(value, dtype=np.float64, ndmin=dimensions)
    return array if any_traced(array) or np.isfinite(array).all() else None
