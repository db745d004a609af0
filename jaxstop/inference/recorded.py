"""`Auto`'s look at output that is on the host, in NumPy."""

import numpy as np

from jaxstop_kernels.structs import Traced

from ..inputs.chains import Chains
from ..inputs.observations import Observations
from ..pieces.statistics import Statistic
from .agreement import ChainTests
from .assessment import Criteria
from .batches import Batches
from .critical_values import HostStudent
from .cutting import Cuts
from .look import (
    Look,
    beyond_quantile,
    look_at_independent,
    look_at_independent_quantile,
    look_at_mean,
    look_at_quantile,
    look_at_sd,
    look_at_shortfall,
    sd_of_independent,
)
from .obstacles import Obstacle
from .terms import Ordered, are_ordered, error_of_ordered_weights, terms_of, weighted


def _through_quantiles(look: Look, run: Observations, p: float) -> Look:
    """From the look at the share beyond the quantile, as Woodruff does."""
    margin = look.half_width * (1 + look.standard_error / (p * (1 - p)))
    low, q, high = Ordered(run).quantile(np.array([p - margin, p, p + margin]))
    bounded = margin < min(p, 1 - p)
    few = look.obstacle == Obstacle.SKEWED or (not bounded and look.obstacle <= Obstacle.YOUNG)
    few = few or (look.obstacle == Obstacle.CONSTANT and np.ptp(run.values) > 0)
    error, half_width = (high - low) / 2 * look.standard_error / margin, max(q - low, high - q)
    obstacle = Obstacle.FEW_BEYOND_QUANTILE if few else look.obstacle
    return Look(q, error, half_width if bounded else np.inf, obstacle, look.inflation)


def _of_independent(values: np.ndarray, confidence: float) -> Look:
    moments = RunningMoments(values[-1:])
    moments.add(values[:, None])
    return Look(*(part[0] for part in moments.look(confidence)))


def independent_look(
    values: np.ndarray, statistic: Statistic, confidence: float, widening: float = 1.0
) -> Look:
    if statistic.kind != "quantile" and widening != 1:
        look = independent_look(values, statistic, confidence)
        return look._replace(half_width=look.half_width * widening)
    (kind, p), n, run = statistic, np.float64(len(values)), Observations(values[:, None])
    with np.errstate(all="ignore"):
        if kind == "quantile":
            criteria = Criteria(HostStudent(confidence))
            return look_at_independent_quantile(n, p, Ordered(run).quantile, criteria, widening)
        if kind == "shortfall":
            q = Ordered(run).quantile(p)
            look = _of_independent(np.maximum(values - q, 0), confidence)
            return beyond_quantile(look, q, p, values.min() < q)
        if kind == "sd":
            x, unit = values - values[-1], run.sd() or 1.0
            look = _of_independent(((x - x.mean()) / unit) ** 2, confidence)
            return sd_of_independent(look, n, unit, values[-1], Criteria(HostStudent(confidence)))
        return _of_independent(values, confidence)


class RecordedLooks:
    """Outputs of the same lengths and durations share their cuts."""

    def __init__(self, confidence: float, *, independent: bool, may_delete: bool) -> None:
        self._student, self._independent = HostStudent(confidence), independent
        self._may_delete = may_delete and not independent
        self._cuts: Cuts | None = None

    def __call__(
        self, chains: Chains, statistic: Statistic, weights: Chains | None = None
    ) -> tuple[Look, float]:
        """And the time deleted from each chain."""
        if self._independent and weights is None:
            return independent_look(chains.values, statistic, self._student.confidence), 0.0
        if self._cuts is None or not self._cuts.fit(chains):
            self._cuts = Cuts(chains)
            tests = ChainTests.of(self._cuts.times, may_interact=True)
            self._criteria = Criteria(self._student, tests)
        with np.errstate(all="ignore"):
            batches = self._cuts.batches(chains.values)
            # Samples that are sorted by their likelihood have no start to delete.
            deletes = self._may_delete and not (weights and are_ordered(weights.values))
            first = self._criteria.warmup(batches) if deletes else 0
            deleted = float(first * self._cuts.size)
            if weights is None:
                return self._plain(chains, statistic, batches, first, deleted), deleted
            return self._with_weights(chains, statistic, weights, first, deleted), deleted

    def _plain(
        self, chains: Chains, statistic: Statistic, batches: Batches, first: Traced, deleted: float
    ) -> Look:
        assert self._cuts is not None
        cuts, criteria, (kind, p), x = self._cuts, self._criteria, statistic, chains.values
        if kind == "mean":
            return look_at_mean(batches, first, batches.sd(), cuts.steps, criteria)
        kept = chains.after(deleted).whole
        if kind == "sd":
            look = look_at_sd(batches, first, cuts.steps, criteria)
            lost = kept.durations is None
            return look._replace(value=look.value * np.sqrt(len(kept) / max(len(kept) - lost, 1)))
        ordered = Ordered(kept)
        if kind == "shortfall":
            excesses = cuts.batches(np.maximum(x - (q := ordered.quantile(p)), 0))
            arguments = excesses.means, excesses.after(first).sd(), q, first, cuts.steps, p
            return look_at_shortfall(batches, *arguments, criteria)
        edge = ordered.edge(p)
        counts = x < edge.quantile if edge.strict else x <= edge.quantile
        shares = cuts.batches(1.0 * counts).means
        return look_at_quantile(
            batches, shares, edge, first, cuts.steps, p, ordered.quantile, criteria
        )

    def _with_weights(
        self, chains: Chains, statistic: Statistic, weights: Chains, first: Traced, deleted: float
    ) -> Look:
        assert self._cuts is not None
        kept = np.concatenate([np.arange(length) >= deleted for length in chains.lengths])
        run = Observations(chains.values[kept, None], weights.values[kept])
        if not run.weights.any():
            return Look(np.nan, np.nan, np.inf, Obstacle.TRANSIENT)
        value, terms = terms_of(statistic, run)
        series = np.zeros(len(kept))
        series[kept] = weighted(terms, run.weights)
        if self._independent:
            look = _of_independent(series, self._student.confidence)
            if look.standard_error > 0 and are_ordered(run.weights):
                wider = np.hypot(
                    1, error_of_ordered_weights(series, run.weights) / look.standard_error
                )
                look = look._replace(
                    standard_error=look.standard_error * wider, half_width=look.half_width * wider
                )
        else:
            batches = self._cuts.batches(series)
            arguments = first, batches.after(first).sd(), self._cuts.steps, self._criteria
            look = look_at_mean(batches, *arguments, faded=True)
        if statistic.kind == "quantile":
            return _through_quantiles(look, run[run.weights > 0], statistic.p)
        return look._replace(value=value)


class RunningMoments:
    """Sums of three powers about the first values, in units that grow with the data."""

    def __init__(self, origin: np.ndarray) -> None:
        self._origin, self.count = origin, 0
        self._unit, self._sums = np.full(len(origin), 1e-300), np.zeros((3, len(origin)))

    def add(self, rows: np.ndarray) -> None:
        """Observations [n, outputs]."""
        with np.errstate(all="ignore"):
            x = rows - self._origin
            unit = np.maximum(self._unit, np.abs(x).max(0))
            x /= unit
            sums = x.sum(0), (x * x).sum(0), (x * x * x).sum(0)
            self._sums = self._sums * (self._unit / unit) ** np.arange(1, 4)[:, None] + sums
        self._unit, self.count = unit, self.count + len(rows)

    def look(self, confidence: float) -> Look:
        """With an entry for each output."""
        n, (total, squares, cubes) = np.float64(self.count), self._sums
        with np.errstate(all="ignore"):
            shift = total / n
            cubes, squares = cubes - 3 * shift * squares + 2 * n * shift**3, squares - n * shift**2
            mean, criteria = self._origin + shift * self._unit, Criteria(HostStudent(confidence))
            return look_at_independent(n, mean, squares, cubes, self._unit, criteria)
