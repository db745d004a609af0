"""Paired comparisons of stopping rules with a baseline rule, using common random numbers."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from . import regions
from .export.formats import number, precision, with_error
from .row_data import BASELINE, RowData
from .rows import CoverageRow, mean_of, standard_error_of
from .selection import rows_of_component, same

_ONE_CALL = "To compare rules, pass them all to one call of coverage, as a list."
# Besides the model, target, eps and confidence, two paired rows must share these settings. Each is
# listed with the words that a message uses for it.
_SHARED = {
    "seed": "seed",
    "replications": "number of replications",
    "warmup": "warm-up",
    "max_time": "max_time",
    "truth": "truth",
}


class ComparisonRow(CoverageRow):
    """A row that compares one stopping rule with the baseline rule, on one model at one eps.

    Attributes inherited from `CoverageRow`, such as `coverage`, describe the rule and not the
    baseline.
    """

    _COMPONENTS = (*CoverageRow._COMPONENTS, "baseline")
    _SETTINGS = (*CoverageRow._SETTINGS, "baseline")
    _REPLICATION_KEYS = (*_COMPONENTS, *CoverageRow._REPLICATION_KEYS[3:])
    _PER_REPLICATION = (*CoverageRow._PER_REPLICATION, "baseline_covered", "baseline_cost")
    _EXPORTED = (
        *(*_COMPONENTS, "replications", "seed", "eps", "relative", "confidence", "truth"),
        *("coverage", "baseline_coverage", "coverage_difference", "coverage_difference_se"),
        *("mean_cost", "baseline_mean_cost", "cost_ratio", "cost_ratio_se"),
        *("failures", "baseline_failures", "truth_se"),
    )

    @property
    def baseline(self) -> str:
        """The label of the baseline rule, with which this row's rule is compared."""
        return self._row_data.settings["baseline"]

    @property
    def _baseline_row(self) -> CoverageRow:
        settings = self._row_data.settings | {"rule": self.baseline}
        return CoverageRow(RowData(settings, self._row_data.baseline_columns()))

    def _differences(self, truth: np.ndarray | None = None) -> np.ndarray:
        """Return, for each replication, the rule's coverage indicator minus the baseline's.

        The value is 1 if only the rule's interval contains the truth, −1 if only the baseline's
        does, and 0 otherwise.
        """
        data = self._row_data
        truth = np.array(data.settings["truth"]) if truth is None else truth
        own, other = (regions.covered(x, truth) for x in (data.columns, data.baseline_columns()))
        return own.astype(float) - other

    @property
    def coverage_difference(self) -> float:
        """The coverage of this row's rule minus the coverage of the baseline rule."""
        return mean_of(self._differences())

    @property
    def coverage_difference_se(self) -> float:
        """The standard error of `coverage_difference`, computed from the paired replications.

        It is sd(D)/√n for n replications, where D is the rule's coverage indicator minus the
        baseline's. If the true value was estimated, the uncertainty from that estimate is added.

        sd(D) is 0 if both rules cover in exactly the same replications. The true difference is then
        smaller than 3/n in absolute value, with 95% confidence.
        """
        from_truth = self._error_from_truth(lambda truth: mean_of(self._differences(truth)))
        return math.hypot(standard_error_of(self._differences()), from_truth)

    @property
    def cost_ratio(self) -> float:
        """The rule's mean cost (total simulated time) divided by the baseline's mean cost."""
        return self.mean_cost / (self._baseline_row.mean_cost or math.nan)

    @property
    def cost_ratio_se(self) -> float:
        """The standard error of `cost_ratio`, by the delta method.

        Let A and B be the costs of the rule and of the baseline in the same replication, and let R
        = mean(A)/mean(B). With n replications, the standard error is sd(A − R·B)/(√n·mean(B)).
        """
        own, other = (self._row_data.columns[name] for name in ("costs", f"{BASELINE}costs"))
        return standard_error_of(own - self.cost_ratio * other) / (mean_of(other) or math.nan)

    def _per_replication(self) -> tuple[np.ndarray, ...]:
        costs = self._row_data.columns[f"{BASELINE}costs"]
        return *super()._per_replication(), self._baseline_row.covered, costs

    def _figure(self, name: str) -> object:
        if name.startswith("baseline_"):
            return self._baseline_row._figure(name.removeprefix("baseline_"))
        return super()._figure(name)

    def _places(self) -> int:
        return 4 if 0 < self.coverage_difference_se < 0.00095 else 3

    def _difference_text(self, places: int) -> str:
        return f"{self.coverage_difference:+z.{places}f} ± {self.coverage_difference_se:.{places}f}"

    def _ratio_text(self) -> str:
        # If the costs are in a fixed ratio, the standard error is only rounding noise, and is not
        # shown.
        error = self.cost_ratio_se
        return with_error(self.cost_ratio, error if error > 1e-12 * self.cost_ratio else 0)

    def _in_words(self) -> tuple[str, str]:
        eps, difference = precision(self.eps, self.relative), self._difference_text(self._places())
        return (
            f"{self.target}, {self.rule} against {self.baseline}, eps {eps}",
            f"coverage {self.coverage:.3f}, difference {difference}; mean cost "
            f"{number(self.mean_cost)}, ratio {self._ratio_text()}",
        )


def _same_component(one: CoverageRow, other: CoverageRow, name: str) -> bool:
    """Return whether two rows have the same model or the same target, as `name` chooses.

    The stored identities (digests of code and parameters) are compared. Rows from releases that
    stored no identities are compared by their labels.
    """
    identities = [row._component(name).get("identity") for row in (one, other)]
    if all(identities):
        return identities[0] == identities[1]
    return getattr(one, name) == getattr(other, name)


def _partner(row: CoverageRow, baselines: Sequence[CoverageRow]) -> CoverageRow:
    """Return the baseline rule's row that has the same settings as `row`.

    Raise a ValueError unless there is exactly one such row.
    """
    place = (
        f"{row.rule} on {row.model} (target {row.target}, eps {precision(row.eps, row.relative)}, "
        f"confidence {row.confidence:g})"
    )
    found = [
        other
        for other in baselines
        if all(same(getattr(row, n), getattr(other, n)) for n in ("eps", "relative", "confidence"))
    ]
    for name in ("model", "target"):
        namesakes = [other for other in found if getattr(other, name) == getattr(row, name)]
        found = [other for other in found if _same_component(row, other, name)]
        if namesakes and not found:
            raise ValueError(
                f"The row for {place} cannot be compared with the baseline, because the baseline "
                f"was run with a different {name} under the same label. {_ONE_CALL}"
            )
        found = [other for other in found if other in namesakes] or found
    if not found:
        raise ValueError(
            f"The row for {place} cannot be compared, because the baseline has no row with those "
            "settings. Run the baseline rule with the same settings and add the tables, or leave "
            "this row out with table.where(...)."
        )
    for name, words in _SHARED.items():
        own, theirs = row._setting(name), found[0]._setting(name)
        if not (found := [other for other in found if same(other._setting(name), own)]):
            raise ValueError(
                f"The row for {place} cannot be paired with the baseline's replications, because "
                f"its {words} is {own}, and the baseline's is {theirs}. {_ONE_CALL}"
            )
    if len(found) > 1:
        raise ValueError(
            f"The row for {place} cannot be compared, because the baseline has {len(found)} rows "
            "with those settings and only one can be used. Drop the duplicates by indexing the "
            "table with a list of the positions of the rows to keep."
        )
    return found[0]


def _joined(row: CoverageRow, partner: CoverageRow) -> RowData:
    own, other = row._row_data, partner._row_data
    components = own.settings.get("pieces", {}) | {"baseline": partner._component("rule")}
    return dataclasses.replace(
        own,
        settings=own.settings | {"baseline": partner.rule, "pieces": components},
        columns=own.columns | {BASELINE + name: column for name, column in other.columns.items()},
    )


def paired(rows: Sequence[CoverageRow], baseline: object) -> list[RowData]:
    """Pair each row with the baseline rule's row of the same settings, and return their joint data.

    The result has one entry for each row that is not itself a row of the baseline.
    """
    baselines = rows_of_component(rows, "rule", baseline)
    if not baselines:
        labels = ", ".join(dict.fromkeys(repr(row.rule) for row in rows)) or "none"
        raise ValueError(
            f"baseline={baseline!r} is not a rule of the table. Pass the label of one of the "
            f"table's rules as baseline=. The labels are: {labels}."
        )
    if len(baselines) == len(rows):
        raise ValueError(
            "Every row of the table belongs to the baseline, so there is no rule to compare with "
            f"it. {_ONE_CALL}"
        )
    return [_joined(row, _partner(row, baselines)) for row in rows if row not in baselines]
