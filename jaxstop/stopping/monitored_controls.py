"""A `Monitor`'s named controls, which the engine takes as further columns of their output."""

from typing import Any

import numpy as np

from ..inputs.observations import column_names, real_array
from ..targets.base import Target
from ..targets.controlled import Controlled
from ..targets.mean import MEAN


def by_position(target: Target, name: Any, form_of_eps: type | None) -> tuple[Target, list[str]]:
    """Return the engine's target for the output of this name, and the keys of its controls."""
    if not isinstance(target, Controlled):
        return target, []
    means = target._by_name
    if form_of_eps is not (dict if means else None):
        raise ValueError(
            "Give Controlled a dict of means if eps is a dict. Otherwise give it a list, with "
            "one number as eps, and pass the output and then its controls as columns."
        )
    if not means:
        return target, []
    if str(name) in means:  # A control has its plain mean.
        return MEAN, []
    return Controlled(np.hstack(list(means.values())).tolist()), list(means)


def with_controls(
    values: Any, name: Any, column: Any, controls: list[str], *, chains: int | None
) -> np.ndarray:
    """Return an output's values with those of its controls, along a last axis."""
    keys = values.keys() if hasattr(values, "keys") else column_names(values)
    by_text = {str(key): key for key in (() if keys is None else keys)}
    if missing := [key for key in controls if key not in by_text]:
        raise ValueError(f"values lacks {missing}, which Controlled names.")
    own = real_array("values", column)
    parts = [own, *(real_array("values", values[by_text[key]]) for key in controls)]
    if any(part.shape[: own.ndim] != own.shape for part in parts):
        raise ValueError(f"values must hold as many steps of each control as of {name!r}.")
    joined = np.concatenate([x if x.ndim > own.ndim else x[..., None] for x in parts], -1)
    is_one_step = own.ndim == (1 if chains else 0)
    return joined[None] if is_one_step else joined
