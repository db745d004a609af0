"""The result that `calibrate` returns after tuning one parameter of a stopping rule."""

import dataclasses
from typing import Any

from ..console.messages import printable
from .tables import CoverageTable


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration:
    """The result of `calibrate`: a rule with one parameter tuned to reach the wanted coverage.

    `vary` names the parameter, `value` is its tuned value, and `verdict` describes the result in
    words. `table` holds the tuned rule's coverage, measured with seeds that the search did not
    use. If no value worked, `rule` is None and `table` shows the value that came closest.
    """

    rule: Any
    table: CoverageTable
    vary: str
    value: float | None
    verdict: str

    @property
    def converged(self) -> bool:
        return self.rule is not None

    def __repr__(self) -> str:
        return f"{printable(self.verdict)}\n\n{self.table}"
