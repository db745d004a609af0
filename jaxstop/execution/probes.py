"""Whether stored or remote replications repeat: which to run again, and what counts as alike."""

import numpy as np

from ..results.outcomes import Outcomes
from ..results.row_data import RowData

_SHORTEST = 4


def shortest(row_data: RowData) -> np.ndarray:
    """Enough to notice most changes, since they touch nearly every replication."""
    done = row_data.finished()
    if not len(done):
        return done
    return np.sort(done[np.argsort(row_data.columns["costs"][done], kind="stable")[:_SHORTEST]])


def repeats(row_data: RowData, outcomes: Outcomes) -> bool:
    """Another processor may round differently, by a tiny share of the error."""
    if not len(outcomes):
        return True
    slack = 1e-4 * np.nan_to_num(outcomes.columns["standard_errors"], posinf=0)
    for name, new in outcomes.columns.items():
        if name not in row_data.columns or row_data.columns[name].shape[1:] != new.shape[1:]:
            return False
        relative, absolute = 1e-5, np.zeros(())
        if name == "estimates":
            relative, absolute = 1e-15, slack[:, None]
        elif name == "offsets":
            absolute = slack
        elif name == "shapes":
            sizes = np.sqrt(np.abs(np.nan_to_num(np.diagonal(new, axis1=1, axis2=2), posinf=0)))
            absolute = 1e-5 * sizes[:, :, None] * sizes[:, None]
        old = row_data.columns[name][outcomes.replications]
        if not np.isclose(new, old, relative, absolute, equal_nan=True).all():
            return False
    return True
