"""Checking that replications from a checkpoint or a worker give the same results when run again."""

from collections.abc import Iterable

import numpy as np

from ..results import regions
from ..results.outcomes import Outcomes
from ..results.row_data import RowData

_SHORTEST = 4


def shortest(row_data: RowData) -> np.ndarray:
    """Return the numbers of the four finished replications that cost least to run again.

    Repeating four is enough to detect most changes to a model, since a change usually affects
    nearly every replication.
    """
    done = row_data.finished()
    if not len(done):
        return done
    return np.sort(done[np.argsort(row_data.columns["costs"][done], kind="stable")[:_SHORTEST]])


def all_repeat(row_data: RowData, parts: Iterable[Outcomes]) -> bool:
    """Return whether all the repeated replications in `parts` agree with those in `row_data`.

    Releases before 0.6 did not store the ends of intervals. If `row_data` lacks them, they are
    filled in from the repeated replications.
    """
    lacks_ends = "ends" not in row_data.columns
    for outcomes in parts:
        if lacks_ends and "ends" in outcomes.columns:
            ends = row_data.columns.setdefault("ends", regions.intervals(row_data.columns))
            ends[outcomes.replications] = outcomes.columns["ends"]
        if not repeats(row_data, outcomes):
            return False
    return True


def repeats(row_data: RowData, outcomes: Outcomes) -> bool:
    """Return whether repeated replications agree with the stored ones, apart from rounding.

    Another processor may round differently. Estimates may therefore differ by 1e-4 standard errors,
    and most other columns by a relative 1e-5.
    """
    if not len(outcomes):
        return True
    slack = 1e-4 * np.nan_to_num(outcomes.columns["standard_errors"], posinf=0)
    if "ends" in row_data.columns and "ends" not in outcomes.columns:
        return False
    for name, new in outcomes.columns.items():
        if name not in row_data.columns or row_data.columns[name].shape[1:] != new.shape[1:]:
            return False
        relative, absolute = 1e-5, np.zeros(())
        if name == "estimates":
            relative, absolute = 1e-15, slack[:, None]
        elif name == "offsets":
            absolute = slack
        elif name == "ends":
            arms = np.nan_to_num(np.abs(new - outcomes.columns["estimates"]), posinf=0)
            relative, absolute = 1e-15, slack[:, None] + 1e-5 * arms
        elif name == "shapes":
            sizes = np.sqrt(np.abs(np.nan_to_num(np.diagonal(new, axis1=1, axis2=2), posinf=0)))
            absolute = 1e-5 * sizes[:, :, None] * sizes[:, None]
        old = row_data.columns[name][outcomes.replications]
        if not np.isclose(new, old, relative, absolute, equal_nan=True).all():
            return False
    return True
