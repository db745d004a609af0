"""The table classes of coverage, comparison, risk and variance studies, and how each one prints."""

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
_FAILURES = "Replications that failed to converge are counted as missing the true value."


@public
class CoverageTable(Table[CoverageRow]):
    """The table that `coverage` returns, with one row for each model, stopping rule and eps.

    Args:
        ledgers: The settings and replications of each row. `coverage` or `load` supplies them, so
            you need not construct a table yourself.
        versions: The versions of the packages, and the device, that produced the results.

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
        """Compare the coverage and the mean cost of each rule with those of a baseline rule.

        Replication i of every row uses the same random numbers, so the standard errors are computed
        from paired replications. For each row, the table must have exactly one row of the baseline
        with the same model, target, eps, confidence, seed, number of replications, warm-up,
        `max_time` and truth.

        Args:
            baseline: The rule to compare the others with: one of the table's rules, or its label.

        Returns:
            A table with one row for each row of the other rules. Its rows have the attributes
            `coverage_difference` (rule minus baseline), `cost_ratio` (rule divided by baseline),
            and their standard errors `coverage_difference_se` and `cost_ratio_se`.

        Examples:
            >>> import jaxstop as js
            >>> rules = [js.Sectioning(name="ten"), js.Sectioning(beta=1, name="early")]
            >>> table = js.coverage(js.MM1(0.5), rules, eps=[0.1, 0.05], replications=100)
            >>> [(row.rule, row.baseline, row.eps) for row in table.compare(baseline=rules[0])]
            [('early', 'ten', 0.1), ('early', 'ten', 0.05)]
        """
        return ComparisonTable(paired(self, baseline), self.versions)

    def wide(self) -> Exports:
        """Return a compact view for reports, with a line per model and eps and a column per rule.

        Each cell shows the coverage, followed by the mean cost in brackets. The view has the same
        export methods as the table, such as `to_latex`.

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
    """The table that `CoverageTable.compare` returns, which compares rules with a baseline rule.

    It has one row for each model, each eps and each rule other than the baseline.

    Args:
        ledgers: The settings and replications of each row. `compare` or `load` supplies them, so
            you need not construct a table yourself.
        versions: The versions of the packages, and the device, that produced the results.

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

    def _words(self, component: str) -> str:
        return "against the baseline {}" if component == "baseline" else "{}"

    def _notes(self) -> list[str]:
        notes = [
            "The difference is the rule's coverage minus the baseline's.",
            "The cost ratio is the rule's mean cost divided by the baseline's.",
            "Each ± is a standard error from the paired replications.",
        ]
        if counts := [row.replications for row in self if not row._differences().any()]:
            notes.append(
                "A difference of 0 ± 0 means that both rules covered in exactly the same "
                "replications. The true difference may still be up to "
                f"±{min(3 / min(counts), 1):.2g}."
            )
        failed = sum(sum(row._baseline_row.failures.values()) for row in self)
        if failed:
            notes.append("Some replications of the baseline rule failed to converge.")
        return notes + [_FAILURES] * bool(failed or any(row.failures for row in self))


@public
class RiskTable(Table[RiskRow]):
    """The table that `risk` returns, with one row for each model, stopping rule and cost.

    Args:
        ledgers: The settings and replications of each row. `risk` or `load` supplies them, so you
            need not construct a table yourself.
        versions: The versions of the packages, and the device, that produced the results.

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
        note = (
            "The optimal risk and run length n* are missing where the asymptotic variance is not "
            "known. If you know it, pass it to the model as variance=."
        )
        return [note] if unknown else []


@public
class VarianceTable(Table[VarianceRow]):
    """The table that `variance_study` returns, with a row for each model, estimator and run length.

    Args:
        ledgers: The settings and replications of each row. `variance_study` or `load` supplies
            them, so you need not construct a table yourself.
        versions: The versions of the packages, and the device, that produced the results.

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
        return [
            "The bias, spread (standard deviation) and rmse are fractions of the true variance."
        ]


TABLES = {
    table._kind: table for table in (CoverageTable, ComparisonTable, RiskTable, VarianceTable)
}
