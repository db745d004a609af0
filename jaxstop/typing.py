"""The types of objects that jaxstop returns or passes to your code, for your type annotations."""

from .results.calibration import Calibration
from .results.comparison import ComparisonRow
from .results.rows import CoverageRow, RiskRow, VarianceRow
from .results.tables import ComparisonTable
from .rules.base import RuleLook
from .studies.simulate import Simulation

__all__ = [
    "Calibration",
    "ComparisonRow",
    "ComparisonTable",
    "CoverageRow",
    "RiskRow",
    "RuleLook",
    "Simulation",
    "VarianceRow",
]
