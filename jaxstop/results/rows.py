"""Rows of results: one combination of settings, with every replication."""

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

# Of `coverage_interval`, whatever the confidence under study.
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
    """The sample standard deviation, safe from underflow; NaN for fewer than two values."""
    if len(values) < 2:
        return math.nan
    size = np.abs(values).max() or 1.0
    return float(np.std(values / size, ddof=1) * size)


def standard_error_of(values: np.ndarray) -> float:
    return sample_sd(values) / math.sqrt(len(values) or 1)


class Row:
    # The settings that are objects, and all the settings by which `where` can choose.
    _PIECES: ClassVar[tuple[str, ...]] = ("model", "target", "rule")
    _SETTINGS: ClassVar[tuple[str, ...]]
    # The columns of the exports.
    _EXPORTED: ClassVar[tuple[str, ...]]
    # The columns of a frame of replications: the settings, and then what `_per_replication` gives.
    _REPLICATION_KEYS: ClassVar[tuple[str, ...]]
    _PER_REPLICATION: ClassVar[tuple[str, ...]]

    def __init__(self, row_data: RowData) -> None:
        self._row_data = row_data

    model: str = _stored_setting("model", "The model, as text.")
    rule: str = _stored_setting("rule", "The rule, as text.")
    target: str = _stored_setting("target", "The target, as text.")
    seed: int = _stored_setting("seed", "The seed of the study.")
    sections: int = _stored_setting("sections", "Independent paths in a replication.")
    variance: float | None = _stored_setting(
        "variance", "σ² of a scalar estimate, if it is known, or None."
    )
    times: np.ndarray = _column(
        "times", "Each replication's run length, per section and after the warm-up."
    )
    warmups: np.ndarray = _column("warmups", "Each replication's deleted time, per section.")
    standard_errors: np.ndarray = _column(
        "standard_errors", "Each replication's own standard error."
    )

    @property
    def replications(self) -> int:
        """The number of replications."""
        return len(self._row_data)

    @property
    def truth(self) -> float | np.ndarray:
        """The target's true value: a number, or an array for a vector."""
        return _plain(np.array(self._row_data.settings["truth"]))

    @property
    def truth_se(self) -> float | np.ndarray:
        """The standard error of `truth`: 0 unless it was estimated."""
        return _plain(self._truth_errors())

    def _truth_errors(self) -> np.ndarray:
        settings = self._row_data.settings
        return np.array(settings.get("truth_se") or np.zeros(np.size(settings["truth"])))

    def _error_from_truth(self, figure: Callable[[np.ndarray], float]) -> float:
        """The root mean square of how far a figure moves, as the truth moves within its error."""
        truth, shifts = np.array(self._row_data.settings["truth"]), np.diag(self._truth_errors())
        if not shifts.any():
            return 0.0
        nodes, weights = special.roots_hermitenorm(6)
        moves = [[figure(truth + node * shift) for node in nodes] for shift in shifts]
        return math.sqrt(((np.array(moves) - figure(truth)) ** 2 @ weights).sum() / weights.sum())

    @property
    def estimates(self) -> np.ndarray:
        """Each replication's estimate, with a last axis of components for a vector."""
        return regions.squeezed(self._row_data.columns["estimates"])

    @property
    def status(self) -> np.ndarray:
        """How each replication ended: "converged", or the name of a failure."""
        return np.array(STATUSES)[self._row_data.columns["status"]]

    @property
    def failures(self) -> dict[str, int]:
        """The number of replications that ended in each way other than "converged"."""
        counts = np.bincount(self._row_data.columns["status"])
        return {
            STATUSES[code]: int(n)
            for code, n in enumerate(counts)
            if n and code != status.CONVERGED
        }

    @property
    def mean_time(self) -> float:
        """The mean of `times`."""
        return mean_of(self.times)

    @property
    def std_time(self) -> float:
        """The sample standard deviation of `times`."""
        return sample_sd(self.times)

    @property
    def mean_cost(self) -> float:
        """Simulated time in a replication, with all sections and the warm-up."""
        return mean_of(self._row_data.columns["costs"])

    @property
    def useful_share(self) -> float:
        """The share of lane-steps that advanced a replication, rather than waiting or idling."""
        total = self._row_data.lane_blocks
        return self._row_data.useful_lane_blocks / total if total else math.nan

    def __repr__(self) -> str:
        what, found = self._in_words()
        failed = f"; failed: {self._figure('failures')}" if self.failures else ""
        size = f"{self.replications:,} replications, seed {self.seed}"
        return printable(f"{self.model}, {what}\n{found}\n{size}{failed}")

    def _in_words(self) -> tuple[str, str]:
        """The settings besides the model, and the main results."""
        raise NotImplementedError

    def _per_replication(self) -> tuple[np.ndarray, ...]:
        raise NotImplementedError

    def _figure(self, name: str) -> object:
        """Return one entry of the exports, as a plain value."""
        if name == "failures":
            return ", ".join(f"{count} {status}" for status, count in self.failures.items())
        return np.asarray(getattr(self, name)).tolist()

    def _setting(self, name: str) -> Any:
        return self._figure(name) if hasattr(self, name) else self._row_data.settings.get(name)

    def _piece(self, name: str) -> dict[str, Any]:
        """Return a piece's family, identity and parameters. Releases before 0.6 stored none."""
        return self._row_data.settings.get("pieces", {}).get(name, {})

    def _parameters(self) -> dict[str, Any]:
        return {
            f"{piece}.{name}": value
            for piece in self._PIECES
            for name, value in self._piece(piece).get("parameters", {}).items()
        }

    def _factors(self) -> dict[str, Any]:
        """Return all that the study chose for this row: its settings and its parameters."""
        return {name: self._setting(name) for name in self._SETTINGS} | self._parameters()


class CoverageRow(Row):
    """One model, rule and eps. A replication that did not converge counts as not covered."""

    _SETTINGS = (*Row._PIECES, "eps", "relative", "confidence", "sections", *_OF_THE_RUNS)
    _EXPORTED = (
        *(*Row._PIECES, "replications", "seed", "eps", "relative", "confidence", "truth"),
        *("coverage", "coverage_se", "undercovers", "mean_time", "std_time", "mean_cost"),
        *("mean_half_width", "bias", "rmse", "failures", "coverage_low", "coverage_high"),
        *("truth_se", "too_low", "too_high"),
    )
    _REPLICATION_KEYS = (*Row._PIECES, "eps", "relative", "confidence", "seed", "truth")
    _PER_REPLICATION: ClassVar[tuple[str, ...]] = (
        *("time", "cost", "warmup", "estimate", "standard_error", "low", "high", "half_width"),
        *("covered", "status"),
    )

    eps: float = _stored_setting("eps", "The half-width asked for.")
    relative: bool | str = _stored_setting(
        "relative", "True if eps is a share of the estimate, 'sd' if of the standard deviation."
    )
    confidence: float = _stored_setting("confidence", "The nominal coverage.")
    half_widths: np.ndarray = _column("half_widths", "Each replication's reported half-width.")

    @property
    def intervals(self) -> np.ndarray:
        """Each replication's lower and upper end, with shape (replications, 2).

        An interval need not be centred on its estimate, and an end may be infinite. For a vector
        estimate this is the box around each ellipsoid, with shape (replications, 2, components).
        """
        return regions.intervals(self._row_data.columns)

    def _misses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each replication missed on the low side, and on the high side."""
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
        """The share of replications that converged with an interval wholly below the truth.

        `coverage`, `too_low`, `too_high` and the share that failed add up to 1. An ellipsoid that
        misses takes the side of the component whose error is largest for the ellipsoid's width.
        """
        return mean_of(self._misses()[0])

    @property
    def too_high(self) -> float:
        """The share of replications that converged with an interval wholly above the truth."""
        return mean_of(self._misses()[1])

    @property
    def covered(self) -> np.ndarray:
        """Whether each replication converged with the truth in its confidence set."""
        return regions.covered(self._row_data.columns, np.array(self._row_data.settings["truth"]))

    @property
    def coverage(self) -> float:
        """The share of replications that covered."""
        return mean_of(self.covered)

    @property
    def coverage_se(self) -> float:
        """The binomial standard error of `coverage`, with that from an estimated truth."""
        binomial = math.sqrt(self.coverage * (1 - self.coverage) / self.replications)
        return math.hypot(binomial, self._coverage_doubt())

    def _coverage_doubt(self) -> float:
        return self._error_from_truth(lambda x: mean_of(regions.covered(self._row_data.columns, x)))

    @property
    def coverage_interval(self) -> tuple[float, float]:
        """The exact (Clopper-Pearson) 95% interval, widened for an estimated truth."""
        hits, tail = int(self.covered.sum()), (1 - _MONTE_CARLO_CONFIDENCE) / 2
        misses = self.replications - hits
        low = float(special.betaincinv(hits, misses + 1, tail)) if hits else 0.0
        high = float(special.betaincinv(hits + 1, misses, 1 - tail)) if misses else 1.0
        if more := -special.ndtri(tail) * self._coverage_doubt():
            low = max(self.coverage - math.hypot(self.coverage - low, more), 0.0)
            high = min(self.coverage + math.hypot(high - self.coverage, more), 1.0)
        return low, high

    @property
    def undercovers(self) -> bool:
        """Whether all of `coverage_interval` lies below the nominal coverage."""
        return self.coverage_interval[1] < self.confidence

    @property
    def mean_half_width(self) -> float:
        """The mean half-width, over the replications that have one."""
        return mean_of(self.half_widths[~np.isnan(self.half_widths)])

    def _errors(self) -> np.ndarray:
        errors = self._row_data.columns["estimates"] - self._row_data.settings["truth"]
        return errors[np.isfinite(errors).all(1)]

    @property
    def bias(self) -> float | np.ndarray:
        """The mean of estimate − truth, over the replications that have an estimate."""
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
    """One model, rule and cost. Risk is weight × squared error + cost × simulated time."""

    _SETTINGS = (*Row._PIECES, "cost", "weight", *_OF_THE_RUNS)
    _EXPORTED = (
        *(*Row._PIECES, "replications", "seed", "cost", "weight", "truth", "risk", "risk_se"),
        *("optimal_risk", "risk_ratio", "risk_ratio_se", "mean_time", "optimal_time"),
        *("time_ratio", "time_ratio_se", "oracle_risk", "oracle_risk_se", "failures", "truth_se"),
    )
    _REPLICATION_KEYS = (*Row._PIECES, "cost", "weight", "seed", "truth")
    _PER_REPLICATION = ("time", "warmup", "estimate", "loss", "oracle_loss", "status")

    cost: float = _stored_setting("cost", "The cost c of a unit of time.")
    weight: float = _stored_setting("weight", "The weight A of the squared error.")

    def _losses(self, row_data: RowData, truth: np.ndarray | None = None) -> np.ndarray:
        errors = row_data.columns["estimates"][:, 0] - (self.truth if truth is None else truth)
        return self.weight * errors**2 + self.cost * row_data.columns["costs"]

    @property
    def risk(self) -> float:
        """The mean loss over the replications."""
        return mean_of(self._losses(self._row_data))

    @property
    def risk_se(self) -> float:
        """The standard error of `risk`, with that from an estimated truth."""
        doubt = self._error_from_truth(lambda x: mean_of(self._losses(self._row_data, x)))
        return math.hypot(standard_error_of(self._losses(self._row_data)), doubt)

    @property
    def optimal_time(self) -> float:
        """n* = σ·√(A/c); NaN where σ² is not known."""
        return (
            math.nan
            if self.variance is None
            else math.sqrt(self.variance * self.weight / self.cost)
        )

    @property
    def optimal_risk(self) -> float:
        """2c·n*, the least risk of any fixed run length as the cost falls."""
        return 2 * self.cost * self.optimal_time

    @property
    def risk_ratio(self) -> float:
        """`risk` over `optimal_risk`."""
        return self.risk / (self.optimal_risk or math.nan)

    @property
    def risk_ratio_se(self) -> float:
        """The standard error of `risk_ratio`."""
        return self.risk_se / (self.optimal_risk or math.nan)

    @property
    def time_ratio(self) -> float:
        """E[T]/n*."""
        return self.mean_time / (self.optimal_time or math.nan)

    @property
    def time_ratio_se(self) -> float:
        """The standard error of `time_ratio`."""
        return standard_error_of(self.times) / (self.optimal_time or math.nan)

    @property
    def oracle_risk(self) -> float:
        """The measured risk, on the same paths, of the procedure that knows σ² and stops at n*."""
        return mean_of(self._row_data.columns["oracle_losses"])

    @property
    def oracle_risk_se(self) -> float:
        """The standard error of `oracle_risk`."""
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
    """One model, variance estimator and run length. Errors are shares of the true σ²."""

    _PIECES = ("model", "estimator")
    _SETTINGS = (*_PIECES, "time", "replications", "seed", "warmup", "variance")
    _EXPORTED = (
        *("model", "target", "replications", "seed", "estimator", "time", "variance", "bias"),
        *("bias_se", "spread", "rmse", "failures"),
    )
    _REPLICATION_KEYS = (*_PIECES, "time", "seed", "variance")
    _PER_REPLICATION = ("warmup", "estimate", "variance_estimate", "status")

    estimator: str = _stored_setting("estimator", "The variance estimator, as text.")

    @property
    def time(self) -> float:
        """The run length."""
        return float(self.times.max())

    @property
    def variances(self) -> np.ndarray:
        """Each replication's estimate of σ²."""
        return self.standard_errors**2 * self.times

    def _errors(self) -> np.ndarray:
        return self.variances[np.isfinite(self.variances)] / self.variance - 1

    @property
    def bias(self) -> float:
        """The mean error of the estimates of σ², as a share of it."""
        return mean_of(self._errors())

    @property
    def bias_se(self) -> float:
        """The standard error of `bias`."""
        return standard_error_of(self._errors())

    @property
    def spread(self) -> float:
        """The standard deviation of the estimates of σ², as a share of it."""
        return sample_sd(self._errors())

    @property
    def rmse(self) -> float:
        """The root mean squared error of the estimates of σ², as a share of it."""
        return math.sqrt(mean_of(self._errors() ** 2))

    def _standard_error(self, statistic: str) -> float:
        """Of "bias", "spread" or "rmse"; of the last two, by the delta method."""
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
