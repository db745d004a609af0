"""Statistics of several outputs at once, on NumPy or JAX.

Such a statistic is nearly linear in the outputs' means. It fits that line, and the interval for a
mean is applied to the outputs' combination along it. The fit is to single observations if they are
independent, and otherwise to the means of batches.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jaxstop_kernels.structs import Traced, kernel

from .arrays import first_true, matrix_product, namespace, stored
from .assessment import ROUNDING, Criteria
from .batches import Batches
from .diagnoses import Diagnosis
from .intervals import IntervalEstimate, interval_of_independent, interval_of_mean
from .statistic import IntervalFamily, Statistic, scaled

# The covariance of correlated means comes from sums of this many batches, which outlast more of the
# correlation than single ones.
_GROUP = 8
# A sample of high powers shows only a part of their skewness. The look at batches waits for far
# more data, and has more allowances of its own.
_HIDDEN_IN_INDEPENDENT, _HIDDEN_IN_BATCHES = 1.5, 0.75


class Columns(NamedTuple):
    """Observations of k outputs. Functions of them take scores: (value − mean)/sd, as [k, m]."""

    n: Traced
    mean: Traced
    # It is exactly 0 for a constant output, whose scores are 0.
    sd: Traced
    correlation: Traced
    # The sums over all observations of a function from scores to [k + 3, m].
    sums: Callable[[Callable[[Traced], Traced]], Traced]

    @classmethod
    def of(cls, values: Traced, weights: Traced) -> "Columns":
        """`values` is [k, m], and may hold anything where the weight is 0."""
        xp, there, n = namespace(values), weights > 0, weights.sum()
        # Subtracting one of the values first makes equal values exactly zero.
        anchor = xp.where(there, values, -xp.inf).max(1)
        gaps = xp.where(there, values - anchor[:, None], 0)
        size = -gaps.min(1)
        gaps = gaps * inverse(size)[:, None]
        shift = (gaps * weights).sum(1) / n
        gaps = xp.where(there, gaps - shift[:, None], 0)
        mean, spread = anchor + shift * size, xp.sqrt((gaps * gaps * weights).sum(1) / n)
        spread = xp.where(spread * size > ROUNDING * abs(mean), spread, 0)
        scores = stored(gaps * inverse(spread)[:, None])
        correlation = matrix_product(scores * weights, scores.T) / n
        return cls(n, mean, spread * size, correlation, lambda f: (f(scores) * weights).sum(1))

    def scores(self, values: Traced) -> Traced:
        return (values - self.mean[:, None]) * inverse(self.sd)[:, None]


def inverse(x: Traced) -> Traced:
    """Return 1/x, and 0 for 0."""
    xp = namespace(x)
    return xp.where(x > 0, 1 / xp.where(x > 0, x, 1), 0)


def along(slopes: Traced, scores: Traced) -> Traced:
    return matrix_product(slopes[None], scores)[0]


def spread_along(slopes: Traced, covariance: Traced) -> Traced:
    """Return the standard deviation of a combination, without overflow."""
    xp, size = namespace(slopes), abs(slopes).max()
    shares = slopes * inverse(size)
    return size * xp.sqrt(xp.maximum((along(shares, covariance) * shares).sum(), 0))


class Fit(NamedTuple):
    value: Traced
    # The estimate's response to each output's mean, per standard deviation of that output.
    slopes: Traced
    # The influence terms of some scores.
    term: Callable[[Traced], Traced]
    # The combination that counts as the output itself: its start is the one to delete, and its
    # standard deviation is that of a relative eps.
    output: Traced
    # Why the fit cannot be used yet.
    diagnosis: Traced


class Errors(NamedTuple):
    """The errors of the outputs' means, in units of each output's standard deviation."""

    covariance: Traced
    skewness: Traced
    # That of the mean of the terms.
    skewness_of_terms: Traced
    # The number of independent pieces that the covariance rests on.
    pieces: Traced
    # A tail that has not been seen may be this many times as skewed as the outputs look.
    hidden: float


class Outputs(Protocol):
    """Chains of several outputs, in NumPy arrays or in the engine, cut into batches."""

    # [k, chains, BATCHES], and the weights of `Batches`.
    means: Traced
    weights: Traced
    steps: Traced
    criteria: Criteria

    def combined(self, slopes: Traced) -> tuple[Batches, Traced]:
        """Return the batches of a combination of the outputs, and its values' standard deviation.

        Their level may be anything.
        """


@kernel
class Joint(Statistic):
    is_joint = True

    def fit(self, columns: Columns) -> Fit:
        raise NotImplementedError

    def revised(
        self,
        interval: IntervalEstimate,
        fit: Fit,
        columns: Columns,
        errors: Errors,
        criteria: Criteria,
    ) -> IntervalEstimate:
        """Return the look at the terms' mean, with whatever the line leaves out."""
        return interval

    def _finished(
        self,
        interval: IntervalEstimate,
        fit: Fit,
        columns: Columns,
        errors: Errors,
        criteria: Criteria,
    ) -> IntervalFamily:
        interval = self.revised(interval._replace(value=fit.value), fit, columns, errors, criteria)
        blocked = fit.diagnosis != Diagnosis.NONE
        return scaled(
            interval._replace(
                half_width=first_true([(blocked, float("inf"))], interval.half_width),
                diagnosis=first_true([(blocked, fit.diagnosis)], interval.diagnosis),
            )
        )

    def of_independent(self, columns: Columns, fit: Fit, criteria: Criteria) -> IntervalFamily:
        xp, n = namespace(columns.mean), columns.n
        unit = spread_along(fit.slopes, columns.correlation)

        def powers(scores: Traced) -> Traced:
            x = fit.term(scores) * inverse(unit)
            return xp.concatenate([xp.stack([x, x * x, x * x * x]), scores * scores * scores])

        sums = columns.sums(powers)
        shift = sums[0] / n
        squares, cubes = sums[1] - n * shift**2, sums[2] - 3 * shift * sums[1] + 2 * n * shift**3
        interval = interval_of_independent(n, fit.value, squares, cubes, unit, criteria)
        skewness = sums[3:] / n**1.5, cubes * inverse(squares * xp.sqrt(abs(squares)))
        errors = Errors(
            columns.correlation / xp.maximum(n - 1, 1), *skewness, n, _HIDDEN_IN_INDEPENDENT
        )
        return self._finished(interval, fit, columns, errors, criteria)

    def fit_after(self, outputs: Outputs, first: Traced) -> tuple[Columns, Fit]:
        kept = Batches(outputs.means[0], outputs.weights).after(first).weights
        columns = Columns.of(outputs.means.reshape(len(outputs.means), -1), kept.ravel())
        return columns, self.fit(columns)

    def warmup(self, outputs: Outputs) -> Traced:
        """Return how many leading batches to delete."""
        columns, fit = self.fit_after(outputs, 0)
        series = along(fit.output, columns.scores(outputs.means.reshape(len(columns.sd), -1)))
        batches = Batches(stored(series).reshape(outputs.weights.shape), outputs.weights)
        return outputs.criteria.warmup(batches)

    def of_correlated(
        self, outputs: Outputs, first: Traced, columns: Columns, fit: Fit
    ) -> IntervalFamily:
        """`columns` and `fit` are those of `fit_after`."""
        xp, k, n = namespace(outputs.means), len(outputs.means), columns.n
        batches, sd = outputs.combined(fit.slopes * inverse(columns.sd))
        kept = batches.after(first).weights.ravel()
        scores = stored(columns.scores(outputs.means.reshape(k, -1)))
        weighted = stored(xp.where(kept > 0, scores * kept, 0))
        terms = xp.where(kept > 0, fit.term(scores), along(fit.slopes, scores))
        level = xp.where(xp.isfinite(fit.value), fit.value, 0)
        batches = batches._replace(means=stored(level + terms).reshape(batches.weights.shape))
        interval = interval_of_mean(batches, first, sd, outputs.steps, outputs.criteria)

        groups = stored(weighted.reshape(k, -1, _GROUP).sum(2))
        pieces = xp.maximum(n / _GROUP, 2)
        covariance = matrix_product(groups, groups.T) / n**2 * pieces / (pieces - 1)
        own = along(fit.slopes, weighted) * inverse(spread_along(fit.slopes, columns.correlation))
        skewness = (weighted**3).sum(1) / n**1.5, (own**3).sum() / n**1.5
        errors = Errors(covariance, *skewness, pieces, _HIDDEN_IN_BATCHES)
        return self._finished(interval, fit, columns, errors, outputs.criteria)
