"""The rows of study tables. A row holds all replications for one combination of settings."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy import special

from jaxstop_kernels import status

from ..console.messages import printable
from ..inference.statuses import STATUSES
from . import regions
from .export.formats import number, precision, with_error
from .row_data import RowData

# The confidence level of `coverage_interval`. It is independent of the nominal level being studied.
_MONTE_CARLO_CONFIDENCE = 0.95
_OF_THE_RUNS = ("replications", "seed", "warmup", "max_time", "truth")


def _stored_setting(name: str, doc: str) -> Any:
    return property(lambda row: row._row_data.settings[name], doc=doc)


def _column(name: str, doc: str) -> Any:
    return property(lambda row: row._row_data.columns[name], doc=doc)


def _plain(values: np.ndarray) -> float | np.ndarray:
    return values.item() if values.size == 1 else values


def mean_of(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan


def sample_sd(values: np.ndarray) -> float:
    """Return the sample standard deviation, or NaN if there are fewer than two values.

    The values are scaled first, so that their squares cannot underflow.
    """
    if len(values) < 2:
        return math.nan
    size = np.abs(values).max() or 1.0
    return float(np.std(values / size, ddof=1) * size)


def standard_error_of(values: np.ndarray) -> float:
    return sample_sd(values) / math.sqrt(len(values) or 1)


class Row:
    """One row of a study's table: one combination of settings, and all of its replications."""

    # The settings that are objects, such as the model and the rule.
    _COMPONENTS: ClassVar[tuple[str, ...]] = ("model", "target", "rule")
    # All the settings by which `Table.where` can choose rows.
    _SETTINGS: ClassVar[tuple[str, ...]]
    # The columns of the CSV, JSON and pandas exports.
    _EXPORTED: ClassVar[tuple[str, ...]]
    # The columns of `to_pandas(replications=True)`: first the settings, and then the arrays that
    # `_per_replication` returns.
    _REPLICATION_KEYS: ClassVar[tuple[str, ...]]
    _PER_REPLICATION: ClassVar[tuple[str, ...]]

    def __init__(self, row_data: RowData) -> None:
        self._row_data = row_data

    model: str = _stored_setting("model", "The label of the model that was simulated.")
    rule: str = _stored_setting("rule", "The label of the stopping rule.")
    target: str = _stored_setting("target", "The label of the target, such as 'Mean()'.")
    seed: int = _stored_setting("seed", "The seed of the study's random numbers.")
    sections: int = _stored_setting(
        "sections", "The number of independent paths that each replication simulates."
    )
    variance: float | None = _stored_setting(
        "variance", "The asymptotic variance σ² of a scalar estimate, or None if it is not known."
    )
    times: np.ndarray = _column(
        "times", "The run length of each replication, per path and without the warm-up."
    )
    warmups: np.ndarray = _column(
        "warmups", "The time that each replication deleted as warm-up from each of its paths."
    )
    standard_errors: np.ndarray = _column(
        "standard_errors", "The standard error that each replication reported for its estimate."
    )

    @property
    def replications(self) -> int:
        """The number of replications in this row."""
        return len(self._row_data)

    @property
    def truth(self) -> float | np.ndarray:
        """The true value of the quantity being estimated: a number, or an array for a vector."""
        return _plain(np.array(self._row_data.settings["truth"]))

    @property
    def truth_se(self) -> float | np.ndarray:
        """The standard error of `truth` if it was estimated by simulation, and otherwise 0."""
        return _plain(self._truth_errors())

    def _truth_errors(self) -> np.ndarray:
        settings = self._row_data.settings
        return np.array(settings.get("truth_se") or np.zeros(np.size(settings["truth"])))

    def _error_from_truth(self, figure: Callable[[np.ndarray], float]) -> float:
        """Return the standard error that an estimated true value adds to a statistic of this row.

        `figure(truth)` computes the statistic, such as the coverage, for a given true value. The
        result is the root mean square change in the statistic when the true value has a normal
        error with the standard deviation `truth_se`. The mean is taken by 6-point Gauss-Hermite
        quadrature, and the mean squares for a vector's components are added.
        """
        truth, shifts = np.array(self._row_data.settings["truth"]), np.diag(self._truth_errors())
        if not shifts.any():
            return 0.0
        nodes, weights = special.roots_hermitenorm(6)
        moves = [[figure(truth + node * shift) for node in nodes] for shift in shifts]
        return math.sqrt(((np.array(moves) - figure(truth)) ** 2 @ weights).sum() / weights.sum())

    @property
    def estimates(self) -> np.ndarray:
        """The point estimate of each replication, with an extra last axis if it is a vector."""
        return regions.squeezed(self._row_data.columns["estimates"])

    @property
    def status(self) -> np.ndarray:
        """The status of each replication: "converged", or a failure such as "max_time"."""
        return np.array(STATUSES)[self._row_data.columns["status"]]

    @property
    def failures(self) -> dict[str, int]:
        """A dict from each status other than "converged" to its number of replications."""
        counts = np.bincount(self._row_data.columns["status"])
        return {
            STATUSES[code]: int(n)
            for code, n in enumerate(counts)
            if n and code != status.CONVERGED
        }

    @property
    def mean_time(self) -> float:
        """The mean run length over the replications, per path and without the warm-up."""
        return mean_of(self.times)

    @property
    def std_time(self) -> float:
        """The sample standard deviation of the replications' run lengths, `times`."""
        return sample_sd(self.times)

    @property
    def mean_cost(self) -> float:
        """The mean total simulated time of a replication, including all paths and the warm-up."""
        return mean_of(self._row_data.columns["costs"])

    @property
    def useful_share(self) -> float:
        """The fraction of the vectorised simulation's work that advanced a replication.

        Replications run side by side in a fixed number of slots. The rest of the work was spent on
        slots that were empty or were waiting for others.
        """
        total = self._row_data.lane_blocks
        return self._row_data.useful_lane_blocks / total if total else math.nan

    def __repr__(self) -> str:
        what, found = self._in_words()
        failed = f"; failed: {self._figure('failures')}" if self.failures else ""
        size = f"{self.replications:,} replications, seed {self.seed}"
        return printable(f"{self.model}, {what}\n{found}\n{size}{failed}")

    def _in_words(self) -> tuple[str, str]:
        """Return two texts for printing the row: one lists its settings, and one gives its results.

        The settings leave out the model.
        """
        raise NotImplementedError

    def _per_replication(self) -> tuple[np.ndarray, ...]:
        raise NotImplementedError

    def _figure(self, name: str) -> object:
        """Return this row's value in the export column `name`, as a plain Python value."""
        if name == "failures":
            return ", ".join(f"{count} {status}" for status, count in self.failures.items())
        return np.asarray(getattr(self, name)).tolist()

    def _setting(self, name: str) -> Any:
        return self._figure(name) if hasattr(self, name) else self._row_data.settings.get(name)

    def _component(self, name: str) -> dict[str, Any]:
        """Return the stored description of this row's model, rule or target, as `name` chooses.

        The dict has the keys "family", "identity" and "parameters". It is empty if a release before
        0.6 saved the row.
        """
        return self._row_data.settings.get("pieces", {}).get(name, {})

    def _parameters(self) -> dict[str, Any]:
        return {
            f"{component}.{name}": value
            for component in self._COMPONENTS
            for name, value in self._component(component).get("parameters", {}).items()
        }

    def _factors(self) -> dict[str, Any]:
        """Return a dict of the row's settings, such as "eps", and parameters, like "model.phi"."""
        return {name: self._setting(name) for name in self._SETTINGS} | self._parameters()


class CoverageRow(Row):
    """The results of a coverage study for one model, one stopping rule and one eps.

    A replication that did not converge counts as not having covered the true value.
    """

    _SETTINGS = (*Row._COMPONENTS, "eps", "relative", "confidence", "sections", *_OF_THE_RUNS)
    _EXPORTED = (
        *(*Row._COMPONENTS, "replications", "seed", "eps", "relative", "confidence", "truth"),
        *("coverage", "coverage_se", "undercovers", "mean_time", "std_time", "mean_cost"),
        *("mean_half_width", "bias", "rmse", "failures", "coverage_low", "coverage_high"),
        *("truth_se", "too_low", "too_high"),
    )
    _REPLICATION_KEYS = (*Row._COMPONENTS, "eps", "relative", "confidence", "seed", "truth")
    _PER_REPLICATION: ClassVar[tuple[str, ...]] = (
        *("time", "cost", "warmup", "estimate", "standard_error", "low", "high", "half_width"),
        *("covered", "status"),
    )

    eps: float = _stored_setting("eps", "The half-width that the rule was asked to reach.")
    relative: bool | str = _stored_setting(
        "relative",
        "How eps is measured: False if it is absolute, True if it is a fraction of the estimate, "
        "and 'sd' if it is a fraction of the output's standard deviation.",
    )
    confidence: float = _stored_setting(
        "confidence", "The nominal confidence level of the intervals, such as 0.95."
    )
    half_widths: np.ndarray = _column(
        "half_widths", "The half-width of each replication's final confidence interval."
    )

    @property
    def intervals(self) -> np.ndarray:
        """The ends of each replication's confidence interval, with shape (replications, 2).

        An interval need not be centred on its estimate, and an end may be infinite. For a vector
        estimate, this is the bounding box of each confidence ellipsoid, with shape (replications,
        2, components).
        """
        return regions.intervals(self._row_data.columns)

    def _misses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the converged replications that missed below the truth, and above it."""
        missed = ~self.covered & (self._row_data.columns["status"] == status.CONVERGED)
        low, high = self.intervals.swapaxes(0, 1)
        if low.ndim == 1:
            is_low = high < self.truth
        else:
            with np.errstate(all="ignore"):
                errors = np.nan_to_num((self.estimates - self.truth) / (high - low))
            is_low = errors[np.arange(len(errors)), np.abs(errors).argmax(1)] < 0
        return missed & is_low, missed & ~is_low

    @property
    def too_low(self) -> float:
        """The fraction of replications that converged with an interval wholly below the truth.

        `coverage`, `too_low`, `too_high` and the fraction that failed add up to 1. For a vector
        estimate, an ellipsoid that misses counts as too low or too high according to one component:
        the one whose error is largest relative to the ellipsoid's width in that component.
        """
        return mean_of(self._misses()[0])

    @property
    def too_high(self) -> float:
        """The fraction of replications that converged with an interval wholly above the truth."""
        return mean_of(self._misses()[1])

    @property
    def covered(self) -> np.ndarray:
        """A boolean array that is true where a replication converged and covered the true value."""
        return regions.covered(self._row_data.columns, np.array(self._row_data.settings["truth"]))

    @property
    def coverage(self) -> float:
        """The fraction of replications that converged with the true value in their interval."""
        return mean_of(self.covered)

    @property
    def coverage_se(self) -> float:
        """The standard error of `coverage`, which is √(p(1 − p)/n) for coverage p in n runs.

        If the true value was estimated by simulation, the uncertainty from that estimate is added.
        """
        binomial = math.sqrt(self.coverage * (1 - self.coverage) / self.replications)
        return math.hypot(binomial, self._coverage_error_from_truth())

    def _coverage_error_from_truth(self) -> float:
        return self._error_from_truth(lambda x: mean_of(regions.covered(self._row_data.columns, x)))

    @property
    def coverage_interval(self) -> tuple[float, float]:
        """The exact (Clopper-Pearson) 95% confidence interval for the rule's coverage probability.

        If the true value was estimated by simulation, the interval is widened to allow for that.
        """
        hits, tail = int(self.covered.sum()), (1 - _MONTE_CARLO_CONFIDENCE) / 2
        misses = self.replications - hits
        low = float(special.betaincinv(hits, misses + 1, tail)) if hits else 0.0
        high = float(special.betaincinv(hits + 1, misses, 1 - tail)) if misses else 1.0
        if more := -special.ndtri(tail) * self._coverage_error_from_truth():
            low = max(self.coverage - math.hypot(self.coverage - low, more), 0.0)
            high = min(self.coverage + math.hypot(high - self.coverage, more), 1.0)
        return low, high

    @property
    def undercovers(self) -> bool:
        """Whether the coverage is significantly below the nominal confidence level.

        This is true if the whole of `coverage_interval` lies below `confidence`.
        """
        return self.coverage_interval[1] < self.confidence

    @property
    def mean_half_width(self) -> float:
        """The mean half-width of the final intervals, leaving out replications where it is NaN."""
        return mean_of(self.half_widths[~np.isnan(self.half_widths)])

    def _errors(self) -> np.ndarray:
        errors = self._row_data.columns["estimates"] - self._row_data.settings["truth"]
        return errors[np.isfinite(errors).all(1)]

    @property
    def bias(self) -> float | np.ndarray:
        """The mean of estimate − truth, over the replications that have a finite estimate."""
        return _plain(np.array([mean_of(component) for component in self._errors().T]))

    @property
    def rmse(self) -> float:
        """The root mean squared distance of the estimates from the truth."""
        errors = self._errors()
        size = np.abs(errors).max(initial=0) or 1.0
        return float(math.sqrt(mean_of(((errors / size) ** 2).sum(1))) * size)

    def _in_words(self) -> tuple[str, str]:
        against = "significantly below the" if self.undercovers else "at a"
        return (
            f"{self.target}, {self.rule}, eps {precision(self.eps, self.relative)}",
            f"coverage {self.coverage:.3f} ± {self.coverage_se:.3f}, {against} nominal "
            f"{self.confidence:g}; mean cost {number(self.mean_cost)}",
        )

    def _figure(self, name: str) -> object:
        if name in ("coverage_low", "coverage_high"):
            return self.coverage_interval[name == "coverage_high"]
        return super()._figure(name)

    def _per_replication(self) -> tuple[np.ndarray, ...]:
        return (
            *(self.times, self._row_data.columns["costs"], self.warmups, self.estimates),
            *(self.standard_errors, *self.intervals.swapaxes(0, 1), self.half_widths),
            *(self.covered, self.status),
        )


class RiskRow(Row):
    """The results of a risk study for one model, one stopping rule and one cost of simulation.

    The loss of a replication is weight × squared error + cost × simulated time. The risk is the
    mean loss.
    """

    _SETTINGS = (*Row._COMPONENTS, "cost", "weight", *_OF_THE_RUNS)
    _EXPORTED = (
        *(*Row._COMPONENTS, "replications", "seed", "cost", "weight", "truth", "risk", "risk_se"),
        *("optimal_risk", "risk_ratio", "risk_ratio_se", "mean_time", "optimal_time"),
        *("time_ratio", "time_ratio_se", "oracle_risk", "oracle_risk_se", "failures", "truth_se"),
    )
    _REPLICATION_KEYS = (*Row._COMPONENTS, "cost", "weight", "seed", "truth")
    _PER_REPLICATION = ("time", "warmup", "estimate", "loss", "oracle_loss", "status")

    cost: float = _stored_setting("cost", "The cost c of simulating one unit of time.")
    weight: float = _stored_setting("weight", "The weight A of the squared error in the loss.")

    def _losses(self, row_data: RowData, truth: np.ndarray | None = None) -> np.ndarray:
        errors = row_data.columns["estimates"][:, 0] - (self.truth if truth is None else truth)
        return self.weight * errors**2 + self.cost * row_data.columns["costs"]

    @property
    def risk(self) -> float:
        """The mean over the replications of the loss, weight × squared error + cost × time."""
        return mean_of(self._losses(self._row_data))

    @property
    def risk_se(self) -> float:
        """The standard error of `risk`, including the uncertainty of an estimated true value."""
        from_truth = self._error_from_truth(lambda x: mean_of(self._losses(self._row_data, x)))
        return math.hypot(standard_error_of(self._losses(self._row_data)), from_truth)

    @property
    def optimal_time(self) -> float:
        """The fixed run length with the least risk, n* = σ·√(weight/cost); NaN for unknown σ²."""
        return (
            math.nan
            if self.variance is None
            else math.sqrt(self.variance * self.weight / self.cost)
        )

    @property
    def optimal_risk(self) -> float:
        """The risk of a run of the best fixed length n*, which is 2·cost·n*.

        The formula is asymptotic: it becomes exact as the cost of simulation tends to zero.
        """
        return 2 * self.cost * self.optimal_time

    @property
    def risk_ratio(self) -> float:
        """The measured `risk` divided by `optimal_risk`, the risk of the best fixed run length."""
        return self.risk / (self.optimal_risk or math.nan)

    @property
    def risk_ratio_se(self) -> float:
        """The standard error of `risk_ratio`, the measured risk divided by the optimal risk."""
        return self.risk_se / (self.optimal_risk or math.nan)

    @property
    def time_ratio(self) -> float:
        """The mean run length divided by `optimal_time`, the fixed length with the least risk."""
        return self.mean_time / (self.optimal_time or math.nan)

    @property
    def time_ratio_se(self) -> float:
        """The standard error of `time_ratio`, the mean run length divided by the optimal length."""
        return standard_error_of(self.times) / (self.optimal_time or math.nan)

    @property
    def oracle_risk(self) -> float:
        """The measured risk of an oracle that knows σ² and always stops at the optimal length n*.

        The oracle is run on the same simulated paths as the rule.
        """
        return mean_of(self._row_data.columns["oracle_losses"])

    @property
    def oracle_risk_se(self) -> float:
        """The standard error of `oracle_risk`, the measured risk of the best fixed run length."""
        return standard_error_of(self._row_data.columns["oracle_losses"])

    def _in_words(self) -> tuple[str, str]:
        best = "" if self.variance is None else f", against an optimal {number(self.optimal_risk)}"
        return (
            f"{self.target}, {self.rule}, cost {self.cost:g}, weight {self.weight:g}",
            f"risk {with_error(self.risk, self.risk_se)}{best}; mean time {number(self.mean_time)}",
        )

    def _per_replication(self) -> tuple[np.ndarray, ...]:
        losses = self._losses(self._row_data), self._row_data.columns["oracle_losses"]
        return self.times, self.warmups, self.estimates, *losses, self.status


class VarianceRow(Row):
    """The accuracy of one estimator of the asymptotic variance σ², on one model at one run length.

    The bias, spread and root mean squared error are given as fractions of the true σ².
    """

    _COMPONENTS = ("model", "estimator")
    _SETTINGS = (*_COMPONENTS, "time", "replications", "seed", "warmup", "variance")
    _EXPORTED = (
        *("model", "target", "replications", "seed", "estimator", "time", "variance", "bias"),
        *("bias_se", "spread", "rmse", "failures"),
    )
    _REPLICATION_KEYS = (*_COMPONENTS, "time", "seed", "variance")
    _PER_REPLICATION = ("warmup", "estimate", "variance_estimate", "status")

    estimator: str = _stored_setting("estimator", "The label of the variance estimator.")

    @property
    def time(self) -> float:
        """The length of the runs from which the variance was estimated."""
        return float(self.times.max())

    @property
    def variances(self) -> np.ndarray:
        """Each replication's estimate of the asymptotic variance σ²."""
        return self.standard_errors**2 * self.times

    def _errors(self) -> np.ndarray:
        return self.variances[np.isfinite(self.variances)] / self.variance - 1

    @property
    def bias(self) -> float:
        """The relative bias of the variance estimator: the mean of estimate/σ² − 1."""
        return mean_of(self._errors())

    @property
    def bias_se(self) -> float:
        """The standard error of `bias`, the relative bias of the variance estimator."""
        return standard_error_of(self._errors())

    @property
    def spread(self) -> float:
        """The standard deviation of the variance estimates, divided by the true σ²."""
        return sample_sd(self._errors())

    @property
    def rmse(self) -> float:
        """The root mean squared error of the variance estimates, divided by the true σ²."""
        return math.sqrt(mean_of(self._errors() ** 2))

    def _standard_error(self, statistic: str) -> float:
        """Return the standard error of the row's `statistic`: "bias", "spread" or "rmse".

        The spread and the rmse are square roots of a mean of squares. By the delta method, their
        standard error is that of the mean of squares, divided by twice the statistic.
        """
        if statistic == "bias":
            return self.bias_se
        squares = (self._errors() - self.bias * (statistic == "spread")) ** 2
        return standard_error_of(squares) / (2 * getattr(self, statistic) or math.nan)

    def _in_words(self) -> tuple[str, str]:
        return (
            f"{self.estimator}, time {number(self.time)}",
            f"as shares of σ²: bias {self.bias:+.3f} ± {self.bias_se:.3f}, spread "
            f"{self.spread:.3f}, rmse {self.rmse:.3f}",
        )

    def _per_replication(self) -> tuple[np.ndarray, ...]:
        return self.warmups, self.estimates, self.variances, self.status
