"""Intervals for a statistic of several outputs, such as a ratio of means, on NumPy or JAX.

Such a statistic is nearly linear in the outputs' means. We find that linear approximation, and
apply the interval for a mean to the same linear combination of the outputs. The approximation is
fitted to single observations if they are independent, and otherwise to batch means.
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

# The covariance of the means of correlated outputs is estimated from sums of this many batches,
# because such sums are less correlated than single batches are.
_GROUP = 8
# A sample of heavy-tailed values, such as high powers, shows only a part of their skewness. So the
# outputs' skewness is multiplied by these factors. The factor for correlated output is smaller,
# since its rule waits for far more data and has other allowances.
_HIDDEN_IN_INDEPENDENT, _HIDDEN_IN_BATCHES = 1.5, 0.75


class Columns(NamedTuple):
    """The means, standard deviations and correlations of `n` observations of k outputs.

    A score is (value − mean)/sd. The functions that work with this class take scores as an array
    [k, observations].
    """

    n: Traced
    mean: Traced
    # The standard deviation is exactly 0 for a constant output, whose scores are all 0.
    sd: Traced
    correlation: Traced
    # Takes a function that maps scores [k, m] to an array [k + 3, m], and returns the sum of its
    # results over all observations.
    sums: Callable[[Callable[[Traced], Traced]], Traced]

    @classmethod
    def of(cls, values: Traced, weights: Traced) -> "Columns":
        """Summarise `values` [outputs, observations], ignoring observations whose weight is 0."""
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
    """Return 1/x where x is positive, and 0 elsewhere."""
    xp = namespace(x)
    return xp.where(x > 0, 1 / xp.where(x > 0, x, 1), 0)


def along(slopes: Traced, scores: Traced) -> Traced:
    """Return the linear combination `slopes @ scores` of the rows of `scores`."""
    return matrix_product(slopes[None], scores)[0]


def spread_along(slopes: Traced, covariance: Traced) -> Traced:
    """Return √(slopes·covariance·slopes), the standard deviation of a linear combination.

    The slopes are rescaled first, so that their squares cannot overflow.
    """
    xp, size = namespace(slopes), abs(slopes).max()
    shares = slopes * inverse(size)
    return size * xp.sqrt(xp.maximum((along(shares, covariance) * shares).sum(), 0))


class Fit(NamedTuple):
    """A statistic of several outputs: its estimate, and its linear approximation in their means."""

    value: Traced
    # How much the estimate changes when each output's mean rises by one of its standard deviations.
    slopes: Traced
    # Maps the scores [k, m] of some observations to their influence terms [m].
    term: Callable[[Traced], Traced]
    # The slopes of the combination that counts as the output itself. The warm-up is chosen from
    # that combination, and `relative="sd"` uses its standard deviation.
    output: Traced
    # Why the fit cannot be used yet, or `Diagnosis.NONE` if it can.
    diagnosis: Traced


class Errors(NamedTuple):
    """The covariance and skewness of the sample means of several outputs.

    The covariance is in units of each output's standard deviation.
    """

    covariance: Traced
    skewness: Traced
    # The skewness of the mean of the influence terms.
    skewness_of_terms: Traced
    # The number of independent observations, or groups of batches, behind the covariance.
    sample_size: Traced
    # The factor on the outputs' sample skewness that allows for a tail that has not yet been seen.
    hidden: float


class Outputs(Protocol):
    """The batch means of several outputs, whether they were recorded or are held by the engine."""

    # The means are [outputs, chains, BATCHES], and the weights are those of `Batches`.
    means: Traced
    weights: Traced
    steps: Traced
    criteria: Criteria

    def combined(self, slopes: Traced) -> tuple[Batches, Traced]:
        """Return the batches of a linear combination of the outputs, and its standard deviation.

        The batch means may all be shifted by an arbitrary constant.
        """


@kernel
class Joint(Statistic):
    """The base class of statistics that depend on the means of several outputs."""

    is_joint = True

    def fit(self, columns: Columns) -> Fit:
        """Return the estimate, and its linear approximation at the outputs' sample means."""
        raise NotImplementedError

    def revised(
        self,
        interval: IntervalEstimate,
        fit: Fit,
        columns: Columns,
        errors: Errors,
        criteria: Criteria,
    ) -> IntervalEstimate:
        """Adjust the interval for errors that the linear approximation leaves out.

        By default there is no adjustment. A function of means, for example, allows for its
        curvature.
        """
        return interval

    def _finished(
        self,
        interval: IntervalEstimate,
        fit: Fit,
        columns: Columns,
        errors: Errors,
        criteria: Criteria,
    ) -> IntervalFamily:
        """Turn the interval for the linear approximation `fit` into the statistic's own interval.

        The interval is centred on `fit.value`, and `revised` adjusts it for errors that the
        approximation leaves out. If the fit cannot be used, the half-width is infinite and the
        diagnosis is the fit's. The result is a function that widens the interval by a given factor.
        """
        interval = self.revised(interval._replace(value=fit.value), fit, columns, errors, criteria)
        blocked = fit.diagnosis != Diagnosis.NONE
        return scaled(
            interval._replace(
                half_width=first_true([(blocked, float("inf"))], interval.half_width),
                diagnosis=first_true([(blocked, fit.diagnosis)], interval.diagnosis),
            )
        )

    def of_independent(self, columns: Columns, fit: Fit, criteria: Criteria) -> IntervalFamily:
        """Compute the statistic's confidence interval from independent observations of the outputs.

        The interval for a mean is applied to each observation's first-order effect on the estimate.
        The result is a function that takes a factor, and returns the interval widened by that
        factor.
        """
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
        """Return the moments of the batch means from index `first` on, and the statistic's `Fit`.

        The fit holds the estimate from those batches, and its linear approximation in their means.
        """
        kept = Batches(outputs.means[0], outputs.weights).after(first).weights
        columns = Columns.of(outputs.means.reshape(len(outputs.means), -1), kept.ravel())
        return columns, self.fit(columns)

    def warmup(self, outputs: Outputs) -> Traced:
        """Return how many leading batches to delete from all the outputs as a warm-up."""
        columns, fit = self.fit_after(outputs, 0)
        series = along(fit.output, columns.scores(outputs.means.reshape(len(columns.sd), -1)))
        batches = Batches(stored(series).reshape(outputs.weights.shape), outputs.weights)
        return outputs.criteria.warmup(batches)

    def of_correlated(
        self, outputs: Outputs, first: Traced, columns: Columns, fit: Fit
    ) -> IntervalFamily:
        """Compute the statistic's confidence interval from the batch means of correlated outputs.

        The interval for a mean is applied to each batch's first-order effect on the estimate.
        `first` batches are deleted as a warm-up. `columns` summarises the remaining batch means,
        and `fit` is the statistic's linear approximation, both as `fit_after` returned them for
        `first`. The result is a function that takes a factor, and returns the interval widened by
        that factor.
        """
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
        sample_size = xp.maximum(n / _GROUP, 2)
        covariance = matrix_product(groups, groups.T) / n**2 * sample_size / (sample_size - 1)
        own = along(fit.slopes, weighted) * inverse(spread_along(fit.slopes, columns.correlation))
        skewness = (weighted**3).sum(1) / n**1.5, (own**3).sum() / n**1.5
        errors = Errors(covariance, *skewness, sample_size, _HIDDEN_IN_BATCHES)
        return self._finished(interval, fit, columns, errors, outputs.criteria)
