"""Support for control variates that a `Monitor` is given by name, as keys of a dict.

The compiled stopping rule knows controls only by position, as extra columns after their output, so
this module converts the names to columns.
"""

from typing import Any

import numpy as np

from ..inputs.observations import column_names, real_array
from ..targets.base import Target
from ..targets.controlled import Controlled
from ..targets.mean import MEAN


def by_position(target: Target, name: Any, form_of_eps: type | None) -> tuple[Target, list[str]]:
    """Return an output's target with its control variates by position, and the controls' keys.

    A `Controlled` target with a dict of means becomes one with a list of means, in the order of the
    keys. Any other target is returned unchanged, with no keys. `name` is the output's name.
    `form_of_eps` is `dict`, `list`, or None if eps is one number.
    """
    if not isinstance(target, Controlled):
        return target, []
    means = target._by_name
    if form_of_eps is not (dict if means else None):
        raise ValueError(
            "The form of Controlled's means does not match the form of eps. Give Controlled a "
            "dict of means if eps is a dict. Otherwise give Controlled a list of means and give "
            "eps as one number, and pass update an array whose columns are the output and then "
            "its controls."
        )
    if not means:
        return target, []
    if str(name) in means:  # A control's own estimate is its ordinary mean.
        return MEAN, []
    return Controlled(np.hstack(list(means.values())).tolist()), list(means)


def with_controls(
    values: Any, name: Any, column: Any, controls: list[str], *, chains: int | None
) -> np.ndarray:
    """Return one output's values with those of its control variates appended along a last axis.

    `values` is the whole update, `column` is the part for the output `name`, and `controls` are the
    controls' keys in `values`.
    """
    keys = values.keys() if hasattr(values, "keys") else column_names(values)
    by_text = {str(key): key for key in (() if keys is None else keys)}
    if missing := [key for key in controls if key not in by_text]:
        raise ValueError(
            f"values has no entry for {missing}, which Controlled names. Give every control in "
            "each update."
        )
    own = real_array("values", column)
    parts = [own, *(real_array("values", values[by_text[key]]) for key in controls)]
    if any(part.shape[: own.ndim] != own.shape for part in parts):
        raise ValueError(
            f"In values, the output {name!r} and one of its controls have different numbers of "
            "steps. Give one value of each control for each value of the output."
        )
    joined = np.concatenate([x if x.ndim > own.ndim else x[..., None] for x in parts], -1)
    is_one_step = own.ndim == (1 if chains else 0)
    return joined[None] if is_one_step else joined
