"""The function `analyze`, which gives a confidence interval for one recorded output."""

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


def _warning_of_positional_eps(function: Callable[P, Estimate]) -> Callable[P, Estimate]:
    """Wrap `analyze` so that it warns if its second positional argument is a single number.

    `analyze(x, 0.005)` sets `durations`, but the user probably meant `eps`. Only a wrapper can tell
    that call from `analyze(x, durations=0.005)`.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Estimate:
        found = function(*args, **kwargs)
        if len(args) == 2 and args[1] is not None and found.remaining is None:
            second: Any = args[1]
            if not isinstance(second, list | tuple | dict) and np.ndim(second) == 0:
                warn(
                    f"The second argument of analyze is durations, so {second:g} was taken as the "
                    "time for which each value lasted. If you meant the half-width to aim for, "
                    f"write eps={second:g}. If you did mean a duration, write "
                    f"durations={second:g}."
                )
        return found

    return call


def _joined(columns: list[Any], durations: Any, weights: Any, chain_axis: int | None) -> Output:
    """Read several outputs into one `Output`, for a statistic that needs them all, such as a ratio.

    The first column becomes the output's chains, and the remaining columns become its `others`.
    """
    first, *others = (read_chains(column, durations, weights, chain_axis) for column in columns)
    if not all(np.array_equal(x.chains.lengths, first.chains.lengths) for x in others):
        raise ValueError(
            "The outputs in values have different numbers of draws. This target uses the outputs "
            "together, so give them all the same chains and the same number of draws."
        )
    return first._replace(others=tuple(other.chains.values for other in others))


@_warning_of_positional_eps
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
    """Return an estimate and a confidence interval for one output that is already recorded.

    The interval allows for autocorrelation and for a warm-up. It is computed by the method of the
    default stopping rule, `Auto`, applied once at the end of the run. If the interval cannot be
    trusted, a warning and the result's `status` say why.

    Args:
        values: One run, or several chains of the same output. The chains may be a list of runs, the
            columns of a data frame, or the shorter axis of a matrix. The interval allows for
            correlation between the chains.
        durations: How long each value lasted, for an average over time such as a queue's mean
            length.
        eps: A half-width to aim for. The result's `remaining` is then the further time needed,
            summed over the chains, and its status is "running" if the interval is still too wide.
        relative: True makes `eps` a fraction of the estimate's absolute value, and "sd" makes it a
            fraction of the output's standard deviation.
        confidence: The nominal coverage of the interval.
        target: The statistic to estimate from all the chains' values together: `Mean()`,
            `Quantile(p)`, `StandardDeviation()` or `ExpectedShortfall(p)`. With
            `FunctionOfMeans(g)` or `Controlled(means)`, the columns of `values` are outputs, and
            several chains have the shape (chains, draws, outputs).
        warmup: A time to delete from the start of each chain, or "auto" to choose that time by
            MSER-5. If what remains still has an atypical start, that is deleted too. Pass 0 to
            delete nothing.
        independent: True says that the values are independent, as the results of replications are.
            No warm-up is then deleted. The interval for their mean is Student's t interval, widened
            if the values are skewed or all 0 or 1.
        chain_axis: 0 if each row of a matrix is a chain, and 1 if each column is a chain.
        weights: A weight for each value, on any scale, such as multiplicities or importance
            weights. The times in the result still count values, and not weights.
        likelihood_ratio: For importance sampling, each value's density under the distribution of
            interest divided by its density under the proposal. Unlike weights, the ratios must be
            exact, because they are not divided by their sum.

    Returns:
        An `Estimate`.

    Examples:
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
