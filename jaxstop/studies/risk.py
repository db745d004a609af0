"""The risk of a rule that trades error against cost."""

import itertools
import math
import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..execution.job import Design, Job
from ..execution.options import Options
from ..execution.study import run_study, warn_of_failures
from ..inputs import checks
from ..jax_support.tracers import numpy_for
from ..models.base import Model
from ..results.estimate import Estimate
from ..results.row_data import RowData
from ..results.rows import RiskRow
from ..results.tables import RiskTable
from ..rules.fixed_sample import FixedSample
from ..rules.risk_efficient import RiskEfficient
from ..targets.base import Target
from ..targets.mean import MEAN
from ..variance.known_variance import KnownVariance
from .coverage import targets_of
from .truths import Truths

_RISK_EFFICIENT = RiskEfficient()


def _oracle(job: Job, design: Design) -> Job | None:
    """The procedure that knows σ², and so stops at n*."""
    variance = design.variance
    if variance is None:
        return None
    time = math.sqrt(variance[0, 0]) / job.eps
    time = (time or 1.0) if design.traits.continuous else max(round(time), 1)
    return job.but(rule=FixedSample(time, variance=KnownVariance(variance[0, 0])))


def risk(
    model: Model | Sequence[Model],
    rule: RiskEfficient | Sequence[RiskEfficient] = _RISK_EFFICIENT,
    *,
    cost: float | Sequence[float],
    weight: float = 1.0,
    target: Target | Sequence[Target] = MEAN,
    truth: ArrayLike | Estimate | str | None = None,
    replications: int = 1000,
    seed: int = 0,
    warmup: float | str | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> RiskTable:
    """Measure weight × MSE + cost × E[T], beside the least that any fixed run length achieves.

    The optimum needs a model that knows its σ². Lists give a row for each combination. Rows share
    their random streams.

    Args:
        model: A model, or a list of them.
        rule: A `RiskEfficient` rule, or a list of them.
        cost: The cost c of a unit of time, or a list of them.
        weight: The weight A of the squared error.
        target: What is estimated, or a list of targets.
        truth: The target's true value, if the model does not know it. "estimate" finds it by a
            reference run, to a twentieth of the rows' smallest half-width. The error of that, or of
            an `Estimate`, is carried into the table.
        replications: The runs for each row. Run i depends on the seed and i alone.
        seed: The seed of the random streams.
        warmup: A time to delete from the start of each path, or "auto" for MSER-5.
        max_time: The cap on each run after its warm-up. By default it is 200 times the expected run
            length, and at least 1e7 steps; or 1e8 steps where σ² is not known.
        progress: Whether to show a bar. By default, only for long runs on a terminal or in a
            notebook.
        workers: The threads to use. By default, one for each core or accelerator.
        executor: A Dask client or a `concurrent.futures` executor to share the work.
        checkpoint: A file to save progress in. The same call resumes from it.

    Returns:
        A `RiskTable`.

    Examples:
        >>> import jaxstop as js
        >>> table = js.risk(js.AR1(0.5), cost=1e-6, replications=100)
        >>> round(table[0].optimal_time)
        2000

    References:
        Pasupathy and Yeh (2020), "Risk-Efficient Sequential Simulation Estimators".
    """
    options = Options(replications, progress, workers, executor, checkpoint)
    weight = checks.positive("weight", weight)
    truths = Truths(truth)
    lists = [checks.several("model", model), targets_of(target, truths)]
    lists += [checks.several("rule", rule), checks.several("cost", cost)]
    rows, extras, lanes = [], [], max(options.replications, 2)
    for one_model, aim, one_rule, one_cost in itertools.product(*lists):
        checks.piece("rule", one_rule, RiskEfficient, "RiskEfficient()")
        one_cost = checks.positive("cost", one_cost)
        xp = numpy_for(one_cost, weight)  # the job refuses traced numbers
        eps = xp.sqrt(one_cost) / xp.sqrt(weight)
        job = Job(one_model, one_rule, eps, False, 0.95, aim, truths.given, seed, warmup, max_time)
        rows.append((job, job.design(most_lanes=lanes)))
        extras.append({"cost": one_cost, "weight": weight})
    for extra, more in zip(extras, truths.before(rows, options, eps_is_width=False), strict=True):
        extra |= more
    oracles = {i: oracle for i, row in enumerate(rows) if (oracle := _oracle(*row))}
    rows += [(oracle, oracle.design(most_lanes=lanes)) for oracle in oracles.values()]
    extras += [extras[i] | {"oracle_of": i} for i in oracles]
    table = RiskTable(with_oracles(run_study("risk", rows, options, extras, truths.settle)))
    warn_of_failures(table)
    return table


def with_oracles(rows_data: list[RowData]) -> list[RowData]:
    """Fold each oracle's row into the row that it stands beside."""
    rows = [row_data for row_data in rows_data if "oracle_of" not in row_data.settings]
    for row_data in rows:
        row_data.columns.setdefault("oracle_losses", np.full(len(row_data), np.nan))
    for row_data in rows_data:
        if "oracle_of" in row_data.settings:
            row = rows[row_data.settings["oracle_of"]]
            row.columns["oracle_losses"] = RiskRow(row)._losses(row_data)
    return rows
