"""A study's table as a data frame, with its parameters or with a line for each replication."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..console.messages import warn
from .export.base import import_pandas
from .rows import Row

if TYPE_CHECKING:
    from pandas import DataFrame


def parameter_frame(rows: Sequence[Row], pieces: tuple[str, ...]) -> "DataFrame":
    """Return a column for each parameter of any row, with NaN in the rows that lack it."""
    if old := sum(not all(map(row._piece, pieces)) for row in rows):
        warn(
            f"{old} of the table's {len(rows)} rows come from an earlier release of jaxstop, which "
            "stored no parameters, so those are missing. Run the study again to get them."
        )
    found = [row._parameters() for row in rows]
    names = dict.fromkeys(name for parameters in found for name in parameters)
    columns = {
        name: [math.nan if one.get(name) is None else one[name] for one in found]
        for name in sorted(names, key=lambda name: pieces.index(name.partition(".")[0]))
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
    """Return a line for each replication. It begins with its row's line of the frame `settings`."""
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
