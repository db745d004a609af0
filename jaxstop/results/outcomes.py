"""The results of finished replications, in the form in which the engine hands them to Python."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jaxstop_kernels import status
from jaxstop_kernels.structs import Traced

if TYPE_CHECKING:
    from jaxstop_kernels.engine import Report
    from jaxstop_kernels.lanes import Outcome
    from jaxstop_kernels.plan import Plan

Columns = dict[str, np.ndarray]


@dataclasses.dataclass
class Outcomes:
    """The results of some finished replications, as a dict of arrays.

    `replications` holds the replications' numbers. Each array in `columns`, such as "estimates" or
    "status", has one entry for each of them along its first axis.
    """

    replications: np.ndarray
    columns: dict[str, np.ndarray]
    lane_blocks: int = 0
    useful_lane_blocks: int = 0
    # How much the total simulated time of the unfinished paths has changed since the last report.
    gained_in_flight: float = 0.0
    # Simulated time that gave no result: warm-up pilots, and runs that must be repeated with larger
    # storage.
    given_up: float = 0.0

    def __len__(self) -> int:
        return len(self.replications)

    @staticmethod
    def join(parts: Sequence["Outcomes"]) -> "Outcomes":
        """Concatenate several `Outcomes` into one, sorted by replication number."""
        columns = {k: np.concatenate([part.columns[k] for part in parts]) for k in parts[0].columns}
        whole = Outcomes(np.concatenate([part.replications for part in parts]), columns)
        return whole.where(np.argsort(whole.replications))

    def where(self, mask: np.ndarray) -> "Outcomes":
        columns = {name: column[mask] for name, column in self.columns.items()}
        return dataclasses.replace(self, replications=self.replications[mask], columns=columns)


def columns_of(outcomes: "Outcome", sections: int, xp: ModuleType = np) -> dict[str, Traced]:
    """Convert the engine's outcomes to a dict of arrays, named as in tables and saved files."""
    region, code = outcomes.region, outcomes.status
    # The estimate is meaningless if the path gave a NaN or an infinity, or overflowed its storage.
    void = (code == status.NOT_FINITE) | (code == status.MEMORY_LIMIT)
    where = xp.where
    columns = {
        "status": code.astype(np.int8),
        "times": outcomes.time,
        "warmups": outcomes.warmup,
        "costs": sections * (outcomes.time + outcomes.warmup),
        "trusted": outcomes.trusted,
        "estimates": where(void[:, None], np.nan, region.estimate),
        "half_widths": where(void, np.nan, region.half_width),
        "offsets": where(void, np.nan, region.offset),
        "standard_errors": where(void, np.nan, region.standard_error),
    }
    if region.ends is not None:
        columns["ends"] = where(void[:, None], np.nan, region.ends)
    if outcomes.cost is not None:
        columns["costs"] = outcomes.cost + outcomes.warmup
    if outcomes.sd is not None:
        columns["spreads"] = outcomes.sd
    if outcomes.findings is not None:
        columns["findings"] = outcomes.findings
    return columns if region.shape is None else columns | {"shapes": region.shape}


def outcomes_of(report: "Report", plan: "Plan") -> Outcomes:
    """Return the outcomes of the finished replications in one of the engine's reports.

    The report must already have been copied from the device, with `jax.device_get`.
    """
    blocks, useful = (0, 0) if plan.path.waits_for_data else map(int, report.work)
    everything = Outcomes(
        np.asarray(report.outcomes.replication),
        columns_of(report.outcomes, plan.sections),
        blocks * plan.lanes,
        useful,
    )
    return everything.where(np.arange(int(report.finished)))
