"""Checks of single arguments. Each error names the argument and says what it should be.

Inside `jax.jit`, `vmap` or `grad` an argument may be traced, which means that its value is not yet
known, so a check cannot raise an error. The check then returns NaN wherever the value is out of
range, and `simulate` does not run a simulation whose settings hold such a NaN.
"""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from jaxstop_kernels.structs import Traced, is_jax

from ..components.estimation import Relative
from ..jax_support.tracers import any_traced, is_traced, numpy_for

T = TypeVar("T")
Arguments = ParamSpec("Arguments")


def nan_unless(valid: Traced, value: Any) -> Any:
    """Return `value`, with NaN in its place if the JAX-traced condition `valid` is false.

    If `valid` is an ordinary boolean, `value` is returned unchanged, and the caller must raise the
    error.
    """
    return numpy_for(valid).where(valid, value, np.nan) if is_traced(valid) else value


def untraced(name: str, values: object) -> None:
    """Raise TypeError if JAX is tracing any of `values`, the parameters of the model `name`.

    This protects models that are set up with NumPy or SciPy, which need concrete numbers.
    """
    if any_traced(values):
        raise TypeError(
            f"{name} is set up with NumPy and SciPy, so its parameters cannot be traced by jit, "
            "vmap or grad. Loop over plain numbers in Python, or write the model as a JAX "
            "function for IID or Markov, which may close over traced numbers."
        )


def plain_arguments(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Decorate a model-building function so that it raises TypeError for JAX-traced arguments."""

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        untraced(function.__name__, (args, kwargs))
        return function(*args, **kwargs)

    return checked


def _scalar(value: Any) -> Any:
    """Convert a zero-dimensional array to a Python number, and return anything else unchanged."""
    is_array = isinstance(value, np.ndarray) or is_jax(value)
    return value.item() if is_array and value.ndim == 0 else value


def number(
    name: str, value: Any, above: float = -math.inf, below: float = math.inf, hint: str = ""
) -> float:
    """Return the argument as a float, checking that it is finite and strictly between the bounds.

    An error calls the argument `name`. If the value is out of range, the error ends with `hint`.
    """
    if is_traced(value):
        if value.ndim:
            raise TypeError(
                f"{name} must be one number, not an array of shape {value.shape}. To try several, "
                "map over them with jax.vmap."
            )
        value = value.astype(float)
        return nan_unless((above < value) & (value < below), value)
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not above < float(value) < below:
        wanted = {
            (False, False): "a finite number",
            (True, False): f"a finite number above {above:g}",
            (False, True): f"a finite number below {below:g}",
            (True, True): f"strictly between {above:g} and {below:g}",
        }[math.isfinite(above), math.isfinite(below)]
        raise ValueError(f"{name} must be {wanted}, not {value}. {hint}".strip())
    return float(value)


def positive(name: str, value: object, hint: str = "") -> float:
    return number(name, value, above=0, hint=hint)


def not_negative(name: str, value: object) -> float:
    value = number(name, value)
    if not is_traced(value) and value < 0:
        raise ValueError(f"{name} must be 0 or more, not {value:g}.")
    return nan_unless(value >= 0, value)


def whole(name: str, value: object, least: int, most: float = math.inf, hint: str = "") -> int:
    """Return the argument as an int, checking that it is a whole number from `least` to `most`.

    An error calls the argument `name`. If the value is out of range, the error ends with `hint`.
    """
    if is_traced(value):
        raise TypeError(
            f"{name} must be a plain whole number, and cannot be traced by jit, vmap or grad. Loop "
            "over its values in Python. The manual's page 'JAX transformations' lists the "
            "arguments of simulate that can be traced."
        )
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    count = int(value) if math.isfinite(value) else None  # type: ignore[call-overload]
    if count is None or count != value or not least <= count <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {int(most):,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value}. {hint}".strip())
    return count


def flag(name: str, value: object) -> bool:
    """Return the argument as a bool, or raise TypeError if it is not True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: object, options: tuple[str, ...]) -> None:
    """Raise ValueError unless the argument is one of the strings in `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r}.")


def function(name: str, value: object, signature: str) -> None:
    """Raise TypeError unless the argument is callable. The error shows the `signature` wanted."""
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, not {value!r}.")


def confidence(value: object) -> float:
    if is_traced(value):
        raise TypeError(
            "confidence must be a plain number, and cannot be traced by jit, vmap or grad, "
            "because its critical values come from SciPy. Loop over the confidence levels in "
            "Python."
        )
    return number("confidence", value, 0, 1, hint="For 95%, write confidence=0.95.")


def relative(value: object, eps: object) -> Relative:
    """Return the argument `relative`, checking that it is True, False or "sd".

    A relative `eps` is a fraction of the estimate or of the standard deviation, so `eps` is also
    checked to lie between 0 and 1, unless it is None.
    """
    if isinstance(value, str):
        choice("relative, if not True or False,", value, ("sd",))
    found: Relative = "sd" if isinstance(value, str) else flag("relative", value)
    if found and eps is not None:
        number(f"With relative={found!r}, eps", eps, 0, 1, hint="For 5%, write eps=0.05.")
    return found


def warmup(value: object) -> float | str | None:
    """Return the argument `warmup`, checking that it is None, "auto" or a time of 0 or more."""
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"warmup must be a length of time or 'auto', not {value!r}.")
    return value if value is None or isinstance(value, str) else not_negative("warmup", value)


def finite_array(name: str, value: object, most_dimensions: int = 1) -> np.ndarray:
    """Return the argument as a float array, checking that it is finite and not empty.

    The array may have at most `most_dimensions` axes.
    """
    xp = numpy_for(value)
    try:
        array = xp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}.") from None
    finite = xp.isfinite(array).all()
    if array.ndim > most_dimensions or array.size == 0 or not (is_traced(finite) or finite):
        kind = "vector" if most_dimensions == 1 else "matrix"
        raise ValueError(f"{name} must be a finite number or {kind}, not {value!r}.")
    return nan_unless(finite, array)


def standardised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a covariance matrix's standard deviations [k] and its correlation matrix [k, k].

    A variable with zero variance is given the scale 1, to avoid dividing by zero.
    """
    xp = numpy_for(matrix)
    scales = xp.sqrt(xp.abs(xp.diag(matrix)))
    scales = xp.where(scales > 0, scales, 1)
    return scales, matrix / scales / scales[:, None]


def _is_covariance(matrix: np.ndarray) -> Traced:
    """Return whether the matrix is square, symmetric and positive semi-definite.

    The test is made on the correlation matrix, so that one large variance cannot hide an error in
    the smaller entries.
    """
    if matrix.shape[0] != matrix.shape[1]:
        return False
    if len(matrix) == 1:
        return matrix[0, 0] >= 0
    xp, correlation = numpy_for(matrix), standardised(matrix)[1]
    constant_covaries = ((xp.diag(matrix) == 0)[:, None] & (matrix != 0)).any()
    symmetric = xp.allclose(correlation, correlation.T, atol=1e-12)
    return ~constant_covaries & symmetric & (xp.linalg.eigvalsh(correlation)[0] >= -1e-10)


def covariance(name: str, value: object) -> np.ndarray:
    """Return the argument as a [k, k] matrix, checking that it is a valid covariance matrix.

    A single variance becomes a 1 × 1 matrix.
    """
    matrix = numpy_for(value).atleast_2d(finite_array(name, value, 2))
    valid = _is_covariance(matrix)
    if not (is_traced(valid) or valid):
        raise ValueError(
            f"{name} must be a variance of 0 or more, or a symmetric positive semi-definite "
            f"matrix, not {value!r}."
        )
    return nan_unless(valid, matrix)


def several(name: str, value: Any) -> list[Any]:
    """Return an argument that may be one value or a sequence of values as a non-empty list.

    A string or a dict counts as one value.
    """
    if isinstance(value, str | bytes | dict) or not np.iterable(value):
        return [value]
    values = list(value)
    if not values:
        raise ValueError(f"{name} is empty. Give at least one value.")
    return values


def component(name: str, value: object, kind: type, example: str) -> None:
    """Raise TypeError unless the argument is an instance of `kind`, such as a model or a rule.

    The error shows `example` as a valid value. A class that was passed in place of an instance gets
    an error that says to call the class.
    """
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(
            f"{name} must be an instance, but you passed the class {value.__name__} itself. Write "
            f"{value.__name__}(...), with the parentheses."
        )
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be something like {example}, not {value!r}.")
