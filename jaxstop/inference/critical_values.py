"""Critical values of the normal, Student's, χ² and F distributions, for two-sided intervals.

They come from `scipy.special`, which imports in a third of the time that `scipy.stats` takes.
"""

import math
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from scipy import special

if TYPE_CHECKING:
    from jaxstop_kernels.numerics import Student

    from ..components.binding import Context


def normal(confidence: float) -> float:
    return float(-special.ndtri((1 - confidence) / 2))


def student(confidence: float, dof: Any) -> Any:
    return -special.stdtrit(dof, (1 - confidence) / 2)


def radius(confidence: float, dimension: int, dof: float = math.inf) -> float:
    """Return the radius of the ball that holds a standardised estimate with this confidence.

    In one dimension, it is the critical value z, or t if the variance is estimated with `dof`
    degrees of freedom. In more dimensions, it is the square root of the quantile of χ², or of
    Hotelling's T² if the covariance is estimated.
    """
    if dof == math.inf:
        return math.sqrt(special.chdtri(dimension, 1 - confidence))
    if dimension == 1:
        return float(student(confidence, dof))
    spare = dof - dimension + 1
    return math.sqrt(dimension * dof / spare * special.fdtri(dimension, spare, confidence))


def student_kernel(confidence: float) -> "Student":
    """Return a table of Student's critical values that compiled JAX code can look up.

    It is needed where the degrees of freedom are not known until the simulation runs.
    """
    from jaxstop_kernels.numerics import Student

    tabulated = student(confidence, np.arange(1.0, Student.TABULATED + 1))
    return Student(np.append(tabulated, normal(confidence)))


def for_estimate(context: "Context", dof: float = math.inf) -> float:
    """Return the critical value for the confidence level and the estimate's dimension in `context`.

    Raises ValueError if `dof` is too small to estimate a covariance of that dimension.
    """
    dimension = context.estimand.dimension
    if dof < dimension:
        raise ValueError(
            "The run is too short to estimate a variance. An estimate of dimension "
            f"{dimension} needs at least {dimension + 1} observations or batches, but the run has "
            f"{dof + 1:g}. Raise time, or raise batches if you gave a number of batches."
        )
    return radius(context.confidence, dimension, dof)


class HostStudent:
    """Student's critical values at one confidence level, computed by SciPy for NumPy code.

    It has the same interface as the table `Student` that compiled code uses.
    """

    def __init__(self, confidence: float) -> None:
        self.confidence, self.z = confidence, np.float64(normal(confidence))

    def __call__(self, dof: Any) -> Any:
        return student(self.confidence, dof)

    def between(self, dof: Any) -> Any:
        """Return the critical value for fractional degrees of freedom, by linear interpolation."""
        whole = np.floor(dof)
        return self(whole) + (dof - whole) * (self(whole + 1) - self(whole))


class StudentQuantiles(Protocol):
    """A source of Student's critical values: a `Student` in compiled code, or a `HostStudent`."""

    @property
    def z(self) -> Any: ...

    def __call__(self, dof: Any) -> Any: ...

    def between(self, dof: Any) -> Any: ...
