"""What the problems share: their names, their parameters, and a fixed first state."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..components.names import describe

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def problem(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a problem's model keep the arguments of its call, which become columns of tables."""

    @functools.wraps(function)
    def recording(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        model, call = function(*args, **kwargs), inspect.signature(function).bind(*args, **kwargs)
        call.apply_defaults()
        vars(model)["_parameters"] = {k: v for k, v in call.arguments.items() if k != "name"}
        return model

    return recording


def call_text(function: Callable[..., Any], *values: Any, name: str | None) -> str:
    """The call that makes a problem, from a value for each parameter. It omits default options."""
    if name is not None:
        return name
    shown, parameters = [], list(inspect.signature(function).parameters.values())[:-1]
    for parameter, value in zip(parameters, values, strict=True):
        if parameter.kind != parameter.KEYWORD_ONLY:
            shown.append(describe(value))
        elif value != parameter.default:
            shown.append(f"{parameter.name}={describe(value)}")
    return f"{function.__name__}({', '.join(shown)})"


def start_at(state: np.ndarray, key: Array) -> Array:
    """`state` has one entry: JAX would compile a scalar into the program."""
    return jnp.asarray(state)[0]
