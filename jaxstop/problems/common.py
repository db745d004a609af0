"""Helpers that give test problems their names, their recorded arguments and a fixed start."""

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
    """Decorate a function that builds a test problem, so that the model records the arguments.

    The recorded arguments become columns in a study's table.
    """

    @functools.wraps(function)
    def recording(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        model, call = function(*args, **kwargs), inspect.signature(function).bind(*args, **kwargs)
        call.apply_defaults()
        vars(model)["_parameters"] = {k: v for k, v in call.arguments.items() if k != "name"}
        return model

    return recording


def call_text(function: Callable[..., Any], *values: Any, name: str | None) -> str:
    """Return `name`, or if that is None the text of the call, such as "mg1(0.8, service='h2')".

    `values` has one value for each parameter of `function` except `name`. Keyword-only arguments
    that have their default values are left out of the text.
    """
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
    """Return `state[0]` as a model's fixed initial state, ignoring the key.

    The value comes in an array of length 1, because JAX would compile a scalar into the program,
    and each new value would then need a new compilation.
    """
    return jnp.asarray(state)[0]
