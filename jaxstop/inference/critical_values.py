"""Critical values. `scipy.special` imports in a third of the time of `scipy.stats`."""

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
    """Of the ball that holds a standardised estimate: z, t, √χ² or the root of Hotelling's T²."""
    if dof == math.inf:
        return math.sqrt(special.chdtri(dimension, 1 - confidence))
    if dimension == 1:
        return float(student(confidence, dof))
    spare = dof - dimension + 1
    return math.sqrt(dimension * dof / spare * special.fdtri(dimension, spare, confidence))


def student_kernel(confidence: float) -> "Student":
    """For degrees of freedom that are known only inside the engine."""
    from jaxstop_kernels.numerics import Student

    tabulated = student(confidence, np.arange(1.0, Student.TABULATED + 1))
    return Student(np.append(tabulated, normal(confidence)))


def for_estimate(context: "Context", dof: float = math.inf) -> float:
    """The radius, in the dimension of what is estimated."""
    dimension = context.estimand.dimension
    if dof < dimension:
        raise ValueError(
            f"The run is too short for an interval in {dimension} dimension(s): it has "
            f"{dof + 1:g} observations or batches. Raise time or batches."
        )
    return radius(context.confidence, dimension, dof)


class HostStudent:
    """The engine's `Student`, for NumPy."""

    def __init__(self, confidence: float) -> None:
        self.confidence, self.z = confidence, np.float64(normal(confidence))

    def __call__(self, dof: Any) -> Any:
        return student(self.confidence, dof)

    def between(self, dof: Any) -> Any:
        whole = np.floor(dof)
        return self(whole) + (dof - whole) * (self(whole + 1) - self(whole))


class StudentQuantiles(Protocol):
    """The engine's `Student`, or a `HostStudent`."""

    @property
    def z(self) -> Any: ...

    def __call__(self, dof: Any) -> Any: ...

    def between(self, dof: Any) -> Any: ...
