"""The table of each kind of study, with its printed columns and notes."""

from collections.abc import Callable
from typing import Any

from ..public import public
from .comparison import ComparisonRow, paired
from .export import formats
from .export.base import Exports
from .export.formats import number, with_error
from .rows import CoverageRow, RiskRow, VarianceRow
from .study_table import Table
from .wide import WideTable

_NOMINAL = {"nominal": ("nominal coverage {}", lambda row: f"{row.confidence:g}")}
_FAILURES = "Failed replications count as not covered."


@public
class CoverageTable(Table[CoverageRow]):
    """What `coverage` returns: a row for each model, rule and eps.

    Args:
        ledgers: The stored results of each row. A study or `load` supplies them.
        versions: The versions of the packages, and the device, that made the results.

    Examples:
        >>> import jaxstop as js
        >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
        >>> [(row.eps, row.undercovers) for row in table]
        [(0.1, False), (0.05, False)]
    """

    _kind = "coverage"
    _row_type = CoverageRow

    def _columns(self) -> dict[str, Callable[[Any], str]]:
        mark = "  " if any(row.undercovers for row in self) else ""
        columns: dict[str, Callable[[Any], str]] = {
            "eps": lambda row: formats.precision(row.eps, row.relative),
            "coverage": lambda row: (
                f"{row.coverage:.3f} ± {row.coverage_se:.3f}" + (" *" if row.undercovers else mark)
            ),
            "mean time": lambda row: number(row.mean_time),
            "std time": lambda row: number(row.std_time),
            "mean cost": lambda row: number(row.mean_cost),
            "half-width": lambda row: number(row.mean_half_width, 3),
            "bias": lambda row: number(row.bias, 2),
            "rmse": lambda row: number(row.rmse, 3),
        }
        if all(row.mean_cost == row.mean_time for row in self):
            del columns["mean cost"]
        return columns

    def _options(self) -> dict[str, tuple[str, Callable[[Any], str]]]:
        return _NOMINAL | super()._options()

    def compare(self, *, baseline: object) -> "ComparisonTable":
        """Each other rule's difference in coverage, and ratio of cost, against a baseline rule.

        Replication i of every row uses the same random numbers, so the standard errors come from
        the paired replications. Each row needs exactly one row of the baseline with the same model,
        target, eps, confidence, seed, number of replications, warm-up, cap and truth.

        Args:
            baseline: One of the table's rules, or its label.

        Returns:
            A table with a row for each row of the other rules. Rows have `coverage_difference`,
            `coverage_difference_se`, `cost_ratio` and `cost_ratio_se`.

        Examples:
            >>> import jaxstop as js
            >>> rules = [js.Sectioning(name="ten"), js.Sectioning(beta=1, name="early")]
            >>> table = js.coverage(js.MM1(0.5), rules, eps=[0.1, 0.05], replications=100)
            >>> [(row.rule, row.baseline, row.eps) for row in table.compare(baseline=rules[0])]
            [('early', 'ten', 0.1), ('early', 'ten', 0.05)]
        """
        return ComparisonTable(paired(self, baseline), self.versions)

    def wide(self) -> Exports:
        """A view for print, with models down and rules across, and the same exports.

        Each cell has the coverage and, in brackets, the mean cost.

        Examples:
            >>> import jaxstop as js
            >>> rules = [js.Sectioning(name="ten"), js.Sectioning(beta=1, name="early")]
            >>> table = js.coverage(js.MM1(0.5), rules, eps=[0.1, 0.05], replications=100)
            >>> table.wide().to_csv().splitlines()[0]
            'eps,ten: coverage,ten: mean_cost,early: coverage,early: mean_cost'
        """
        caption, columns = self._layout()
        columns = {name: text for name, text in columns.items() if name != "rule"}
        columns["eps"] = self._columns()["eps"]
        return WideTable(list(self), caption, columns, self._notes() + self._estimated_truths())

    def _notes(self) -> list[str]:
        notes = []
        if any(row.undercovers for row in self):
            notes.append("* significantly below nominal")
        if any(row.failures for row in self):
            notes.append(_FAILURES)
        return notes


class ComparisonTable(Table[ComparisonRow]):
    """What `CoverageTable.compare` returns: a row for each rule but the baseline, model and eps.

    Args:
        ledgers: The stored results of each row. `compare` or `load` supplies them.
        versions: The versions of the packages, and the device, that made the results.

    Examples:
        >>> import jaxstop as js
        >>> rules = [js.Sectioning(name="ten"), js.Sectioning(beta=1, name="early")]
        >>> table = js.coverage(js.MM1(0.5), rules, eps=[0.1, 0.05], replications=100)
        >>> len(table.compare(baseline="ten").where(eps=0.1))
        1
    """

    _kind = "comparison"
    _row_type = ComparisonRow

    def _columns(self) -> dict[str, Callable[[Any], str]]:
        places = max((row._places() for row in self), default=0)
        return {
            "eps": lambda row: formats.precision(row.eps, row.relative),
            "coverage": lambda row: f"{row.coverage:.3f}",
            "difference": lambda row: row._difference_text(places),
            "mean cost": lambda row: number(row.mean_cost),
            "cost ratio": lambda row: row._ratio_text(),
        }

    def _options(self) -> dict[str, tuple[str, Callable[[Any], str]]]:
        return _NOMINAL | super()._options()

    def _words(self, piece: str) -> str:
        return "against the baseline {}" if piece == "baseline" else "{}"

    def _notes(self) -> list[str]:
        notes = [
            "The difference is in coverage, rule - baseline. The ratio is rule / baseline.",
            "Each ± is a standard error from the paired replications.",
        ]
        if counts := [row.replications for row in self if not row._differences().any()]:
            notes.append(
                "Where both rules cover in the same replications, the true difference may be up "
                f"to ±{min(3 / min(counts), 1):.2g}."
            )
        failed = sum(sum(row._baseline_row.failures.values()) for row in self)
        if failed:
            notes.append("Some replications of the baseline failed.")
        return notes + [_FAILURES] * bool(failed or any(row.failures for row in self))


@public
class RiskTable(Table[RiskRow]):
    """What `risk` returns: a row for each model, rule and cost.

    Args:
        ledgers: The stored results of each row. A study or `load` supplies them.
        versions: The versions of the packages, and the device, that made the results.

    Examples:
        >>> import jaxstop as js
        >>> table = js.risk(js.AR1(0.5), cost=1e-6, replications=100)
        >>> round(table[0].optimal_risk, 3)
        0.004
    """

    _kind = "risk"
    _row_type = RiskRow

    def _columns(self) -> dict[str, Callable[[Any], str]]:
        return {
            "cost": lambda row: f"{row.cost:g}",
            "risk": lambda row: with_error(row.risk, row.risk_se),
            "optimal": lambda row: number(row.optimal_risk),
            "ratio": lambda row: with_error(row.risk_ratio, row.risk_ratio_se),
            "risk at n*": lambda row: with_error(row.oracle_risk, row.oracle_risk_se),
            "mean time": lambda row: number(row.mean_time),
            "E[T]/n*": lambda row: with_error(row.time_ratio, row.time_ratio_se),
        }

    def _options(self) -> dict[str, tuple[str, Callable[[Any], str]]]:
        return {"weight": ("weight {}", lambda row: f"{row.weight:g}")} | super()._options()

    def _notes(self) -> list[str]:
        unknown = any(row.variance is None for row in self)
        return ["The optimum needs the model's variance=."] if unknown else []


@public
class VarianceTable(Table[VarianceRow]):
    """What `variance_study` returns: a row for each model, estimator and run length.

    Args:
        ledgers: The stored results of each row. A study or `load` supplies them.
        versions: The versions of the packages, and the device, that made the results.

    Examples:
        >>> import jaxstop as js
        >>> table = js.variance_study(js.AR1(0.5), js.BatchMeans(), time=[100, 1000])
        >>> [(row.time, round(row.spread, 1)) for row in table]
        [(100.0, 0.4), (1000.0, 0.2)]
    """

    _kind = "variance"
    _row_type = VarianceRow

    def _columns(self) -> dict[str, Callable[[Any], str]]:
        return {
            "time": lambda row: number(row.time),
            "bias": lambda row: f"{row.bias:+.3f} ± {row.bias_se:.3f}",
            "spread": lambda row: f"{row.spread:.3f}",
            "rmse": lambda row: f"{row.rmse:.3f}",
        }

    def _notes(self) -> list[str]:
        return ["Errors are shares of the true variance."]


TABLES = {
    table._kind: table for table in (CoverageTable, ComparisonTable, RiskTable, VarianceTable)
}
