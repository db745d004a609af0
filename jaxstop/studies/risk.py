"""The study that measures a rule's risk, which is its squared error plus the cost of its run."""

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
    """Return a job with the best fixed run length, as a benchmark, or None if σ² is not known.

    With asymptotic variance σ², the risk weight × σ²/n + cost × n is least at n = σ·√(weight/cost).
    The job's eps holds √(cost/weight), so that length is σ/eps.
    """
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
    """Measure a rule's risk, and compare it with the least risk of any fixed run length.

    The risk is weight × (mean squared error) + cost × (mean run length). The comparison needs a
    model that knows its asymptotic variance σ². If you pass lists, the table has a row for each
    combination of their items. All rows use the same random numbers.

    Args:
        model: A model, or a list of them.
        rule: A `RiskEfficient` rule, or a list of them.
        cost: The cost c of a unit of time, or a list of them.
        weight: The weight A of the squared error.
        target: What is estimated, or a list of targets.
        truth: The target's true value, if the model does not know it: a number, an `Estimate`, or
            "estimate". "estimate" makes a long reference run, until its half-width is a twentieth
            of the smallest in the table. The table's standard errors include the uncertainty of a
            reference run or of an `Estimate`.
        replications: The number of runs for each row. The random numbers of run i depend only on
            the seed and on i.
        seed: The seed of the random streams.
        warmup: The length of time to delete from the start of each path, or "auto" to choose it by
            the MSER-5 rule.
        max_time: The longest that a run may last after its warm-up. By default it is 200 times the
            expected run length, and at least 1e7 steps. If the model does not know its asymptotic
            variance σ², the default is 1e8 steps.
        progress: Whether to show a progress bar. By default one appears only for long runs, on a
            terminal or in a notebook.
        workers: The number of threads. By default there is one for each core or accelerator.
        executor: A Dask client or a `concurrent.futures` executor to share the work.
        checkpoint: A file in which to save progress. Repeating the call resumes from that file.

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
        checks.component("rule", one_rule, RiskEfficient, "RiskEfficient()")
        one_cost = checks.positive("cost", one_cost)
        # If either number is traced, compute eps with JAX, so that `Job` can raise its clear error.
        xp = numpy_for(one_cost, weight)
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
    """Merge the rows of the fixed-length benchmarks into the rows of the rules that they go with.

    A benchmark ("oracle") runs for the optimal fixed length. Its losses become the column
    "oracle_losses" of the rule's row, which is NaN if the rule has no benchmark.
    """
    rows = [row_data for row_data in rows_data if "oracle_of" not in row_data.settings]
    for row_data in rows:
        row_data.columns.setdefault("oracle_losses", np.full(len(row_data), np.nan))
    for row_data in rows_data:
        if "oracle_of" in row_data.settings:
            row = rows[row_data.settings["oracle_of"]]
            row.columns["oracle_losses"] = RiskRow(row)._losses(row_data)
    return rows
