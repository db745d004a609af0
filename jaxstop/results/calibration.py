"""The result of tuning a rule."""

import dataclasses
from typing import Any

from ..console.messages import printable
from .tables import CoverageTable


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration:
    """`table` is from fresh seeds; if nothing worked, it shows the setting that came nearest."""

    rule: Any  # None if nothing worked
    table: CoverageTable
    vary: str
    value: float | None
    verdict: str

    @property
    def converged(self) -> bool:
        return self.rule is not None

    def __repr__(self) -> str:
        return f"{printable(self.verdict)}\n\n{self.table}"
