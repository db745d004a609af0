"""The settings and the per-replication results of one row of a study, finished or not."""

import dataclasses
from typing import Any

import numpy as np

from jaxstop_kernels import status

from .outcomes import Outcomes

# In a row of a comparison, the names of the baseline's columns begin with this.
BASELINE = "baseline_"


@dataclasses.dataclass
class RowData:
    # The settings are saved as JSON, so they must be plain Python values.
    settings: dict[str, Any]
    columns: dict[str, np.ndarray] = dataclasses.field(
        default_factory=lambda: {"status": np.zeros(0, np.int8)}
    )
    lane_blocks: int = 0
    useful_lane_blocks: int = 0

    def __len__(self) -> int:
        return len(self.columns["status"])

    def extend_to(self, count: int) -> None:
        for name, column in self.columns.items():
            padding = [(0, max(count - len(column), 0))] + [(0, 0)] * (column.ndim - 1)
            fill = status.RUNNING if name == "status" else 0
            self.columns[name] = np.pad(column, padding, constant_values=fill)

    def pending(self, count: int) -> np.ndarray:
        return np.flatnonzero(self.columns["status"][:count] == status.RUNNING)

    def finished(self) -> np.ndarray:
        return np.flatnonzero(self.columns["status"] != status.RUNNING)

    def record(self, outcomes: Outcomes) -> None:
        # The status is written last, so that a replication still counts as pending if Ctrl-C
        # interrupts this loop.
        for name in sorted(outcomes.columns, key=lambda name: name == "status"):
            column = outcomes.columns[name]
            if name not in self.columns:
                self.columns[name] = np.zeros((len(self), *column.shape[1:]), column.dtype)
            self.columns[name][outcomes.replications] = column
        self.lane_blocks += outcomes.lane_blocks
        self.useful_lane_blocks += outcomes.useful_lane_blocks

    def part(self, index: slice | np.ndarray) -> "RowData":
        return dataclasses.replace(self, columns={k: v[index] for k, v in self.columns.items()})

    def first(self, count: int) -> "RowData":
        return self.part(slice(count))

    def baseline_columns(self) -> dict[str, np.ndarray]:
        own = self.columns.items()
        return {k.removeprefix(BASELINE): v for k, v in own if k.startswith(BASELINE)}
