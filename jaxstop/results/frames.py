"""Building the pandas data frames of a study's parameters and of its individual replications."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..console.messages import warn
from .export.base import import_pandas
from .rows import Row

if TYPE_CHECKING:
    from pandas import DataFrame


def parameter_frame(rows: Sequence[Row], components: tuple[str, ...]) -> "DataFrame":
    """Return a data frame with a line for each table row, and a column for each parameter.

    The columns have names such as "rule.sections". A row that lacks a parameter has NaN there.
    """
    if old := sum(not all(map(row._component, components)) for row in rows):
        warn(
            f"{old} of the table's {len(rows)} rows were saved by an earlier release of jaxstop, "
            "which did not store the parameters of models and rules. Their parameters are "
            "missing from the data frame. To get them, run the study again."
        )
    found = [row._parameters() for row in rows]
    names = dict.fromkeys(name for parameters in found for name in parameters)
    columns = {
        name: [math.nan if one.get(name) is None else one[name] for one in found]
        for name in sorted(names, key=lambda name: components.index(name.partition(".")[0]))
    }
    return import_pandas().DataFrame(columns, index=range(len(rows)))


def _by_component(figures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    columns = {}
    for name, values in figures.items():
        if values.ndim == 1:
            columns[name] = values
        else:
            columns |= {f"{name}[{place}]": part for place, part in enumerate(values.T)}
    return columns


def replication_frame(rows: Sequence[Row], row_type: type[Row], settings: Any) -> "DataFrame":
    """Return a data frame with one line for each replication of each table row.

    `settings` is a data frame with one line per table row. Its columns come first, and are repeated
    for all replications of that row.
    """
    pandas = import_pandas()
    names = ["replication", *row_type._PER_REPLICATION]
    parts = [
        pandas.DataFrame(
            _by_component(
                {"replication": np.arange(row.replications)}
                | dict(zip(names[1:], row._per_replication(), strict=True))
            )
        )
        for row in rows
    ]
    figures = pandas.concat(parts or [pandas.DataFrame(columns=names)], ignore_index=True)
    repeated = settings.iloc[np.repeat(np.arange(len(rows)), [row.replications for row in rows])]
    return pandas.concat([repeated.reset_index(drop=True), figures], axis=1)
