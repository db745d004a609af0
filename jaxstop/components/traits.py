"""The description of a model that rules, targets and the engine work from."""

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
    """The steady-state distribution of one scalar observation."""

    quantile: Callable[[float], float]
    density: Callable[[float], float] | None = None
    support: tuple[float, float] = (-math.inf, math.inf)
    tail_index: float | None = None
    variance: float | None = None
    # Maps a level p to a quadrature rule, as increasing points and their probabilities. The rule is
    # accurate for integrals over the part of the distribution above the p-quantile.
    above: Callable[[float], tuple[np.ndarray, np.ndarray]] | None = None
    # Maps a level to the expected shortfall, by a formula that also works with traced parameters.
    shortfall: Callable[[float], Traced] | None = None

    def expectation(self, term: Callable[[np.ndarray], np.ndarray], level: float) -> float:
        """Return E[term(X)] by quadrature, for a function that is 0 below the quantile at `level`.

        The result is NaN if the distribution has no quadrature rule. It is also NaN if tails of
        probability below 1e-11 contribute more than 0.1% of the sum, since the expectation may then
        be infinite.
        """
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
    """Return points and weights for integrating over a smooth distribution above a quantile.

    `from_top(v)` is the value that is exceeded with probability v, and `level` is the probability
    below the quantile. Both results have 480 entries, and the weights add up to 1 − `level`.
    """
    # Use 8-point Gauss-Legendre quadrature in the log odds, on 60 panels that extend to a tail
    # probability of 1e-26.
    edges = np.linspace(math.log(max(level, 1e-15) / (1 - level)), 60, 61)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = (edges[1] - edges[0]) / 2
    beyond = 1 / (1 + np.exp((edges[:-1, None] + half * (1 + nodes)).ravel()))
    return from_top(beyond), half * np.tile(weights, 60) * beyond * (1 - beyond)


@dataclasses.dataclass(frozen=True)
class Traits:
    """A model as the engine sees it: the code for its path, and what is known about its output.

    When the user calls `simulate` under `jit` or `vmap`, the time scale and the known moments may
    be traced values instead of plain numbers.
    """

    path: Path[PyTree]
    width: int = 1
    continuous: bool = False
    # Whether the observations are independent. None means that only the user can know.
    independent: bool | None = False
    # A power of two near the duration of one step.
    time_scale: float = 1.0
    mean: np.ndarray | None = None  # [k]
    # The time-average covariance matrix (σ² for one output), with shape [k, k] for k outputs.
    covariance: np.ndarray | None = None
    marginal: Marginal | None = None
    regenerative: bool = False
    # A faster way to generate the path, for callers that need only its integrals over time.
    averaged_path: Path[PyTree] | None = None
    steps_per_time: float = 1.0
    # Whether ordinary Python produces the output, which is then fed to the engine.
    on_host: bool = False
    # The target that replaces the mean, for a model whose output should not be averaged.
    own_target: Component | None = None
    # The model's validated parameters. A traced parameter that is out of range has become NaN.
    parameters: PyTree = ()

    @property
    def jumps(self) -> bool:
        """Return whether the path can be advanced by any length of time in a single step.

        Brownian motion is such a path. It is not made up of individual observations.
        """
        return self.averaged_path is not None and self.averaged_path.jumps


def known(value: ArrayLike, dimensions: int) -> np.ndarray | None:
    """Convert a model's true value, such as its mean or variance, to a float array.

    The array has at least `dimensions` axes. Return None, which means unknown, if any entry is not
    finite. A JAX tracer cannot be tested for that, and is always returned.
    """
    array = numpy_for(value).array(value, dtype=np.float64, ndmin=dimensions)
    return array if any_traced(array) or np.isfinite(array).all() else None
