"""An interval from output that is already recorded."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np

from ..components.estimation import Relative
from ..console.messages import about, warn
from ..inputs import checks
from ..inputs.chains import Output, read_chains, read_outputs
from ..inputs.frames import read_series
from ..results.estimate import Estimate
from ..targets.base import Target
from ..targets.mean import MEAN
from .ratios import ratios_as_weights
from .request import statistic_of
from .verdicts import Settings, estimates

P = ParamSpec("P")


def _noting_a_lone_number(function: Callable[P, Estimate]) -> Callable[P, Estimate]:
    """Only a wrapper can tell `analyze(x, 0.005)` from `analyze(x, durations=0.005)`."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Estimate:
        found = function(*args, **kwargs)
        if len(args) == 2 and args[1] is not None and found.remaining is None:
            second: Any = args[1]
            if not isinstance(second, list | tuple | dict) and np.ndim(second) == 0:
                warn(
                    f"The second argument of analyze is durations, so {second:g} was taken as "
                    f"the time that each value held. For a half-width write eps={second:g}; "
                    f"otherwise write durations={second:g}."
                )
        return found

    return call


def _joined(columns: list[Any], durations: Any, weights: Any, chain_axis: int | None) -> Output:
    first, *others = (read_chains(column, durations, weights, chain_axis) for column in columns)
    if not all(np.array_equal(x.chains.lengths, first.chains.lengths) for x in others):
        raise ValueError("Each output in values must have the same number of draws.")
    return first._replace(others=tuple(other.chains.values for other in others))


@_noting_a_lone_number
def analyze(
    values: Any,
    durations: Any = None,
    eps: float | None = None,
    *,
    relative: Relative = False,
    confidence: float = 0.95,
    target: Target = MEAN,
    warmup: float | str | None = None,
    independent: bool = False,
    chain_axis: int | None = None,
    weights: Any = None,
    likelihood_ratio: Any = None,
) -> Estimate:
    """What `Auto` would say at the end of a recorded run, with a warning if it is in doubt.

    Args:
        values: one run, or several chains of the same output: a list of runs, the columns of a
            data frame, or the shorter axis of a matrix. Correlation between chains is allowed for.
        durations: how long each value held, for time-weighted output.
        eps: a half-width to aim for. The result's `remaining` is then the further time needed,
            summed over chains, and the status is "running" until it is reached.
        relative: True makes `eps` a share of the estimate's size, and "sd" a share of the output's
            standard deviation.
        confidence: the nominal coverage of the interval.
        target: `Mean()`, `Quantile(p)`, `StandardDeviation()` or `ExpectedShortfall(p)`, of all
            chains' values together. With `FunctionOfMeans(g)` or `Controlled(means)`, the columns
            of `values` are outputs, and several chains have the shape (chains, draws, outputs).
        warmup: a time to delete from each chain, or "auto" for MSER-5. An atypical start that
            remains is deleted too, unless you pass 0, which deletes nothing.
        independent: the values are independent, as replications are. Nothing is then deleted,
            and the interval for their mean is Student's, or wider if they are skewed or 0/1.
        chain_axis: 0 if each row of a table is a chain, and 1 if each column is.
        weights: one for each value, on any scale: multiplicities, or importance weights. Times
            still count the values.
        likelihood_ratio: one for each value: the target's density over that of the proposal from
            which it was drawn. Unlike weights, they must be exact, and are not divided by their
            sum.

    >>> import numpy as np
    >>> estimate = analyze(np.random.default_rng(0).normal(5, 1, 10_000), eps=0.005)
    >>> round(estimate.value, 1), estimate.status, estimate.remaining > 100_000
    (5.0, 'running', True)
    """
    settings = Settings(relative, confidence, statistic_of(target), warmup, independent)
    eps = settings.checked_eps(eps)
    if chain_axis is not None:
        chain_axis = checks.whole("chain_axis", chain_axis, -2, 1) % 2
    with ratios_as_weights(likelihood_ratio, weights, None) as weights:
        if settings.statistic.is_joint:
            names, columns = read_outputs(values, chain_axis)
            statistic, places = target._of_columns(names or len(columns))
            settings = dataclasses.replace(settings, statistic=statistic)
            output = _joined([columns[place] for place in places], durations, weights, chain_axis)
        else:
            output = read_chains(values, durations, weights, chain_axis)
            if durations is None and weights is None:
                output = read_series("x", values, independent=independent) or output
    output = output._replace(has_ratios=likelihood_ratio is not None)
    ((estimate, verdict),) = estimates([output], eps, settings)
    if verdict.message:
        warn(about("The run", verdict.message))
    return estimate
