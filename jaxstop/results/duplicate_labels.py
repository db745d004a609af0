"""Adding numbers such as [#2] to the labels of different models or rules that print alike.

Such duplicates occur when tables are added together, and in tables that release 0.1 saved.
"""

import dataclasses

import numpy as np

from ..components.labels import tagged
from .row_data import RowData

# The labels of these models show all their parameters, so equal labels mean equal models.
_FULLY_NAMED = ("MM1(", "AR1(", "BrownianMotion(")


def _differ(one: RowData, other: RowData) -> bool:
    count = min(len(one), len(other))
    return one.settings["truth"] != other.settings["truth"] or not all(
        np.array_equal(one.columns[name][:count], other.columns[name][:count], equal_nan=True)
        for name in ("estimates", "times", "standard_errors")
    )


def _component_that_differs(rows_data: list[RowData], names: tuple[str, ...]) -> str | None:
    """Return the first of `names`, such as "model" or "rule", in which these rows really differ.

    The rows' stored identities (digests of code and parameters) are compared. Return None if none
    differ, or if they are missing, as in tables from releases before 0.6.
    """
    for name in names:
        records = [row_data.settings.get("pieces", {}).get(name) for row_data in rows_data]
        if all(records) and len({record["identity"] for record in records}) > 1:
            return name
    return None


def numbered(rows_data: list[RowData], method: str) -> list[RowData]:
    """Return the rows, with numbered labels where rows have equal settings but different results.

    A number such as [#2] goes on the label of whichever model, rule or target differs. `method` is
    the name of the setting that the study compares, such as "rule" or "estimator".
    """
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
    # An old file does not record whether the model or the method differed, so this is inferred. A
    # study runs every method on every model. A duplicated method therefore shows up with all
    # models, and a duplicated model with all methods.
    models, methods = ({key[place] for key in alike} for place in (0, 1))
    rows_data = list(rows_data)
    for (model, way, *_), indices in alike.items():
        if (model, way) not in shared:
            continue
        with_all_models = len(models) > 1 and all((other, way) in shared for other in models)
        with_all_methods = all((model, other) in shared for other in methods)
        one_truth = len({str(rows_data[index].settings["truth"]) for index in indices}) == 1
        by_method = model.startswith(_FULLY_NAMED) or with_all_models or not with_all_methods
        components = ("model", method, "rule", "target")
        name = _component_that_differs([rows_data[index] for index in indices], components)
        name = name or (method if by_method and one_truth else "model")
        for number, index in enumerate(indices, 1):
            settings = rows_data[index].settings
            settings = settings | {name: tagged(settings[name], number)}
            rows_data[index] = dataclasses.replace(rows_data[index], settings=settings)
    return rows_data
