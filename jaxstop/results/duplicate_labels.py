"""Numbering different pieces that share a label, in added tables or in one from release 0.1."""

import dataclasses

import numpy as np

from ..components.labels import tagged
from .row_data import RowData

# The labels of these models hold all their parameters.
_FULLY_NAMED = ("MM1(", "AR1(", "BrownianMotion(")


def _differ(one: RowData, other: RowData) -> bool:
    count = min(len(one), len(other))
    return one.settings["truth"] != other.settings["truth"] or not all(
        np.array_equal(one.columns[name][:count], other.columns[name][:count], equal_nan=True)
        for name in ("estimates", "times", "standard_errors")
    )


def _piece_that_differs(rows_data: list[RowData], names: tuple[str, ...]) -> str | None:
    """Return the first piece whose stored identities differ. Releases before 0.6 stored none."""
    for name in names:
        records = [row_data.settings.get("pieces", {}).get(name) for row_data in rows_data]
        if all(records) and len({record["identity"] for record in records}) > 1:
            return name
    return None


def numbered(rows_data: list[RowData], method: str) -> list[RowData]:
    """Rows with the same settings and other results get a number on their model or `method`."""
    alike: dict[tuple[str, ...], list[int]] = {}
    for index, row_data in enumerate(rows_data):
        names: tuple[str, ...] = (
            "model",
            method,
            "rule",
            "target",
            "eps",
            "cost",
            "weight",
            "confidence",
        )
        names += ("relative", "seed", "warmup", "max_time")
        alike.setdefault(tuple(str(row_data.settings.get(n)) for n in names), []).append(index)
    shared = {
        key[:2]
        for key, (first, *others) in alike.items()
        if any(_differ(rows_data[first], rows_data[other]) for other in others)
    }
    if not shared:
        return rows_data
    # An old file does not say which piece differed. Every model meets every method, so a method's
    # duplicate shows with all models, and a model's with all methods.
    models, methods = ({key[place] for key in alike} for place in (0, 1))
    rows_data = list(rows_data)
    for (model, way, *_), indices in alike.items():
        if (model, way) not in shared:
            continue
        with_all_models = len(models) > 1 and all((other, way) in shared for other in models)
        with_all_methods = all((model, other) in shared for other in methods)
        one_truth = len({str(rows_data[index].settings["truth"]) for index in indices}) == 1
        by_method = model.startswith(_FULLY_NAMED) or with_all_models or not with_all_methods
        pieces = ("model", method, "rule", "target")
        name = _piece_that_differs([rows_data[index] for index in indices], pieces)
        name = name or (method if by_method and one_truth else "model")
        for number, index in enumerate(indices, 1):
            settings = rows_data[index].settings
            settings = settings | {name: tagged(settings[name], number)}
            rows_data[index] = dataclasses.replace(rows_data[index], settings=settings)
    return rows_data
