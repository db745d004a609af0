"""Searches for the cheapest value of a rule's setting that achieves the nominal coverage."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..results.rows import CoverageRow
from ..results.tables import CoverageTable

# A function that runs a coverage study of the rule at one value of its setting.
Measure = Callable[[float], CoverageTable]

# A `Rising` search multiplies or divides by `_STRIDE` until it has bracketed the answer. It then
# bisects until the ends of the bracket are within a factor of `_RESOLUTION`.
_STRIDE, _RESOLUTION = 4.0, 1.12
# If a value fails with fresh seeds, the next candidate is larger by this factor.
_SAFER = 1.25
# Stop lowering the value when that saves less than this fraction of the cost.
_LEAST_SAVING = 0.01
# A search may give up when a step closes less than this fraction of the shortfall in coverage.
_LEAST_GAIN = 0.1
# A `Scan` starts with `_GRID` values, and halves the gaps beside the best one `_HALVINGS` times.
_GRID, _HALVINGS = 9, 5
# If the ratio of the bounds is greater than this, the values are spaced logarithmically.
_WIDE_RATIO = 10


def cost_of(table: CoverageTable) -> float:
    return sum(row.mean_cost for row in table)


class Search:
    """A strategy for finding the cheapest value of a setting that achieves the nominal coverage."""

    def fails(self, table: CoverageTable, errors: float = 0) -> bool:
        """Return whether any row's coverage is more than `errors` standard errors below nominal."""
        return any(row.coverage + errors * row.coverage_se < row.confidence for row in table)

    def candidates(
        self, measure: Measure, sample: Measure
    ) -> Iterator[tuple[float, CoverageTable]]:
        """Yield the cheapest value that achieves the nominal coverage, and then safer values.

        Each value comes with a coverage table. If no value achieves the nominal coverage, the first
        is the one that came nearest. `measure` runs a full study at a value, and `sample` runs a
        small study that serves only to estimate the cost.
        """
        raise NotImplementedError


@dataclasses.dataclass
class Rising(Search):
    """A bisection search, for a setting whose larger values raise both coverage and cost.

    The search works with a positive number x between `low` and `high`, beginning at `start`.
    """

    start: float
    low: float
    high: float
    # Converts x to the value of the setting.
    value: Callable[[float], float]
    # Returns whether a row's runs are far longer than its eps requires.
    ample: Callable[[CoverageRow], bool] = lambda row: False
    # The search does not give up early while any run is shorter than this.
    patience: float = math.inf

    def fails(self, table: CoverageTable, errors: float = 0) -> bool:
        """Return whether any row's coverage is too far below nominal.

        The coverage of a rule such as `GlynnWhitt` approaches the nominal level from below, and may
        never reach it. So a row whose runs are far longer than eps requires fails only if its
        shortfall is statistically significant. Any other row fails if it is more than `errors`
        standard errors below nominal.
        """
        return any(
            row.undercovers
            if self.ample(row)
            else row.coverage + errors * row.coverage_se < row.confidence
            for row in table
        )

    def _hopeless(self, before: CoverageTable, after: CoverageTable) -> bool:
        """Return whether raising the setting further is unlikely to achieve the nominal coverage.

        `before` and `after` are the coverage tables at the last two values tried. The search is
        hopeless if a row still covers too rarely with very long runs, and the last increase closed
        less than a tenth of that row's gap to the nominal coverage.
        """
        return any(
            self.ample(new)
            and new.times.min() >= self.patience
            and new.undercovers
            and new.coverage - old.coverage < _LEAST_GAIN * (new.confidence - old.coverage)
            for old, new in zip(before, after, strict=True)
        )

    def _lowest(self, measure: Measure) -> tuple[float, CoverageTable]:
        """Search for the lowest setting that achieves the nominal coverage.

        The setting is represented by a positive number x, and `measure(x)` runs a coverage study.
        Return x and that study's table. If no x achieves the coverage, return the last one tried.
        """
        x = min(max(self.start, self.low), self.high)
        table, failing = measure(x), None
        while self.fails(table):
            if x >= self.high:
                return x, table
            failing, x = x, min(x * _STRIDE, self.high)
            before, table = table, measure(x)
            if self._hopeless(before, table):
                return x, table
        while x > (self.low if failing is None else failing * _RESOLUTION):
            lower = max(x / _STRIDE, self.low) if failing is None else math.sqrt(x * failing)
            tried = measure(lower)
            if self.fails(tried):
                failing = lower
            elif failing is None and cost_of(tried) > (1 - _LEAST_SAVING) * cost_of(table):
                break
            else:
                x, table = lower, tried
        return x, table

    def candidates(
        self, measure: Measure, sample: Measure
    ) -> Iterator[tuple[float, CoverageTable]]:
        x, table = self._lowest(lambda x: measure(self.value(x)))
        yield self.value(x), table
        while x < self.high:
            x = min(x * _SAFER, self.high)
            yield self.value(x), table


def _margin(table: CoverageTable) -> float:
    """Return the least difference, over a table's rows, of coverage minus nominal coverage."""
    return min(row.coverage - row.confidence for row in table)


def _price(table: CoverageTable) -> tuple[float, float]:
    """Return a key for ranking settings: the total cost, then the half-width to break ties."""
    return cost_of(table), float(np.nansum([row.mean_half_width for row in table]))


@dataclasses.dataclass
class Scan(Search):
    """A grid search, for a setting whose effect on coverage and cost may go in either direction.

    Small studies first rank a grid of values by cost. Full studies then follow in that order until
    one achieves the nominal coverage, so the most expensive values seldom need a full study. The
    gaps on both sides of the best value are then halved, and the process is repeated.
    """

    low: float
    high: float
    whole: bool

    def _between(self, low: float, high: float, count: int) -> set[float]:
        """Return up to `count` evenly spaced values from `low` to `high`, including both.

        The inner values are rounded to about a tenth of their spacing, or to whole numbers if the
        setting needs that. The spacing is logarithmic if the search's bounds are wide.
        """
        is_wide = self.high > _WIDE_RATIO * self.low > 0
        points = (np.geomspace if is_wide else np.linspace)(low, high, count)
        inner = {
            round(x) if self.whole else round(x, 1 - math.floor(math.log10(x - before)))
            for before, x in itertools.pairwise(points[:-1].tolist())
            if x > before
        }
        return {low, high, *inner}

    def candidates(
        self, measure: Measure, sample: Measure
    ) -> Iterator[tuple[float, CoverageTable]]:
        tables: dict[float, CoverageTable] = {}
        price = functools.cache(lambda x: (_price(sample(x)), x))

        def covers(x: float) -> bool:
            if x not in tables:
                tables[x] = measure(x)
            return not self.fails(tables[x])

        def best_of(values: set[float]) -> float:
            if not any(map(covers, sorted(values, key=price))):
                return max(tables, key=lambda x: _margin(tables[x]))
            return min(filter(covers, tables), key=lambda x: _price(tables[x]))

        values = self._between(self.low, self.high, _GRID)
        for _ in range(_HALVINGS):
            ordered = sorted(values)
            place = ordered.index(best_of(values))
            for pair in itertools.pairwise(ordered[max(place - 1, 0) : place + 2]):
                values |= self._between(*pair, 3)
        best = best_of(values)
        yield best, tables[best]
        for x in sorted(values, key=price):
            error = max(row.coverage_se for row in tables[best])
            if covers(x) and _margin(tables[x]) > _margin(tables[best]) + error:
                best = x
                yield best, tables[best]
